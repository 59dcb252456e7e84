"""Rows held in arrays, in memory or mapped from a file."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jkfast._errors import show
from jkfast._kernels import by_row
from jkfast._kernels.panel import Panel
from jkfast._rows.chunk import Chunk
from jkfast._rows.columns import omits, optional_columns
from jkfast._rows.field import PACKED, Field
from jkfast._rows.origin import Origin
from jkfast._rows.rows import PANEL, Rows, cuts
from jkfast._rows.runner import Runner
from jkfast._types import AnyArray, Data, IntArray, NanPolicy

T = TypeVar("T")


def _spread(count: int, size: int) -> IntArray:
    """A row in each of `count` equal parts of `size` rows, at places that follow no period."""
    parts = np.arange(count, dtype=np.float64)
    turns = parts * 0.6180339887498949
    # In place, since fresh memory costs more than the arithmetic.
    parts += turns
    parts -= np.floor(turns, out=turns)
    parts *= size / count
    return np.minimum(parts, size - 1, out=parts).astype(np.intp)


class Table(Rows):
    """Fields that share their rows. `offset` is the first row's position in a larger source."""

    size: int
    places: IntArray | None = None  # the rows' positions, if they were gathered from a source

    def __init__(self, fields: Mapping[str, Field], omit: bool, offset: int = 0) -> None:
        self.fields, self.omit, self.offset = fields, omit, offset
        self.extras: dict[str, Any] = {}  # labels and the like, in a source's tables
        self.leader = next(iter(fields.values()))
        self.size = self.leader.size
        indexed = next((field for field in fields.values() if field.index is not None), self.leader)
        self.index, self.indexed = indexed.index, indexed.argument
        self.converted = 0  # columns that a chunk must copy before a panel can read them
        for field in fields.values():
            self.check_aligned(field.argument, field.size, field.index)
            for block in field.blocks:
                self.converted += 0 if block.dtype in PACKED else block.shape[1]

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

    def adopt(self, origin: Origin, index: Any = None) -> None:
        """Note the frame that these rows came from, and their pandas index if it has one."""
        self.origin, self.index, self.indexed = origin, index, "the model's frame"

    def check_aligned(self, argument: str, size: int, index: Any) -> None:
        if size != self.size:
            own = f"{self.size:,}" + (
                f" of its frame's {self.origin.size:,}" if self.origin else ""
            )
            raise ValueError(
                f"{argument} has {size:,} rows but {self.leader.argument} has {own}. "
                "Give both the same length."
            )
        if index is not None and self.index is not None and not index.equals(self.index):
            raise ValueError(
                f"{argument} and {self.indexed} have different pandas indexes, so their "
                "rows may not match. Align them with .reindex, or pass .to_numpy() to match "
                "them by position."
            )

    def reduce(self, task: Callable[[Chunk], T], run: Runner, width: int) -> T:
        ranges = cuts(self.size, self.held(width))
        return run.fold(task, [Chunk(self, slice(*cut)) for cut in ranges])

    def held(self, width: int) -> int:
        """A task's width, or the numbers that are converted for each row if those are more."""
        return max(width, self.converted)

    def sample(self, count: int) -> Chunk:
        if self.size <= max(count, PANEL):
            return Chunk(self, slice(0, self.size))
        return Chunk(self, _spread(count, self.size))

    def labels(self, positions: IntArray) -> AnyArray:
        if self.index is not None:
            return np.asarray(self.index[positions])
        return self.origin.kept[positions] if self.origin else positions

    def describe_row(self, position: int) -> str:
        row = int(self.origin.kept[position]) if self.origin else position
        label = str(row) if self.index is None else show(self.index[position - self.offset])
        return f"row {row}" + ("" if label == str(row) else f" (index {label})")

    def fingerprint(self) -> int:
        code = 0
        for field in self.fields.values():
            step = max(self.size * field.width // 4096, 1)
            for block in field.blocks:
                part = block[::step]
                if part.dtype.itemsize > 8 or not part.dtype.isnative:
                    part = part.astype(np.float64)  # padding and byte order do not survive pickling
                code = zlib.crc32(part.tobytes(), code)
        return code


def copied(chunk: Chunk) -> Chunk:
    """Scattered rows put side by side, so that later passes do not wait on memory for each."""
    fields = {}
    for name, field in chunk.table.fields.items():
        # A panel prefetches the rows, which NumPy's indexing does not.
        values = by_row.unpack(Panel(chunk.size, chunk.sources(name)), False)
        blocks = (values,) if field.width else ()
        fields[name] = replace(field, blocks=blocks, size=chunk.size, index=None)
    table = Table(fields, chunk.table.omit)
    table.places = chunk.positions()
    return replace(chunk, table=table, rows=slice(0, chunk.size))
