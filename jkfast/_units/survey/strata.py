"""The strata of a survey design."""

from dataclasses import dataclass

import numpy as np

from jkfast._types import AnyArray, BoolArray, FloatArray, IntArray


@dataclass(eq=False)
class Strata:
    """Each stratum's label, its number of units, and whether any of its rows is in the domain.

    A stratum is void, with a count of zero and no replicates, if its only unit is taken not to
    vary. If it is `alone`, that unit leaves and all other strata are weighted up. `inflation`
    multiplies the variance, to make up for the void strata that are `averaged`.
    """

    labels: AnyArray
    counts: FloatArray
    inhabited: BoolArray
    has_void: bool = False
    alone: BoolArray | None = None
    averaged: BoolArray | None = None
    inflation: float = 1.0
    treated: tuple[int, str] = (0, "")  # how many strata `lonely_strata` applied to, and its value

    def notes(self, noun: str) -> tuple[str, ...]:
        count, option = self.treated
        return (f"Strata of one {noun}: {count:,}, under lonely_strata={option!r}.",) * bool(count)

    def boosts(self, strata: IntArray) -> FloatArray:
        """The factor on the weights that are raised when one of a stratum's units leaves."""
        counts = self.counts[strata]
        if self.alone is not None:
            counts = np.where(self.alone[strata], len(self.counts), counts)
        return np.where(counts > 0, counts / (counts - 1), 1)

    def boosted(self, own: IntArray, of_row: IntArray) -> FloatArray:
        """For units of the strata `own`, a column, the factor on each row's weight."""
        raised = of_row == own if self.alone is None else (of_row == own) | self.alone[own]
        return np.where(raised, self.boosts(own), 1.0)

    def adjust(self, factors: FloatArray, counts: FloatArray) -> FloatArray:
        """The variance factors, with what strata of one unit do to them."""
        if self.alone is not None:
            factors = np.where(self.alone & (counts > 0), 1 - 1 / len(self.counts), factors)
        return factors * self.inflation
