"""The fit of a table of means, totals or ratios: one for each group and column."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np

from jkfast._errors import named, refuse_or_warn
from jkfast._kernels.cells import Kind
from jkfast._models.domains import Domains, Holdings, whole_domain
from jkfast._models.information import Information
from jkfast._models.leave_out import LeaveOut
from jkfast._models.names import TableNames
from jkfast._models.regression.least_squares import MAGNITUDE, check_magnitudes
from jkfast._models.statistics.by_cell import ByCell
from jkfast._models.statistics.moment_fit import information_on_means
from jkfast._models.statistics.table_sums import COUNT, WEIGHT, Grouping, TableSums
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.units import Units


class TableFit(TableSums):
    @classmethod
    def of(cls, kind: Kind, title: str, rows: Rows, names: TableNames, run: Runner) -> Self:
        if kind == Kind.MEAN and rows.fields["X"].keeps_gaps:
            kind = Kind.RATIO  # of a column's known values to their weight
        count = 1 if names.groups is None else max(len(names.groups), 1)
        grouping = Grouping(kind, count, names.width, np.arange(count, dtype=np.intc))
        totals = grouping.totals(rows, run, check=True)
        n_obs, kept = round(totals[:, COUNT].sum()), totals[:, COUNT] > 0
        if n_obs < (1 if kind == Kind.TOTAL else 2):
            raise ValueError(f"Too few rows: {n_obs} usable observations. Add rows, or weights.")
        if names.groups is not None and not kept.all():
            # A label that only absent rows have is no group.
            places = np.maximum(np.cumsum(kept, dtype=np.intc) - 1, 0)
            grouping = replace(grouping, groups=int(kept.sum()), places=places)
            totals, names = totals[kept], replace(names, groups=names.groups[kept])
        undefined = _without_denominators(grouping, totals, rows, names)
        estimate = grouping.value(totals)
        if undefined is not None:
            estimate[undefined] = 0
        sizes = abs(estimate)
        if not (sizes.max() < MAGNITUDE and sizes.min() > 1 / MAGNITUDE):
            check_magnitudes(names, sizes)
        if kind != Kind.TOTAL:
            grouping.theta = estimate.reshape(grouping.groups, -1)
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

    def shortcut(self, units: Units, run: Runner) -> LeaveOut:
        return ByCell(self, units, run)

    def additions(self, run: Runner) -> Callable[[IntArray], FloatArray]:
        added, n = super().additions(run), self.n_obs
        if self.grouping.kind != Kind.TOTAL:
            return added
        # A larger sample's weights are scaled down, as a smaller one's are scaled up.
        return lambda rows: (n * added(rows) - rows.shape[1] * self.estimate) / (n + rows.shape[1])

    def information(self) -> Information | None:
        if self.grouping.kind != Kind.MEAN or self.names.groups is not None:
            return None
        return information_on_means(self, self.totals[0, WEIGHT])

    def domains(self) -> Domains:
        grouping, fields = self.grouping, self.rows.fields
        is_ratio = grouping.kind == Kind.RATIO
        # Columns share their group's domain, unless their gaps or their denominators differ.
        each = grouping.columns if is_ratio or fields["X"].keeps_gaps else 1

        def holdings(chunk: Chunk) -> Holdings:
            group, present, amounts = whole_domain(chunk)
            if "by" in fields:
                group = grouping.places[np.nan_to_num(chunk.vector("by")).astype(np.intp)]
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
    if grouping.kind != Kind.RATIO or below is None or below.all():
        return None
    undefined = np.ravel(below == 0)
    if "y" in rows.fields:
        problem = f"x adds up to zero for {named(names, undefined)}, so that ratio is undefined."
        remedy = "Check the denominator, or give those rows a weight of 0."
    else:
        problem, remedy = f"x has no values for {named(names, undefined)}.", "Fill some in."
    refuse_or_warn(undefined, problem, remedy)
    # Over this denominator no unit moves the entry, or looks fragile for it.
    below[below == 0] = 1e300
    return undefined
