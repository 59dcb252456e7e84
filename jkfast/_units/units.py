"""The one notion of a unit that the methods consume."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._types import AnyArray, FloatArray, IntArray

T = TypeVar("T")


@dataclass(eq=False)
class Summand:
    """`sums(chunk, bounds)` adds up `length` numbers over each run of rows between two bounds.

    Without bounds, each row is a run. `width` is the numbers it handles for a row.
    """

    sums: Callable[[Chunk, IntArray | None], FloatArray]
    length: int
    width: int


@dataclass(eq=False)
class Batch:
    """Units with consecutive numbers, and their rows, unit after unit.

    Without `bounds`, each row is a unit, and stands for as many units as it has copies.
    """

    first: int
    size: int
    chunk: Chunk
    bounds: IntArray | None = None
    stratum: IntArray | None = None

    def numbers(self) -> IntArray:
        return np.arange(self.first, self.first + self.size)

    def counts(self) -> FloatArray | None:
        """How many units each entry stands for; None if each stands for one."""
        if self.bounds is not None or not self.chunk.table.weighted:
            return None
        return self.chunk.counts()

    def removed(self) -> Chunk:
        """The rows as they leave: a row that is a unit leaves one copy at a time."""
        return replace(self.chunk, single=True) if self.bounds is None else self.chunk

    def only(self, u: int) -> "Batch":
        start, stop = (u, u + 1) if self.bounds is None else map(int, self.bounds[u : u + 2])
        bounds = None if self.bounds is None else np.array([0, stop - start])
        stratum = None if self.stratum is None else self.stratum[u : u + 1]
        return Batch(self.first + u, 1, self.chunk.part(start, stop), bounds, stratum)


class Removals(NamedTuple):
    """Which of some units takes which row of a chunk, and how many copies; None for all."""

    unit: IntArray
    row: IntArray
    copies: FloatArray | None


# For each unit of a batch, a summand's sums.
Sums: TypeAlias = Callable[[Batch], FloatArray]


class Units(ABC):
    """A way of leaving out. Units are numbered in the order of their labels."""

    noun: str
    rows: Rows
    strata: "Strata | None" = None
    by_row = False  # whether the units are the rows as they lie, without strata

    @abstractmethod
    def reduce(self, task: Callable[[Batch], T], run: Runner, width: int, length: int) -> T:
        """Add up a task that handles `width` numbers a row and `length` a unit, over batches."""

    @abstractmethod
    def removals(self, numbers: IntArray) -> Callable[[Chunk], Removals]:
        """A function giving what these units take from a chunk's rows."""

    @abstractmethod
    def count(self, n_obs: int) -> int:
        """The number of units among so many observations."""

    @abstractmethod
    def labels(self, numbers: IntArray) -> AnyArray: ...

    def collect(
        self, task: Callable[[Batch], AnyArray], run: Runner, width: int, length: int
    ) -> AnyArray:
        """What a task gives for each batch, one after another."""
        return np.concatenate(self.reduce(lambda batch: [task(batch)], run, width, length))

    def sums(self, summand: Summand, run: Runner) -> Sums:
        return lambda batch: summand.sums(batch.removed(), batch.bounds)

    def changes(self, summand: Summand, run: Runner) -> Sums:
        """How the sums over all rows change when a unit is left out."""
        sums = self.sums(summand, run)
        return lambda batch: -sums(batch)

    def factors(self, numbers: IntArray) -> Callable[[Chunk], FloatArray]:
        """A function giving, for each of these units, the factors on a chunk's weights."""
        removals = self.removals(numbers)

        def factors(chunk: Chunk) -> FloatArray:
            unit, row, copies = removals(chunk)
            result = np.ones((len(numbers), chunk.size))
            if copies is not None and "freq_weights" in chunk.table.fields:
                result[unit, row] = 1 - copies / np.maximum(chunk.counts()[row], 1)
            else:
                result[unit, row] = 0
            return result

        return factors

    def variance_factors(self, counts: FloatArray) -> FloatArray:
        """What multiplies Σδδᵀ in the variance, and Σδ in the bias, given each stratum's count."""
        return 1.0 - 1.0 / np.maximum(counts, 1.0)

    def inflation(self, counts: FloatArray) -> FloatArray:
        """What multiplies -δ in a pseudo-value."""
        return counts - 1

    def degrees_of_freedom(self, counts: FloatArray) -> int:
        return int(counts.sum()) - int(np.count_nonzero(counts))


class Strata:
    counts: FloatArray
