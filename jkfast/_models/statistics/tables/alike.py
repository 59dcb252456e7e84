"""Groups whose rows every replicate reweights alike, because they lie within one sampling unit.

Half-samples with Fay's factor and paired weights may never drop that unit. The group's mean then
does not move, and would show a standard error of zero.
"""

from dataclasses import dataclass

import numpy as np

from jkfast._models.statistics.tables.grouping import Grouping
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._types import BoolArray, FloatArray
from jkfast._units.units import Units

MIXTURES = 6  # of a row's factors, which stand for all of them
ROUNDING = 0.01  # files round their weights, so the factors within a unit differ a little


@dataclass(eq=False)
class _Ranges:
    """For each group, the least and the greatest of its rows' mixtures, and of their zeros."""

    low: FloatArray
    high: FloatArray

    def __add__(self, other: "_Ranges") -> "_Ranges":
        return _Ranges(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def size(self) -> FloatArray:
        return np.asarray(np.maximum(self.high, -self.low)[:, :-1].max(axis=1))

    @property
    def differ(self) -> BoolArray:
        spread = (self.high - self.low)[:, :-1].max(axis=1)
        return np.asarray(spread > ROUNDING * np.maximum(self.size, 0))


def reweighted_alike(grouping: Grouping, units: Units, run: Runner) -> BoolArray:
    """For each group. One that no replicate touches is certain, and one that is dropped fails."""
    factors, rows = units.factors(np.arange(units.size)), units.rows
    mixtures = np.random.default_rng(0).standard_normal((units.size, MIXTURES))

    def ranges(chunk: Chunk, wanted: BoolArray) -> _Ranges:
        group = grouping.group_of(chunk)
        chosen = np.flatnonzero(wanted[group] & (chunk.counts() != 0))
        low, high = (np.full((len(wanted), MIXTURES + 1), end) for end in (np.inf, -np.inf))
        if len(chosen):
            own = factors(chunk.select(chosen))
            marks = np.column_stack([np.einsum("ri,rk->ik", own - 1, mixtures), ~own.all(axis=0)])
            np.minimum.at(low, group[chosen], marks)
            np.maximum.at(high, group[chosen], marks)
        return _Ranges(low, high)

    # A few rows are enough to clear most groups, and only the others are read in full.
    unclear = np.ones(grouping.groups, dtype=bool)
    if isinstance(rows, Table):
        unclear = ~ranges(rows.sample(min(16 * grouping.groups, 2**14)), unclear).differ
    if not unclear.any():
        return unclear

    def task(chunk: Chunk) -> _Ranges:
        first = ranges(chunk.part(0, min(chunk.size, 256)), unclear)
        return first + ranges(chunk, unclear & ~first.differ)

    found = rows.reduce(task, run, min(units.size, grouping.width(rows) * 8))
    return np.asarray(unclear & ~found.differ & (found.size > 0) & (found.high[:, -1] == 0))
