"""Another package's fit, given by its scores and their derivatives."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Self, TypeAlias

import numpy as np

from jkfast._errors import listing
from jkfast._models.custom.given.by_row import expand_by_row
from jkfast._models.custom.given.one_point import OnePoint
from jkfast._models.custom.given.penalty import penalty_root
from jkfast._models.custom.given.predictor import expand_predictor
from jkfast._models.custom.given.summed import expand_summed
from jkfast._models.equations import EquationModel, point
from jkfast._models.protocol import Claim, Request
from jkfast._models.regression.design import column_names
from jkfast._rows.columns import Column
from jkfast._rows.field import as_array, finite_array, matrix_field, pandas_index, vector_field
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.sources.choice import rows_of
from jkfast._rows.table import Table
from jkfast._types import Data, FloatArray, NanPolicy

# From the rows, the parameters' names and the estimate to the equations there.
Expand: TypeAlias = Callable[[Rows, tuple[str, ...], FloatArray, Runner], OnePoint]


def _not_a_root() -> str:
    return (
        "scores do not add up to zero. If the fit has a penalty, use Scores.from_predictor. If it "
        "has weights, pass them."
    )


class Scores(EquationModel):
    """A fit from another package, given by its scores and their derivatives at its estimate.

    It serves the one-step and linear methods. It cannot be refitted, and has no bias estimate.
    If the scores do not add to zero, the result's estimate is one Newton step further on.
    Beyond a twentieth of a standard error that gives a warning, unless `at` is passed too.
    For a loss of a linear predictor, `from_predictor` is faster and needs no Jacobians.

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
        self._expand: Expand = expand_by_row
        if derivatives.shape == (n, p, p):
            fields["jacobian"] = matrix_field("jacobian", derivatives.reshape(n, p * p))
        elif derivatives.shape == (p, p):
            self._expand = partial(expand_summed, finite_array("jacobian", derivatives))
            fields["y"] = vector_field("scores", np.broadcast_to(1.0, n))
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
        _check_order(self._names, estimate=estimate, jacobian=jacobian)

    @classmethod
    def from_predictor(
        cls,
        estimate: Data,
        X: Data,
        first: Data,
        second: Data,
        *,
        intercept: bool = False,
        penalty: Data | None = None,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> Self:
        """Another package's minimum of Σ wᵢ ρᵢ(xᵢᵀθ) + ½θᵀPθ, for any loss ρ.

        Each leave-out estimate is one Newton step, which is exact for ridge regression. The
        penalty stays whole in every sample. If the derivatives and the penalty do not fit the
        estimate, a warning names the likely slip.

        Parameters
        ----------
        estimate : array_like, shape (p,)
            With the intercept first, if there is one.
        X : array_like or frame, shape (n, p), or (n, p - 1) with `intercept`
            It is never copied, and may be a memory map or a Dask collection.
        first, second : array_like, shape (n,)
            Each row's ρ′ and ρ″ in its predictor at the estimate, before any weights. For least
            squares they are the fitted value less y, and 1. `second` may be one number.
        intercept : bool, default False
            Put a constant first, without copying `X`.
        penalty : float or array_like, shape (p,) or (p, p), optional
            P: a matrix, its diagonal, or one number for all but the `intercept`.
        weights, freq_weights, nan_policy
            As in `OLS`.

        Examples
        --------
        Ridge regression through the origin, with a penalty of 5:

        >>> import numpy as np
        >>> import jkfast as jk
        >>> x, y = np.array([1.0, 2.0, 3.0, 4.0]), np.array([1.0, 3.0, 2.0, 5.0])
        >>> slope = x @ y / (x @ x + 5)
        >>> given = jk.Scores.from_predictor([slope], x, slope * x - y, 1, penalty=5)
        >>> jk.jackknife(given).replicates().round(3).ravel()
        array([0.941, 0.871, 1.038, 0.684])
        """
        if isinstance(second, numbers.Real):
            second = np.broadcast_to(float(second), len(first))
        # A panel has room for two columns beside X, under these names.
        columns = {
            "X": Column("X", X, matrix=True),
            "y": Column("first", first),
            "offset": Column("second", second),
        }
        model = cls.__new__(cls)
        optional = {"weights": weights, "freq_weights": freq_weights}
        model._rows = rows_of(columns, nan_policy, optional)
        names = column_names(model._rows, intercept)
        model._estimate = point("estimate", estimate, names)
        if not model._rows.fields["X"].names and (labels := pandas_index(estimate)) is not None:
            names = tuple(map(str, labels))
        _check_order(names, estimate=estimate, penalty=penalty)
        model._names = names
        root = penalty_root(penalty, names, bool(intercept))
        model._expand = partial(expand_predictor, bool(intercept), root)
        return model

    def _fit(self, request: Request) -> OnePoint:
        at, run = request.at, request.run
        if at is not None and not np.array_equal(np.ravel(finite_array("at", at)), self._estimate):
            raise ValueError(
                "Scores holds derivatives at its own estimate only. Leave at= out; to expand at "
                "another point, pass that point and the scores there, and give it as at= too."
            )
        fit = self._expand(self._rows, self._names, self._estimate, run)
        fit.claim = fit.claim or Claim(self._estimate, _not_a_root)
        return fit


def _check_order(names: tuple[str, ...], **labelled: Data | None) -> None:
    """Values are matched by position, so labels in another order would be matched wrongly."""
    for argument, value in labelled.items():
        axes = [] if pandas_index(value) is None else getattr(value, "axes", [])
        pairs = (pair for labels in axes for pair in zip(map(str, labels), names, strict=False))
        if any(label != name and label in names for label, name in pairs):
            raise ValueError(
                f"{argument} has its labels in another order than the parameters, which are "
                f"{listing(names, len(names), most=20)}. Put it in that order."
            )
