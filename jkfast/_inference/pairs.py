"""Beran's (1984) positive jackknife, his (1.3) to (1.5) to the letter."""

from collections.abc import Callable

import numpy as np

from jkfast._errors import ConvergenceError
from jkfast._methods.failures import phrase
from jkfast._models.protocol import Added, Fit, needed
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows
from jkfast._types import FloatArray, IntArray


def by_pairs(fit: Fit, run: Runner) -> tuple[FloatArray, FloatArray, FloatArray]:
    """His b, s² and k₃, from adding one observation and adding two."""
    table = all_rows(fit.rows)
    n = fit.n_obs
    rows = np.repeat(np.arange(table.size), table.counts().astype(np.intp))
    additions = needed(fit.additions, "method='pairs'")
    added = _adding(additions.prepare(run))
    single = (n + 1) ** 2 * added(rows[:, None])
    doubled = (n + 2) ** 2 * added(np.column_stack([rows, rows])) - 2 * single
    first = single - doubled / 2
    everyone = np.column_stack(np.triu_indices(n, 1))

    def cross(pairs: IntArray) -> FloatArray:
        i, j = pairs.T
        second = (
            (n + 2) ** 2 * added(rows[pairs]) - single[i] - single[j] - (first[i] + first[j]) / n
        )
        total: FloatArray = 2 * np.sum(second * first[i] * first[j], axis=0)
        return total

    size = additions.at_once
    across = run.fold(cross, np.array_split(everyone, -(-len(everyone) // size)), nested=True)
    squares = np.sum(first**2, axis=0)
    third = np.sum(first**3, axis=0) / n**4 + 3 * across / (n**3 * (n - 1))
    k3 = third / np.where(squares > 0, squares / n**3, np.inf) ** 1.5
    return single.mean(axis=0), squares / (n**2 * (n - 1)), k3


def _adding(additions: Added) -> Callable[[IntArray], FloatArray]:
    """A function giving the deviations when each row of its argument lists the rows to add."""

    def deviations(extra: IntArray) -> FloatArray:
        found = additions(extra)
        if isinstance(found, np.ndarray):
            return found
        for refit, rows in zip(found, extra, strict=True):
            if refit.cause:
                raise ConvergenceError(
                    f"The sample with rows {rows.tolist()} repeated {phrase(refit.cause)}. Use "
                    "method='directional'."
                )
        return np.array([refit.deviation for refit in found])

    return deviations
