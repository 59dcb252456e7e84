"""Statistics that need the whole sample at hand."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._models.protocol import Additions, Fit, Tilted
from jkfast._models.tilts import Tilts
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows
from jkfast._solvers.outcome import Refit
from jkfast._types import AnyArray, FloatArray, IntArray
from jkfast._units.batch import Batch
from jkfast._units.blame import naming_the_unit
from jkfast._units.units import Units


@dataclass(eq=False)
class Sample:
    """The rows that are present, each with its copies and the weight of one copy."""

    chunk: Chunk
    counts: FloatArray
    weights: FloatArray

    @classmethod
    def of(cls, chunk: Chunk) -> "Sample":
        counts = chunk.counts()
        if not counts.all():
            chunk = chunk.select(np.flatnonzero(counts))
            counts = counts[counts != 0]
        weighted = "weights" in chunk.table.fields
        return cls(chunk, counts, chunk.vector("weights") if weighted else np.ones(chunk.size))


def count_at_least(rows: Rows, least: int, run: Runner) -> int:
    n_obs = rows.count(run)
    if n_obs < least:
        raise ValueError(
            f"Too few rows: {n_obs} usable observations. Leaving one out needs at least {least}."
        )
    return n_obs


@dataclass(eq=False, kw_only=True)
class SampleFit(Fit):
    """A statistic of rows in memory. Everything that a method needs follows from its `value`."""

    # How far to tilt the weights for a second derivative, in standard errors of the estimate.
    tilt: ClassVar[float] = 0.01

    @abstractmethod
    def value(self, copies: FloatArray, factors: FloatArray | None = None) -> FloatArray:
        """The statistic with so many copies of each of the table's rows, and factors on weights."""

    def copies(self) -> AnyArray:
        """Each row's copies, in the form that `value` is quickest with."""
        return all_rows(self.rows).counts()

    def keeps_its_total_weight(self, has_fpc: bool) -> bool:
        """Whether the rest is weighted up when a unit leaves, as a survey's total needs."""
        return False

    def boost(self, units: Units, number: IntArray) -> float:
        keeps = self.keeps_its_total_weight(units.population is not None)
        return 1 + float(units.surplus(number)[0]) if keeps else 1.0

    def refit(self, units: Units, starts: Deviations, run: Runner) -> Deviations:
        size = max(min(len(starts) // 16, 1024), 1)
        groups = np.array_split(starts.numbers, -(-len(starts) // size))
        values = self.without(units)
        with np.errstate(invalid="ignore"):
            found = np.concatenate(run.fold(lambda numbers: [values(numbers)], groups))
            return starts.checked(self.defined(found) - self.estimate)

    def without(self, units: Units) -> Callable[[IntArray], FloatArray]:
        """A function giving the statistic without each of some units."""
        table = all_rows(self.rows)
        counts = self.copies()

        def one(number: IntArray) -> FloatArray:
            boost = self.boost(units, number)
            copies = units.copies_without(number, table, counts)
            factors = None if boost == 1 else np.full(table.size, boost)
            if boosts := units.boosts(number):
                factors = boosts(table)[0]
                copies[factors == 0] = 0
            if units.reweighs and not copies.any():
                return np.full(len(self.names), np.nan)
            with naming_the_unit(units, number, lambda _: None):
                return self.value(copies, factors)

        return lambda numbers: np.array([one(number) for number in numbers[:, None]])

    @property
    def additions(self) -> Additions:
        return Additions(self._added)

    @property
    def tilted(self) -> Tilted:
        return self._tilted

    def _added(self, run: Runner) -> Callable[[IntArray], list[Refit]]:
        counts = all_rows(self.rows).counts()
        return lambda extra: [
            Refit.checked(
                self.enlarged(counts + np.bincount(rows, None, len(counts))) - self.estimate
            )
            for rows in extra
        ]

    def enlarged(self, copies: FloatArray) -> FloatArray:
        """The statistic of a sample that has gained some observations."""
        return self.value(copies)

    def _tilted(self, tilts: Tilts) -> tuple[FloatArray, FloatArray]:
        def spread(batch: Batch, each: FloatArray, _: FloatArray) -> list[tuple[Any, ...]]:
            by_row = np.repeat(each, np.diff(batch.runs()), axis=1) * batch.chunk.counts()
            return [(batch.chunk.positions(), by_row)]

        gamma, parts = tilts.total(spread, 0)
        counts = all_rows(self.rows).counts()
        by_row = np.zeros((len(gamma), len(counts)))
        for rows, part in parts:
            np.add.at(by_row.T, rows, part.T)
        return gamma, self.second_derivatives(tilts, counts, by_row / np.maximum(counts, 1))

    def second_derivatives(
        self, tilts: Tilts, counts: FloatArray, by_row: FloatArray
    ) -> FloatArray:
        """T″ along each output's tilt of the rows' weights."""
        steps = np.minimum(tilts.steps(self.tilt), 0.9 / np.maximum(abs(by_row).max(axis=1), 1))
        ahead, behind = (
            np.array([self.value(counts, 1 + move) for move in sign * steps[:, None] * by_row])
            for sign in (1, -1)
        )
        return tilts.second_difference(ahead - self.estimate, behind - self.estimate, steps)
