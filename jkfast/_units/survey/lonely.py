"""What to do with a stratum of one unit. The options are those of R's survey package."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jkfast._errors import listing
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._types import AnyArray, FloatArray, IntArray, LonelyStrata
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Removals, Units

T = TypeVar("T")


def settle_lonely(units: Units, option: LonelyStrata) -> None:
    strata = units.strata
    if strata is None or not (lonely := strata.counts < 2).any():
        return
    # A unit that is its stratum's whole population cannot vary, and nor can one outside the domain.
    certain = lonely & (units.population == 1)
    doubtful = lonely & ~certain
    if lonely.all() and doubtful.any():
        raise ValueError(
            f"strata: every stratum has only one {units.noun}, which leaves no degrees of "
            "freedom. Merge them in pairs, or pass them as clusters."
        )
    if option == "raise" and len(refused := strata.labels[doubtful & strata.inhabited]):
        raise ValueError(
            f"strata: there is only one {units.noun} in {listing(refused, len(refused))}, and a "
            "stratum needs two for a variance. Merge each such stratum with a similar one, or "
            f"choose lonely_strata=; or if that {units.noun} is its whole population, give it "
            "fpc=1."
        )
    if option != "raise":
        strata.treated = int(np.count_nonzero(doubtful)), option
    void = certain if option == "adjust" else lonely
    if option == "adjust" and doubtful.any():
        strata.alone = doubtful
    if option == "average":
        strata.averaged = doubtful if doubtful.any() else None
        strata.inflation = units.size / (units.size - int(np.count_nonzero(doubtful)))
    strata.counts[void], strata.has_void = 0, bool(void.any())
    units.size -= int(void.sum())


class Together(Units):
    """One unit that is made of some of another's, and that weights nothing up as it leaves."""

    size = 1

    def __init__(self, base: Units, numbers: IntArray) -> None:
        self.base, self.numbers = base, numbers
        self.rows, self.noun = base.rows, base.noun

    def reduce(self, task: Callable[[Batch], T], run: Runner, footprint: Footprint) -> T:
        raise TypeError("this unit can only be refitted")

    def removals(self, numbers: IntArray) -> Callable[[Chunk], Removals]:
        each = self.base.removals(self.numbers)

        def removals(chunk: Chunk) -> Removals:
            found = each(chunk)
            return found._replace(unit=np.zeros_like(found.unit))

        return removals

    def labels(self, numbers: IntArray) -> AnyArray:
        return self.base.labels(self.numbers[:1])

    def surplus(self, numbers: IntArray) -> FloatArray:
        return np.zeros(len(numbers))


def averaged_units(units: Units, run: Runner) -> Together | None:
    """The units that `lonely_strata="average"` never leaves out, if there are any."""
    if units.strata is None or (averaged := units.strata.averaged) is None:
        return None
    parts = units.reduce(lambda b: [b.numbers()[averaged[b.stratum]]], run, Footprint(1, 1))
    return Together(units, np.sort(np.concatenate(parts)))
