"""How the units' deviations enter the variance."""

import math
from dataclasses import dataclass

from jkfast._types import FloatArray
from jkfast._units.uneven import Uneven
from jkfast._units.units import Units

# Beyond this many parameters, a covariance that no method needs waits until it is asked for.
NARROW = 256


@dataclass(eq=False)
class Weighing:
    """`factors` has each stratum's variance factor, if there are strata.

    With `drop`, failed units do not count. Of more than `most` parameters, only the variances are
    added up, and not the covariances.
    """

    factors: FloatArray | None
    uneven: Uneven | None
    drop: bool = False
    most: float = math.inf

    @classmethod
    def of(
        cls,
        units: Units,
        counts: FloatArray | None = None,
        drop: bool = False,
        most: float = math.inf,
    ) -> "Weighing":
        """`counts` has each stratum's units, if they are not those of the whole sample."""
        factors = None
        if units.strata is not None:
            factors = units.variance_factors(units.strata.counts if counts is None else counts)
        return cls(factors, units.uneven, drop, most)
