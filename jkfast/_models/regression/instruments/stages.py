"""Both stages, from one least-squares fit on the columns [exogenous, instruments, endogenous].

That fit gives a small matrix with the same cross products as the data. The rest is done on it.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jkfast._models.regression.solving.least_squares import LeastSquares, Triangle
from jkfast._types import BoolArray, FloatArray

# A direction is lost if the instruments explain less than this share of its columns' norms.
TOLERANCE = 1e-10


class Roles(NamedTuple):
    """How many columns there are of each kind."""

    exogenous: int
    instruments: int
    endogenous: int

    @property
    def first(self) -> int:
        """The first stage's regressors."""
        return self.exogenous + self.instruments

    @property
    def structural(self) -> BoolArray:
        """Which columns have a parameter."""
        return np.repeat([True, False, True], self)


class Solved(NamedTuple):
    """`coefficients` are zero for the instruments, and arbitrary along the directions in `null`."""

    coefficients: FloatArray
    null: FloatArray


class Stages(NamedTuple):
    """The working coordinates of `_kernels/regression/two_stage.pyx`.

    `slopes` has each first stage's coefficients on the instruments, and `basis` and `slopes_basis`
    turn moves into changes of the coefficients and of those.
    """

    whitener: FloatArray
    U: FloatArray
    explained: FloatArray
    basis: FloatArray
    slopes: FloatArray
    slopes_basis: FloatArray


def condensed(solution: LeastSquares) -> FloatArray:
    """A matrix F for which FᵀF is the columns' cross products."""
    kept = solution.kept
    factor = np.zeros((max(int(kept.sum()), 1), len(kept)))
    if kept.any():
        factor[:, kept] = solve_triangular(
            solution.whitener[np.ix_(kept, kept)].T, np.eye(len(factor))
        )
        factor[:, ~kept] = -factor[:, kept] @ solution.null[kept]
    return factor


def _norms(columns: FloatArray) -> FloatArray:
    norms = np.linalg.norm(columns, axis=0)
    return np.where(norms > 0, norms, 1)


def _fitted(columns: FloatArray, norms: FloatArray, response: FloatArray) -> Solved:
    """Least squares, with the rank judged against `norms`."""
    scaled = np.vstack([columns / norms, np.zeros((len(norms), len(norms)))])
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    real = values > TOLERANCE
    solution = right[real].T / values[real] @ (left[: len(columns), real].T @ response)
    null = np.where(abs(right[~real]) > 1e-7, right[~real], 0).T
    return Solved((solution.T / norms).T, null / norms[:, None])


def first_stages(factor: FloatArray, roles: Roles) -> Solved:
    regressors = factor[:, : roles.first]
    return _fitted(regressors, _norms(regressors), factor[:, roles.first :])


def second_stage(factor: FloatArray, response: FloatArray, roles: Roles) -> Solved:
    """`response` is in the factor's rows."""
    regressors = factor[:, : roles.first]
    span, values, _ = np.linalg.svd(regressors / _norms(regressors), full_matrices=False)
    span = span[:, values > TOLERANCE]
    columns = factor[:, roles.structural]
    own = _fitted(span.T @ columns, _norms(columns), span.T @ response)
    coefficients = np.zeros(sum(roles))
    null = np.zeros((sum(roles), own.null.shape[1]))
    coefficients[roles.structural] = own.coefficients
    null[roles.structural] = own.null
    return Solved(coefficients, null)


def working(factor: FloatArray, residual: FloatArray, roles: Roles) -> Stages:
    """For stages of full rank. `residual` is the structural one, in the factor's rows."""
    x, n = roles.exogenous, roles.first
    r = Triangle.of(np.column_stack([factor, residual])).r
    first = solve_triangular(r[:n, :n], np.eye(n))
    U, fitted = np.linalg.qr(r[x:n, n:-1])
    second = solve_triangular(fitted, np.eye(roles.endogenous))
    slopes = first @ r[:n, n:-1]
    whitener = np.zeros((sum(roles), sum(roles)))
    whitener[:n, :n] = first.T
    whitener[n:] = second.T @ np.hstack([-slopes.T, np.eye(roles.endogenous)])
    basis = np.zeros((sum(roles), x + roles.endogenous))
    basis[:x, :x] = first[:x, :x]
    basis[:x, x:] = -first[:x, :x] @ r[:x, n:-1] @ second
    basis[n:, x:] = second
    return Stages(
        whitener=whitener,
        U=np.ascontiguousarray(U.T),
        explained=np.ascontiguousarray(r[x:n, -1]),
        basis=basis,
        slopes=slopes[x:].T.ravel(),
        slopes_basis=np.kron(fitted.T, first[x:, x:]),
    )
