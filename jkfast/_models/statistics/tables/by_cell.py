"""Leaving units out of a table of means, totals or ratios."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import FirstPass, LeaveOut, Pending
from jkfast._deviations.sums import Closed, DeviationSums, Failures, Means
from jkfast._deviations.transformation import Contrast, Pick, Transformation
from jkfast._kernels.statistics.cell_moments import Design, Mark, Moments, Pairing, moments
from jkfast._kernels.statistics.cells import Entry
from jkfast._models.statistics.sums_fit import FromSums
from jkfast._models.statistics.tables.few_cells import SomeGroups, sparse_sums
from jkfast._models.statistics.tables.grouping import COLUMNS
from jkfast._rows import rows as chunking
from jkfast._rows.runner import add
from jkfast._solvers.matrices import scatter, sum_runs
from jkfast._solvers.outcome import Cause
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint

if TYPE_CHECKING:
    from jkfast._models.statistics.tables.table_fit import TableFit

T = TypeVar("T")

_EMPTY = frozenset([Cause.EMPTY])


class ByCell(FromSums):
    """The first pass forms no deviation for a group that a unit has no rows of."""

    fit: "TableFit"

    def _surplus(self, batch: Batch) -> FloatArray:
        is_total = self.fit.grouping.kind == Entry.TOTAL
        return self.units.surplus(batch.numbers()) if is_total else np.zeros(batch.size)

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        values, fragile, empty = self.fit.moved(self.changes(batch))
        if (surplus := self._surplus(batch)[:, None]).any():
            values = values + surplus * (values + self.fit.estimate)
        found = Deviations.of(batch, values)
        if empty.any():
            found.lost = empty.repeat(self.fit.names.width, axis=1)
            found.causes = _EMPTY
        return found, fragile

    def first_pass(self) -> tuple[DeviationSums | None, list[Pending]]:
        self.weighing = replace(self.weighing, most=0)
        if not self._is_sparse:
            return super().first_pass()
        return self.units.reduce(self._by_cell, self.run, self._lean)

    def narrowed(self, step: Transformation) -> LeaveOut | None:
        return SomeGroups(self, step.places) if isinstance(step, Pick) else None

    def sums_of(self, step: Transformation | None, kept: IntArray) -> DeviationSums | None:
        if not self._is_sparse or self.weighing.drop:
            return None
        if step is None:
            return sparse_sums(self, kept)
        if not isinstance(step, Contrast):
            return None
        self.weighing = replace(self.weighing, most=0)
        task = partial(self._contrasts, step, _pairing(step), kept)
        return self.units.reduce(task, self.run, self._lean)

    @property
    def _is_sparse(self) -> bool:
        return not (self.changes.sums_are_known or self.units.uneven)

    @property
    def _closes(self) -> bool:
        """Whether all of a batch's strata but the first and the last lie wholly in it."""
        strata = self.units.strata
        return strata is not None and strata.alone is None and self.units.rows.in_memory

    @property
    def _lean(self) -> Footprint:
        fit = self.fit
        return Footprint(fit.width, 1 + (fit.width > 8), 0 if self._closes else 3 * fit.length)

    def boosted(
        self, batch: Batch
    ) -> tuple[IntArray, IntArray, FloatArray, FloatArray, FloatArray]:
        """The bounds of a batch's strata; and their numbers, boosts, factors and gains."""
        totals, factors = self.fit.totals, self.weighing.factors
        if batch.stratum is None or factors is None:
            surplus = self._surplus(batch.part(0, 1))
            boosts, gains = 1 + surplus, surplus * totals if surplus else np.zeros_like(totals)
            return np.array([0, batch.size]), np.zeros(1, np.intp), boosts, np.ones(1), gains[None]
        firsts, boosts, gains = self.changes.gains(batch)
        strata = batch.stratum[firsts[:-1]]
        return firsts, strata, boosts, factors[strata], gains.reshape(-1, *totals.shape)

    def _design(self, batch: Batch, skipped: BoolArray | None = None) -> tuple[Design, IntArray]:
        """What the kernel needs of a batch, and its strata. `skipped` units do not count here."""
        fit, counts, factors = self.fit, batch.counts(), self.weighing.factors
        counts = np.ones(batch.size) if counts is None else counts
        counts = counts if skipped is None else np.where(skipped, 0, counts)
        if not self._closes or batch.stratum is None or factors is None or not self.units.strata:
            firsts, strata, boosts, factors, gains = self.boosted(batch)
            every = np.arange(len(strata))
            return Design(batch.runs(), counts, firsts, boosts, factors, every, gains), strata
        firsts = batch.strata_bounds()
        strata = batch.stratum[firsts[:-1]]
        is_open = sum_runs(counts, firsts) != self.units.strata.counts[strata]
        parts = (batch.part(*firsts[k : k + 2]) for k in np.flatnonzero(is_open))
        gains = np.array([self.changes.gains(part)[2] for part in parts])
        places = np.where(is_open, np.cumsum(is_open) - 1, -1)
        boosts, gains = self.units.strata.boosts(strata), gains.reshape(-1, *fit.totals.shape)
        return Design(batch.runs(), counts, firsts, boosts, factors[strata], places, gains), strata

    def _moments(
        self, batch: Batch, skipped: BoolArray | None = None, pairing: Pairing | None = None
    ) -> tuple[Moments, Callable[[Callable[[FloatArray], FloatArray]], DeviationSums]]:
        """The kernel's moments; and their sums, given how to pick the outputs from a table."""
        design, strata = self._design(batch, skipped)
        found = moments(self.fit.grouping.cells(batch.removed()), design, self.fit.totals, pairing)

        def sums(picked: Callable[[FloatArray], FloatArray]) -> DeviationSums:
            total, held = DeviationSums(picked(found.squares), [], []), design.places >= 0
            if held.any():
                counts = sum_runs(design.copies, design.firsts)[held]
                last = design.factors[held][-1]
                total.parts = [Means(strata[held], counts, picked(found.means), last)]
            if not held.all():
                total.closed = Closed([strata[~held]], picked(found.drift), picked(found.between))
            return total

        return found, sums

    def _failures(self, batch: Batch, empties: BoolArray, lost: BoolArray) -> list[Failures]:
        spares = self.fit.grouping.groups > 1
        return [Failures(batch.numbers()[empties], lost, _EMPTY, spares)] if empties.any() else []

    def _by_row(self, batch: Batch) -> DeviationSums | None:
        """For rows without strata. None if one of them is fragile, or empties its group."""
        if batch.bounds is not None or batch.stratum is not None:
            return None
        surplus, totals = float(self._surplus(batch.part(0, 1))[0]), self.fit.totals
        counts = batch.counts()
        count = batch.size if counts is None else counts.sum()
        if (terms := self.fit.grouping.plain_terms(batch.removed())) is not None and count:
            _, mean, squares = scatter(terms, counts)
            still, boost = surplus * totals[0, COLUMNS:], 1 + surplus
            return DeviationSums.of_scatter(
                count, still - boost * mean, boost**2 * squares.diagonal()
            )
        found = self.fit.grouping.cells(batch.removed()).row_moments(totals, surplus, counts, count)
        return found and DeviationSums.of_scatter(count, found[0].ravel(), found[1].ravel())

    def _by_cell(self, batch: Batch) -> FirstPass:
        if not self.changes.is_local(batch):
            return self._in_parts(batch, self.summed)
        if quick := self._by_row(batch):
            return FirstPass(quick, [])
        found, sums = self._moments(batch)
        fragile, empties = found.marks & Mark.FRAGILE_UNIT != 0, found.marks == Mark.EMPTIES_A_GROUP
        if (skipped := fragile | (empties & self.weighing.drop)).any():
            sums = self._moments(batch, skipped)[1]
        total = sums(_flat)
        if self.fit.grouping.kind == Entry.RATIO and not np.isfinite(total.scatter).all():
            return self._in_parts(batch, self.summed)
        lost = found.emptied.astype(bool).repeat(self.fit.names.width)
        total.failed = self._failures(batch, empties, lost)
        if not fragile.any():
            return FirstPass(total, [])
        unknown = Deviations.of(batch, np.broadcast_to(0.0, (batch.size, len(self.fit.names))))
        return FirstPass(total, [Pending(unknown.select(np.flatnonzero(fragile)), {})])

    def _contrasts(
        self, contrast: Contrast, pairing: Pairing, kept: IntArray, batch: Batch
    ) -> DeviationSums:
        def picked(table: FloatArray) -> FloatArray:
            return np.where(contrast.undefined, 0, _flat(table[..., contrast.others, :]))

        def slowly(part: Batch) -> DeviationSums:
            found = self.deviations(part)[0].present()
            found = found.select(np.isin(found.numbers, kept, invert=True))
            return DeviationSums.of(contrast.apply(found), self.weighing)

        if not self.changes.is_local(batch):
            return self._in_parts(batch, slowly)
        is_linear = not contrast.relative and self.fit.grouping.kind != Entry.TOTAL
        if is_linear and not len(kept) and (quick := self._by_row(batch)):
            return _differences(quick, contrast)
        skipped = np.isin(batch.numbers(), kept) if len(kept) else None
        found, sums = self._moments(batch, skipped, pairing)
        total = sums(picked)
        is_sharp = np.isfinite(total.scatter) & (picked(found.gross) <= 1e4 * total.scatter)
        if not is_sharp.all() or (found.marks & Mark.FRAGILE_UNIT).any():
            return self._in_parts(batch, slowly)
        emptied = found.emptied.astype(bool).repeat(self.fit.names.width)
        lost = np.logical_or(*contrast.sides(emptied))
        total.failed = self._failures(batch, found.marks != 0, lost)
        return total

    def _in_parts(self, batch: Batch, task: Callable[[Batch], T]) -> T:
        ranges = chunking.cuts(batch.size, self.footprint.unit)
        total: T = reduce(add, (task(batch.part(*cut)) for cut in ranges))
        return total


def _flat(table: FloatArray) -> FloatArray:
    return table.reshape(*table.shape[:-2], -1)


def _differences(sums: DeviationSums, contrast: Contrast) -> DeviationSums:
    """No row moves two groups, so about zero their deviations have no products."""
    count = sums.parts[0].counts[0]
    (a, b), squares = contrast.sides(sums.parts[0].means[0]), contrast.sides(sums.scatter)
    both = a - b, squares[0] + squares[1] + 2 * count * a * b
    return DeviationSums.of_scatter(count, *np.where(contrast.undefined, 0, both))


def _pairing(contrast: Contrast) -> Pairing:
    order = np.argsort(contrast.bases, kind="stable")
    bounds = np.searchsorted(contrast.bases[order], np.arange(len(order) + 1))
    return Pairing(contrast.bases, order, bounds, contrast.estimate if contrast.relative else None)
