"""Sums over rows, and how they change when a unit leaves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows, chunk_rows, cuts
from jkfast._rows.runner import Runner
from jkfast._types import AnyArray, FloatArray, IntArray
from jkfast._units.batch import Batch
from jkfast._units.survey.strata import Strata


class Cells(Protocol):
    """Sums that come as one equal part for each of some groups. A row adds to one part only."""

    @property
    def groups(self) -> int: ...

    def each_row(self, chunk: Chunk) -> tuple[FloatArray, AnyArray]:
        """Each row's terms, and its group."""

    def add_to(self, sums: FloatArray, chunk: Chunk, owner: AnyArray) -> None:
        """Add each row's terms to its owner's sums."""


@dataclass(eq=False)
class Summand:
    """`sums(chunk, bounds)` adds up `length` numbers over each run of rows between two bounds.

    Without bounds, each row is a run. `width` is the numbers it handles for a row.
    """

    sums: Callable[[Chunk, IntArray | None], FloatArray]
    length: int
    width: int
    cells: Cells | None = None

    def total(self, rows: Rows, run: Runner) -> FloatArray:
        return rows.reduce(lambda c: self.sums(c, np.array([0, c.size])), run, self.width).ravel()

    def over(self, chunk: Chunk, bounds: IntArray | None, run: Runner) -> FloatArray:
        """The sums for a chunk of any size, made in pieces if it is large."""
        if bounds is None or self.fits(chunk):
            return self.sums(chunk, bounds)

        def piece(cut: tuple[int, int]) -> FloatArray:
            local = np.clip(bounds, *cut) - cut[0]
            touched = np.flatnonzero(np.diff(local))
            sums = np.zeros((len(bounds) - 1, self.length))
            sums[touched] = self.sums(chunk.part(*cut), local[touched[0] : touched[-1] + 2])
            return sums

        return run.fold(piece, cuts(chunk.size, self.width))

    def fits(self, chunk: Chunk) -> bool:
        return chunk.size <= 2 * chunk_rows(self.width) + 1


# A summand's sums for each unit of a batch.
Sums: TypeAlias = Callable[[Batch], FloatArray]
# A summand's sums for some of a batch's strata, given in ascending order.
StratumSums: TypeAlias = Callable[[Batch, IntArray], FloatArray]


@dataclass(eq=False)
class KnownSums:
    """Every unit's sums, in the order of their numbers."""

    table: FloatArray

    def __call__(self, batch: Batch) -> FloatArray:
        return self.table[batch.numbers()]


@dataclass(eq=False)
class Changes:
    """How the sums over all rows change when a unit is left out.

    `whole` has the sums of all rows, if a stratum's only unit is to raise them.
    """

    summand: Summand
    sums: Sums
    strata: tuple[Strata, StratumSums] | None
    whole: FloatArray | None = None

    def __call__(self, batch: Batch) -> FloatArray:
        if self.strata is None:
            return -self.sums(batch)
        firsts, boosts, gains = self.gains(batch)
        local = np.repeat(np.arange(len(boosts)), np.diff(firsts))
        return gains[local] - boosts[local, None] * self.sums(batch)

    def gains(self, batch: Batch) -> tuple[IntArray, FloatArray, FloatArray]:
        """The bounds of the batch's strata, their boosts, and the sums that boosting adds."""
        assert self.strata is not None
        assert batch.stratum is not None
        (strata, sums), firsts = self.strata, batch.strata_bounds()
        present = batch.stratum[firsts[:-1]]
        counts = strata.counts[present, None]
        gains = sums(batch, present) / np.where(counts > 1, counts - 1, np.inf)
        if strata.alone is not None and self.whole is not None:
            gains[strata.alone[present]] = self.whole / (len(strata.counts) - 1)
        return firsts, strata.boosts(present), gains

    @property
    def sums_are_known(self) -> bool:
        return isinstance(self.sums, KnownSums)

    def is_local(self, batch: Batch) -> bool:
        """Whether the batch's rows are wanted, at hand, and few enough for one call of a kernel."""
        at_hand = not (batch.scattered or self.sums_are_known)
        return at_hand and self.summand.fits(batch.chunk)
