"""Fitting a loss of a linear predictor by Newton's method."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from jkfast._errors import ConvergenceError, named
from jkfast._kernels.regression import by_row, small, sums
from jkfast._kernels.terms import Terms
from jkfast._models.regression.design import Design, denoised
from jkfast._models.regression.loss_forms import Loss
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._models.regression.solving.least_squares import (
    ONE_PASS_INFLATION,
    LeastSquares,
    fit_least_squares,
)
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import CHUNK_NUMBERS, Selection
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows, copied
from jkfast._solvers import newton
from jkfast._solvers.matrices import congruent, inverse_cholesky, product
from jkfast._types import EPSILON, FloatArray, IntArray

# The fit ends when a step's root mean square change in the predictor is below √p times this, in
# units of the loss's scale. That last step is still taken, but Λ is not formed again after it.
TOLERANCE = 5e-11
# A likelihood's first sample has one row in this many.
FIRST_SHARE = 128

# The working sums at some shifted coefficients.
Sums: TypeAlias = Callable[[FloatArray, newton.Need], newton.Evaluation]


def _sample(design: Design, share: int) -> Selection | None:
    """One row in every `share`, within bounds; None unless that is far fewer than all."""
    size = design.rows.size or 0
    count = max(min(size // share, 2**22 // share), 60 * design.p, 2000)
    if size < max(4 * count, 50_000):
        return None
    chunk = design.rows.sample(count)
    return Selection(copied(chunk) if count * design.rows.width <= CHUNK_NUMBERS else chunk)


@dataclass(eq=False)
class Point:
    """Shifted coefficients, with the working Hessian there and the Newton step from there."""

    coefficients: FloatArray
    hessian: FloatArray
    step: FloatArray
    converged: bool = True
    flat: FloatArray | None = None


class PilotFindings(NamedTuple):
    """What samples have found: a small one that stands in for all the rows, and a rough Hessian."""

    pilot: "RegressionSolver"
    hessian: FloatArray


@dataclass(eq=False)
class RegressionSolver:
    """Newton's method in coordinates that make the design's columns orthonormal.

    Each row is whitened only if the design is ill conditioned (`explicit`). Otherwise the sums are
    whitened instead, which halves the work. A loss's scale is the unit of its predictor.
    """

    design: Design
    whitener: FloatArray
    norms: FloatArray
    inflation: float
    n_obs: int
    weight: float
    run: Runner
    checked: bool = True  # if not, the next pass checks and counts the rows
    drawn: Selection | None = None  # the first sample, if the whitener was made from it

    @classmethod
    def of(
        cls, design: Design, basis: LeastSquares, n_obs: int, weight: float, run: Runner
    ) -> "RegressionSolver":
        return cls(design, basis.whitener, basis.norms, basis.inflation, n_obs, weight, run)

    @classmethod
    def for_likelihood(cls, design: Design, run: Runner, quick: bool) -> "RegressionSolver":
        """If `quick`, save a pass by whitening from a sample that is well conditioned."""
        sample = _sample(design, FIRST_SHARE)
        size = design.rows.size
        if quick and sample and size:
            # A fault in the sample need not be one in the data. If it is, the pass below says so.
            with contextlib.suppress(ValueError):
                basis, (_, weight) = fit_least_squares(replace(design, rows=sample), run, False)
                if basis.inflation <= ONE_PASS_INFLATION:
                    root = math.sqrt(size / sample.chunk.size)
                    whitener = basis.whitener / root
                    norms = basis.norms * root
                    weight *= root**2
                    solver = cls(design, whitener, norms, basis.inflation, size, weight, run)
                    return replace(solver, checked=False, drawn=sample)
        basis, totals = fit_least_squares(design, run, precise=False)
        return cls.of(design, basis, *totals, run)

    @property
    def explicit(self) -> bool:
        return self.inflation > ONE_PASS_INFLATION

    def pilot(self, share: int) -> "RegressionSolver | None":
        """The solver for a sample, if the data are so large that its fit is a cheap start."""
        sample = self.drawn if self.drawn and share == FIRST_SHARE else _sample(self.design, share)
        if not sample:
            return None
        weight = float(sample.chunk.totals().sum() if sample.weighted else sample.chunk.size)
        if not weight > 0:
            return None
        root = math.sqrt(weight / self.weight)
        return replace(
            self,
            design=replace(self.design, rows=sample),
            whitener=self.whitener / root,
            norms=self.norms * root,
            n_obs=sample.chunk.size,
            weight=weight,
            checked=True,
            drawn=None,
        )

    def evaluate(
        self, loss: Loss, coefficients: FloatArray, value: bool = True, hessian: bool = True
    ) -> newton.Evaluation:
        still = np.zeros((1, self.design.p))
        whitener = self.whitener
        rows = self.design.rows
        design, explicit, checked = self.design, self.explicit, self.checked

        def task(chunk: Chunk) -> tuple[FloatArray, FloatArray, FloatArray, float]:
            terms = Terms(design.panel(chunk), loss, coefficients, whitener if explicit else None)
            values, scores, hessians = sums.sums_at(terms, still, None, value, hessian)
            count = float(chunk.size)
            if not checked:
                chunk.check(sum(scores[0].tolist()))
                if rows.weighted:
                    count = sums.count(terms.panel)
            return values, scores, hessians, count

        with np.errstate(all="ignore"):
            values, scores, hessians, count = design.sweep(task, self.run, hessian + explicit)
            if not checked:
                self.n_obs = round(count)
                self.checked = True
            if not explicit:
                scores = scores @ whitener.T
                hessians = congruent(whitener, hessians[0])[None] if hessian else hessians
        return newton.Evaluation(values, scores, hessians)

    def summed(self, loss: Loss) -> Sums:
        return lambda at, need: self.evaluate(
            loss, at, need is need.EVERYTHING, need is not need.SCORE
        )

    def bend(self, loss: Loss, coefficients: FloatArray, step: FloatArray) -> FloatArray:
        """The score's quadratic term along a working step."""

        def task(chunk: Chunk) -> FloatArray:
            terms = Terms(self.design.panel(chunk), loss, coefficients, self.whitener)
            return sums.sums_at(terms, np.outer([-1, 0, 1], step), None, False, False)[1]

        behind, here, ahead = self.design.sweep(task, self.run, 1)
        return np.asarray((behind + ahead) / 2 - here)

    def rounding(self, coefficients: FloatArray) -> float:
        """The rounding error of the predictor, in root mean square."""
        return EPSILON * float(abs(coefficients) @ self.norms) / math.sqrt(self.weight)

    def minimize(
        self,
        loss: Loss,
        start: FloatArray,
        tolerance: float = 0,
        guide: PilotFindings | None = None,
        summed: Sums | None = None,
    ) -> Point:
        """With a guide, the start is taken to be near, and there are no safeguards.

        `summed` takes the place of the plain sums.
        """
        at = summed or self.summed(loss)

        def evaluate(_: IntArray, points: FloatArray, need: newton.Need) -> newton.Evaluation:
            return at(start + points[0] @ self.whitener, need)

        root = math.sqrt(self.weight)
        problems = newton.Problems(
            evaluate,
            loss.form.shape,
            unit=loss.scale * root,
            absolute=(
                max(tolerance, TOLERANCE * math.sqrt(self.design.p)) * loss.scale
                + 4 * self.rounding(start)
            )
            * root,
            reference=1.0 if loss.form.is_residual else None,
        )
        if guide:

            def bend(point: FloatArray, step: FloatArray) -> FloatArray:
                share = math.sqrt(guide.pilot.weight / self.weight)
                return guide.pilot.bend(loss, start + point @ self.whitener, step * share) / share

            found = newton.hasten(problems, guide.hessian, 1 + self.design.p / 40, bend)
        else:
            found = newton.solve(problems, np.zeros((1, self.design.p)))
        coefficients = start + found.points[0] @ self.whitener
        return Point(
            coefficients, found.hessians[0], found.steps[0], found.converged[0], found.flat.get(0)
        )

    def directly(self, loss: Loss, start: FloatArray) -> Point | None:
        """A small problem's minimum from one call of a kernel, if plain Newton steps reach it."""
        design = self.design
        if not (design.is_small and loss.form.is_gentle and self.checked):
            return None
        whitener = np.ascontiguousarray(self.whitener)
        terms = Terms(design.panel(all_rows(design.rows)), loss, start, whitener)
        root = math.sqrt(self.weight)
        absolute = (TOLERANCE * math.sqrt(design.p) * loss.scale + 4 * self.rounding(start)) * root
        (point,), (step,), (hessian,), (solved,) = small.newton(
            terms, np.zeros((1, design.p)), None, 10 * loss.scale * root, absolute, 0
        )
        return Point(start + point.dot(whitener), hessian, step) if solved else None

    def stepped(self, point: Point) -> FloatArray:
        return point.coefficients + point.step @ self.whitener

    def fit(self, title: str, loss: Loss, point: Point) -> RegressionFit:
        """The fit at a minimum that has been found."""
        point = self._settled(loss, point)
        self.check(title, loss, point)
        sharper = self._sharper(point)
        if sharper:
            point = sharper.minimize(loss, point.coefficients)
            sharper.check(title, loss, point)
        fit = (sharper or self)._finish(title, loss, point)
        if fit is None:
            raise ConvergenceError(
                f"The {title} fit stopped at a point that is not a minimum. The loss is not "
                "convex, and the data may be symmetric about that point; try another loss or link."
            )
        return fit

    def expand(self, title: str, loss: Loss, coefficients: FloatArray) -> RegressionFit:
        """The equations at the user's point."""
        _, scores, hessians = self.evaluate(loss, coefficients, value=False)
        fit = None
        if np.isfinite(hessians).all() and np.isfinite(scores).all():
            point = Point(coefficients, hessians[0], scores[0])
            values = np.linalg.eigvalsh(point.hessian)
            if values[0] > newton.FLAT * max(values[-1], 1e-200):
                solver = self._sharper(point) or self
                if solver is not self:
                    _, scores, hessians = solver.evaluate(loss, coefficients, value=False)
                point = Point(coefficients, hessians[0], -np.linalg.solve(hessians[0], scores[0]))
                fit = solver._finish(title, loss, point)
        if fit is None:
            raise ValueError(
                f"The {title} loss has no positive curvature at the point given as at=, so a "
                "Newton step from it is undefined. Choose a point nearer the estimate."
            )
        return fit

    def check(self, title: str, loss: Loss, point: Point) -> None:
        if point.flat is not None:
            lost = self.design.undetermined(denoised(point.flat, self.whitener, self.norms))
            which = named(self.design.names, lost)
            if loss.form.is_residual:
                raise ConvergenceError(
                    f"The {title} fit does not determine {which}: every row that bears on that has "
                    "a residual where the loss is straight or flat. Merge rare levels, or use a "
                    "larger scale or tuning constant."
                )
            raise ConvergenceError(
                f"The {title} fit diverges in {which}. The likely cause is separation: those "
                "columns predict some responses perfectly, as with a level whose responses are "
                "all 0, so no finite estimate exists. Drop or merge those columns or rows."
            )
        if not point.converged:
            raise ConvergenceError(f"The {title} fit did not converge. {loss.form.advice}")

    def _settled(self, loss: Loss, point: Point) -> Point:
        """Keep stepping while any row moves, since tiny weights hide from the usual test."""
        if self.design.rows.fields.keys().isdisjoint(("weights", "freq_weights")):
            return point
        for _ in range(60):
            if not point.converged or point.flat is not None or not self._moves_a_row(loss, point):
                return point
            point = self.minimize(loss, self.stepped(point))
        return replace(point, converged=False)

    def _moves_a_row(self, loss: Loss, point: Point) -> bool:
        design = self.design
        ends = (point.coefficients, self.stepped(point))
        scale = loss.scale + 1e9 * self.rounding(ends[0])
        change = abs(ends[1] - ends[0])
        # As a rule no pass is needed: each change is small beside its coefficient or its column.
        sizes = abs(by_row.columns(design.panel(design.rows.sample(99)))).max(axis=0)
        slight = (sizes > 0) & (change * sizes <= 1e-8 * scale)
        if (slight | (change <= 1e-7 * abs(ends[0]))).all():
            return False

        def moved(chunk: Chunk) -> int:
            panel = design.panel(chunk)
            here, there = (by_row.row_terms(Terms(panel, loss, end)).predictor for end in ends)
            return int(np.count_nonzero(abs(there - here) > 1e-7 * (scale + abs(here))))

        return design.rows.reduce(moved, self.run, design.width + 16) > 0

    def _sharper(self, point: Point) -> "RegressionSolver | None":
        """A solver whitened by this Hessian, if the sums that gave it kept too few digits."""
        hessian = point.hessian / (np.trace(point.hessian) / self.design.p)
        correction = inverse_cholesky(hessian)
        if correction is None:
            return None
        # At least the Hessian's condition number.
        spread = (
            abs(hessian).sum(axis=0).max()
            * abs(product(correction.T, correction)).sum(axis=0).max()
        )
        if (1 if self.explicit else self.inflation) * spread <= 10 * ONE_PASS_INFLATION:
            return None
        return replace(self, whitener=product(correction, self.whitener), inflation=math.inf)

    def _finish(self, title: str, loss: Loss, point: Point) -> RegressionFit | None:
        correction = inverse_cholesky(point.hessian)
        if correction is None:
            return None
        # The harmonic mean, which one direction of huge curvature does not sway.
        curvature = self.design.p / float(np.sum(correction**2))
        reach = math.sqrt(self.weight * curvature)
        return RegressionFit.build(
            title=title,
            design=self.design,
            n_obs=self.n_obs,
            loss=loss,
            origin=point.coefficients,
            whitener=product(correction, self.whitener),
            advance=correction @ (point.hessian @ point.step),
            norms=self.norms,
            reach=reach,
        )
