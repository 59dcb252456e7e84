"""Another package's fit, given by its scores and their derivatives."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jkfast._models.custom.derivatives import Coordinates, Dense
from jkfast._models.custom.functions import Equations
from jkfast._models.custom.solver import EquationSolver
from jkfast._models.custom.user_fit import UserFit
from jkfast._models.equations import EquationFit, EquationModel
from jkfast._models.protocol import Additions, Curvature, Leverage, No, Request
from jkfast._rows.chunk import Chunk
from jkfast._rows.field import as_array, finite_array, matrix_field, pandas_index
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._solvers.differences import Function, Stencil
from jkfast._types import Data, FloatArray, NanPolicy

ONE_POINT = No("Scores holds derivatives at one point, and cannot be refitted.")


@dataclass(eq=False)
class _Given(Equations):
    """Without Ψ by row, each row gets `shared`: the sum's share for a unit of weight."""

    shape, name = "root", "scores"
    shared: FloatArray | None

    def read(self, chunk: Chunk) -> tuple[FloatArray, FloatArray]:
        scores = chunk.matrix("scores")
        m, p = scores.shape
        if self.shared is None:
            return scores, chunk.matrix("jacobian").reshape(m, p, p)
        return scores, self.shared

    def by_differences(self) -> None:
        return None

    def function(self, data: Any) -> Function:
        return lambda theta: data[0]

    def terms(self, data: Any, theta: FloatArray, stencil: Stencil, hessian: bool) -> Dense:
        scores, jacobian = data
        if not hessian:
            return Dense(None, scores, None)
        along = np.broadcast_to(jacobian @ stencil.steps, (*scores.shape, len(theta)))
        return Dense(None, scores, along.transpose(2, 0, 1))

    def axes(self, rows: Rows, theta: FloatArray, run: Runner) -> Coordinates:
        identity = np.eye(len(theta))
        return Coordinates(
            basis=identity, per_unit=identity, left=identity, stencil=Stencil(identity)
        )

    def refitted(self, rows: Rows, theta: FloatArray, old: Coordinates, run: Runner) -> Coordinates:
        return replace(old, per_unit=np.eye(len(theta)), stencil=Stencil(old.basis))


@dataclass(eq=False, kw_only=True)
class ScoresFit(UserFit):
    """Derivatives at one point allow Newton steps, and nothing that needs another point."""

    is_summed: bool

    refit: ClassVar[Any] = ONE_POINT

    @property
    def equations(self) -> EquationFit | No:
        if self.is_summed:
            return No("It needs the jacobian for each row, and only its sum was given.")
        return self

    @property
    def leverage(self) -> Leverage | No:
        return self.equations if isinstance(self.equations, No) else self.leverages

    @property
    def curvature(self) -> Curvature | No:
        return No("It needs the scores' second derivatives, which were not given.")

    @property
    def additions(self) -> Additions | No:
        return ONE_POINT


class Scores(EquationModel):
    """A fit from another package, given by its scores and their derivatives at its estimate.

    It serves the one-step and linear methods. It cannot be refitted, and has no bias estimate.
    If the scores do not add to zero, the result's estimate is one Newton step further on.
    Beyond a twentieth of a standard error that gives a warning, unless `at` is passed too.

    Parameters
    ----------
    estimate : array_like, shape (p,)
    scores : array_like or frame, shape (n, p)
        ψ for each row, before any weights.
    jacobian : array_like, shape (n, p, p) or (p, p)
        ∂ψₐ/∂θ_b at [i, a, b], with the same sign convention as the scores: for a log-likelihood's
        scores, its Hessian. Or only its weighted sum over the rows, which allows only the linear
        method.
    weights, freq_weights, nan_policy
        As in `OLS`.

    Examples
    --------
    >>> import numpy as np
    >>> import jkfast as jk
    >>> x = np.array([1.0, 2.0, 6.0])
    >>> given = jk.Scores([x.mean()], x - x.mean(), -np.ones((3, 1, 1)))
    >>> r = jk.jackknife(given, method="one-step")
    >>> r.method, r.standard_error.round(3)
    ('one-step', array([1.528]))
    """

    def __init__(
        self,
        estimate: Data,
        scores: Data,
        jacobian: Data,
        *,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        self._estimate = np.atleast_1d(finite_array("estimate", estimate))
        fields = {"scores": matrix_field("scores", scores)}
        derivatives = as_array("jacobian", jacobian)
        n, p = fields["scores"].size, fields["scores"].width
        if self._estimate.shape != (p,):
            raise ValueError(
                f"estimate has shape {self._estimate.shape}, but scores has {p} columns. Give one "
                "column for each parameter."
            )
        self._summed = None
        if derivatives.shape == (n, p, p):
            fields["jacobian"] = matrix_field("jacobian", derivatives.reshape(n, p * p))
        elif derivatives.shape == (p, p):
            self._summed = finite_array("jacobian", derivatives)
        else:
            raise ValueError(
                f"jacobian has shape {derivatives.shape}, but must have {(n, p, p)}, or {(p, p)} "
                "for its sum over the rows."
            )
        self._rows = Table.of(fields, weights, freq_weights, nan_policy)
        labelled = pandas_index(estimate)
        self._names = fields["scores"].names or tuple(
            [f"theta{j}" for j in range(p)] if labelled is None else map(str, labelled)
        )

    def _fit(self, request: Request) -> ScoresFit:
        at, run = request.at, request.run
        if at is not None and not np.array_equal(np.ravel(finite_array("at", at)), self._estimate):
            raise ValueError(
                "Scores holds derivatives at its own estimate only. Leave at= out; to expand at "
                "another point, pass that point and the scores there, and give it as at= too."
            )
        solver = EquationSolver("Scores", self._rows, _Given(None), self._names, run)
        if self._summed is not None:
            weight = self._rows.reduce(lambda c: float(c.totals().sum()), run, self._rows.width)
            solver.search.equations = _Given(self._summed / weight)
        fit = ScoresFit(**vars(solver.expand(self._estimate)), is_summed=self._summed is not None)
        fit.claimed = self._estimate
        return fit
