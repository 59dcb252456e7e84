"""The full jackknife of a statistic that is a function of sums."""

import numpy as np

from jkfast._methods.base import Method, Pending
from jkfast._methods.block import Block
from jkfast._methods.one_step import OneStep
from jkfast._models.base import Refit, SumsFit
from jkfast._rows.runner import Runner
from jkfast._types import BoolArray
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

    def resolve(self, pending: Pending) -> list[Refit]:
        return [
            self.fit.recompute(self.units.factors(number), self.run)
            for number in pending.block.numbers[:, None]
        ]
