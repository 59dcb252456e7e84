"""The bias, skewness and curvature of an estimate, which second-order inference rests on.

With Uᵤ = (n - 1)(mean replicate - θ₍ᵤ₎), let T(ε) be the estimate under weights 1 + εUᵤ. Then
s² = mean U², γ = mean U³ / s³ and q = T″(0) / s³. Beran's double sum in his (1.5) is that second
derivative, up to O(1/n), so no pairs are needed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jkfast._methods.block import Block
from jkfast._methods.from_sums import deviations_from_sums, with_regression
from jkfast._methods.moments import Summary
from jkfast._methods.replicates import Replicates
from jkfast._models.base import EquationFit, SumsFit
from jkfast._models.linear_fit import LinearFit
from jkfast._models.table_fit import TableFit, whole
from jkfast._types import EPSILON, FloatArray
from jkfast._units.units import Batch, Summand


class Shape(NamedTuple):
    b: FloatArray
    s: FloatArray
    gamma: FloatArray
    q: FloatArray


def shape_of(
    replicates: Replicates, summary: Summary, estimate: FloatArray, bias: FloatArray
) -> Shape:
    n = float(summary.counts[0])
    s = np.sqrt(abs(summary.about_mean.diagonal()) / summary.factors[0] / n) * (n - 1)
    unit = np.where(s > 0, s, 1)
    tilts = _Tilts(replicates, summary.means[0], (1 - n) / unit, n, unit / np.sqrt(n), estimate)
    fit = replicates.fit
    if isinstance(fit, EquationFit):
        gamma, second = _of_equations(fit, tilts)
    elif isinstance(fit, SumsFit):
        gamma, second = _of_sums(fit, tilts)
    else:
        assert isinstance(fit, TableFit)
        gamma, second = _of_table(fit, tilts)
    return Shape(n * bias, s, gamma, np.where(s > 0, second / unit, 0))


@dataclass(eq=False)
class _Tilts:
    """One tilt for each output: its U / s. Tilting by ε then moves that output by ε s."""

    replicates: Replicates
    mean: FloatArray
    scale: FloatArray
    n: float
    error: FloatArray
    estimate: FloatArray

    def total(
        self, sums: Callable[[Batch, FloatArray, FloatArray], Any], extra: int
    ) -> tuple[FloatArray, Any]:
        """γ, and the total of `sums(batch, tilts, counts × tilts)`, which have a row an output."""

        def task(batch: Batch, block: Block) -> tuple[FloatArray, Any]:
            tilts = np.subtract(block.deviations.T, self.mean[:, None], order="C")
            tilts *= self.scale[:, None]
            if len(block) < batch.size:
                present, tilts = tilts, np.zeros((len(tilts), batch.size))
                tilts[:, np.isin(batch.numbers(), block.numbers)] = present
            counts = batch.counts()
            counted = tilts if counts is None else tilts * counts
            return np.einsum("ju,ju,ju->j", counted, tilts, tilts), sums(batch, tilts, counted)

        cubes, total = self.replicates.reduce(task, extra)
        return cubes / self.n, total

    def mapped(self, deviations: FloatArray) -> FloatArray:
        for mapping in self.replicates.mappings:
            deviations = mapping.deviations(deviations)
        return deviations

    def steps(self, least: float) -> FloatArray:
        """The ε that moves each output by `least` standard errors, or by more if rounding asks."""
        rounding = np.sqrt(1e4 * EPSILON * abs(self.estimate) * np.sqrt(self.n) / self.error)
        steps: FloatArray = np.clip(rounding, least, max(least, 0.5)) / np.sqrt(self.n)
        return steps

    def second_difference(
        self, ahead: FloatArray, behind: FloatArray, steps: FloatArray
    ) -> FloatArray:
        """From the parameters' deviations at ±ε along each output's tilt."""
        return (self.mapped(ahead) + self.mapped(behind)).diagonal() / steps**2


def _of_equations(fit: EquationFit, tilts: _Tilts) -> tuple[FloatArray, FloatArray]:
    """θ′ = -ΣUψ and θ″ = -2 ΣUΨ θ′ - Σ∂²ψ[θ′, θ′], where Λ is the identity."""
    replicates, p = tilts.replicates, len(fit.names)
    units, run, gradients = replicates.units, replicates.run, fit.basis
    if replicates.mappings:
        first = replicates.mappings[0]
        lengths = first.short_steps(fit.basis.T, tilts.n)
        moves = fit.basis.T * lengths[:, None]
        gradients = np.ascontiguousarray(
            (tilts.mapped(moves) - tilts.mapped(-moves)).T / (2 * lengths)
        )
    changes = units.changes(Summand(partial(fit.sums, hessian=True), p + p * p, fit.width), run)

    def sums(batch: Batch, each: FloatArray, counted: FloatArray) -> FloatArray:
        if isinstance(fit, LinearFit) and changes.is_local(batch):
            by_row = (
                each if batch.bounds is None else np.repeat(each, np.diff(batch.bounds), axis=1)
            )
            return fit.tilted_sums(batch.chunk, by_row, gradients)
        tilted = np.einsum("ju,ul->jl", counted, changes.sums(batch))
        pulled = np.einsum("ja,jab->jb", gradients, tilted[:, p:].reshape(-1, p, p))
        return np.array([tilted[:, :p], pulled])

    gamma, (scores, pulls) = tilts.total(sums, 0)
    second = 2 * np.sum(pulls * scores, axis=1)
    steps = tilts.steps(0.01)[:, None]
    if not fit.exact:
        # Lengths of about a standard error, which is what differences of a user's function expect.
        second -= tilts.n * fit.bends(scores / np.sqrt(tilts.n), gradients, run)
    if replicates.mappings:
        moves = steps * scores @ fit.basis.T
        second += tilts.second_difference(moves, -moves, steps[:, 0])
    return gamma, second


def _of_sums(fit: SumsFit, tilts: _Tilts) -> tuple[FloatArray, FloatArray]:
    summand = with_regression(fit)
    sums = tilts.replicates.units.sums(summand, tilts.replicates.run)
    gamma, tilted = tilts.total(
        lambda batch, _, counted: np.einsum("ju,ul->jl", counted, sums(batch)), summand.length
    )
    steps = tilts.steps(0.003)
    ahead, behind = (deviations_from_sums(fit, sign * steps[:, None] * tilted) for sign in (1, -1))
    return gamma, tilts.second_difference(ahead, behind, steps)


def _of_table(fit: TableFit, tilts: _Tilts) -> tuple[FloatArray, FloatArray]:
    def spread(batch: Batch, each: FloatArray, _: FloatArray) -> list[tuple[Any, ...]]:
        sizes = 1 if batch.bounds is None else np.diff(batch.bounds)
        return [(batch.chunk.positions(), np.repeat(each, sizes, axis=1) * batch.chunk.counts())]

    gamma, parts = tilts.total(spread, 0)
    counts = whole(fit.rows).counts()
    by_row = np.zeros((len(gamma), len(counts)))
    for rows, part in parts:
        np.add.at(by_row.T, rows, part.T)
    by_row /= np.maximum(counts, 1)
    if not fit.takes_weights:
        return gamma, np.array([_by_copies(fit, tilts, j, counts, u) for j, u in enumerate(by_row)])
    steps = np.minimum(tilts.steps(fit.tilt), 0.9 / np.maximum(abs(by_row).max(axis=1), 1))
    ahead, behind = (
        np.array(
            [fit.value(counts, 1 + sign * step * u) for step, u in zip(steps, by_row, strict=True)]
        )
        for sign in (1, -1)
    )
    return gamma, tilts.second_difference(ahead - fit.estimate, behind - fit.estimate, steps)


def _by_copies(fit: TableFit, tilts: _Tilts, j: int, counts: FloatArray, tilt: FloatArray) -> float:
    """T″ for a function that takes no weights, from samples with more or fewer copies of each row.

    The tilt is rounded to whole copies at random, twice, and the mixed difference along those two
    has T″ as its mean. The seed is fixed, and the error is a few percent.
    """
    if not tilt.any():
        return 0.0
    base = counts * int(np.clip(4096 // fit.n_obs, 2, 256))
    step = min(0.5 / abs(tilt).max(), 0.07)
    rng, mixed, slopes, draws = np.random.default_rng(0), 0.0, 0.0, 16
    for _ in range(draws):
        a, b = np.clip(
            np.floor(base * step * tilt + rng.random((2, len(base)))), -(base // 2), base // 2
        )
        corners = np.array([fit.value(base + d) for d in (a + b, -a - b, a - b, b - a)])
        both, neither, one, other = tilts.mapped(corners - fit.estimate)[:, j]
        mixed += (both + neither - one - other) / (4 * step**2 * draws)
        slopes += (both - neither) / (4 * step * draws)
    expected = tilts.error[j] * np.sqrt(tilts.n)
    if not 0.5 < slopes / expected < 1.5:
        raise ValueError(
            "Second-order inference repeats rows to weight them, and this statistic does not "
            "respond as a smooth function of their distribution would. Write fn to take weights, "
            "and pass weighted=True."
        )
    return mixed
