"""Fitting a robust loss of a linear predictor, with its scale."""

import math
from dataclasses import replace

import numpy as np

from jkfast._errors import warn
from jkfast._kernels.loss import LossCode
from jkfast._kernels.regression import by_row
from jkfast._kernels.terms import Terms
from jkfast._models.protocol import Request
from jkfast._models.regression.design import Design
from jkfast._models.regression.loss_forms import SQUARED, Loss
from jkfast._models.regression.losses import (
    Bisquare,
    EstimatedScale,
    Power,
    RobustLoss,
    Scale,
    kernel_loss,
)
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._models.regression.solving.least_squares import fit_least_squares
from jkfast._models.regression.solving.solver import TOLERANCE, Point, RegressionSolver
from jkfast._rows.chunk import Chunk
from jkfast._solvers import newton
from jkfast._solvers.median import weighted_median
from jkfast._solvers.scale import NORMAL_QUARTILE, joint_scale, zero_scale
from jkfast._types import FloatArray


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
            sums = solver.evaluate(
                Loss(LossCode.BISQUARE_WEIGHTS, c, scale), self.coefficients, False
            )
            step = newton.partial_step(sums.hessian[0], sums.score[0])[0]
            self.coefficients = self.coefficients + step @ solver.whitener
            if np.linalg.norm(step) <= 1e-3 * scale * math.sqrt(solver.weight):
                break

    def solve(self, fixed: float | None) -> tuple[Loss, Point]:
        solver = self.solver
        pilot = self.solver.pilot(32)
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


def fit_robustly(
    title: str,
    design: Design,
    robust: RobustLoss,
    scale: Scale,
    at: FloatArray | None,
    request: Request,
) -> RegressionFit:
    """`at` is the request's point as shifted coefficients."""
    run = request.run
    is_power = isinstance(robust, Power)
    basis, totals = fit_least_squares(
        design, run, precise=is_power or "offset" in design.rows.fields
    )
    solver = RegressionSolver.of(design, basis, *totals, run)
    fixed = None if isinstance(scale, str) else float(scale)
    if is_power:
        # Any scale gives the same estimate; this one keeps the numbers near one.
        fixed = max(math.sqrt(basis.residual_squares / totals.weight), 1e-100)
    if at is None:
        # From another package's estimate, the search reaches the same local minimum.
        start = basis.coefficients if request.start is None else design.coefficients(request.start)
        loss, point = _Search(solver, robust, start, None).solve(fixed)
    else:
        loss = kernel_loss(robust, fixed or _Search(solver, robust, at, None).checked_mad())
        point = Point(at, np.eye(design.p), np.zeros(design.p))
    if loss.is_cusped and loss.tuning < 1.5:
        _warn_if_stuck(solver, loss, solver.stepped(point))
    if loss.is_cusped and _on_a_cusp(solver, loss, solver.stepped(point)):
        solver.check(title, loss, point)
        # Λ is infinite, so the design's own coordinates serve for the refits.
        plain = Point(solver.stepped(point), np.eye(design.p), np.zeros(design.p))
        return replace(solver.fit(title, loss, plain), tied=True)
    if at is not None:
        return solver.expand(title, loss, at)
    holds_scale = fixed is None or isinstance(scale, EstimatedScale)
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
