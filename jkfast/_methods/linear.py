"""Fox, Hinkley and Larntz's linear, or infinitesimal, jackknife: θ₍u₎ = θ̂ - Λ⁻¹(s - ψᵤ)."""

import numpy as np

from jkfast._deviations.moves import Moves, Steps
from jkfast._methods.method import Method
from jkfast._models.equations import EquationFit
from jkfast._models.protocol import Fit, No, needed
from jkfast._rows.runner import Runner
from jkfast._types import FloatArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units


class Linear(Method):
    name = "linear"

    def ability(self, fit: Fit) -> EquationFit | No:
        return fit.scores

    def leave_out(self, fit: Fit, units: Units, run: Runner) -> Steps:
        scores = needed(fit.scores, "The linear method")
        return scores.quick_steps(units, run, False) or Influences(scores, units, run)

    def center(self, fit: Fit) -> FloatArray:
        return needed(fit.scores, "The linear method").estimate


class Influences(Steps):
    def __init__(self, fit: EquationFit, units: Units, run: Runner) -> None:
        p = len(fit.names)
        super().__init__(fit, units, run, Footprint(fit.width, 2 * p, 3 * p))
        self.changes = units.changes(fit.summand(hessian=False), run)

    def moves(self, batch: Batch) -> Moves:
        return Moves(-self.changes(batch), np.zeros(batch.size, dtype=bool))


LINEAR = Linear()
