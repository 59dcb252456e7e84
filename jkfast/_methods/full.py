"""The full jackknife: θ₍u₎ is the estimate from the sample without unit u."""

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import LeaveOut, Pending
from jkfast._methods.method import Method
from jkfast._methods.one_step import ONE_STEP
from jkfast._models.protocol import Fit
from jkfast._rows.runner import Runner
from jkfast._types import BoolArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units


class Full(Method):
    name = "full"

    def ability(self, fit: Fit) -> object:
        return fit.refit

    def leave_out(self, fit: Fit, units: Units, run: Runner) -> LeaveOut:
        if fit.equations and fit.equations.exact:
            return ONE_STEP.leave_out(fit, units, run)
        return fit.shortcut(units, run) or Refits(fit, units, run)


class Refits(LeaveOut):
    """Every unit is pending. Where there are equations, its refit starts from Shao's step."""

    def __init__(self, fit: Fit, units: Units, run: Runner) -> None:
        self.fit = fit
        self.steps = ONE_STEP.leave_out(fit, units, run) if fit.equations else None
        footprint = self.steps.footprint if self.steps else Footprint(fit.width, len(fit.names))
        super().__init__(units, run, footprint)

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        shape = batch.size, len(self.fit.names)
        starts = self.steps.moves(batch).values if self.steps else np.zeros(shape)
        return Deviations.of(batch, starts), np.ones(batch.size, dtype=bool)

    def resolve(self, pending: Pending) -> Deviations:
        return self.fit.refit(self.units, pending.found, self.run)


FULL = Full()
