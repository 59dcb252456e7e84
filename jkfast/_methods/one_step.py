"""Shao's (1992) one-step jackknife, his (1.3): θ₍u₎ = θ̂ - (Λ - Ψᵤ)⁻¹(s - ψᵤ).

In working coordinates Λ is the identity and s is zero. The kernel for any equations is
`_kernels/dense.pyx`. For a linear predictor, `_kernels/regression/downdate.pyx` does without
forming Ψᵤ.
"""

from jkfast._deviations.moves import Moves, Steps
from jkfast._kernels import dense
from jkfast._methods.method import Method
from jkfast._models.equations import EquationFit, EquationSums
from jkfast._models.protocol import Fit, No, needed
from jkfast._rows.runner import Runner
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units


class OneStep(Method):
    name = "one-step"

    def ability(self, fit: Fit) -> EquationFit | No:
        return fit.equations

    def leave_out(self, fit: Fit, units: Units, run: Runner) -> Steps:
        equations = needed(fit.equations, "The one-step method")
        return equations.quick_steps(units, run, True) or NewtonSteps(equations, units, run)


class NewtonSteps(Steps):
    def __init__(self, fit: EquationFit, units: Units, run: Runner) -> None:
        summand = fit.summand(hessian=True)
        super().__init__(
            fit, units, run, Footprint(fit.width, 2 * summand.length, 3 * summand.length)
        )
        self.changes = units.changes(summand, run)

    def moves(self, batch: Batch) -> Moves:
        # The changes are -ψᵤ and -Ψᵤ, plus whatever the rest of a stratum gains.
        change = EquationSums.of(self.changes(batch), len(self.fit.basis))
        return Moves(*dense.solve_each(change.hessian, change.score, diagonal=1))


ONE_STEP = OneStep()
