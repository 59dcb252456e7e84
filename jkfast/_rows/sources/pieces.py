"""Rows that come as a sequence of tables, never all in memory at once."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jkfast._rows.chunk import Chunk, whole
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._rows.user_data import restored
from jkfast._types import AnyArray, Data, FloatArray, IntArray

T = TypeVar("T")

HEAD_ROWS = 4099
SAMPLE_NUMBERS = 2**21  # the most that a sample of all the rows may hold


class Pieces(Rows):
    shuffled = False  # whether the rows have been regrouped
    groups = 1  # how many sets of sums the model keeps apart

    @property
    @abstractmethod
    def head(self) -> Table:
        """A copy of some of the first rows."""

    @abstractmethod
    def reduce_tables(self, task: Callable[[Table], T], run: Runner) -> T:
        """Add up a task over the tables that have rows."""

    @abstractmethod
    def tables(self) -> Iterator[Table]:
        """Each table in turn, in this process."""

    @abstractmethod
    def attach(self, extras: Mapping[str, Data]) -> "Pieces":
        """These rows, for one jackknife, with more columns in each table's `extras`."""

    def gather(self, positions: IntArray, run: Runner) -> Chunk:
        def own(table: Table) -> list[FloatArray]:
            inside = slice(*np.searchsorted(positions, [table.offset, table.offset + table.size]))
            return [excerpt(table, positions[inside] - table.offset)]

        return whole(from_excerpts(Table(self.fields, self.omit), self.reduce_tables(own, run)))

    def regroup(self, keys: Callable[[Table], IntArray]) -> "Pieces | None":
        """The same rows, with all those of one key in one table; None if that cannot be done.

        `keys` gives two rows: each row's key, and a number that follows it as the extra "unit".
        """
        return None

    def concatenate(
        self, task: Callable[[Table], AnyArray], run: Runner, like: AnyArray
    ) -> AnyArray:
        """What a task gives for each table, in order. `like` has the whole's shape and type."""
        return np.concatenate(self.reduce_tables(lambda table: [task(table)], run))


def excerpt(table: Table, rows: slice | IntArray) -> FloatArray:
    """Some rows of all the fields, side by side and followed by their positions."""
    chunk = Chunk(table, rows)
    return np.column_stack([*map(chunk.matrix, table.fields), chunk.positions()])


def from_excerpts(like: Table, parts: Sequence[FloatArray]) -> Table:
    values = np.concatenate(parts)
    fields = {}
    start = 0
    for name, field in like.fields.items():
        arrays = (values[:, start : start + field.width],) if field.width else ()
        original = (
            None
            if field.original is None
            else restored(field, values[:, start : start + field.width])
        )
        fields[name] = replace(
            field, arrays=arrays, size=len(values), index=None, original=original
        )
        start += field.width
    table = Table(fields, like.omit)
    table.places = values[:, start].astype(np.intp)
    return table


def scattered_rows(offset: int, size: int, gap: int) -> IntArray:
    """A table's share of one row in every `gap`, at places that follow no period in the data."""
    slots = np.arange(offset // gap, (offset + size) // gap + 1)
    rows = slots * gap + (slots * 0.6180339887498949 % 1 * gap).astype(np.intp) - offset
    return rows[(rows >= 0) & (rows < size)]
