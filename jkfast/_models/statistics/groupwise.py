"""Statistics whose replicates follow from the unit's rows and running sums of the whole sample."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import LeaveOut, Pending
from jkfast._models.protocol import No
from jkfast._models.statistics.sample_fit import SampleFit
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units

# The deviations without each of some runs of rows, given each run's stratum and its boost.
RunDeviations: TypeAlias = Callable[[Chunk, IntArray, IntArray, FloatArray], FloatArray]


@dataclass(eq=False, kw_only=True)
class GroupwiseFit(SampleFit):
    @abstractmethod
    def prepare(self, strata: tuple[Chunk, IntArray] | None, run: Runner) -> RunDeviations:
        """`strata` has the rows of all the units, stratum after stratum, and the bounds."""

    def resolved(self, units: Units, found: Deviations, run: Runner) -> Deviations:
        """For the units whose runs gave NaN."""
        return found.checked(found.values)

    def shortcut(self, units: Units, run: Runner) -> LeaveOut | No:
        return super().shortcut(units, run) if units.reweighs else _Groupwise(self, units, run)


class _Groupwise(LeaveOut):
    def __init__(self, fit: GroupwiseFit, units: Units, run: Runner) -> None:
        super().__init__(units, run, Footprint(fit.width + 8, 16))
        self.fit = fit
        self.of_runs = fit.prepare(units.strata_rows(), run)

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        stratum = np.zeros(batch.size, dtype=np.intp)
        boosts = np.ones(batch.size)
        if self.units.strata and batch.stratum is not None:
            stratum = batch.stratum
            boosts = self.units.strata.boosts(batch.stratum)
        values = self.of_runs(batch.removed(), batch.runs(), stratum, boosts)
        values = values.reshape(batch.size, -1)
        return Deviations.of(batch, values), np.isnan(values[:, 0])

    def resolve(self, pending: Pending) -> Deviations:
        return self.fit.resolved(self.units, pending.found, self.run)
