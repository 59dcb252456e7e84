"""Some units with their rows: what the task of a pass over units receives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jkfast._rows.chunk import Chunk
from jkfast._rows.store import Store
from jkfast._types import BoolArray, FloatArray, IntArray


class Footprint(NamedTuple):
    """The numbers that a task handles for each row, unit and stratum. They size its batches."""

    row: int
    unit: int
    stratum: int = 0

    def plus(self, unit: int) -> "Footprint":
        return self._replace(unit=self.unit + unit)


@dataclass(eq=False)
class Batch:
    """Some units, and their rows, unit after unit.

    Without `bounds`, each row is a unit, and stands for as many units as it has copies. If the
    units are `scattered`, their rows lie in several chunks, and only their sums can be had.
    """

    ids: range | IntArray
    chunk: Chunk
    bounds: IntArray | None = None
    stratum: IntArray | None = None
    scattered: bool = False
    # For chunks or Dask: finds some strata's rows in this batch's table, and their bounds.
    strata_rows: Callable[[IntArray], tuple[Chunk, IntArray | None]] | None = None
    surveyed: bool = False  # whether a row outside the domain is a unit too
    void: BoolArray | None = None  # the strata that make no replicates, if there are any

    @property
    def size(self) -> int:
        return len(self.ids)

    def numbers(self) -> IntArray:
        ids = self.ids
        return np.arange(ids.start, ids.stop) if isinstance(ids, range) else ids

    def runs(self) -> IntArray:
        """The bounds, written out even if each row is a unit."""
        return np.arange(self.size + 1) if self.bounds is None else self.bounds

    def strata_bounds(self) -> IntArray:
        """Where each stratum's units begin, and then the number of units."""
        assert self.stratum is not None
        first, last = self.stratum[[0, -1]].tolist()
        if 20 * (last - first) < self.size:
            return np.unique(np.searchsorted(self.stratum, np.arange(first, last + 2)))
        inner = np.flatnonzero(self.stratum[1:] != self.stratum[:-1]) + 1
        return np.concatenate([[0], inner, [self.size]])

    def counts(self) -> FloatArray | None:
        """How many units each entry stands for; None if each stands for one."""
        counts = None
        if self.bounds is None and self.chunk.table.weighted:
            counts = self.chunk.sampled() if self.surveyed else self.chunk.counts()
        if self.void is None:
            return counts
        return np.where(self.void[self.stratum], 0.0, 1.0 if counts is None else counts)

    def removed(self) -> Chunk:
        """The rows as they leave: a row that is a unit leaves one copy at a time."""
        return replace(self.chunk, single=True) if self.bounds is None else self.chunk

    def over(self, table: Store) -> "Batch":
        """The same units in another table of the same rows."""
        return self if self.scattered else replace(self, chunk=replace(self.chunk, table=table))

    def part(self, first: int, last: int) -> "Batch":
        """The units from the first up to the last, which is not included."""
        start, stop = (first, last) if self.bounds is None else self.bounds[[first, last]].tolist()
        return replace(
            self,
            ids=self.ids[first:last],
            chunk=self.chunk.part(start, stop),
            bounds=None if self.bounds is None else self.bounds[first : last + 1] - start,
            stratum=None if self.stratum is None else self.stratum[first:last],
        )
