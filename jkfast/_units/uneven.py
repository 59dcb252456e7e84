"""Units that do not all count alike in the variance."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from jkfast._types import FloatArray, IntArray


class UnitWeights(NamedTuple):
    """With d = stretch × δ, the variance is Σ spread (d - c)², about c = Σ pull d / Σ pull."""

    stretch: FloatArray
    spread: FloatArray
    pull: FloatArray


class Uneven(Protocol):
    """How some such units count."""

    def weights(self, numbers: IntArray) -> UnitWeights: ...


@dataclass(eq=False)
class BySize:
    """Busing, Meijer and van der Leeden's (1999) jackknife for units of unequal size.

    `ratios` has each unit's h: all the observations, over its own.
    """

    ratios: FloatArray

    @classmethod
    def of(cls, sizes: FloatArray) -> "BySize":
        return cls(sizes.sum() / sizes)

    def weights(self, numbers: IntArray) -> UnitWeights:
        """A pseudo-value is θ̂ - (h - 1) δ. The variance also has the factor 1 / G."""
        h = self.ratios[numbers]
        return UnitWeights(h - 1, 1 / (h - 1), 1 / h)
