"""Maximum likelihood, and estimating equations in general."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jkfast._models.custom.derivatives import Dense
from jkfast._models.custom.functions import Equations
from jkfast._models.custom.local import LocalEquations
from jkfast._models.custom.solver import EquationSolver
from jkfast._models.custom.user_fit import UserFit
from jkfast._models.equations import EquationModel, point
from jkfast._models.protocol import PairLimits, Request
from jkfast._rows.chunk import Chunk
from jkfast._rows.columns import data_columns
from jkfast._rows.field import finite_array
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.sources.choice import rows_of
from jkfast._rows.user_data import call, check_callable, locked
from jkfast._solvers.differences import Function, Stencil
from jkfast._types import Data, FloatArray, NanPolicy


class UserModel(EquationModel):
    _calls_user = True
    _pairs = PairLimits(unasked=0)  # each refit calls the function many times
    _names: tuple[str, ...]
    _equations: Equations

    def _begin(self, start: Data) -> None:
        self._start = np.atleast_1d(finite_array("start", start))
        if self._start.ndim != 1 or not len(self._start):
            raise ValueError(
                f"start must hold one number for each parameter, but has shape {self._start.shape}."
            )
        self._names = tuple(f"theta{j}" for j in range(len(self._start)))

    def _solver(self, run: Runner) -> EquationSolver:
        return EquationSolver(type(self).__name__, self._rows, self._equations, self._names, run)

    def _fit(self, request: Request) -> UserFit:
        at = None if request.at is None else point("at", request.at, self._names)
        solver = self._solver(request.run)
        if at is not None:
            return solver.expand(at)
        if request.start is not None:
            return solver.polish(request.start)
        equations = solver.search.equations
        if equations.is_objective:
            return solver.solve(self._start, partial(descend, equations))
        return solver.solve(self._start)


def descend(equations: Equations, rows: Rows, start: FloatArray, run: Runner) -> FloatArray:
    """A point from which Newton's method can finish, by BFGS."""
    from scipy.optimize import minimize  # slow to import

    at = LocalEquations(rows, equations, start, equations.axes(rows, start, run))
    weight = rows.reduce(lambda chunk: float(chunk.totals().sum()), run, rows.width)

    def objective(move: FloatArray) -> tuple[float, FloatArray]:
        value = float(at.losses(move[None], np.ones(1), run))
        if np.isfinite(value) and np.isfinite(score := at.rough_score(move, run)).all():
            return value / weight, score / weight
        return np.inf, np.zeros(len(move))

    with np.errstate(all="ignore"):
        origin = np.zeros(len(start))
        found = minimize(objective, origin, jac=True, method="BFGS", options={"maxiter": 200})
        better = found.fun <= objective(origin)[0] and np.isfinite(found.fun)
    return at.moved(found.x).origin if better else start


class _Given(NamedTuple):
    size: int
    rows: Any


@dataclass(eq=False)
class _OnRows(Equations):
    """Equations from `user(rows, theta)`. `fields` names the parts that make up its rows."""

    user: Callable[..., Any]
    fields: tuple[str, ...]

    def read(self, chunk: Chunk) -> _Given:
        return _Given(chunk.size, as_given(chunk, self.fields))


def as_given(chunk: Chunk, fields: tuple[str, ...]) -> Any:
    """Some rows of what `data_columns` was given: one array or frame, or a tuple of them."""
    parts = tuple(locked(chunk.take(name)) for name in fields)
    # The parts of a tuple have names such as "data[0]", even if there is only one.
    return parts if fields[0].endswith("]") else parts[0]


class _Likelihood(_OnRows):
    shape, name, is_objective = "minimum", "logpdf", True

    def function(self, data: _Given) -> Function:
        return lambda theta: -call(self.user, "logpdf", (data.size,), data.rows, theta.copy())

    def terms(self, data: _Given, theta: FloatArray, stencil: Stencil, hessian: bool) -> Dense:
        loss = self.function(data)
        if not hessian:
            return Dense(None, stencil.first(loss, theta).T, None)
        value = loss(theta)
        first, second = stencil.first_and_second(loss, theta, value)
        return Dense(value, first.T, second.swapaxes(1, 2))


@dataclass(eq=False)
class _Roots(_OnRows):
    shape, name = "root", "psi"
    jac: Callable[..., Any] | None

    def by_differences(self) -> Equations:
        return self if self.jac is None else replace(self, jac=None)

    def function(self, data: _Given, copy: bool = True) -> Function:
        return lambda theta: call(
            self.user, "psi", (data.size, len(theta)), data.rows, theta.copy(), copy=copy
        )

    def terms(self, data: _Given, theta: FloatArray, stencil: Stencil, hessian: bool) -> Dense:
        psi = self.function(data)
        p = len(theta)
        if not hessian:
            return Dense(None, psi(theta), None)
        if self.jac is None:
            uncopied = self.function(data, copy=False)
            return Dense(None, psi(theta), stencil.first(uncopied if stencil.share else psi, theta))
        given = call(self.jac, "jac", (data.size, p, p), data.rows, theta.copy())
        return Dense(None, psi(theta), (given @ stencil.steps).transpose(2, 0, 1))


class MLE(UserModel):
    """Maximum likelihood for a log density of your own. Derivatives are computed for you.

    Parameters
    ----------
    logpdf : callable
        ``logpdf(rows, theta)`` gives one value for each of a block of rows. Outside the
        parameters' domain it may return NaN or -inf.
    data : array_like, frame, or tuple of them
        The rows, which reach `logpdf` in the same form. They may be Dask collections.
    start : array_like, shape (p,)
    weights, freq_weights, nan_policy
        As in `OLS`.

    Examples
    --------
    >>> import numpy as np
    >>> import jkfast as jk
    >>> waits = np.array([0.3, 1.2, 0.7, 2.9, 0.4, 1.6, 0.9, 0.2])
    >>> r = jk.jackknife(jk.MLE(lambda x, rate: np.log(rate[0]) - rate[0] * x, waits, [1.0]))
    >>> r.estimate.round(4), r.bias_corrected.round(4)
    (array([0.9756]), array([0.8643]))
    """

    def __init__(
        self,
        logpdf: Callable[[Any, FloatArray], Any],
        data: Data,
        start: Data,
        *,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        check_callable(logpdf=logpdf)
        fields = data_columns("data", data)
        self._rows = rows_of(fields, nan_policy, {"weights": weights, "freq_weights": freq_weights})
        self._equations = _Likelihood(logpdf, tuple(fields))
        self._begin(start)


class MEstimator(UserModel):
    """A root of Σψ = 0, for estimating equations of your own.

    Parameters
    ----------
    psi : callable
        ``psi(rows, theta)`` gives shape (m, p) for a block of m rows.
    data : array_like, frame, or tuple of them
        The rows, which reach `psi` in the same form. They may be Dask collections.
    start : array_like, shape (p,)
    jac : callable, optional
        ``jac(rows, theta)`` gives shape (m, p, p), with ∂ψₐ/∂θ_b at [i, a, b]. It need not be
        symmetric. By default it is computed by differences.
    weights, freq_weights, nan_policy
        As in `OLS`.

    Examples
    --------
    A slope by instrumental variables:

    >>> import jkfast as jk
    >>> z, x = [1, 2, 3, 4, 5, 6], [1.2, 1.7, 3.4, 3.8, 5.5, 5.7]
    >>> y = [2.2, 3.9, 6.5, 7.9, 10.6, 11.9]
    >>> def psi(rows, slope):
    ...     z, x, y = rows
    ...     return z * (y - x * slope[0])
    >>> r = jk.jackknife(jk.MEstimator(psi, (z, x, y), [0.0]))
    >>> r.estimate.round(3), r.standard_error.round(3)
    (array([2.023]), array([0.055]))
    """

    def __init__(
        self,
        psi: Callable[[Any, FloatArray], Any],
        data: Data,
        start: Data,
        *,
        jac: Callable[[Any, FloatArray], Any] | None = None,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        check_callable(psi=psi, jac=jac)
        fields = data_columns("data", data)
        self._rows = rows_of(fields, nan_policy, {"weights": weights, "freq_weights": freq_weights})
        self._equations = _Roots(psi, tuple(fields), jac)
        self._begin(start)
