"""Leaving units out of a table of means, totals or ratios."""

from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import FirstPass, Pending
from jkfast._deviations.sums import DeviationSums, Failures, Means
from jkfast._kernels.statistics.cells import Entry, Mark
from jkfast._models.statistics.sums_fit import FromSums
from jkfast._rows import rows as chunking
from jkfast._rows.runner import add
from jkfast._solvers.matrices import sum_runs
from jkfast._solvers.outcome import Cause
from jkfast._types import BoolArray, FloatArray
from jkfast._units.batch import Batch, Footprint

if TYPE_CHECKING:
    from jkfast._models.statistics.table_fit import TableFit

_EMPTY = frozenset([Cause.EMPTY])


class ByCell(FromSums):
    """The first pass forms no deviation for a group that a unit has no rows of."""

    fit: "TableFit"

    def _scaling_up(self, batch: Batch) -> FloatArray:
        is_total = self.fit.grouping.kind == Entry.TOTAL
        return self.units.scaling_up(batch.numbers()) if is_total else np.ones(batch.size)

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        values, fragile, empty = self.fit.moved(self.changes(batch))
        if (boosts := self._scaling_up(batch)[:, None]).max() > 1:
            values = boosts * values + (boosts - 1) * self.fit.estimate
        found = Deviations.of(batch, values)
        if empty.any():
            found.lost = empty.repeat(self.fit.names.width, axis=1)
            found.causes = _EMPTY
        return found, fragile

    def first_pass(self) -> tuple[DeviationSums | None, list[Pending]]:
        self.weighing = replace(self.weighing, most=0)
        if self.changes.sums_are_known or self.units.uneven:
            return super().first_pass()
        footprint = Footprint(self.fit.width, 1 + (self.fit.width > 8), 3 * self.fit.length)
        return self.units.reduce(self._by_cell, self.run, footprint)

    def _by_cell(self, batch: Batch) -> FirstPass:
        if not self.changes.is_local(batch):
            return self._in_parts(batch)
        fit = self.fit
        counts = batch.counts()
        factors = self.weighing.factors
        counts = np.ones(batch.size) if counts is None else counts
        if batch.stratum is None or factors is None:
            firsts = np.array([0, batch.size])
            strata = np.zeros(1, np.intp)
            factors = np.ones(1)
            boosts = self._scaling_up(batch.part(0, 1))
            gains = (boosts - 1) * fit.totals if boosts > 1 else np.zeros(fit.length)
        else:
            firsts, boosts, gains = self.changes.gains(batch)
            strata = batch.stratum[firsts[:-1]]
            factors = factors[strata]
        cells = fit.grouping.cells(batch.removed())
        gains = gains.reshape(-1, *fit.totals.shape)
        given = firsts, boosts, factors, gains, fit.totals
        means, squares, marks, emptied = cells.moments(batch.runs(), counts, *given)
        fragile = marks & Mark.FRAGILE_UNIT != 0
        failed = []
        pending = []
        if (empties := marks == Mark.EMPTIES_A_GROUP).any():
            lost = emptied.astype(bool).repeat(fit.names.width)
            failed = [Failures(batch.numbers()[empties], lost, _EMPTY, fit.grouping.groups > 1)]
        if fragile.any():
            unknown = np.broadcast_to(0.0, (batch.size, len(fit.names)))
            pending = [Pending(Deviations.of(batch, unknown).select(np.flatnonzero(fragile)), {})]
        if (skipped := fragile | (empties & self.weighing.drop)).any():
            counts = np.where(skipped, 0, counts)
            means, squares, *_ = cells.moments(batch.runs(), counts, *given)
        if fit.grouping.kind == Entry.RATIO and not np.isfinite(squares).all():
            return self._in_parts(batch)
        part = Means(strata, sum_runs(counts, firsts), means.reshape(len(strata), -1), factors[-1])
        return FirstPass(DeviationSums(squares.ravel(), [part], failed), pending)

    def _in_parts(self, batch: Batch) -> FirstPass:
        ranges = chunking.cuts(batch.size, self.footprint.unit)
        total: FirstPass = reduce(add, (self.summed(batch.part(*cut)) for cut in ranges))
        return total
