"""The seam between models and their data: a source of chunks that a pass runs over."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from jkfast._rows.chunk import Chunk
from jkfast._rows.field import Field
from jkfast._rows.origin import Origin
from jkfast._rows.runner import Runner
from jkfast._rows.store import is_weighted
from jkfast._types import AnyArray, FloatArray, IntArray

T = TypeVar("T")

CHUNK_NUMBERS = 2**20  # about a millisecond of reading, and 8 MB where a chunk is converted
PANEL = 128
PADDING = "padding"  # the argument of weights that only mark which rows are a model's own


def chunk_rows(width: int) -> int:
    """The rows of a chunk, for a task that handles `width` numbers a row."""
    rows = max(CHUNK_NUMBERS // width, 1)
    return rows - rows % PANEL if rows > PANEL else rows


def cuts(size: int, width: int) -> list[tuple[int, int]]:
    """Ranges of nearly equal length. Their number is a multiple of four, to share out evenly."""
    most = chunk_rows(width)
    if size <= most:
        return [(0, size)]
    count = -(-size // (4 * most)) * 4
    step = -(-size // count)
    step += -step % PANEL if most >= PANEL else 0
    return list(pairwise([*range(0, size, step), size]))


class Rows(ABC):
    """A model's data. `fields` describes its columns; only a pass may read their values."""

    fields: Mapping[str, Field]
    omit: bool
    origin: Origin | None = None
    in_memory = False  # or in files that are mapped into it
    in_scratch = False  # whether they were read into such files, as all else of their size must be
    size: int | None = None  # the number of rows, if it is known and they can be sampled

    @property
    def width(self) -> int:
        return sum([field.width for field in self.fields.values()])

    @property
    def weighted(self) -> bool:
        return is_weighted(self.fields, self.omit)

    @property
    def has_weights(self) -> bool:
        """Whether the user gave any."""
        return "weights" in self.fields and self.fields["weights"].argument != PADDING

    @abstractmethod
    def reduce(self, task: Callable[[Chunk], T], run: Runner, width: int) -> T:
        """Add up `task` over chunks sized for `width` numbers a row."""

    @abstractmethod
    def sample(self, count: int) -> Chunk:
        """About `count` rows, spread over the data where that is cheap."""

    def gather(self, positions: IntArray, run: Runner) -> Chunk:
        """The rows at some positions, which ascend. Only rows with a `size` have positions."""
        raise TypeError("these rows have no positions")

    def lean_width(self, columns: int, products: int) -> int:
        """The width for a task that keeps nothing for each row, so that time sizes its chunks.

        It makes `products` Gram or triangular products of its `columns`. Many rows are cut into
        chunks of several milliseconds, beside which Python's share of each is small.
        """
        cost = columns + products * columns**2 // 40  # in the time that reading a number takes
        chunks = self._extent() * cost / CHUNK_NUMBERS
        if chunks <= 1:
            return cost
        # Wide sums take as long to merge as a few hundred rows take to form. So their chunks
        # grow further, and have about a thousand rows even where that leaves few chunks.
        growth = min(max(chunks / 16, 1), max(8, columns / 10))
        return max(min(int(cost / growth), max(columns, 1024)), 2)

    def _extent(self) -> float:
        return math.inf if self.size is None else self.size

    def labels(self, positions: IntArray) -> AnyArray:
        """What the user calls these rows."""
        return positions

    def omitted(self, n_obs: int) -> int:
        """The rows that were incomplete or had no weight, as far as is known without a pass."""
        if self.size is None:
            return 0
        dropped = self.origin.size - self.size if self.origin else 0
        return dropped + (0 if "freq_weights" in self.fields else self.size - n_obs)

    def fingerprint(self) -> int:
        """A number that changes if the caller overwrites the data; 0 if that is checked by pass."""
        return 0

    def count(self, run: Runner) -> int:
        """Check every value, and return the number of observations."""
        return round(self.reduce(_checked_count, run, 2 * self.width + 2))


def _checked_count(chunk: Chunk) -> float:
    with np.errstate(all="ignore"):
        floats = (a for f in chunk.table.fields.values() for a in f.arrays if a.dtype.kind == "f")
        chunk.check(sum(float(array[chunk.rows].sum()) for array in floats))
    is_plain = not chunk.table.weighted and chunk.copies is None
    return float(chunk.size if is_plain else chunk.counts().sum())


class Selection(Rows):
    """The rows of one chunk, such as a sample, as a source of their own."""

    def __init__(self, chunk: Chunk) -> None:
        self.chunk = chunk
        self.fields = chunk.table.fields
        self.omit = chunk.table.omit

    def reduce(self, task: Callable[[Chunk], T], run: Runner, width: int) -> T:
        ranges = cuts(self.chunk.size, self.chunk.table.held(width))
        return run.fold(task, [self.chunk.part(*cut) for cut in ranges])

    def _extent(self) -> float:
        return self.chunk.size

    def sample(self, count: int) -> Chunk:
        return self.chunk.select(np.arange(0, self.chunk.size, max(self.chunk.size // count, 1)))


class Reweighted(Rows):
    """Other rows with each frequency multiplied by a factor."""

    def __init__(self, rows: Rows, factor: Callable[[Chunk], FloatArray]) -> None:
        self.rows = rows
        self.factor = factor
        self.fields = rows.fields
        self.omit = rows.omit

    def reduce(self, task: Callable[[Chunk], T], run: Runner, width: int) -> T:
        return self.rows.reduce(lambda chunk: task(self._apply(chunk)), run, width)

    def sample(self, count: int) -> Chunk:
        return self._apply(self.rows.sample(count))

    def _apply(self, chunk: Chunk) -> Chunk:
        return replace(chunk, copies=np.ravel(self.factor(chunk)) * chunk.counts())
