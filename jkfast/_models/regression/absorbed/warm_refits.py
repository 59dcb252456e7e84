"""Refits of a GLM with many effects, which all share the whole sample's Hessian.

Newton's method would form and invert a large matrix at each step of each refit. L-BFGS starts from
the inverse that the fit has already, and learns the little that one unit changes.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from jkfast._kernels.regression import by_row
from jkfast._rows.table import all_rows
from jkfast._solvers.matrices import multiply
from jkfast._types import FloatArray

if TYPE_CHECKING:
    from jkfast._models.regression.absorbed.absorbed_fit import AbsorbedFit

MOST_STEPS = 40
TOLERANCE = 1e-9  # of the first step's length
# A predictor that moves further than this may be running away. Newton's method must judge that.
FARTHEST = 3.0


class WarmRefits:
    """A point is the slopes' move in working coordinates, followed by the effects' changes."""

    def __init__(self, fit: "AbsorbedFit") -> None:
        from scipy import sparse

        assert fit.eta is not None
        table = all_rows(fit.rows)
        self.loss = fit.loss
        self.eta = fit.eta
        self.y = table.vector("y")
        self.p = len(fit.names)
        self.projection = projection = fit.design.projection
        self.major = projection.effects.major
        self.z = by_row.row_terms(fit.within.terms(table, False), with_z=True).z
        codes = projection.effects.codes
        entries = np.ones(codes.size), codes.ravel(), np.arange(0, codes.size + 1, codes.shape[1])
        self.dummies: Any = sparse.csr_matrix(entries, (len(codes), len(projection.totals)))
        self.by_level = self.dummies.T.tocsr()
        self.shares = projection.shares
        self.shares_by_minor = self.shares.T.tocsr()
        self.inverse = projection.inverse
        totals = projection.totals[: self.major]
        self.ease = np.divide(1, totals, out=np.zeros(self.major), where=totals > 0)

    def _eased(self, gradient: FloatArray) -> FloatArray:
        """The whole sample's inverse Hessian times a vector."""
        slopes, major, minor = np.split(gradient, [self.p, self.p + self.major])
        minor = np.einsum("ab,b->a", self.inverse, minor - self.shares_by_minor @ major)
        return np.concatenate([slopes, major * self.ease - self.shares @ minor, minor])

    def move(self, totals: FloatArray) -> FloatArray | None:
        """The slopes' move under these total weights; None if anything looks amiss."""
        absent = np.flatnonzero(totals == 0)
        point = np.zeros(self.p + self.dummies.shape[1])
        change = np.zeros(len(totals))
        history: list[tuple[FloatArray, FloatArray, float]] = []
        before = step = point
        first = 0.0
        for _ in range(MOST_STEPS):
            with np.errstate(all="ignore"):
                scores = (
                    totals * by_row.loss_derivatives(self.loss, self.eta + change, self.y).first
                )
            scores[absent] = 0
            gradient = np.concatenate(
                [np.einsum("ij,i->j", self.z, scores), self.by_level @ scores]
            )
            if first:
                if not (bend := _dot(step, gradient - before)) > 0:
                    return None
                history.append((step, gradient - before, bend))
            before = gradient
            step = -self._direction(gradient, history)
            size = -_dot(gradient, step)
            first = first or size
            point = point + step
            if size <= TOLERANCE**2 * first + 1e-26 * totals.sum():
                return point[: self.p] if size >= 0 else None
            change = multiply(self.z, point[None, : self.p])[:, 0] + self.dummies @ point[self.p :]
            change[absent] = 0
            if not max(change.max(), -change.min()) <= FARTHEST:
                return None
        return None

    def _direction(
        self, gradient: FloatArray, history: list[tuple[FloatArray, FloatArray, float]]
    ) -> FloatArray:
        """Nocedal's (1980) two loops."""
        vector = gradient.copy()
        weights = []
        for step, difference, bend in reversed(history):
            weights.append(_dot(step, vector) / bend)
            vector -= weights[-1] * difference
        vector = self._eased(vector)
        for step, difference, bend in history:
            vector += (weights.pop() - _dot(difference, vector) / bend) * step
        return vector


def _dot(a: FloatArray, b: FloatArray) -> float:
    """BLAS would start threads that fight ours."""
    return float(np.einsum("i,i->", a, b))
