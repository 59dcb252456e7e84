"""Leaving out one observation at a time."""

from collections.abc import Callable
from typing import Self, TypeVar

import numpy as np

from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.sources.pieces import Pieces
from jkfast._rows.table import Table
from jkfast._types import AnyArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Removals, Units

T = TypeVar("T")


class EachRow(Units):
    """A unit's number is its row's position. Rows that are not units have a count of zero."""

    noun, are_rows = "row", True

    def __init__(self, rows: Rows, size: int, surveyed: bool = False) -> None:
        self.rows, self.size, self.surveyed, self.by_row = rows, size, surveyed, not surveyed

    def reduce(self, task: Callable[[Batch], T], run: Runner, footprint: Footprint) -> T:
        return self.rows.reduce(
            lambda chunk: task(self._batch(chunk)), run, max(footprint.row, footprint.unit)
        )

    def collect(
        self,
        task: Callable[[Batch], tuple[IntArray, AnyArray]],
        run: Runner,
        footprint: Footprint,
        like: AnyArray,
    ) -> AnyArray:
        def values(rows: Rows, inner: Runner) -> AnyArray:
            units = EachRow(rows, self.size, self.surveyed)
            return np.concatenate(units.reduce(lambda batch: [task(batch)[1]], inner, footprint))

        if isinstance(self.rows, Pieces):
            return self.rows.concatenate(lambda table: values(table, Runner(1, False)), run, like)
        return values(self.rows, run)

    def over(self, rows: Table, n_obs: int) -> Self:
        units = super().over(rows, n_obs)
        if not self.is_designed:
            units.size = n_obs
        elif n_obs < self.size:
            units.surveyed, units.by_row = True, False
        return units

    def _batch(self, chunk: Chunk) -> Batch:
        return self.marked(Batch(range(chunk.start, chunk.start + chunk.size), chunk))

    def removals(self, numbers: IntArray) -> Callable[[Chunk], Removals]:
        def removals(chunk: Chunk) -> Removals:
            local = numbers - chunk.start
            inside = np.flatnonzero((local >= 0) & (local < chunk.size))
            return Removals(inside, local[inside], np.ones(len(inside)))

        return removals

    def labels(self, numbers: IntArray) -> AnyArray:
        return self.rows.labels(numbers)
