"""Another package's fit, given by its scores and their derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jkfast._errors import named, warn
from jkfast._models.custom.derivatives import Coordinates, Dense
from jkfast._models.custom.fit import UserFit
from jkfast._models.custom.functions import Equations
from jkfast._models.custom.solver import EquationSolver
from jkfast._models.equations import EquationModel, differs
from jkfast._models.protocol import Ability
from jkfast._rows.chunk import Chunk
from jkfast._rows.field import as_array, finite_array, matrix_field, pandas_index
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._solvers.differences import Function, Stencil
from jkfast._types import BoolArray, Data, FloatArray, NanPolicy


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

    _no_refits = "Scores holds derivatives at one point, and cannot be refitted."
    _at_boundary: BoolArray | None = None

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
        fields, derivatives = (
            {"scores": matrix_field("scores", scores)},
            as_array("jacobian", jacobian),
        )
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

    def _fit(self, run: Runner, at: Data | None = None) -> UserFit:
        if at is not None and not np.array_equal(np.ravel(finite_array("at", at)), self._estimate):
            raise ValueError(
                "Scores holds derivatives at its own estimate only. Leave at= out; to expand at "
                "another point, pass that point and the scores there, and give it as at= too."
            )
        cannot: dict[Ability, str] = {
            "refit": self._no_refits,
            "curvature": "It needs the scores' second derivatives, which were not given.",
        }
        solver = EquationSolver("Scores", self._rows, _Given(None), self._names, run)
        if self._summed is not None:
            cannot["downdate"] = "It needs the jacobian for each row, and only its sum was given."
            weight = self._rows.reduce(lambda c: float(c.totals().sum()), run, self._rows.width)
            solver.search.equations = _Given(self._summed / weight)
        return replace(solver.expand(self._estimate), cannot=cannot, at_boundary=self._at_boundary)

    def _review(self, estimate: FloatArray, errors: Callable[[], FloatArray]) -> None:
        if (moved := differs(estimate, self._estimate, errors())).any():
            with np.errstate(divide="ignore"):
                most = np.max(abs(estimate - self._estimate)[moved] / errors()[moved])
            warn(
                f"scores do not add up to zero: a Newton step moves {named(self._names, moved)} by "
                f"up to {most:.2g} standard errors, and the result is for that other estimate. If "
                "the fit has a penalty, add an equal share of its derivatives to each row's. If it "
                "has weights, pass them. If the step is meant, pass at=estimate to jackknife."
            )
