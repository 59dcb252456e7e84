"""The sums behind a table of means, totals or ratios."""

from dataclasses import dataclass, replace

import numpy as np

from jkfast._kernels.statistics.cells import Cells, Entry
from jkfast._rows import rows as chunking
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._solvers.matrices import column_sums
from jkfast._types import AnyArray, BoolArray, FloatArray, Source

# Where a group's count and weight are among its sums. The rest are described in
# `_kernels/statistics/cells.pyx`.
COUNT, WEIGHT, COLUMNS = range(3)


@dataclass(eq=False)
class Grouping:
    """`places` has each code's group. The sums are taken about `theta`, if there is one."""

    kind: Entry
    groups: int
    columns: int
    places: AnyArray
    theta: FloatArray | None = None
    remainder: FloatArray | None = None

    def cells(self, chunk: Chunk) -> Cells:
        y, x = self._sources(chunk)
        weighted = chunk.table.weighted or chunk.copies is not None
        counts, weights = (chunk.counts(), chunk.totals()) if weighted else (None, None)
        labels = chunk.source("by"), self.places
        about = self.theta, self.remainder
        return Cells(self.kind, chunk.size, self.groups, y, x, *labels, counts, weights, *about)

    def refine(self, rows: Rows, run: Runner, totals: FloatArray) -> None:
        """Find what rounding took from `theta`, if some column lies far from zero for its spread.

        A unit that holds most of a group would multiply that into the group's deviation.
        """
        assert self.theta is not None
        if self.columns > 4096:
            return  # So wide a table has few rows, and a sample would cost as much as the fit.
        terms, group = self.each_row(rows.sample(32))
        gaps, below = self.split(terms)
        assert below is not None
        if not (abs(gaps).sum(axis=0) < 1e-3 * abs(below * self.theta[group]).sum(axis=0)).any():
            return
        left = rows.reduce(lambda chunk: self.cells(chunk).totals(), run, self.width(rows))
        self.remainder = self.split(left)[0] / np.asarray(self.split(totals)[1])

    def _sources(self, chunk: Chunk) -> tuple[list[Source], list[Source]]:
        """The numerators, and a denominator for each if they are ratios."""
        if chunk.table.fields["X"].keeps_gaps:
            above, below, known = self.entries(chunk)
            above[~known] = 0
            paired: list[Source] = [(np.where(known, below, 0), None)]
            return [(above, None)], paired if self.kind == Entry.RATIO else []
        if self.kind != Entry.RATIO:
            return chunk.sources("X"), []
        x = chunk.sources("X")
        if chunk.table.fields["X"].width == 1:
            x = [(np.broadcast_to(x[0][0], (len(x[0][0]), self.columns)), x[0][1])]
        return chunk.sources("y"), x

    @staticmethod
    def entries(chunk: Chunk) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Copies of the numerators and denominators, and where neither is missing."""
        if "y" in chunk.table.fields:
            above, below = chunk.matrix("y"), chunk.matrix("X")
        else:
            above = chunk.matrix("X")
            below = np.ones((chunk.size, 1))
        return above, below, ~(np.isnan(above) | np.isnan(below))

    def group_of(self, chunk: Chunk) -> AnyArray:
        """Each row's group. A row without a label gets the first."""
        if "by" not in chunk.table.fields:
            return self.places[np.zeros(chunk.size, np.intp)]
        return self.places.take(np.fmax(chunk.column("by", 0), 0).astype(np.intp))

    def plain_terms(self, chunk: Chunk) -> FloatArray | None:
        """For a few totals without groups: each row's values times its weight, or a view."""
        field = chunk.table.fields["X"]
        is_plain = self.kind == Entry.TOTAL and "by" not in chunk.table.fields
        if not is_plain or field.keeps_gaps or field.width > 32:
            return None
        values = chunk.column("X", 0)[:, None] if field.width == 1 else chunk.sources("X")[0][0]
        if values.shape != (chunk.size, field.width) or not isinstance(chunk.rows, slice):
            values = chunk.matrix("X")
        if not chunk.table.weighted and chunk.copies is None:
            return values
        weights = chunk.totals()[:, None]
        return np.multiply(values, weights, np.zeros(values.shape), where=weights != 0)

    def each_row(self, chunk: Chunk) -> tuple[FloatArray, AnyArray]:
        return self.cells(chunk).each_row()

    def add_to(self, sums: FloatArray, chunk: Chunk, owner: AnyArray) -> None:
        self.cells(chunk).add_to(sums.reshape(len(sums), self.groups, -1), owner)

    def width(self, rows: Rows) -> int:
        """A chunk must have enough rows to outweigh its sums, however wide they are."""
        return max(min(rows.width + 2, chunking.CHUNK_NUMBERS // max(256, 32 * self.groups)), 1)

    def totals(self, rows: Rows, run: Runner, check: bool) -> FloatArray:
        plain = replace(self, theta=None, remainder=None)

        def task(chunk: Chunk) -> FloatArray:
            if (terms := plain.plain_terms(chunk)) is None:
                sums = plain.cells(chunk).totals()
            else:
                is_plain = not chunk.table.weighted and chunk.copies is None
                sizes = (
                    [chunk.size] * 2 if is_plain else [chunk.counts().sum(), chunk.totals().sum()]
                )
                sums = np.r_[sizes, column_sums(terms)][None]
            if check:
                count = chunk.counts().sum() if chunk.table.weighted else chunk.size
                # A row without a label is in no group's count.
                chunk.check(float(sums.sum()) if sums[:, COUNT].sum() == count else np.nan)
            return sums

        with np.errstate(all="ignore"):
            return rows.reduce(task, run, self.width(rows))

    def split(self, sums: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """The numerators and the denominators among some sums."""
        above = sums[..., COLUMNS : COLUMNS + self.columns]
        if self.kind == Entry.RATIO:
            return above, sums[..., COLUMNS + self.columns :]
        return above, sums[..., WEIGHT, None] if self.kind == Entry.MEAN else None

    @np.errstate(all="ignore")
    def value(self, totals: FloatArray) -> FloatArray:
        above, below = self.split(totals)
        return (above.copy() if below is None else above / below).ravel()
