"""The fit of two-stage least squares. Its steps refit both stages exactly."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from jkfast._deviations.moves import Steps
from jkfast._errors import RankDeficientError, named
from jkfast._kernels.regression import sums, two_stage
from jkfast._kernels.terms import Terms
from jkfast._models.equations import EquationFit, Samples
from jkfast._models.protocol import FirstStages, Leverage, No
from jkfast._models.regression.absorbed.absorbed_fit import prior_weights
from jkfast._models.regression.absorbed.within import WithinDesign, fit_within
from jkfast._models.regression.design import Design, how_to_drop
from jkfast._models.regression.instruments.stages import (
    Roles,
    Stages,
    condensed,
    first_stages,
    second_stage,
    working,
)
from jkfast._models.regression.instruments.steps import CrossedStageSteps, StageSteps
from jkfast._models.regression.loss_forms import SQUARED
from jkfast._models.regression.solving.least_squares import (
    LeastSquares,
    checked_products,
    solve_products,
)
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Reweighted
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows
from jkfast._solvers.matrices import sum_runs
from jkfast._solvers.outcome import Cause, Refit
from jkfast._types import BoolArray, FloatArray, IntArray, MethodName
from jkfast._units.units import Factors, Units


@dataclass(eq=False, kw_only=True)
class IVFit(EquationFit):
    """`design` has every column, and `origin` their shifted coefficients.

    With `of_first_stages`, the parameters are the first stages' coefficients on the instruments.
    """

    design: Design
    roles: Roles
    origin: FloatArray
    stages: Stages
    of_first_stages: bool = False
    is_crossed: bool = False  # whether there are effects that do not nest in the units

    @classmethod
    def of(
        cls, title: str, design: Design, solution: LeastSquares, roles: Roles, n_obs: int
    ) -> Self:
        factor = condensed(solution)
        if solution.null.size:
            _check_first_stage(design, factor, roles)
        origin, null = second_stage(factor, factor @ solution.coefficients, roles)
        if null.size:
            lost = design.undetermined(null) & (np.arange(design.p) >= roles.first)
            raise RankDeficientError(
                f"The instruments do not identify {named(design.names, lost)}: what they predict "
                "of each is collinear with the other regressors. Add an instrument that moves it, "
                "or drop it."
            )
        stages = working(factor, factor @ (solution.coefficients - origin), roles)
        own = roles.structural
        return cls(
            rows=design.rows,
            title=title,
            names=tuple(np.array(design.names, dtype=object)[own]),
            estimate=design.parameters(origin)[own],
            n_obs=n_obs,
            basis=design.directions(stages.basis)[own],
            design=design,
            roles=roles,
            origin=origin,
            stages=stages,
        )

    @property
    def exact(self) -> bool:
        return True

    @property
    def leverage(self) -> Leverage | No:
        return self._no("leverage", "To see each unit's influence, use pseudovalues().")

    def leverages(self, chunk: Chunk) -> FloatArray:
        return self.leverage(chunk)

    @property
    def first_stages(self) -> FirstStages | No:
        if self.of_first_stages:
            return super().first_stages
        return FirstStages(self._of_first_stages(), self.design.names[self.roles.first :])

    def _of_first_stages(self) -> Self:
        names = self.design.names
        own = names[self.roles.exogenous : self.roles.first]
        return replace(
            self,
            names=tuple(f"{d}:{z}" for d in names[self.roles.first :] for z in own),
            estimate=self.stages.slopes,
            basis=self.stages.slopes_basis,
            of_first_stages=True,
        )

    def prepared(self, method: MethodName, units: Units, run: Runner) -> Self:
        if not isinstance(self.design, WithinDesign):
            return self
        return replace(self, is_crossed=not all(self.design.projection.effects.nested(units)))

    def quick_steps(self, units: Units, run: Runner, downdate: bool) -> Steps | No:
        if not downdate:
            return super().quick_steps(units, run, downdate)
        return (CrossedStageSteps if self.is_crossed else StageSteps)(self, units, run)

    def terms(self, chunk: Chunk) -> Terms:
        return Terms(self.design.panel(chunk), SQUARED, self.origin, self.stages.whitener)

    def row_moves(
        self,
        chunk: Chunk,
        absorbed: FloatArray | None = None,
        downdate: bool = True,
        summed: bool = False,
    ) -> tuple[FloatArray, BoolArray]:
        own = self.stages.U, self.stages.explained
        return two_stage.row_moves(
            self.terms(chunk), *own, absorbed, downdate, self.of_first_stages, summed
        )

    def unit_moves(self, scores: FloatArray, hessians: FloatArray) -> tuple[FloatArray, BoolArray]:
        own = self.stages.U, self.stages.explained
        return two_stage.unit_moves(scores, hessians, *own, self.of_first_stages)

    def products(self, chunk: Chunk, bounds: IntArray | None) -> FloatArray:
        """For each run of rows, Σψ and ΣΨ of least squares on all the columns."""
        runs = np.arange(chunk.size + 1) if bounds is None else bounds
        return sums.group_sums(self.terms(chunk), runs, True)

    def sums(self, chunk: Chunk, bounds: IntArray | None, hessian: bool) -> FloatArray:
        """Only the linear method asks. Its scores allow for the first stage."""
        assert not hessian
        moves = self.row_moves(chunk, downdate=False)[0]
        return sum_runs(moves * chunk.counts()[:, None], bounds)

    @cached_property
    def _residuals(self) -> FloatArray:
        assert isinstance(self.design, WithinDesign)
        return self.design.residuals(self.origin, Runner(progress=False))

    def _reweighted(self, factors: Factors, run: Runner) -> tuple[Design, LeastSquares]:
        """Least squares of the structural residuals, so that its coefficients are changes."""
        if isinstance(self.design, WithinDesign):
            table = all_rows(self.rows)
            own = self.design.names, self.design.projection.effects
            weights = prior_weights(table) * factors(table)[0]
            return fit_within(self.rows, *own, run, response=self._residuals, weights=weights)[:2]
        design = replace(self.design, rows=Reweighted(self.rows, factors))
        solution = solve_products(design, checked_products(design, run)[0], run)
        return design, replace(solution, coefficients=solution.coefficients - self.origin)

    def raised(self, factors: FloatArray, run: Runner) -> "IVFit":
        """The fit under larger weights for some rows. Its estimate is the change in this one's."""
        fit = self.of(self.title, *self._reweighted(lambda _: factors[None], run), self.roles, 0)
        if not self.of_first_stages:
            return fit
        return replace(fit._of_first_stages(), estimate=fit.stages.slopes - self.estimate)

    def step(self, factors: Factors, run: Runner) -> Refit:
        design, solution = self._reweighted(factors, run)
        factor = condensed(solution)
        roles = self.roles
        if self.of_first_stages:
            slopes, null = first_stages(factor, roles)
            change = slopes[roles.exogenous :].T.ravel() - self.estimate
            lost = np.tile(null[roles.exogenous :].any(axis=1), roles.endogenous)
        else:
            shifted, null = second_stage(factor, factor @ solution.coefficients, roles)
            change = design.directions(shifted)[roles.structural]
            lost = design.undetermined(null)[roles.structural]
        return Refit(change, lost, Cause.SINGULAR if lost.any() else None)

    def solve(self, samples: Samples, starts: FloatArray, run: Runner) -> list[Refit]:
        return [self.step(samples(np.array([k])), run) for k in range(len(starts))]


def _check_first_stage(design: Design, factor: FloatArray, roles: Roles) -> None:
    """An endogenous column may be collinear with the instruments, but these not with each other."""
    null = first_stages(factor, roles).null
    if not null.size:
        return
    null = np.pad(null, ((0, roles.endogenous), (0, 0)))
    lost = design.undetermined(null)
    raise RankDeficientError(
        f"X and the instruments have collinear columns: {named(design.names, lost)}. "
        f"{how_to_drop(design, null)}."
    )
