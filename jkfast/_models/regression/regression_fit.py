"""The fit of any loss of a linear predictor, on the compiled kernels."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import LeaveOut
from jkfast._deviations.moves import Steps
from jkfast._deviations.sums import DeviationSums, Extent
from jkfast._kernels.regression import by_row, small, sums, tilt
from jkfast._kernels.terms import Terms
from jkfast._models.equations import EquationFit, Samples, SmoothFit
from jkfast._models.held_scale import HeldScale, ScaleTerms
from jkfast._models.information import Information
from jkfast._models.protocol import No
from jkfast._models.regression.design import Design, denoised
from jkfast._models.regression.leave_out.downdates import RowSteps
from jkfast._models.regression.leave_out.polynomial_roots import PolynomialRoots, plan
from jkfast._models.regression.leave_out.stratified import steps_of
from jkfast._models.regression.leave_out.taylor import Polynomial
from jkfast._models.regression.loss_forms import Loss
from jkfast._models.regression.losses import AT_A_CUSP
from jkfast._models.regression.predictor import Predictor
from jkfast._models.regression.solving.least_squares import Triangle, by_householder
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Reweighted, cuts
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows
from jkfast._solvers import newton
from jkfast._solvers.matrices import multiply
from jkfast._solvers.outcome import Cause, Refit
from jkfast._solvers.refits import RELATIVE, refit_all
from jkfast._types import EPSILON, BoolArray, FloatArray, IntArray, MethodName
from jkfast._units.batch import Batch
from jkfast._units.changes import Changes
from jkfast._units.units import Factors, Units

ALL = slice(None)


@dataclass(eq=False, kw_only=True)
class RegressionFit(SmoothFit):
    """Taken at the shifted coefficients `origin`. `advance` leads on to the estimate.

    A working step of length `reach` changes the predictor by one, in root mean square.
    """

    refit_price = 1
    design: Design
    loss: Loss
    origin: FloatArray
    whitener: FloatArray
    advance: FloatArray | None
    norms: FloatArray
    reach: float
    tied: bool = False  # whether the estimate lies on a cusp of the loss
    holds_scale: bool = False  # whether the loss's scale was estimated from these rows
    row_sums: DeviationSums | None = None  # of the rows' working steps, if the last pass made them
    polynomial: Polynomial | None = None  # for the summed score, once the full method has asked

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

    @property
    def exact(self) -> bool:
        return self.loss.form.is_quadratic

    @property
    def equations(self) -> EquationFit | No:
        return AT_A_CUSP if self.tied else self

    @property
    def information(self) -> Information | No:
        return AT_A_CUSP if self.tied else Information(self.terms, self.basis, self.width)

    @property
    def held_scale(self) -> HeldScale | No:
        def terms(chunk: Chunk) -> ScaleTerms:
            rows = by_row.row_terms(self.terms(chunk, False), with_z=True)
            return ScaleTerms(rows.predictor, rows.first, rows.second, rows.z)

        return HeldScale(terms, self.loss.scale) if self.holds_scale else super().held_scale

    @property
    def predictor(self) -> Predictor | No:
        return Predictor(self, "offset" in self.rows.fields, self.responses)

    def responses(self, run: Runner) -> Callable[[Chunk], FloatArray] | No:
        return lambda chunk: chunk.vector("y")

    @property
    def dispersion(self) -> Callable[[Runner], float] | No:
        own = self.predictor
        return own.dispersion if own and self.loss.form.family else super().dispersion

    def prepared(self, method: MethodName, units: Units, run: Runner) -> Self:
        if method != "full" or self.exact or units.reweighs:
            return self
        return replace(self, polynomial=plan(self, units, run))

    def shortcut(self, units: Units, run: Runner) -> LeaveOut | No:
        if self.polynomial is None:
            return super().shortcut(units, run)
        return PolynomialRoots(self, self.polynomial, units, run)

    def quick_steps(self, units: Units, run: Runner, downdate: bool) -> Steps | No:
        if units.by_row:
            return RowSteps(self, units, run, downdate, self.row_sums if downdate else None)
        return steps_of(self, units, run) if downdate else super().quick_steps(units, run, downdate)

    def terms(self, chunk: Chunk, carried: bool = True) -> Terms:
        advance = self.advance if carried else None
        return Terms(self.design.panel(chunk), self.loss, self.origin, self.whitener, advance)

    def sums(self, chunk: Chunk, bounds: IntArray | None, hessian: bool) -> FloatArray:
        runs = np.arange(chunk.size + 1) if bounds is None else bounds
        return sums.group_sums(self.terms(chunk, hessian), runs, hessian)

    def nonlinearity(self, extent: Extent, enough: float, run: Runner) -> float:
        if extent.step == math.inf:
            return math.inf
        # No row's predictor moves by more than the product of the two lengths.
        bound = self.loss.form.bending * extent.step * extent.row / 2
        if bound <= enough:
            return bound
        departure = self.design.sweep(
            lambda chunk: sums.nonlinearity(self.terms(chunk, False), extent.step), run, 2
        )
        if not np.isfinite(departure).all():
            return math.inf
        return float(np.linalg.eigvalsh(departure)[-1])

    def leverages(self, chunk: Chunk) -> FloatArray:
        rows = by_row.row_terms(self.terms(chunk))
        return rows.second * rows.norm

    def mean_bend(self, covariance: FloatArray, run: Runner) -> FloatArray:
        values, vectors = np.linalg.eigh(covariance)
        root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        lower = np.ascontiguousarray(Triangle.of(root[:, ::-1]).r[::-1, ::-1])
        return self.rows.reduce(
            lambda chunk: sums.curvature(self.terms(chunk), lower), run, self.width
        )

    def bends(self, directions: FloatArray, gradients: FloatArray, run: Runner) -> FloatArray:
        return self.rows.reduce(
            lambda chunk: tilt.bends(self.terms(chunk), directions, gradients), run, self.width
        )

    @property
    def tilt_room(self) -> int:
        return 0

    def tilted_sums(
        self,
        changes: Changes,
        gradients: FloatArray,
        batch: Batch,
        each: FloatArray,
        counted: FloatArray,
    ) -> FloatArray:
        if not changes.is_local(batch):
            return super().tilted_sums(changes, gradients, batch, each, counted)
        spread = each if batch.bounds is None else np.repeat(each, np.diff(batch.bounds), axis=1)
        return tilt.tilted_sums(self.terms(batch.chunk), spread, gradients)

    def refit(self, units: Units, starts: Deviations, run: Runner) -> Deviations:
        """A small problem's samples are tried in one call of a kernel first."""
        if not (self.design.is_small and self.loss.form.is_gentle) or units.reweighs:
            return super().refit(units, starts, run)
        table, unit = all_rows(self.rows), self.loss.scale * self.reach
        terms, center = self.terms(table, False), 0 if self.advance is None else self.advance
        moves, solved = np.empty(starts.values.shape), np.empty(len(starts), dtype=bool)
        for own in (slice(*cut) for cut in cuts(len(starts), table.size)):
            factors = units.factors(starts.numbers[own])(table)
            points, steps, _, solved[own] = small.newton(
                terms, starts.values[own] + center, factors, unit, 16 * EPSILON * unit, RELATIVE
            )
            moves[own] = points + steps - center
        found = replace(starts, values=moves.dot(self.basis.T), lost=None, causes=frozenset())
        if solved.all():
            return found
        rest = np.flatnonzero(~solved)
        return found.patched(rest, super().refit(units, starts.select(rest), run))

    def solve(self, samples: Samples, starts: FloatArray, run: Runner) -> list[Refit]:
        problems = self._problems(self.design, self.whitener, self.reach, samples, run)
        return refit_all(
            replace(problems, center=0.0 if self.advance is None else self.advance, reference=1.0),
            None if self.loss.is_cusped else starts,
            len(starts),
            self.basis,
            not self.loss.form.has_straight_score,
            lambda k: self._alone(samples(np.array([k])), run, converge=True),
        )

    def step(self, factors: Factors, run: Runner) -> Refit:
        return self._alone(factors, run, converge=False)

    def _alone(self, factors: Factors, run: Runner, converge: bool) -> Refit:
        """One sample, in coordinates of its own that span just what its design determines."""
        design = replace(self.design, rows=Reweighted(self.rows, factors))
        # Weights of either sign determine the same directions.
        sizes = Reweighted(self.rows, lambda chunk: abs(factors(chunk)))
        span = by_householder(replace(design, rows=sizes), run)
        whitener = span.whitener[span.kept]
        start = np.zeros((1, int(span.kept.sum())))
        if not len(whitener):
            return Refit.failed(design.p, Cause.SINGULAR)
        root = math.sqrt(self.rows.reduce(lambda c: float(c.totals().sum()), run, self.width))
        problems = self._problems(design, span.whitener, root, None, run, span.kept)
        if converge:
            found = newton.solve(problems, start)
            if not found.converged[0]:
                return Refit.failed(design.p, Cause.DIVERGED)
            move = found.points[0] + found.steps[0]
            flat = found.flat.get(0, start[:0].T)
        else:
            _, scores, hessians = problems.evaluate(np.arange(1), start, newton.Need.ROUGH_HESSIAN)
            move, flat = newton.partial_step(hessians[0], scores[0])
        diverged = converge and flat.shape[1] and not self.loss.form.is_residual
        lost = design.undetermined(np.hstack([span.null, denoised(flat, whitener, span.norms)]))
        move = move @ whitener - (0 if self.advance is None else self.advance @ self.whitener)
        singular = Cause.FLAT if flat.shape[1] and not converge else Cause.SINGULAR
        cause = Cause.DIVERGED if diverged else singular if lost.any() else None
        return Refit(design.directions(move), lost, cause)

    def _problems(
        self,
        design: Design,
        whitener: FloatArray,
        reach: float,
        samples: Samples | None,
        run: Runner,
        kept: BoolArray | slice = ALL,
    ) -> newton.Problems:
        """Moves from the origin. Its residuals are rounded once, whatever the size of y."""

        def evaluate(which: IntArray, points: FloatArray, need: newton.Need) -> newton.Evaluation:
            moves = np.zeros((len(points), design.p))
            factors = samples and samples(which)
            moves[:, kept] = points

            def task(chunk: Chunk) -> tuple[FloatArray, FloatArray, FloatArray]:
                return sums.sums_at(
                    Terms(design.panel(chunk), self.loss, self.origin, whitener),
                    moves,
                    factors(chunk) if factors else None,
                    value=need is newton.Need.EVERYTHING,
                    hessian=need is not newton.Need.SCORE,
                )

            values, scores, hessians = design.rows.reduce(task, run, design.width + len(points))
            if need is not newton.Need.SCORE:
                hessians = hessians[:, kept][:, :, kept]
            return newton.Evaluation(values, scores[:, kept], hessians)

        unit = self.loss.scale * reach
        return newton.Problems(
            evaluate,
            self.loss.form.shape,
            unit,
            absolute=16 * EPSILON * unit,
            relative=RELATIVE,
            reference=1.0 if self.loss.form.is_residual else None,
        )

    def annihilated(
        self, null: FloatArray, owner: IntArray, factors: Factors, run: Runner
    ) -> BoolArray:
        """Whether each direction is null in the sample that owns it, whatever the units.

        A direction can also seem null because one row dwarfs the others in some column. Then the
        rest is small, but is no smaller than its own terms.
        """
        used = np.flatnonzero(null.any(axis=1))
        weights = null[used].T

        def remains(chunk: Chunk) -> tuple[FloatArray, FloatArray]:
            rows = by_row.unpack(self.design.panel(chunk))
            x = rows.x[:, used]
            weight = abs(factors(chunk) * rows.weight)[owner]
            net = multiply(x, weights).T
            gross = multiply(abs(x), abs(weights)).T
            return (weight * net**2).sum(axis=1), (weight * gross**2).sum(axis=1)

        net, gross = self.rows.reduce(remains, run, 2 * self.width + 4 * len(owner))
        # A direction that was all taken for noise proves nothing.
        return np.asarray((net <= 1e-22 * gross) & null.any(axis=0))
