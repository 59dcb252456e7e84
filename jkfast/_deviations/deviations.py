"""The deviations θ₍u₎ - θ̂ of some units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jkfast._solvers.outcome import Cause, Refit
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch


@dataclass(eq=False)
class Deviations:
    """One row of `values` for each unit in `numbers`.

    None stands for counts of one, for a single stratum, and for nothing lost. An entry that is
    `lost` holds a finite but arbitrary number.
    """

    numbers: IntArray
    values: FloatArray
    counts: FloatArray | None = None
    stratum: IntArray | None = None
    lost: BoolArray | None = None
    causes: frozenset[Cause] = frozenset()

    @classmethod
    def of(cls, batch: Batch, values: FloatArray) -> "Deviations":
        return cls(batch.numbers(), values, batch.counts(), batch.stratum)

    @classmethod
    def join(cls, parts: Sequence["Deviations"]) -> "Deviations":
        """Several sets of units, one after another."""
        counts, lost = None, None
        if any(part.counts is not None for part in parts):
            counts = [np.ones(len(b)) if b.counts is None else b.counts for b in parts]
        if any(part.lost is not None for part in parts):
            lost = [np.zeros(b.values.shape, bool) if b.lost is None else b.lost for b in parts]
        strata = [part.stratum for part in parts if part.stratum is not None]
        return cls(
            np.concatenate([part.numbers for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate(counts) if counts else None,
            np.concatenate(strata) if strata else None,
            np.concatenate(lost) if lost else None,
            frozenset().union(*(part.causes for part in parts)),
        )

    def __len__(self) -> int:
        return len(self.numbers)

    def select(self, chosen: BoolArray | IntArray | slice) -> "Deviations":
        if isinstance(chosen, np.ndarray) and chosen.dtype == bool and chosen.all():
            return self
        return Deviations(
            self.numbers[chosen],
            self.values[chosen],
            None if self.counts is None else self.counts[chosen],
            None if self.stratum is None else self.stratum[chosen],
            None if self.lost is None else self.lost[chosen],
            self.causes,
        )

    def present(self) -> "Deviations":
        return self if self.counts is None else self.select(self.counts != 0)

    def failed(self) -> BoolArray:
        if self.lost is None:
            return np.zeros(len(self), dtype=bool)
        return np.asarray(self.lost.any(axis=1))

    def sound(self) -> "Deviations":
        """Only the units that lost nothing."""
        return self if self.lost is None else replace(self.select(~self.failed()), lost=None)

    def with_nan(self) -> FloatArray:
        return self.values if self.lost is None else np.where(self.lost, np.nan, self.values)

    def checked(self, values: FloatArray) -> "Deviations":
        """These units with new values, of which any that is not finite is lost."""
        lost = ~np.isfinite(values)
        if not lost.any():
            return replace(self, values=values)
        causes = frozenset([Cause.UNDEFINED])
        return replace(self, values=np.where(lost, 0, values), lost=lost, causes=causes)

    def solved(self, refits: Sequence[Refit]) -> "Deviations":
        lost = np.array([refit.lost for refit in refits])
        return replace(
            self,
            values=np.array([refit.deviation for refit in refits]),
            lost=lost if lost.any() else None,
            causes=frozenset(refit.cause for refit in refits if refit.cause),
        )

    def places_of(self, numbers: IntArray) -> tuple[IntArray, IntArray]:
        """Where the shared units are in `numbers`, and in `self.numbers`, which must ascend."""
        places = np.minimum(np.searchsorted(self.numbers, numbers), len(self) - 1)
        found = np.flatnonzero(self.numbers[places] == numbers)
        return found, places[found]

    def patched(self, places: IntArray, repairs: "Deviations") -> "Deviations":
        """These deviations with some replaced. `values` is overwritten."""
        self.values[places], lost = repairs.values, self.lost
        if lost is not None or (repairs.lost is not None and repairs.lost.any()):
            lost = np.zeros(self.values.shape, dtype=bool) if lost is None else lost
            lost[places] = False if repairs.lost is None else repairs.lost
        return replace(self, lost=lost, causes=self.causes | repairs.causes)
