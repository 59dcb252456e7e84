"""The one notion of a unit that the methods consume."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._types import AnyArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.changes import Changes, StratumSums, Summand, Sums
from jkfast._units.survey.strata import Strata
from jkfast._units.uneven import Uneven

T = TypeVar("T")

# For each of some samples, the factor on the weight of each row of a chunk.
Factors: TypeAlias = Callable[[Chunk], FloatArray]


class Removals(NamedTuple):
    """Unit `unit[i]` takes `copies[i]` copies of a chunk's row `row[i]`, or all if None."""

    unit: IntArray
    row: IntArray
    copies: FloatArray | None


class Members(NamedTuple):
    """What the units are made of: its noun, how many there are, and how many leave at a time."""

    noun: str
    size: int
    each: int


class Units(ABC):
    """A way of leaving out. Each unit has a number, and a batch lists its units by stratum."""

    noun: str  # for messages
    preposition = "without"  # as in "the sample without cluster 3"
    rows: Rows
    size: int  # the number of units
    # Whether a unit with no row in the domain still counts, as it does under a survey design.
    surveyed = False
    is_designed = False  # whether a survey design gives the degrees of freedom
    strata: Strata | None = None
    population: FloatArray | None = None  # its number of units: in each stratum, or in all
    uneven: Uneven | None = None
    # Whether a unit gives every row a new weight and has no rows, as replicate weights do.
    reweighs = False
    # Whether each unit is one observation, with or without strata.
    are_rows = False
    # Whether the units are rows without strata, so that unit i is the table's row i.
    by_row = False
    # Whether no row is in two units, and each unit's rows come together in one batch.
    partition = False

    @property
    def members(self) -> "Members":
        return Members(self.noun, self.size, 1)

    @property
    def is_simple(self) -> bool:
        """Whether the units are independent draws from one infinite population."""
        plain = self.strata is None and self.population is None and self.uneven is None
        return plain and self.members.each == 1

    def described(self, count: int) -> str:
        """For a table's heading, where so many units count."""
        strata = len(self.strata.counts) if self.strata else 1
        within = f" in {strata:,} strata" * (strata > 1)
        weighted = bool(self.uneven)
        return f"{count:,} {self.noun}s{within} left out in turn" + ", weighted by size" * weighted

    def check_leaves(self, asked: str) -> None:
        if self.reweighs:
            raise ValueError(
                f"{asked} is not defined for replicate weights, which do not say what each one "
                "leaves out. Use replicates(), or pass the design as strata and clusters."
            )

    def sizes(self) -> FloatArray:
        """Each cluster's or block's observations."""
        raise TypeError("these units have no sizes")

    @abstractmethod
    def reduce(self, task: Callable[[Batch], T], run: Runner, footprint: Footprint) -> T:
        """Add up a task over batches."""

    @abstractmethod
    def removals(self, numbers: IntArray) -> Callable[[Chunk], Removals]:
        """A function giving what these units take from a chunk of a pass over the rows."""

    @abstractmethod
    def labels(self, numbers: IntArray) -> AnyArray: ...

    def over(self, rows: Table, n_obs: int) -> Self:
        """The same units, with the same numbers, for another table of the same rows."""
        units = copy.copy(self)
        units.rows = rows
        return units

    def marked(self, batch: Batch) -> Batch:
        """Mark the batch with what its `counts` needs to know of the survey design."""
        batch.surveyed = self.surveyed
        if self.strata is not None and self.strata.has_void:
            batch.void = self.strata.counts == 0
        return batch

    def boosts(self, numbers: IntArray) -> Factors | None:
        """A function giving, for each of these units, the factors that its stratum's rows get."""
        return None

    def run_of(self, number: int) -> slice | None:
        """A unit's rows, if they are one run of a table in memory."""
        return None

    def stratum_sums(self, summand: Summand, run: Runner) -> StratumSums:
        raise TypeError("these units have no strata")

    def strata_rows(self) -> tuple[Chunk, IntArray] | None:
        """For units in memory: all their rows, stratum after stratum, and the strata's bounds."""
        return None

    def disjoint(self, numbers: IntArray) -> IntArray | slice:
        """The places of some of these units that have no observation in common."""
        return slice(None)

    def ranks(self, numbers: IntArray) -> IntArray:
        """Keys that put units in the order in which the user sees them."""
        return numbers

    def collect(
        self,
        task: Callable[[Batch], tuple[IntArray, AnyArray]],
        run: Runner,
        footprint: Footprint,
        like: AnyArray,
    ) -> AnyArray:
        """Join the values of a task that gives (numbers, values), in the user's order of units.

        `like` has the shape and type to expect, for a source that gives them lazily.
        """
        numbers, values = zip(
            *self.reduce(lambda batch: [task(batch)], run, footprint), strict=True
        )
        ranks = self.ranks(np.concatenate(numbers))
        joined = np.concatenate(values)
        return joined if (ranks[1:] > ranks[:-1]).all() else joined[np.argsort(ranks)]

    def sums(self, summand: Summand, run: Runner) -> Sums:
        return lambda batch: summand.over(batch.removed(), batch.bounds, run)

    def changes(self, summand: Summand, run: Runner) -> Changes:
        strata = (self.strata, self.stratum_sums(summand, run)) if self.strata else None
        has_alone = self.strata and self.strata.alone is not None
        whole = summand.total(self.rows, run) if has_alone else None
        return Changes(summand, self.sums(summand, run), strata, whole)

    def factors(self, numbers: IntArray) -> Factors:
        """A function giving, for each of these units, the factors on a chunk's weights."""
        removals = self.removals(numbers)
        boosts = self.boosts(numbers)

        def factors(chunk: Chunk) -> FloatArray:
            unit, row, copies = removals(chunk)
            result = boosts(chunk) if boosts else np.ones((len(numbers), chunk.size))
            if copies is not None and "freq_weights" in chunk.table.fields:
                result[unit, row] *= 1 - copies / np.maximum(chunk.counts()[row], 1)
            else:
                result[unit, row] = 0
            return result

        return factors

    def copies_without(self, numbers: IntArray, table: Chunk, counts: AnyArray) -> AnyArray:
        """Each row's copies once all these units have left. `counts` has them, or a mask."""
        (_, rows, taken) = self.removals(numbers)(table)
        copies = counts.copy()
        if copies.dtype == bool:
            copies[rows] = False
            return copies
        np.subtract.at(copies, rows, counts[rows] if taken is None else taken)
        return np.maximum(copies, 0, out=copies)

    def variance_factors(self, counts: FloatArray) -> FloatArray:
        """What multiplies Σδδᵀ in the variance, and Σδ in the bias, given each stratum's count."""
        if self.uneven:
            return 1 / np.maximum(counts, 1.0)
        factors = 1.0 - 1.0 / np.maximum(counts, 1.0)
        factors = factors if self.population is None else factors * (1 - counts / self.population)
        return self.strata.adjust(factors, counts) if self.strata else factors

    def inflation(self, counts: FloatArray) -> FloatArray:
        """For each stratum, what multiplies -δ in a pseudo-value."""
        if self.strata is None or self.strata.alone is None:
            return counts - 1
        return np.where(self.strata.alone, len(counts), counts) - 1

    def surplus(self, numbers: IntArray) -> FloatArray:
        """The share by which the rest is weighted up to keep the total, where nothing else does so.

        As a factor near one it would lose the digits that a total's bias is made of.
        """
        if self.strata or self.reweighs:
            return np.zeros(len(numbers))
        if self.uneven:
            return 1 / self.uneven.weights(numbers).stretch
        return np.full(len(numbers), 1 / self.inflation(np.array([float(self.size)]))[0])

    def degrees_of_freedom(self, counts: FloatArray) -> int:
        return int(counts.sum()) - int(np.count_nonzero(counts))
