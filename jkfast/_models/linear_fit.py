"""The fit of any model whose loss depends on a linear predictor."""

from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from jkfast._kernels import by_row, sums
from jkfast._kernels.loss import Kind
from jkfast._kernels.terms import Terms
from jkfast._models.base import Cause, EquationFit, Factors, Refit
from jkfast._models.design import Design
from jkfast._models.least_squares import Triangle, by_householder
from jkfast._rows.chunk import Chunk
from jkfast._rows.matrices import multiply
from jkfast._rows.rows import Reweighted
from jkfast._rows.runner import Runner
from jkfast._types import EPSILON, BoolArray, FloatArray, IntArray

# Which loss, its tuning constant, and the scale of the residuals.
Loss: TypeAlias = tuple[Kind, float, float]


@dataclass(eq=False)
class LinearFit(EquationFit):
    """Expanded at the shifted coefficients `origin`. `newton` leads from there to the estimate."""

    design: Design
    loss: Loss
    origin: FloatArray
    whitener: FloatArray
    newton: FloatArray | None
    norms: FloatArray

    @classmethod
    def build(
        cls,
        title: str,
        design: Design,
        n_obs: int,
        loss: Loss,
        origin: FloatArray,
        whitener: FloatArray,
        newton: FloatArray | None,
        norms: FloatArray,
    ) -> Self:
        shifted = origin if newton is None else origin + newton @ whitener
        return cls(
            design.rows,
            title,
            design.names,
            design.parameters(shifted),
            n_obs,
            design.directions(whitener.T),
            design,
            loss,
            origin,
            whitener,
            newton,
            norms,
        )

    @property
    def exact(self) -> bool:
        return self.loss[0] == Kind.SQUARED

    def terms(self, chunk: Chunk, carried: bool = True) -> Terms:
        newton = self.newton if carried else None
        return Terms(self.design.panel(chunk), self.loss, self.origin, self.whitener, newton)

    def sums(self, chunk: Chunk, bounds: IntArray | None, hessian: bool) -> FloatArray:
        runs = np.arange(chunk.size + 1) if bounds is None else bounds
        return sums.group_sums(self.terms(chunk, hessian), runs, hessian)

    def leverage(self, chunk: Chunk) -> FloatArray:
        columns = by_row.row_terms(self.terms(chunk))
        return columns[:, 2] * columns[:, 3]

    def curvature(self, covariance: FloatArray, run: Runner) -> FloatArray:
        values, vectors = np.linalg.eigh(covariance)
        root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        lower = np.ascontiguousarray(Triangle.of(root[:, ::-1]).r[::-1, ::-1])
        return self.rows.reduce(
            lambda chunk: sums.curvature(self.terms(chunk), lower), run, self.width
        )

    def step(self, factors: Factors, run: Runner) -> Refit:
        design = replace(self.design, rows=Reweighted(self.rows, factors))
        span = by_householder(design, run)

        def sums_at_origin(chunk: Chunk) -> tuple[FloatArray, FloatArray]:
            terms = Terms(design.panel(chunk), self.loss, self.origin, span.whitener)
            _, score, hessian = sums.sums_at(terms, np.zeros((1, design.p)), value=False)
            return score[0, span.kept], hessian[0][np.ix_(span.kept, span.kept)]

        score, hessian = design.rows.reduce(sums_at_origin, run, self.width)
        values, vectors = np.linalg.eigh(hessian)
        flat = abs(values) <= 1e-11 * abs(values).max(initial=0)
        move = -vectors[:, ~flat] @ (score @ vectors[:, ~flat] / values[~flat])
        whitener = span.whitener[span.kept]
        null = np.hstack([span.null, self.denoised(vectors[:, flat], whitener)])
        return self.refit_from(move @ whitener, null, Cause.SINGULAR)

    def refit_from(self, move: FloatArray, null: FloatArray, cause: Cause) -> Refit:
        """The refit that lies at `move` from the origin, and is free along `null`."""
        if self.newton is not None:
            move = move - self.newton @ self.whitener
        lost = self.design.undetermined(null)
        return Refit(self.design.directions(move), lost, cause if lost.any() else None)

    def denoised(self, directions: FloatArray, whitener: FloatArray) -> FloatArray:
        """Unit working directions as shifted coefficients, with rounding noise set to zero."""
        reach = np.linalg.norm(whitener, axis=0)
        noise = max(1e-8, 100 * EPSILON * float((reach * self.norms).max()))
        null = whitener.T @ directions
        null[abs(null) <= noise * reach[:, None]] = 0
        return null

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
            columns = by_row.unpack(self.design.panel(chunk))
            x, weight = columns[:, used], (factors(chunk) * columns[:, -1])[owner]
            net, gross = multiply(x, weights).T, multiply(abs(x), abs(weights)).T
            return (weight * net**2).sum(axis=1), (weight * gross**2).sum(axis=1)

        net, gross = self.rows.reduce(remains, run, 2 * self.width + 4 * len(owner))
        return net <= 1e-22 * gross
