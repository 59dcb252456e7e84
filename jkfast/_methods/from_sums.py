"""The full jackknife of a statistic that is a function of sums."""

import numpy as np

from jkfast._kernels import dense
from jkfast._methods.base import Method, Pending
from jkfast._methods.block import Block
from jkfast._methods.moments import Tally
from jkfast._methods.one_step import OneStep
from jkfast._models.base import SumsFit
from jkfast._models.moments import MomentFit
from jkfast._rows.runner import Runner
from jkfast._types import BoolArray, FloatArray
from jkfast._units.units import Batch, Load, Summand, Units


class FromSums(Method[SumsFit]):
    name = "full"

    def __init__(self, fit: SumsFit, units: Units, run: Runner) -> None:
        super().__init__(fit, units, run)
        self.load = Load(fit.width, 3 * fit.length, fit.length)
        self.changes = units.changes(Summand(fit.sums, fit.length, fit.width), run)
        self.regression = fit.regression and OneStep(fit.regression, units, run)
        if self.regression:
            self.load = self.load._replace(stratum=self.regression.load.stratum)

    def block(self, batch: Batch) -> tuple[Block, BoolArray]:
        moves, singular = np.empty((batch.size, 0)), np.zeros(batch.size, dtype=bool)
        if self.regression:
            moves, singular = self.regression.moves(batch)
        deviations, cancelled = self.fit.deviations(self.changes(batch), moves)
        return Block.of(batch, deviations, batch.counts()), singular | cancelled

    def resolve(self, pending: Pending) -> Block:
        factors = map(self.units.factors, pending.block.numbers[:, None])
        return pending.block.solved([self.fit.recompute(one, self.run) for one in factors])


class RowsFromMoments(FromSums):
    """Where the units are rows, they go from the data to the moments in one loop."""

    fit: MomentFit

    def __init__(self, fit: MomentFit, units: Units, run: Runner) -> None:
        super().__init__(fit, units, run)
        self.load = Load(fit.width, len(fit.names))

    def block(self, batch: Batch) -> tuple[Block, BoolArray]:
        deviations, fragile = self.fit.row_deviations(batch.chunk)
        return Block.of(batch, deviations, batch.counts()), fragile

    def survey(self, batch: Batch, factors: FloatArray | None) -> tuple[Tally, list[Pending]]:
        lower = self.fit.row_products(batch.chunk)
        if lower is None:
            return super().survey(batch, factors)
        count, total, square = (
            lower[0, 0],
            lower[1:, 0],
            lower[1:, 1:] + np.tril(lower[1:, 1:], -1).T,
        )
        return Tally.of_sums(
            count, total / (count or 1), square - np.outer(total, total) / (count or 1)
        ), []


def with_regression(fit: SumsFit) -> Summand:
    """A statistic's sums, followed by Σψ and ΣΨ of any regression that it rests on."""
    regression = fit.regression
    if regression is None:
        return Summand(fit.sums, fit.length, fit.width)
    p = len(regression.names)
    return Summand(
        lambda chunk, bounds: np.hstack(
            [fit.sums(chunk, bounds), regression.sums(chunk, bounds, True)]
        ),
        fit.length + p + p * p,
        fit.width,
    )


def deviations_from_sums(fit: SumsFit, changes: FloatArray) -> FloatArray:
    """For changes in the sums of `with_regression` that leave nothing fragile."""
    own, rest = changes[:, : fit.length], changes[:, fit.length :]
    if fit.regression is not None:
        p = len(fit.regression.names)
        rest = dense.solve_each(rest[:, p:].reshape(-1, p, p), rest[:, :p], 1)[0]
    return fit.deviations(own, rest)[0]
