"""The full jackknife by real refits, started from the one-step values."""

from dataclasses import replace

import numpy as np

from jkfast._methods.base import Method, Pending
from jkfast._methods.block import Block
from jkfast._methods.one_step import OneStep
from jkfast._models.base import EquationFit, Refit
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._types import BoolArray, IntArray
from jkfast._units.units import Batch, Units


class Refits(Method[EquationFit]):
    """Until they are resolved, pending units hold their starts in working coordinates."""

    name = "full"

    def __init__(self, fit: EquationFit, units: Units, run: Runner) -> None:
        super().__init__(fit, units, run)
        self.one_step = OneStep(fit, units, run)
        self.load = self.one_step.load

    def block(self, batch: Batch) -> tuple[Block, BoolArray]:
        block = Block.of(batch, self.one_step.moves(batch)[0], batch.counts())
        return block, np.ones(batch.size, dtype=bool)

    def resolve(self, pending: Pending) -> Block:
        block, p = pending.block, len(self.fit.names)

        def together(places: IntArray) -> list[Refit]:
            numbers = block.numbers[places]
            return self.fit.refit(
                lambda which: self.units.factors(numbers[which]), block.deviations[places], self.run
            )

        # Enough to share each reading of the rows, and few enough for their Hessians to be small.
        size = max(min(128, 2**18 // p**2), 1)
        groups = np.array_split(np.arange(len(block)), -(-len(block) // size))
        # A source of pieces serves one pass at a time.
        run = self.run if isinstance(self.fit.rows, Table) else replace(self.run, workers=1)
        return block.solved(run.fold(together, groups, nested=True))
