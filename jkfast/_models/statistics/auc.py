"""The area under the ROC curve.

It is Q(w) over the product of the classes' weights, where Q is the quadratic form that counts wins.
With the estimate taken from each pair's count, Q(w) is zero, and a replicate's Q is the numerator
of its deviation. With U a unit's weights, S its stratum's and b the boost, those of the replicate
are w + (b - 1) S - b U. So Q needs each row's credits in the sample, its stratum and its unit.
"""

from dataclasses import dataclass, replace

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._kernels.dense import THRESHOLD
from jkfast._kernels.statistics.wins import credits
from jkfast._models.protocol import Model, Request
from jkfast._models.regression.solving.least_squares import check_magnitudes
from jkfast._models.statistics.groupwise import GroupwiseFit, RunDeviations
from jkfast._models.statistics.sample_fit import count_at_least
from jkfast._rows.chunk import Chunk
from jkfast._rows.field import Bounds, library, matrix_field, vector_field
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table, all_rows
from jkfast._solvers.matrices import sum_runs
from jkfast._types import AnyArray, Data, FloatArray, IntArray, NanPolicy
from jkfast._units.units import Units

HOW = "Compare it with its positive value, as in outcome == 'poor'"


def _kept_apart(scores: AnyArray) -> AnyArray:
    """Whole numbers that float64 would round together, as their ranks."""
    if (
        scores.dtype.kind == "f"
        or not scores.size
        or -(2**53) < scores.min() <= scores.max() < 2**53
    ):
        return scores
    return np.unique(scores, return_inverse=True)[1].reshape(scores.shape)


def _classes(chunk: Chunk) -> AnyArray:
    return np.asarray(chunk.table.fields["positive"].arrays[0][chunk.rows, 0] == 1).view(np.uint8)


def _weights(chunk: Chunk) -> FloatArray | None:
    return chunk.totals() if chunk.table.weighted else None


def _credits(
    chunk: Chunk, weights: FloatArray | None, bounds: IntArray, rows: IntArray | None = None
) -> tuple[list[FloatArray], FloatArray, FloatArray]:
    """For each score, the rows' credits and the runs' wins; and the runs' two classes' weights."""
    classes, count = _classes(chunk), chunk.table.fields["score"].width
    found = [
        credits(chunk.column("score", j), classes, weights, bounds, rows) for j in range(count)
    ]
    return [own for own, _ in found], np.array([sums[0] for _, sums in found]), found[0][1][1:]


@dataclass(eq=False, kw_only=True)
class _AUCFit(GroupwiseFit):
    credits: list[FloatArray]
    classes: FloatArray  # the negative and the positive weight, as a column

    instead_of_dropping = "The variance needs each class in at least two units. Add some."

    def value(self, copies: FloatArray, factors: FloatArray | None = None) -> FloatArray:
        table = replace(all_rows(self.rows), copies=copies)
        weights = table.totals() * (1 if factors is None else factors)
        _, wins, classes = _credits(table, weights, np.array([0, table.size]))
        return wins[:, 0] / classes.prod() if classes.all() else np.full(len(wins), np.nan)

    def resolved(self, units: Units, found: Deviations, run: Runner) -> Deviations:
        return self.refit(units, found, run)

    def prepare(self, strata: tuple[Chunk, IntArray] | None, run: Runner) -> RunDeviations:
        auc = self.estimate[:, None]

        def mixed(each: list[FloatArray], chunk: Chunk, bounds: IntArray | None) -> FloatArray:
            """For each run, the sum of its rows' weights times their credits."""
            weights = chunk.totals() if chunk.table.weighted else 1
            return np.array([sum_runs(own[chunk.rows] * weights, bounds) for own in each])

        def crossed(a: FloatArray, b: FloatArray) -> FloatArray:
            """What taking the estimate from each pair's count takes from a mixed term."""
            return np.asarray(auc * (a[0] * b[1] + a[1] * b[0]))

        if strata:
            table, rows = all_rows(self.rows), strata[0].rows
            listed = rows if isinstance(rows, np.ndarray) else None
            within, wins, shares = _credits(table, _weights(table), strata[1], listed)
            own_terms = wins - crossed(shares, shares) / 2
            with_all = mixed(self.credits, *strata) - crossed(shares, self.classes)

        def leave_out(
            chunk: Chunk, bounds: IntArray, stratum: IntArray, b: FloatArray
        ) -> FloatArray:
            runs = None if len(bounds) == chunk.size + 1 and chunk.single else bounds
            if runs is None:
                is_positive = _classes(chunk)
                taken = np.array([1 - is_positive, is_positive]) * chunk.totals()
                change = crossed(taken, self.classes) - mixed(self.credits, chunk, None)
                change *= b
            else:
                _, wins, taken = _credits(chunk, chunk.totals(), bounds)
                change = b * (crossed(taken, self.classes) - mixed(self.credits, chunk, runs))
                change += b * b * (wins - crossed(taken, taken) / 2)
            left = self.classes - b * taken
            if strata:
                own = shares[:, stratum]
                change += (b - 1) * (with_all[:, stratum] + (b - 1) * own_terms[:, stratum])
                change -= b * (b - 1) * (mixed(within, chunk, runs) - crossed(own, taken))
                left += (b - 1) * own
            # A unit that holds nearly all of a class is left to a refit.
            left[left < THRESHOLD * self.classes] = np.nan
            return np.asarray((change / (left[0] * left[1])).T)

        return leave_out


class AUC(Model):
    """The area under the ROC curve: the chance that a positive row outscores a negative one.

    A tie counts a half. With rows as units and `strata=positive`, the covariance is DeLong's.

    Parameters
    ----------
    score : array_like or frame, shape (n,) or (n, k)
        Several columns give their areas' joint covariance.
    positive : array_like, shape (n,)
        Booleans, or 0 and 1.
    weights, freq_weights, nan_policy
        As in `OLS`. A pair weighs the product of its rows' weights.

    Examples
    --------
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.AUC([0.1, 0.4, 0.35, 0.8, 0.4, 0.9], [0, 0, 1, 1, 1, 0]))
    >>> r.estimate.round(3), r.standard_error.round(3)
    (array([0.5]), array([0.34]))
    """

    def __init__(
        self,
        score: Data,
        positive: Data,
        *,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        scores = matrix_field("score", score)
        if not scores.width:
            raise ValueError("score has no columns. Pass at least one.")
        scores = replace(scores, arrays=tuple(map(_kept_apart, scores.arrays)))
        rule = Bounds(0, 1, f"it must be boolean, or 0 and 1. {HOW}", whole=True)
        try:
            classes = vector_field("positive", positive, rule)
        except TypeError as error:
            if library(positive) == "dask":
                raise
            raise TypeError(f"positive must be boolean, or 0 and 1. {HOW}.") from error
        self._rows = Table.of(
            {"score": scores, "positive": classes}, weights, freq_weights, nan_policy
        )

    def _fit(self, request: Request) -> _AUCFit:
        n_obs = count_at_least(self._rows, 2, request.run)
        table, scores = all_rows(self._rows), self._rows.fields["score"]
        each, wins, classes = _credits(table, _weights(table), np.array([0, table.size]))
        if not classes.all():
            raise ValueError(
                f"positive is {bool(classes[1, 0])} in every row that has weight, and the AUC "
                f"needs both classes. {HOW}."
            )
        check_magnitudes(["weights"], np.array([classes.max()]))
        several = scores.names or tuple(f"score{j}" for j in range(scores.width))
        return _AUCFit(
            rows=self._rows,
            title="AUC",
            names=several if scores.width > 1 or scores.names else ("auc",),
            estimate=wins[:, 0] / classes.prod(),
            n_obs=n_obs,
            credits=each,
            classes=classes,
        )
