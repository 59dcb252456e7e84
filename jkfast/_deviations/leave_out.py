"""The means to compute one fit's deviations for one way of leaving out."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.sums import DeviationSums, Extent
from jkfast._deviations.transformation import Transformation
from jkfast._deviations.weighing import Weighing
from jkfast._kernels.terms import Terms
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units


class Pending(NamedTuple):
    """Units that need passes of their own, with their deviations so far.

    `null` has, for each unit that looks singular, the working directions that it seems to lose.
    """

    found: Deviations
    null: dict[int, FloatArray]


class FirstPass(NamedTuple):
    """The sums of the deviations that are not pending, and the units that are."""

    sums: DeviationSums
    pending: list[Pending]


class EachRowsOwn(NamedTuple):
    """Deviations that a kernel can form row by row: `basis` times a multiple of each row's z."""

    terms: Callable[[Chunk], Terms]
    downdates: bool
    basis: FloatArray


class Toil(NamedTuple):
    """A first pass over strata that takes about `fits` times as long as one `refit`."""

    fits: float
    refit: Callable[[], object]


class LeaveOut(ABC):
    """Most deviations come from the unit's own rows, during a pass over the units.

    The rest are pending: they are resolved after the first pass, and kept for later ones.
    """

    def __init__(self, units: Units, run: Runner, footprint: Footprint) -> None:
        self.units, self.run, self.footprint = units, run, footprint
        self.extent = Extent()  # of the deviations that the first pass has seen
        self.weighing = Weighing.of(units)

    @abstractmethod
    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        """A deviation for each unit of the batch, and which are pending."""

    @property
    def by_kernel(self) -> EachRowsOwn | None:
        return None

    @property
    def toil(self) -> Toil | None:
        return None

    def narrowed(self, step: Transformation) -> "LeaveOut | None":
        """One that gives the deviations after a step, if that is quicker than forming them all."""
        return None

    def sums_of(self, step: Transformation | None, kept: IntArray) -> DeviationSums | None:
        """The sums after a step, or else with the whole covariance, if there is a quick way.

        The units in `kept`, which were pending, are not among them.
        """
        return None

    def write(self, batch: Batch, base: FloatArray, out: FloatArray) -> None:
        """Put base + δ into an array in Fortran order. What a pending unit gets is arbitrary."""
        np.add(self.deviations(batch)[0].with_nan(), base, out=out)

    @abstractmethod
    def resolve(self, pending: Pending) -> Deviations: ...

    def first_pass(self) -> tuple[DeviationSums | None, list[Pending]]:
        """As `FirstPass`. An override may give no sums, and they are then added up anew."""
        sums, pending = self.units.reduce(self.summed, self.run, self.footprint)
        self.extent = sums.extent
        return sums, pending

    def summed(self, batch: Batch) -> FirstPass:
        return self.sorted_out(batch, *self.deviations(batch))

    def sorted_out(self, batch: Batch, found: Deviations, pending: BoolArray) -> FirstPass:
        deferred = []
        if pending.any():
            counted = pending if found.counts is None else pending & (found.counts != 0)
            places = np.flatnonzero(counted)
            deferred = [self.defer(batch, places, found.select(places))] if len(places) else []
            found = found.select(np.logical_not(pending))
        return FirstPass(DeviationSums.of(found.present(), self.weighing), deferred)

    def defer(self, batch: Batch, places: IntArray, found: Deviations) -> Pending:
        """Note what `resolve` will need of these units, while their rows are at hand."""
        return Pending(found, {})


class Replay(LeaveOut):
    """A first pass that has been made already, and left nothing pending. It serves no other."""

    def __init__(self, units: Units, run: Runner, sums: DeviationSums) -> None:
        super().__init__(units, run, Footprint(1, 1))
        self.sums = sums

    def first_pass(self) -> tuple[DeviationSums | None, list[Pending]]:
        return self.sums, []

    def deviations(self, batch: Batch) -> NoReturn:
        raise TypeError("only the sums were kept")

    def resolve(self, pending: Pending) -> NoReturn:
        raise TypeError("only the sums were kept")
