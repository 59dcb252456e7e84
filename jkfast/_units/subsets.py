"""Delete-d: each unit is a subset of d rows, clusters or blocks."""

from collections.abc import Callable
from itertools import chain, combinations
from typing import Self, TypeVar

import numpy as np

from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import cuts
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._types import AnyArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.groups import Groups, Layout
from jkfast._units.units import Members, Removals, Units

T = TypeVar("T")

MOST_SUBSETS = 10**7


def _choose(n: int, d: int, most: int) -> int:
    """n choose d, or `most` if that is less, without computing a huge number."""
    ways = 1
    for k in range(min(d, n - d)):
        ways = ways * (n - k) // (k + 1)
        if ways > most:
            return most
    return ways


class Subsets(Units):
    """Random subsets are drawn again from their seeds whenever they are needed, not stored."""

    noun = "subset"

    def __init__(self, base: Groups, d: int, most: int, seed: int) -> None:
        n = base.size
        if d >= n:
            raise ValueError(
                f"delete is {d:,}, but there are only {n:,} {base.noun}s. Choose a value between "
                f"√n and n - 1, such as {max(round(n**0.6), 1)}."
            )
        self.base, self.rows, self.n, self.d, self.seed = base, base.rows, n, d, seed
        self.population = base.population
        ways = _choose(n, d, most + 1)
        self.size = min(ways, most)
        if self.size > MOST_SUBSETS:
            raise ValueError(
                f"n_subsets is {most:,}, and the limit is {MOST_SUBSETS:,}. A thousand subsets "
                "already give a standard error to about 2%, so pass fewer."
            )
        # To save memory, list each subset or its complement, whichever is smaller.
        self.listed, k = None, min(d, n - d)
        if ways <= most:
            every = chain.from_iterable(combinations(range(n), k))
            self.listed = np.fromiter(every, np.int32, ways * k).reshape(ways, k)
        # Subsets are drawn among observations. Where rows have several copies, `ends` has the
        # number of observations up to and including each row.
        self.ends = None
        if n != base.layout.size:
            self.ends = np.cumsum(base.layout.chunk(0, base.layout.size).sampled()).astype(np.intp)

    @property
    def members(self) -> Members:
        return Members(self.base.noun, self.n, self.d)

    def over(self, rows: Table, n_obs: int) -> Self:
        units = super().over(rows, n_obs)
        units.base = self.base.over(rows, n_obs)
        return units

    def drawn(self, number: int) -> IntArray:
        """The base's units in a subset, ascending. A row appears once for each copy."""
        if self.listed is None:
            rng = np.random.default_rng([self.seed, number])
            members = np.sort(rng.choice(self.n, self.d, replace=False, shuffle=False))
        elif self.listed.shape[1] == self.d:
            members = self.listed[number].astype(np.intp)
        else:
            members = np.delete(np.arange(self.n), self.listed[-1 - number])
        return members if self.ends is None else np.searchsorted(self.ends, members, side="right")

    def layout(self, numbers: IntArray) -> Layout:
        parts = self.base.layout.pick(np.concatenate([self.drawn(k) for k in numbers.tolist()]))
        assert parts.order is not None
        assert parts.bounds is not None
        rows, bounds = parts.order, parts.bounds[:: self.d]
        if parts.copies is None or "freq_weights" not in self.rows.fields:
            return Layout(parts.table, rows, bounds)
        # Copies of one row in one subset become one entry.
        new = np.diff(rows, prepend=-1) != 0
        new[bounds[:-1]] = True
        firsts = np.flatnonzero(new)
        copies = np.add.reduceat(parts.copies, firsts)
        return Layout(parts.table, rows[firsts], np.searchsorted(firsts, bounds), copies)

    def reduce(self, task: Callable[[Batch], T], run: Runner, footprint: Footprint) -> T:
        def batch(cut: tuple[int, int]) -> T:
            return task(self.layout(np.arange(*cut)).batch(0, cut[1] - cut[0], range(*cut), None))

        rows = self.d * max(self.base.layout.table.size // self.n, 1)
        return run.fold(batch, cuts(self.size, rows * footprint.row + footprint.unit), nested=True)

    def removals(self, numbers: IntArray) -> Callable[[Chunk], Removals]:
        return self.layout(numbers).removals()

    def disjoint(self, numbers: IntArray) -> IntArray:
        taken: set[int] = set()
        places = []
        for place, number in enumerate(numbers[:2000].tolist()):
            if taken.isdisjoint(members := self.drawn(number).tolist()):
                taken.update(members)
                places.append(place)
        return np.array(places, dtype=np.intp)

    def labels(self, numbers: IntArray) -> AnyArray:
        members = np.array([self.drawn(k) for k in numbers.tolist()], dtype=np.intp)
        return self.base.labels(members.ravel()).reshape(len(numbers), self.d)

    def variance_factors(self, counts: FloatArray) -> FloatArray:
        factors = self.inflation(counts) / np.maximum(counts, 1)
        return factors if self.population is None else factors * (1 - self.n / self.population)

    def inflation(self, counts: FloatArray) -> FloatArray:
        return np.array([(self.n - self.d) / self.d])

    def degrees_of_freedom(self, counts: FloatArray) -> int:
        return min(self.n, int(counts.sum())) - 1
