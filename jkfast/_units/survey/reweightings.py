"""Replicate weights as units: each gives every row a new weight."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeVar

import numpy as np

from jkfast._kernels.units import reweighting
from jkfast._rows.chunk import Chunk
from jkfast._rows.field import Field
from jkfast._rows.labels.encoding import as_array
from jkfast._rows.rows import Rows, cuts
from jkfast._rows.runner import Runner, add
from jkfast._rows.store import Store
from jkfast._types import AnyArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.changes import Changes, KnownSums, Summand, Sums
from jkfast._units.survey.replicate_columns import Reader
from jkfast._units.survey.replicate_weights import ReplicateWeights
from jkfast._units.uneven import UnitWeights
from jkfast._units.units import Factors, Removals, Units

T = TypeVar("T")

# Up to this many terms a row, they are formed once for all the replicates.
MOST_TERMS = 1000
MOST_KNOWN = 2**23  # numbers in the sums of all the replicates together


@dataclass(eq=False)
class Scales:
    scales: FloatArray

    def weights(self, numbers: IntArray) -> UnitWeights:
        """A replicate of scale zero does not move the mean, as in R's survey."""
        own = self.scales[numbers]
        return UnitWeights(np.ones(len(own)), own, np.sign(own))


class Reweightings(Units):
    """A unit's number is its column. It has no rows of its own, so only sums can be had of it."""

    noun, preposition = "replicate", "of"
    reweighs = is_designed = True

    def __init__(self, rows: Rows, given: ReplicateWeights, run: Runner) -> None:
        self.reader = Reader.of(rows, given._parts)
        # The columns themselves must not travel to Dask's workers with each task.
        self.given = given._without_columns()
        self.rows = self.reader.rows
        self.size = given._count
        self.uneven = Scales(given._scales())
        field = self.reader.check(run)
        if field.width != self.size:
            raise ValueError("Each name in replicate_weights must stand for one column.")
        names = field.names or given._names
        self.names = as_array(list(names)) if names else np.arange(self.size)

    def reduce(self, task: Callable[[Batch], T], run: Runner, footprint: Footprint) -> T:
        nothing = Chunk(Store({"weights": Field("weights", (), 0)}, False), slice(0, 0))
        batches = (
            Batch(range(a, b), nothing, np.zeros(b - a + 1, np.intp), scattered=True)
            for a, b in cuts(self.size, max(footprint.unit, 1))
        )
        return reduce(add, map(task, batches))

    def removals(self, numbers: IntArray) -> Callable[[Chunk], Removals]:
        return lambda chunk: Removals(numbers[:0], numbers[:0], None)

    def boosts(self, numbers: IntArray) -> Factors:
        return lambda chunk: self.reader(chunk.table).factors(chunk, numbers)

    def described(self, count: int) -> str:
        return f"{count:,} replicate weights"

    def labels(self, numbers: IntArray) -> AnyArray:
        return self.names[numbers]

    def changes(self, summand: Summand, run: Runner) -> Changes:
        """`Changes` takes each unit's sums away, so they have the opposite sign."""
        terms = summand.length // (summand.cells.groups if summand.cells else 1)
        if terms > MOST_TERMS or self.size * summand.length > MOST_KNOWN:
            return Changes(summand, self._one_by_one(summand, run), None)
        return Changes(summand, KnownSums(-self._together(summand, terms, run)), None)

    def _together(self, summand: Summand, terms: int, run: Runner) -> FloatArray:
        groups = summand.length // terms

        def task(chunk: Chunk) -> FloatArray:
            each, places = (
                summand.cells.each_row(chunk)
                if summand.cells
                else (summand.sums(chunk, None), None)
            )
            columns = self.reader(chunk.table)
            each = np.ascontiguousarray(each)
            found = reweighting.changes(
                columns.panel(chunk), each, places if groups > 1 else None, groups
            )
            if not np.isfinite(found).all():
                columns.refuse(chunk)
            return found

        width = self.size // 4 + (terms if summand.cells else max(terms, summand.width))
        width = max(min(width, 2**18 // groups), 1)
        return self.rows.reduce(task, run, width).reshape(self.size, -1)

    def _one_by_one(self, summand: Summand, run: Runner) -> Sums:
        def taken(number: IntArray) -> FloatArray:
            boosts = self.boosts(number)

            def task(chunk: Chunk) -> FloatArray:
                less = replace(chunk, copies=chunk.counts() * (1 - boosts(chunk)[0]))
                return summand.sums(less, np.array([0, chunk.size]))

            return self.rows.reduce(task, run, summand.width)

        return lambda batch: np.concatenate([taken(k) for k in batch.numbers()[:, None]])

    def variance_factors(self, counts: FloatArray) -> FloatArray:
        return np.array([self.given._factor(counts[0])])

    def degrees_of_freedom(self, counts: FloatArray) -> int:
        df = self.given._df
        count = int(counts.sum())
        return count - 1 if df is None or count < 2 else df
