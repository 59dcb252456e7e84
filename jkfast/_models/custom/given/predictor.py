"""Any loss of a linear predictor, from ρ′ and ρ″ at the estimate, with a quadratic penalty.

The penalty belongs to no row, so it is never left out or weighted up: s = Σψ + Pθ and Λ = ΣΨ + P.
Once Λ is the identity, the downdates are those of any regression.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jkfast._deviations.sums import Extent
from jkfast._errors import RankDeficientError, named
from jkfast._kernels.regression import by_row, sums
from jkfast._kernels.terms import Terms
from jkfast._models.custom.given.one_point import OnePoint, check_enough
from jkfast._models.custom.given.slips import likely_slip
from jkfast._models.information import Information, PenalisedInformation
from jkfast._models.protocol import Claim, No
from jkfast._models.regression.design import Design, denoised
from jkfast._models.regression.loss_forms import GIVEN
from jkfast._models.regression.predictor import Predictor
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._models.regression.solving.least_squares import (
    ONE_PASS_INFLATION,
    LeastSquares,
    Triangle,
    by_cholesky,
    of_triangle,
    triangle,
)
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Reweighted, Rows
from jkfast._rows.runner import Runner
from jkfast._solvers import newton
from jkfast._solvers.matrices import congruent, inverse_cholesky, multiply, product
from jkfast._solvers.outcome import Cause, Refit
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.units import Factors


@dataclass(eq=False, kw_only=True)
class PredictorFit(OnePoint, RegressionFit):
    """The fields "y" and "offset" hold ρ′ and ρ″. Coefficients are counted from `given`."""

    advance: FloatArray
    given: FloatArray
    root: FloatArray  # of the penalty
    curved: FloatArray  # ΣΨ without the penalty, in working coordinates

    @property
    def information(self) -> Information | No:
        plain = Information(self.terms, self.basis, self.width)
        if not len(self.root):
            return plain
        return PenalisedInformation.of(plain, self.root @ self.whitener.T, self.curved)

    @property
    def predictor(self) -> Predictor:
        return Predictor(self, False, self.responses)

    def responses(self, run: Runner) -> Callable[[Chunk], FloatArray] | No:
        """Only a quadratic loss gives its response away: ρ′ / ρ″ is then the predictor less y."""
        if self.nonlinearity(Extent(), 0, run):
            return No(
                "first and second tell the responses only if the loss is quadratic, with one value "
                "of second for all rows. Use GLM or RLM."
            )
        design = self.predictor.unshifted
        return lambda chunk: (
            by_row.predictors(design.panel(chunk), self.given)
            - chunk.vector("y") / chunk.vector("offset")
        )

    def nonlinearity(self, extent: Extent, enough: float, run: Runner) -> float:
        """A loss that curves alike in every row, although their predictors differ, is quadratic."""

        def ends(chunk: Chunk) -> list[FloatArray]:
            rows = by_row.unpack(self.design.panel(chunk))
            both = np.column_stack([rows.offset, multiply(rows.x, self.given[None])])
            both = both[rows.weight != 0]
            return [both.min(axis=0), both.max(axis=0)] if len(both) else []

        second, predictor = np.ptp(self.rows.reduce(ends, run, 2 * self.width + 8), axis=0)
        return 0 if predictor and not second else math.inf

    def step(self, factors: Factors, run: Runner) -> Refit:
        design = replace(self.design, rows=Reweighted(self.rows, factors))
        span = _span(design, self.root, run)
        if not span.kept.any():
            return Refit.failed(design.p, Cause.SINGULAR)
        score, hessian, _ = _sums(design, span.whitener, run)
        root = self.root @ span.whitener.T
        score += root.T @ (self.root @ self.given)
        hessian += root.T @ root
        whitener = span.whitener[span.kept]
        move, flat = newton.partial_step(hessian[np.ix_(span.kept, span.kept)], score[span.kept])
        lost = design.undetermined(np.hstack([span.null, denoised(flat, whitener, span.norms)]))
        deviation = design.directions(move @ whitener - self.advance @ self.whitener)
        return Refit(deviation, lost, Cause.SINGULAR if lost.any() else None)

    def annihilated(
        self, null: FloatArray, owner: IntArray, factors: Factors, run: Runner
    ) -> BoolArray:
        free = (abs(self.root @ null) <= 1e-11 * (abs(self.root) @ abs(null))).all(axis=0)
        return np.asarray(free & super().annihilated(null, owner, factors, run))


def expand_predictor(
    intercept: bool,
    root: FloatArray,
    rows: Rows,
    names: tuple[str, ...],
    estimate: FloatArray,
    run: Runner,
) -> OnePoint:
    design = Design.of(rows, intercept, names, run, shift_y=False)
    if root[:, design.anchor].any():
        # A shift changes only the anchor's coefficient, and so leaves any other penalty as it is.
        design.shift[:] = 0
    score, curved, count = _sums(design, None, run, check=True)
    n_obs = check_enough(count, design.p, 2 if len(root) else design.p + 1)
    if not curved.any():
        raise ValueError("second is zero in every row. Pass the loss's second derivative.")
    penalty = root.T @ root
    span = by_cholesky(design, np.pad(curved + penalty, (0, 1), constant_values=1), run)
    span = span or _span(design, root, run)
    if span.null.size:
        raise RankDeficientError(
            f"Nothing determines {named(names, design.undetermined(span.null))}: those columns of "
            f"X are collinear{span.caveat} in the rows where second is not zero. Drop "
            f"{named(names, ~span.kept)}, or pass the penalty that the fit had."
        )
    whitener = span.whitener
    if span.inflation <= ONE_PASS_INFLATION:
        score, curved = whitener @ score, congruent(whitener, curved)
    else:
        score, curved, _ = _sums(design, whitener, run)
        turned = root @ whitener.T
        if (correction := inverse_cholesky(curved + turned.T @ turned)) is None:
            raise ValueError(
                "second is negative in too many rows for the estimate to be a minimum. first and "
                "second are derivatives of the loss: for a log-likelihood's, negate both."
            )
        whitener = product(correction, whitener)
        score, curved = correction @ score, congruent(correction, curved)
    advance = -(score + (root @ whitener.T).T @ (root @ estimate))
    basis = design.directions(whitener.T)
    return PredictorFit(
        rows=rows,
        title="Scores",
        names=names,
        estimate=estimate + basis @ advance,
        n_obs=n_obs,
        claim=Claim(estimate, partial(likely_slip, design, whitener, root, estimate, score, run)),
        basis=basis,
        design=design,
        loss=GIVEN,
        origin=np.zeros(design.p),
        whitener=whitener,
        advance=advance,
        norms=span.norms,
        reach=1.0,
        given=estimate,
        root=root,
        curved=curved,
    )


def _sums(
    design: Design, whitener: FloatArray | None, run: Runner, check: bool = False
) -> tuple[FloatArray, FloatArray, float]:
    """Σψ, ΣΨ and the number of observations."""

    def task(chunk: Chunk) -> tuple[FloatArray, FloatArray, float]:
        found = sums.sums_here(Terms(design.panel(chunk), GIVEN, np.zeros(design.p), whitener))
        if check:
            chunk.check(sum(found[0].tolist()) + sum(found[1].diagonal().tolist()))
        return found

    return design.sweep(task, run, 1 if whitener is None else 2)


def _span(design: Design, root: FloatArray, run: Runner) -> LeastSquares:
    """The directions in which the rows or the penalty curve, either way."""

    def size(chunk: Chunk) -> FloatArray:
        counts = chunk.counts()
        return np.where(counts != 0, np.copysign(chunk.vector("offset"), counts), 0)

    r = triangle(replace(design, rows=Reweighted(design.rows, size)), run).r
    columns = np.pad(np.vstack([r[:, :-1], root]), ((0, 0), (0, 1)))
    return of_triangle(design, Triangle.of(columns).r, run)
