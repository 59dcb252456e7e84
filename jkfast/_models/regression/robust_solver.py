"""Fitting a robust loss of a linear predictor, with its scale."""

import math
from dataclasses import replace

import numpy as np

from jkfast._errors import warn
from jkfast._kernels import by_row
from jkfast._kernels.loss import Kind
from jkfast._kernels.terms import Terms
from jkfast._models.regression.fit import RegressionFit
from jkfast._models.regression.least_squares import fit_least_squares
from jkfast._models.regression.losses import (
    SQUARED,
    Bisquare,
    Loss,
    Power,
    RobustLoss,
    Scale,
    is_cusped,
    kernel_loss,
)
from jkfast._models.regression.model import Regression
from jkfast._models.regression.solver import TOLERANCE, Point, RegressionSolver
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._solvers import newton
from jkfast._solvers.median import weighted_median
from jkfast._solvers.scale import NORMAL_QUARTILE, joint_scale, zero_scale
from jkfast._types import Data, FloatArray


class _Search:
    """Coefficients and a scale, on their way to the solution."""

    def __init__(
        self,
        solver: RegressionSolver,
        loss: RobustLoss,
        coefficients: FloatArray,
        scale: float | None,
    ) -> None:
        self.solver, self.loss, self.coefficients, self.scale = solver, loss, coefficients, scale
        self.doubt = 0.04  # how far off the scale may be, as a share of it
        self.point: Point | None = None

    def mad(self) -> float:
        solver, origin = self.solver, self.coefficients
        guess = None
        if self.scale and solver.n_obs > 20_000:
            middle = self.scale * NORMAL_QUARTILE
            guess = middle / (1 + self.doubt), middle * (1 + self.doubt)
        median = weighted_median(
            solver.design.rows,
            lambda chunk, low, high: by_row.absolute_window(
                Terms(solver.design.panel(chunk), SQUARED, origin), low, high
            ),
            solver.weight,
            solver.run,
            guess,
        )
        scale = median / NORMAL_QUARTILE
        if self.scale:
            self.doubt = max(2 * abs(scale / self.scale - 1), 1e-3)
        self.scale = scale
        return scale

    def checked_mad(self) -> float:
        if self.mad() <= 100 * self.solver.rounding(self.coefficients) or not self.scale:
            raise zero_scale()
        return self.scale

    def minimize(self, scale: float, slack: float = 0) -> Point:
        self.point = self.solver.minimize(kernel_loss(self.loss, scale), self.coefficients, slack)
        self.coefficients = self.solver.stepped(self.point)
        return self.point

    def reweight(self, c: float, fixed: float | None) -> None:
        """Reweighted least squares, whose path decides which minimum is the estimate."""
        solver = self.solver
        for _ in range(200):
            scale = fixed or self.checked_mad()
            sums = solver.evaluate(Loss(Kind.BISQUARE_WEIGHTS, c, scale), self.coefficients, False)
            step = newton.partial_step(sums.hessian[0], sums.score[0])[0]
            self.coefficients = self.coefficients + step @ solver.whitener
            if np.linalg.norm(step) <= 1e-3 * scale * math.sqrt(solver.weight):
                break

    def solve(self, fixed: float | None) -> tuple[Loss, Point]:
        solver, pilot = self.solver, self.solver.pilot(32)
        if pilot:
            rough = _Search(pilot, self.loss, self.coefficients, None)
            if rough.approach(fixed):
                self.coefficients, self.scale = rough.coefficients, rough.scale
        if isinstance(self.loss, Bisquare):
            self.reweight(self.loss.c, fixed)
        if fixed:
            return kernel_loss(self.loss, fixed), self.minimize(fixed)

        def update(scale: float, slack: float) -> float:
            self.minimize(scale, slack)
            return self.mad()

        start = self.scale or self.checked_mad()
        # The rounding estimate vanishes with the coefficients, so the size of y gives it a floor.
        design = solver.design
        sizes = abs(by_row.unpack(design.panel(design.rows.sample(99))).y)
        sizes = np.sort(sizes[sizes > 0])
        least = 1e-16 * (float(sizes[len(sizes) // 4]) if len(sizes) else start)
        scale = joint_scale(update, start, lambda: max(solver.rounding(self.coefficients), least))
        point = self.point
        if not point or np.linalg.norm(point.step) > TOLERANCE * scale * math.sqrt(solver.weight):
            point = self.minimize(scale)
        return kernel_loss(self.loss, scale), point

    def approach(self, fixed: float | None) -> bool:
        """Come near the solution for a sample. False if the sample misleads."""
        for _ in range(30):
            before = self.scale
            scale = fixed or self.mad()
            if not scale > 100 * self.solver.rounding(self.coefficients):
                return False
            if before and abs(scale / before - 1) < 0.01:
                break
            if isinstance(self.loss, Bisquare):
                self.reweight(self.loss.c, scale)
            elif not self.minimize(scale, 1e-2).converged:
                return False
            if fixed:
                break
        return True


class RobustRegression(Regression):
    _loss: RobustLoss
    _scale: Scale
    _scale_was_estimated = False  # by another package, which then gave it as a number

    def _fit(self, run: Runner, at: Data | None = None) -> RegressionFit:
        title = f"{type(self).__name__} with {self._loss}"
        design, origin = self._design(run, at)
        power = isinstance(self._loss, Power)
        basis, totals = fit_least_squares(
            design, run, precise=power or "offset" in design.rows.fields
        )
        solver = RegressionSolver.of(design, basis, *totals, run)
        fixed = None if isinstance(self._scale, str) else float(self._scale)
        if power:
            # Any scale gives the same estimate; this one keeps the numbers near one.
            fixed = max(math.sqrt(basis.residual_squares / totals.weight), 1e-100)
        start = basis.coefficients if origin is None else origin
        if origin is None and self._expected is not None:
            start = design.coefficients(self._expected)  # to reach the same local minimum
        search = _Search(solver, self._loss, start, None)
        if origin is None:
            loss, point = search.solve(fixed)
        else:
            loss = kernel_loss(self._loss, fixed or search.checked_mad())
            point = Point(origin, np.eye(design.p), np.zeros(design.p))
        if is_cusped(loss) and loss.tuning < 1.5:
            _warn_if_stuck(solver, loss, solver.stepped(point))
        if is_cusped(loss) and _on_a_cusp(solver, loss, solver.stepped(point)):
            solver.check(title, loss, point)
            # Λ is infinite, so the design's own coordinates serve for the refits.
            plain = Point(solver.stepped(point), np.eye(design.p), np.zeros(design.p))
            return replace(solver.fit(title, loss, plain), tied=True)
        if origin is not None:
            return solver.expand(title, loss, origin)
        holds_scale = fixed is None or self._scale_was_estimated
        return replace(solver.fit(title, loss, point), holds_scale=holds_scale)


def _warn_if_stuck(solver: RegressionSolver, loss: Loss, coefficients: FloatArray) -> None:
    """Near a power of one the fit clings to tied values, too closely for refits to resolve."""

    def tied(chunk: Chunk) -> float:
        rows = by_row.row_terms(Terms(solver.design.panel(chunk), loss, coefficients))
        return float(chunk.counts() @ (abs(rows.predictor) <= 1e-4 * loss.scale))

    count = solver.design.rows.reduce(tied, solver.run, solver.design.width + 8)
    if count > 10 + 2 * solver.design.p + solver.n_obs / 100:
        warn(
            f"The Power({loss.tuning:g}) fit lies on {count:,.0f} tied observations, as a median "
            "would. Leaving one out hardly moves it, so the standard errors are not reliable. Use "
            "Huber() or a larger power."
        )


def _on_a_cusp(solver: RegressionSolver, loss: Loss, coefficients: FloatArray) -> bool:
    """Whether residuals that are zero, for all the fit can tell, hold a real share of Λ."""
    zero = 20 * TOLERANCE * loss.scale + 100 * solver.rounding(coefficients)

    def shares(chunk: Chunk) -> FloatArray:
        terms = Terms(solver.design.panel(chunk), loss, coefficients, solver.whitener)
        rows = by_row.row_terms(terms)
        leverage = rows.second * rows.norm
        return np.array([leverage[abs(rows.predictor) <= zero].sum(), leverage.sum()])

    tied, total = solver.design.rows.reduce(shares, solver.run, solver.design.width + 8)
    return bool(tied > 0.01 * total)
