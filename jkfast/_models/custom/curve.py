"""The equations of a nonlinear regression, and its fit under a robust loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from jkfast._kernels.regression import by_row
from jkfast._models.custom.derivatives import Dense, Derivatives
from jkfast._models.custom.functions import Equations
from jkfast._models.custom.solver import Approach, EquationSolver
from jkfast._models.custom.user_fit import UserFit
from jkfast._models.held_scale import HeldScale, ScaleTerms
from jkfast._models.regression.loss_forms import SQUARED, Loss
from jkfast._models.regression.losses import Power, RobustLoss, Scale, kernel_loss
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows, Selection
from jkfast._rows.runner import Runner
from jkfast._rows.user_data import call, locked
from jkfast._solvers.differences import Function, Stencil
from jkfast._solvers.matrices import multiply
from jkfast._solvers.median import weighted_median
from jkfast._solvers.scale import NORMAL_QUARTILE, joint_scale, zero_scale
from jkfast._types import EPSILON, Data, FloatArray

# The first step changes the fitted values by this share of the residuals, unless it is bold.
FIRST_STEP = 0.1


class _Points(NamedTuple):
    x: Data
    y: FloatArray


@dataclass(eq=False)
class Curve(Equations):
    """Without `bends`, Ψ leaves out the term in f's second derivatives, as Gauss and Newton do."""

    shape, name = "minimum", "f"
    f: Callable[..., Any]
    jac: Callable[..., Any] | None
    hess: Callable[..., Any] | None
    transposed: bool
    rho: Loss = SQUARED
    bends: bool = True

    def read(self, chunk: Chunk) -> _Points:
        x = chunk.take("x")
        return _Points(locked(x.T if self.transposed else x), chunk.vector("y"))

    def function(self, data: _Points) -> Function:
        return lambda theta: call(self.f, "f", data.y.shape, data.x, *theta)

    def loss(self, data: _Points) -> Function:
        return lambda theta: self._rho(self.function(data)(theta), data).value

    def by_differences(self) -> Equations:
        return replace(self, jac=None, hess=None) if self.jac or self.hess else self

    def slopes(self, data: _Points, theta: FloatArray, stencil: Stencil) -> FloatArray:
        """f's derivatives along the steps, with the rows last."""
        if self.jac is None:
            return stencil.first(self.function(data), theta)
        return multiply(
            call(self.jac, "jac", (len(data.y), len(theta)), data.x, *theta), stencil.steps.T
        ).T

    def rough_terms(self, data: _Points, theta: FloatArray, stencil: Stencil) -> Derivatives:
        if self.jac or not stencil.share:
            return self.terms(data, theta, stencil, False)
        # The slopes are multiplied by residuals, so the error of one-sided ones averages out.
        f = self.function(data)
        share = stencil.share
        fitted = f(theta)
        slopes = np.array([f(theta + share * step) - fitted for step in stencil.steps.T])
        return Dense(None, (slopes * (self._rho(fitted, data).first / share)).T, None)

    def terms(self, data: _Points, theta: FloatArray, stencil: Stencil, hessian: bool) -> Dense:
        fitted = self.function(data)(theta)
        p = len(theta)
        bends = None
        rho = self._rho(fitted, data)
        if hessian and self.bends and self.jac is None and self.hess is None:
            slopes, bends = stencil.first_and_second(self.function(data), theta, fitted, False)
        else:
            slopes = self.slopes(data, theta, stencil)
            if hessian and self.bends and self.hess is not None:
                given = call(self.hess, "hess", (len(fitted), p, p), data.x, *theta)
                bends = (stencil.steps.T @ given @ stencil.steps).T
            elif hessian and self.bends:
                bends = stencil.first(lambda at: self.slopes(data, at, stencil), theta)
                bends = (bends + bends.swapaxes(0, 1)) / 2
        if not hessian:
            return Dense(rho.value, (rho.first * slopes).T, None)
        second = (rho.second * slopes)[:, None] * slopes
        if bends is not None:
            second += rho.first * bends
        return Dense(rho.value, (rho.first * slopes).T, second.swapaxes(1, 2))

    def _rho(self, fitted: FloatArray, data: _Points) -> by_row.LossTerms:
        rho = by_row.loss_derivatives(self.rho, fitted - data.y, data.y)
        rho.value[~np.isfinite(fitted)] = np.nan
        return rho

    def residuals(self, chunk: Chunk, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Of the rows that are present, with their weights."""
        present = self.present(chunk)
        if not present:
            return np.empty(0), np.empty(0)
        return self.function(present.data)(theta) - present.data.y, present.weights

    @property
    def approaches(self) -> tuple[Approach, Approach]:
        return self.approach, partial(self.approach, bold=True)

    def approach(
        self, rows: Rows, start: FloatArray, run: Runner, bold: bool = False
    ) -> FloatArray:
        """Near the least-squares estimate, by SciPy's trust regions on at most 50,000 rows.

        SciPy sizes its first step by the point's distance from zero, which can leap far when a
        location is large. Only a `bold` search does so. Otherwise it works with the change from the
        start, and its first step alters the fitted values by a share of the residuals.
        """
        from scipy.optimize import least_squares  # slow to import

        sample = rows.sample(50_000)
        rows = Selection(sample) if np.count_nonzero(sample.counts()) > 1000 else rows
        parts = rows.reduce(lambda c: [p] if (p := self.present(c)) else [], run, rows.width)
        roots = np.sqrt(np.concatenate([part.weights for part in parts]))

        origin = 0 * start if bold else start
        axes = self.axes(rows, start, run)

        def residuals(change: FloatArray) -> FloatArray:
            fitted = [self.function(p.data)(origin + change) - p.data.y for p in parts]
            return np.asarray(roots * np.concatenate(fitted))

        def jacobian(change: FloatArray) -> FloatArray:
            nonlocal axes
            if (origin + change != start).any():
                axes = self.refitted(rows, origin + change, axes, run)
            stencil = axes.stencil
            slopes = np.hstack([self.slopes(p.data, origin + change, stencil) for p in parts])
            return np.asarray(
                np.nan_to_num((roots * slopes).T / stencil.steps.diagonal(), posinf=0, neginf=0)
            )

        with np.errstate(all="ignore"):
            roots /= FIRST_STEP * np.linalg.norm(residuals(start - origin)) or 1
            found = least_squares(
                residuals,
                start - origin,
                jacobian,
                x_scale="jac",
                ftol=1e-10,
                xtol=1e-12,
                gtol=None,
                max_nfev=3000,
            )
        return np.asarray(origin + found.x, dtype=np.float64)


class RobustCurve:
    """The fit under a robust loss, from the least-squares estimate."""

    def __init__(self, solver: EquationSolver, curve: Curve, loss: RobustLoss, theta: FloatArray):
        self.solver, self.curve, self.loss, self.theta = solver, curve, loss, theta

    def total(self, term: Callable[[FloatArray, FloatArray], Any]) -> Any:
        rows = self.solver.rows
        return rows.reduce(
            lambda chunk: term(*self.curve.residuals(chunk, self.theta)),
            self.solver.run,
            rows.width + 4,
        )

    def mad(self) -> float:
        def window(chunk: Chunk, low: float, high: float) -> tuple[float, FloatArray, FloatArray]:
            residuals, weights = self.curve.residuals(chunk, self.theta)
            sizes = abs(residuals)
            inside = (sizes >= low) & (sizes <= high)
            return float(weights[sizes < low].sum()), sizes[inside], weights[inside]

        weight = self.total(lambda _, weights: weights.sum())
        median = weighted_median(self.solver.rows, window, weight, self.solver.run, None)
        return median / NORMAL_QUARTILE

    def solve(self, scale: float, converge: bool = True) -> UserFit:
        self.solver.search.equations = replace(self.curve, rho=kernel_loss(self.loss, scale))
        self.last = self.solver.solve(self.theta) if converge else self.solver.expand(self.theta)
        self.theta = self.last.estimate if converge else self.theta
        return self.last

    def update(self, scale: float, slack: float) -> float:
        self.solve(scale)
        return self.mad()

    def fit(self, scale: Scale, converge: bool) -> UserFit:
        if converge:
            self.theta = self.solver.solve(self.theta, *self.curve.approaches).estimate
        else:
            self.solver.search.check_domain("at", self.theta)
        noise = EPSILON * float(np.nanmedian(abs(self.solver.rows.sample(99).vector("y"))))
        if isinstance(self.loss, Power):
            squares, weight = self.total(lambda r, weights: (weights @ r**2, weights.sum()))
            unit = max(math.sqrt(squares / weight), 1e-100)
            fit = self.solve(unit, converge)
            ties = self.total(lambda r, _: np.count_nonzero(abs(r) <= 1e-9 * unit + 100 * noise))
            return replace(fit, tied=bool(ties) and kernel_loss(self.loss, unit).is_cusped)
        if not isinstance(scale, str):
            return self.solve(scale, converge)
        start = self.mad()
        if not start > 100 * noise:
            raise zero_scale()
        if not converge:
            return self.solve(start, converge)
        joint_scale(self.update, start, lambda: max(noise, 1e-9 * start))
        curve = cast(Curve, self.last.local.equations)
        return replace(
            self.last, scale=HeldScale(partial(_scale_terms, self.last), curve.rho.scale)
        )


def _scale_terms(fit: UserFit, chunk: Chunk) -> ScaleTerms:
    curve = cast(Curve, fit.local.equations)
    residuals = np.zeros(chunk.size)
    residuals[chunk.totals() != 0] = curve.residuals(chunk, fit.estimate)[0]
    rho = by_row.loss_derivatives(curve.rho, residuals, residuals)
    first = chunk.totals() * rho.first
    second = chunk.totals() * rho.second
    # A row without a score adds nothing to any of the sums, so its z is not needed.
    z = fit.sums(chunk, None, False) / np.where(first != 0, first, np.inf)[:, None]
    return ScaleTerms(residuals, first, second, z)
