"""The fit of a regression: its equations, with the fast paths that it offers to the methods."""

from dataclasses import dataclass, replace
from typing import Any, Self

from jkfast._kernels import by_row
from jkfast._models.held_scale import HeldScale, ScaleTerms
from jkfast._models.leave_out import LeaveOut
from jkfast._models.regression.design import Design
from jkfast._models.regression.equations import RegressionEquations
from jkfast._models.regression.full import PolynomialRoots, plan
from jkfast._models.regression.steps import RowSteps
from jkfast._models.regression.stratified import steps_of
from jkfast._models.regression.taylor import Polynomial
from jkfast._models.steps import Steps
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._types import FloatArray, MethodName
from jkfast._units.deviation_sums import DeviationSums
from jkfast._units.units import Units


@dataclass(eq=False, kw_only=True)
class RegressionFit(RegressionEquations):
    row_sums: DeviationSums | None = None  # of the rows' working steps, if the last pass made them
    polynomial: Polynomial | None = None  # for the summed score, once the full method has asked
    holds_scale: bool = False  # whether the loss's scale was estimated from these rows

    @classmethod
    def build(
        cls,
        *,
        design: Design,
        origin: FloatArray,
        whitener: FloatArray,
        advance: FloatArray | None,
        **fields: Any,
    ) -> Self:
        shifted = origin if advance is None else origin + advance @ whitener
        return cls(
            rows=design.rows,
            names=design.names,
            estimate=design.parameters(shifted),
            basis=design.directions(whitener.T),
            design=design,
            origin=origin,
            whitener=whitener,
            advance=advance,
            **fields,
        )

    def quick_steps(self, units: Units, run: Runner, downdate: bool) -> Steps | None:
        if units.by_row:
            return RowSteps(self, units, run, downdate, self.row_sums if downdate else None)
        return steps_of(self, units, run) if downdate else None

    def held_scale(self) -> HeldScale | None:
        def terms(chunk: Chunk) -> ScaleTerms:
            rows = by_row.row_terms(self.terms(chunk, False), with_z=True)
            return ScaleTerms(rows.predictor, rows.first, rows.second, rows.z)

        return HeldScale(terms, self.loss.scale) if self.holds_scale else None

    def prepared(self, method: MethodName, units: Units, run: Runner) -> Self:
        if method != "full" or self.exact or units.reweighs:
            return self
        return replace(self, polynomial=plan(self, units, run))

    def shortcut(self, units: Units, run: Runner) -> LeaveOut | None:
        return PolynomialRoots(self, self.polynomial, units, run) if self.polynomial else None
