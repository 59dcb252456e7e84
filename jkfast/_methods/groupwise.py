"""The full jackknife of a statistic that keeps running sums of the whole sample."""

import numpy as np

from jkfast._methods.base import Method, Pending
from jkfast._methods.block import Block
from jkfast._models.base import Cause, Refit
from jkfast._models.table_fit import GroupwiseFit
from jkfast._rows.runner import Runner
from jkfast._types import BoolArray
from jkfast._units.groups import Groups
from jkfast._units.units import Batch, Load, Units


class Groupwise(Method[GroupwiseFit]):
    name = "full"

    def __init__(self, fit: GroupwiseFit, units: Units, run: Runner) -> None:
        super().__init__(fit, units, run)
        self.load, strata = Load(fit.width + 8, 16), None
        if isinstance(units, Groups) and units.strata:
            strata = units.layout.chunk(0, units.layout.size), units.layout.edges(units.firsts)
        self.leave_out = fit.prepare(strata, run)

    def block(self, batch: Batch) -> tuple[Block, BoolArray]:
        bounds = np.arange(batch.size + 1) if batch.bounds is None else batch.bounds
        stratum, boosts = np.zeros(batch.size, dtype=np.intp), np.ones(batch.size)
        if self.units.strata and batch.stratum is not None:
            stratum, boosts = batch.stratum, self.units.strata.boosts(batch.stratum)
        deviations = self.leave_out(batch.removed(), bounds, stratum, boosts)
        return Block.of(batch, deviations[:, None], batch.counts()), np.isnan(deviations)

    def resolve(self, pending: Pending) -> Block:
        return pending.block.solved([Refit.failed(1, Cause.UNDEFINED)] * len(pending.block))
