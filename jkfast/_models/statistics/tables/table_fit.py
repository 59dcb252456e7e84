"""The fit of a table of means, totals or ratios: one for each group and column."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jkfast._deviations.leave_out import LeaveOut
from jkfast._errors import named, refuse_or_warn
from jkfast._kernels.dense import THRESHOLD
from jkfast._kernels.statistics.cells import Entry
from jkfast._models.domains import Domains, Holdings, whole_domain
from jkfast._models.information import Information
from jkfast._models.names import TableNames
from jkfast._models.protocol import Additions, No
from jkfast._models.regression.solving.least_squares import MAGNITUDE, check_magnitudes
from jkfast._models.statistics.moment_fit import information_on_means
from jkfast._models.statistics.sums_fit import SumsFit
from jkfast._models.statistics.tables.by_cell import ByCell
from jkfast._models.statistics.tables.grouping import COUNT, WEIGHT, Grouping
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Reweighted, Rows
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows
from jkfast._solvers.outcome import Refit
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.changes import Summand
from jkfast._units.units import Factors, Units


@dataclass(eq=False, kw_only=True)
class TableFit(SumsFit):
    names: TableNames
    grouping: Grouping
    totals: FloatArray

    is_separable = True

    @classmethod
    def of(
        cls,
        kind: Entry,
        title: str,
        rows: Rows,
        names: TableNames,
        run: Runner,
        grouping: Grouping | None = None,
    ) -> Self:
        if kind == Entry.MEAN and rows.fields["X"].keeps_gaps:
            kind = Entry.RATIO  # of a column's known values to their weight
        count = 1 if names.groups is None else max(len(names.groups), 1)
        grouping = grouping or Grouping(kind, count, names.width, np.arange(count, dtype=np.intc))
        totals = grouping.totals(rows, run, check=True)
        n_obs = round(totals[:, COUNT].sum())
        kept = totals[:, COUNT] > 0
        if n_obs < (1 if kind == Entry.TOTAL else 2):
            raise ValueError(f"Too few rows: {n_obs} usable observations. Add rows, or weights.")
        if names.groups is not None and not kept.all():
            # A label that only absent rows have is no group.
            places = np.maximum(np.cumsum(kept, dtype=np.intc) - 1, 0)
            grouping = replace(grouping, groups=int(kept.sum()), places=places)
            totals = totals[kept]
            names = replace(names, groups=names.groups[kept])
        undefined = _without_denominators(grouping, totals, rows, names)
        estimate = grouping.value(totals)
        if undefined is not None:
            estimate[undefined] = 0
        sizes = abs(estimate)
        if not (sizes.max() < MAGNITUDE and sizes.min() > 1 / MAGNITUDE):
            check_magnitudes(names, sizes)
        if kind != Entry.TOTAL:
            grouping.theta = estimate.reshape(grouping.groups, -1)
            grouping.refine(rows, run, totals)
        return cls(
            rows=rows,
            title=title + (f" by {len(totals):,} groups" if names.groups is not None else ""),
            names=names,
            estimate=estimate,
            n_obs=n_obs,
            undefined=undefined,
            length=totals.size,
            grouping=grouping,
            totals=totals,
        )

    @property
    def width(self) -> int:
        return self.grouping.width(self.rows)

    @property
    def is_scale_free(self) -> bool:
        return self.grouping.kind != Entry.TOTAL

    def summand(self) -> Summand:
        return Summand(self.sums, self.length, self.width, self.grouping)

    def sums(self, chunk: Chunk, bounds: IntArray | None) -> FloatArray:
        owner = np.arange(chunk.size if bounds is None else len(bounds) - 1, dtype=np.intc)
        sums = np.zeros((len(owner), self.length))
        self.grouping.add_to(
            sums, chunk, owner if bounds is None else owner.repeat(np.diff(bounds))
        )
        return sums

    def moved(self, changes: FloatArray) -> tuple[FloatArray, BoolArray, BoolArray]:
        """The deviations, which samples are fragile, and which groups each leaves empty."""
        changes = changes.reshape(-1, *self.totals.shape)
        totals = self.totals
        (above, below) = self.grouping.split(changes)
        whole = self.grouping.split(totals)[1]
        empty = np.zeros(changes.shape[:2], dtype=bool)
        if below is None or whole is None:
            return above.reshape(len(changes), -1).copy(), empty[:, 0], empty
        count, weight = (abs(totals[:, k] + changes[..., k]) for k in (COUNT, WEIGHT))
        empty = (count < 1e-6 + 1e-13 * totals[:, COUNT]) & (
            weight <= THRESHOLD * totals[:, WEIGHT]
        )
        left = whole + below
        thin = ~(abs(left) > THRESHOLD * abs(whole)) | empty[..., None]
        left[thin] = np.inf
        fragile = np.asarray((thin.any(axis=2) & ~empty).any(axis=1))
        return (above / left).reshape(len(changes), -1), fragile, empty

    def deviations(self, changes: FloatArray, moves: FloatArray) -> tuple[FloatArray, BoolArray]:
        return self.moved(changes)[:2]

    def recompute(self, factors: Factors, run: Runner) -> Refit:
        totals = self.grouping.totals(Reweighted(self.rows, factors), run, check=False)
        theta = self.grouping.theta
        whole = self.estimate if theta is None else theta.ravel()
        return Refit.checked(self.defined(self.grouping.value(totals)) - whole)

    def shortcut(self, units: Units, run: Runner) -> LeaveOut:
        return ByCell(self, units, run)

    @property
    def additions(self) -> Additions | No:
        if self.grouping.kind == Entry.TOTAL and all_rows(self.rows).sampled().sum() > self.n_obs:
            return No("Pairs would miss the rows that have no weight. Use method='directional'.")
        return super().additions

    def _added(self, run: Runner) -> Callable[[IntArray], FloatArray]:
        added = super()._added(run)
        n = self.n_obs
        if self.grouping.kind != Entry.TOTAL:
            return added
        # A larger sample's weights are scaled down, as a smaller one's are scaled up.
        return lambda rows: (n * added(rows) - rows.shape[1] * self.estimate) / (n + rows.shape[1])

    @property
    def information(self) -> Information | No:
        if self.grouping.kind != Entry.MEAN or self.names.groups is not None:
            return super().information
        return information_on_means(self, self.totals[0, WEIGHT])

    @property
    def domains(self) -> Domains:
        grouping, fields = self.grouping, self.rows.fields
        is_ratio = grouping.kind == Entry.RATIO
        # Columns share their group's domain, unless their gaps or their denominators differ.
        each = grouping.columns if is_ratio or fields["X"].keeps_gaps else 1

        def holdings(chunk: Chunk) -> Holdings:
            group, present, amounts = whole_domain(chunk)
            if "by" in fields:
                group = grouping.group_of(chunk)
            if is_ratio or each > 1:
                _, below, known = grouping.entries(chunk)
                present, amounts = present & known, amounts * np.where(present & known, below, 0)
            return Holdings(group, present, amounts)

        below = grouping.split(self.totals)[1] if is_ratio else self.totals[:, [WEIGHT] * each]
        assert below is not None
        return Domains(holdings, below, grouping.columns)


def _without_denominators(
    grouping: Grouping, totals: FloatArray, rows: Rows, names: TableNames
) -> BoolArray | None:
    """The entries whose denominators add up to zero, if there are any. It alters their totals."""
    below = grouping.split(totals)[1]
    if grouping.kind != Entry.RATIO or below is None or below.all():
        return None
    undefined = np.ravel(below == 0)
    if "y" in rows.fields:
        problem = f"x adds up to zero for {named(names, undefined)}, so that ratio is undefined."
        remedy = "Check the denominator, or give those rows a weight of 0."
    else:
        problem = f"x has no values for {named(names, undefined)}."
        remedy = "Fill some in."
    refuse_or_warn(undefined, problem, remedy)
    # Over this denominator no unit moves the entry, or looks fragile for it.
    below[below == 0] = 1e300
    return undefined
