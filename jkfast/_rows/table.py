"""Rows held in arrays, in memory or mapped from a file."""

import copy
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jkfast._kernels.panel import Panel
from jkfast._kernels.regression import by_row
from jkfast._rows.chunk import Chunk, whole
from jkfast._rows.columns import omits, optional_columns
from jkfast._rows.field import Field
from jkfast._rows.origin import Origin
from jkfast._rows.rows import PANEL, Rows, cuts
from jkfast._rows.runner import Runner
from jkfast._rows.store import Store, has_places
from jkfast._types import AnyArray, Data, IntArray, NanPolicy

T = TypeVar("T")


def spread_rows(count: int, size: int) -> IntArray:
    """A row in each of `count` equal parts of `size` rows, at places that follow no period."""
    parts = np.arange(count, dtype=np.float64)
    turns = parts * 0.6180339887498949
    # In place, since fresh memory costs more than the arithmetic.
    parts += turns
    parts -= np.floor(turns, out=turns)
    parts *= size / count
    return np.minimum(parts, size - 1, out=parts).astype(np.intp)


class Table(Store, Rows):
    """A store that passes can run over."""

    size: int
    in_memory = True

    @classmethod
    def of(
        cls,
        fields: Mapping[str, Field],
        weights: Data | None,
        freq_weights: Data | None,
        nan_policy: NanPolicy,
    ) -> "Table":
        """A model's own fields, with the keywords that every model takes."""
        optional = optional_columns(weights=weights, freq_weights=freq_weights)
        extra = {name: column.read(column.value) for name, column in optional.items()}
        return cls({**fields, **extra}, omits(nan_policy))

    def taken_from(self, origin: Origin, index: Any = None) -> "Table":
        """These rows, knowing the frame that they came from, and their pandas index in it."""
        table = copy.copy(self)
        table.origin = origin
        table.index = index
        table.indexed = "the model's frame"
        table.in_scratch = has_places(index)
        return table

    def with_field(self, name: str, field: Field) -> "Table":
        return self.with_fields({**self.fields, name: field})

    def with_fields(self, fields: Mapping[str, Field]) -> "Table":
        """Other columns of the same rows."""
        table = Table(fields, self.omit)
        for name in ("origin", "index", "indexed", "in_scratch", "source_rows"):
            if getattr(self, name) is not None:
                setattr(table, name, getattr(self, name))
        return table

    def reduce(self, task: Callable[[Chunk], T], run: Runner, width: int) -> T:
        ranges = cuts(self.size, self.held(width))
        return run.fold(task, [Chunk(self, slice(*cut)) for cut in ranges], rows=lambda c: c.size)

    def sample(self, count: int) -> Chunk:
        if self.size <= max(count, PANEL):
            return Chunk(self, slice(0, self.size))
        return Chunk(self, spread_rows(count, self.size))

    def gather(self, positions: IntArray, run: Runner) -> Chunk:
        return Chunk(self, positions)

    def labels(self, positions: IntArray) -> AnyArray:
        if self.index is not None:
            return np.asarray(self.index[positions])
        return self.origin.kept[positions] if self.origin else positions

    def fingerprint(self) -> int:
        code = 0
        for field in self.fields.values():
            across = field.width // 4096 + 1
            step = max(self.size * field.width // (4096 * across), 1)
            for array in field.arrays:
                part = array[::step, ::across]
                if part.dtype.itemsize > 8 or not part.dtype.isnative:
                    part = part.astype(np.float64)  # padding and byte order do not survive pickling
                code = zlib.crc32(part.tobytes(), code)
        return code


def copied(chunk: Chunk) -> Chunk:
    """Scattered rows put side by side, so that later passes do not wait on memory for each."""
    fields = {}
    for name, field in chunk.table.fields.items():
        # A panel prefetches the rows, which NumPy's indexing does not.
        values = by_row.columns(Panel(chunk.size, chunk.sources(name)))
        arrays = (values,) if field.width else ()
        fields[name] = replace(field, arrays=arrays, size=chunk.size, index=None)
    table = Table(fields, chunk.table.omit)
    table.places = chunk.positions()
    return replace(chunk, table=table, rows=slice(0, chunk.size))


def all_rows(rows: Rows) -> Chunk:
    """For a model whose rows are always in memory."""
    assert isinstance(rows, Table)
    return whole(rows)
