"""Units of a table whose rows have been sorted by stratum and unit: clusters, blocks or rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np

from jkfast._rows import rows as chunking
from jkfast._rows.chunk import Chunk
from jkfast._rows.labels.encoding import as_tuples, spans
from jkfast._rows.runner import Runner
from jkfast._rows.store import Store
from jkfast._rows.table import Table
from jkfast._solvers.matrices import sum_runs
from jkfast._types import AnyArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.changes import StratumSums, Summand, Sums
from jkfast._units.one_sweep import in_one_sweep
from jkfast._units.survey.strata import Strata
from jkfast._units.units import Factors, Removals, Units

T = TypeVar("T")


@dataclass(eq=False)
class Layout:
    """A table's rows arranged so that each unit is a run of consecutive entries.

    Entry i is `copies[i]` copies of row `order[i]`, and `bounds` divides the runs. Where these are
    None, an entry has all its row's copies, rows keep their order, and each entry is a run.
    """

    table: Store
    order: IntArray | None
    bounds: IntArray | None
    copies: FloatArray | None = None

    @property
    def size(self) -> int:
        """The number of runs."""
        if self.bounds is not None:
            return len(self.bounds) - 1
        return self.table.size if self.order is None else len(self.order)

    def edges(self, runs: IntArray) -> IntArray:
        """The first entry of each of these runs."""
        return runs if self.bounds is None else self.bounds[runs]

    def entries(self, start: int, stop: int) -> int:
        """How many these runs have."""
        return stop - start if self.bounds is None else int(self.bounds[stop] - self.bounds[start])

    def rows(self, entries: IntArray) -> IntArray:
        return entries if self.order is None else self.order[entries]

    def chunk(self, start: int, stop: int) -> Chunk:
        """The entries of these runs."""
        start, stop = self.edges(np.array([start, stop])).tolist()
        rows = slice(start, stop) if self.order is None else self.order[start:stop]
        return Chunk(self.table, rows, None if self.copies is None else self.copies[start:stop])

    def batch(
        self, start: int, stop: int, ids: range | IntArray, stratum: IntArray | None
    ) -> Batch:
        bounds = None if self.bounds is None else self.bounds[start : stop + 1] - self.bounds[start]
        return Batch(
            ids, self.chunk(start, stop), bounds, None if stratum is None else stratum[start:stop]
        )

    def pick(self, runs: IntArray) -> "Layout":
        """These runs alone. A run that is one row keeps one copy."""
        starts, stops = self.edges(runs), self.edges(runs + 1)
        entries = spans(starts, stops)
        copies = None if self.copies is None else self.copies[entries]
        bounds = np.concatenate([[0], np.cumsum(stops - starts)])
        return Layout(
            self.table,
            self.rows(entries),
            bounds,
            np.ones(len(runs)) if self.bounds is None else copies,
        )

    def cuts(self, footprint: Footprint, stratum: IntArray | None) -> list[tuple[int, int]]:
        """Ranges of runs that are about a chunk's work each. A larger run stands alone."""
        limit = chunking.CHUNK_NUMBERS
        strata = 0 if stratum is None else int(stratum[-1] - stratum[0])
        if self.bounds is None and strata * footprint.stratum <= limit:
            # Each run is a row, and the strata are too few to add much.
            ranges = chunking.cuts(self.size, footprint.row + footprint.unit)
            if stratum is None or len(ranges) == 1:
                return ranges
            # A stratum that stays whole is still in cache when its sums have been made.
            marks = np.array([start for start, _ in ranges])
            starts = np.searchsorted(stratum, stratum[marks])
            marks = np.where(marks - starts < ranges[0][1] * 0.7, starts, marks)
            return list(pairwise(np.union1d(marks, self.size).tolist()))
        if self.bounds is None:
            cost = np.arange(self.size + 1) * (footprint.row + footprint.unit)
        else:
            cost = self.bounds * footprint.row + np.arange(self.size + 1) * footprint.unit
        if stratum is not None:
            cost[1:] += np.cumsum(np.diff(stratum, prepend=-1) != 0) * footprint.stratum
        if cost[-1] <= limit:
            return [(0, self.size)]
        count = -(-int(cost[-1]) // (4 * limit)) * 4
        marks = np.searchsorted(cost, np.linspace(0, cost[-1], count + 1))
        large = marks[cost[marks] - cost[np.maximum(marks - 1, 0)] > limit // 2]
        return list(pairwise(np.union1d(marks, large - 1).tolist()))

    def removals(self) -> Callable[[Chunk], Removals]:
        """What each run takes from a chunk of the table."""
        assert self.bounds is not None
        assert self.order is not None
        by_row = np.argsort(self.order, kind="stable")
        rows, unit = (
            self.order[by_row],
            np.repeat(np.arange(self.size), np.diff(self.bounds))[by_row],
        )
        copies = None if self.copies is None else self.copies[by_row]

        def removals(chunk: Chunk) -> Removals:
            inside = slice(*np.searchsorted(rows, [chunk.start, chunk.start + chunk.size]))
            return Removals(
                unit[inside], rows[inside] - chunk.start, None if copies is None else copies[inside]
            )

        return removals


@dataclass(eq=False)
class Names:
    """Each cluster's label, and its stratum's if there are strata."""

    clusters: AnyArray
    strata: AnyArray | None

    def __call__(self, numbers: IntArray) -> AnyArray:
        if self.strata is None:
            return self.clusters[numbers]
        return as_tuples(self.strata[numbers], self.clusters[numbers])


class Groups(Units):
    """A unit's number is its run in the layout. `names` has the labels, unless the runs are rows.

    With strata, `firsts` has each stratum's first unit, and then the number of units.
    """

    partition = True

    def __init__(
        self,
        noun: str,
        rows: Table,
        layout: Layout,
        size: int,
        names: Callable[[IntArray], AnyArray] | None,
        strata: Strata | None = None,
        firsts: IntArray | None = None,
    ) -> None:
        self.noun, self.layout, self.rows, self.names = noun, layout, rows, names
        self.strata, self.firsts = strata, np.array([0, layout.size]) if firsts is None else firsts
        self.size, self.are_rows = size, names is None
        self.stratum: IntArray | None = None
        if strata:
            self.stratum = np.repeat(np.arange(len(strata.counts)), np.diff(self.firsts))

    def reduce(self, task: Callable[[Batch], T], run: Runner, footprint: Footprint) -> T:
        return run.fold(
            lambda cut: task(self.marked(self.layout.batch(*cut, range(*cut), self.stratum))),
            self.layout.cuts(footprint, self.stratum),
            nested=True,
            rows=lambda cut: self.layout.entries(*cut),
        )

    def over(self, rows: Table, n_obs: int) -> Self:
        units = super().over(rows, n_obs)
        units.layout = replace(self.layout, table=rows)
        return units

    def labels(self, numbers: IntArray) -> AnyArray:
        return self.names(numbers) if self.names else self.rows.labels(self.layout.rows(numbers))

    def strata_rows(self) -> tuple[Chunk, IntArray] | None:
        layout = self.layout
        return (layout.chunk(0, layout.size), layout.edges(self.firsts)) if self.strata else None

    def ranks(self, numbers: IntArray) -> IntArray:
        return numbers if self.names else self.layout.rows(numbers)

    def removals(self, numbers: IntArray) -> Callable[[Chunk], Removals]:
        return self.layout.pick(numbers).removals()

    def run_of(self, number: int) -> slice | None:
        layout = self.layout
        if layout.order is not None or layout.bounds is None or layout.copies is not None:
            return None
        return slice(*layout.bounds[number : number + 2].tolist())

    def boosts(self, numbers: IntArray) -> Factors | None:
        if self.strata is None or self.stratum is None:
            return None
        strata, own, of_row = self.strata, self.stratum[numbers, None], self._stratum_of_row
        return lambda chunk: strata.boosted(own, of_row[chunk.rows])

    def sizes(self) -> FloatArray:
        return sum_runs(self.layout.chunk(0, self.layout.size).counts(), self.layout.bounds)

    def sums(self, summand: Summand, run: Runner) -> Sums:
        layout, known = self.layout, None
        if layout.order is not None and layout.bounds is not None and layout.copies is None:
            known = in_one_sweep(summand, self.rows, layout.order, layout.bounds, run)
        return known or super().sums(summand, run)

    def stratum_sums(self, summand: Summand, run: Runner) -> StratumSums:
        """A stratum that spans several batches is summed once; the others, when they are needed."""
        layout, edges = self.layout, self.layout.edges(self.firsts)

        def sums(start: int, stop: int) -> FloatArray:
            chunk = layout.chunk(self.firsts[start], self.firsts[stop])
            return summand.over(chunk, edges[start : stop + 1] - edges[start], run)

        large = np.flatnonzero(np.diff(edges) > chunking.chunk_rows(summand.width) // 4).tolist()
        known = dict(run.fold(lambda h: [(h, sums(h, h + 1))], large, nested=True) if large else [])

        def stratum_sums(_: Batch, strata: IntArray) -> FloatArray:
            start, stop = int(strata[0]), int(strata[-1]) + 1
            own = [h for h in known if start <= h < stop]
            marks = sorted({start, stop, *own, *(h + 1 for h in own)})
            return np.concatenate(
                [known[a] if a in known else sums(a, b) for a, b in pairwise(marks)]
            )

        return stratum_sums

    @cached_property
    def _stratum_of_row(self) -> IntArray:
        edges, strata = self.layout.edges(self.firsts), np.full(self.layout.table.size, -1)
        strata[self.layout.rows(np.arange(edges[-1]))] = np.repeat(
            np.arange(len(edges) - 1), np.diff(edges)
        )
        return strata
