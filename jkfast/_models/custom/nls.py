"""Nonlinear regression."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from jkfast._models.custom.curve import Curve, RobustCurve
from jkfast._models.custom.model import UserModel
from jkfast._models.custom.user_fit import UserFit
from jkfast._models.equations import point
from jkfast._models.protocol import Request
from jkfast._models.regression.losses import Power, RobustLoss, Scale, check_loss
from jkfast._rows.columns import Column
from jkfast._rows.field import as_array, library, numeric, vector_field
from jkfast._rows.sources.choice import rows_of
from jkfast._rows.user_data import check_callable
from jkfast._types import Data, NanPolicy


class NLS(UserModel):
    """Nonlinear regression, by least squares or with a robust loss.

    Parameters
    ----------
    f : callable
        ``f(x, *params)``, as `scipy.optimize.curve_fit` takes it, gives the fitted values for a
        block of rows. The names of its arguments become the parameters' names.
    x : array_like or frame
        Shape (n,), (n, k), or (k, n) as in `curve_fit`. Blocks reach `f` in the same form. It
        and `y` may be Dask collections.
    y : array_like, shape (n,)
    start : array_like, shape (p,)
    jac, hess : callable, optional
        With f's arguments, its derivatives in the parameters, of shape (m, p) and (m, p, p). By
        default they are computed by differences.
    loss : Huber, Bisquare or Power, optional
        By default, least squares.
    scale : "mad" or float, default "mad"
        As in `RLM`.
    weights, freq_weights, nan_policy
        As in `OLS`.

    Examples
    --------
    >>> import jkfast as jk
    >>> def saturation(x, top, half):
    ...     return top * x / (half + x)
    >>> x = [0.5, 1, 2, 3, 5, 8, 12, 20]
    >>> y = [2.1, 3.2, 5.1, 5.9, 7.3, 7.9, 8.7, 9.0]
    >>> r = jk.jackknife(jk.NLS(saturation, x, y, [5, 1]))
    >>> r.names, r.estimate.round(3), r.standard_error.round(3)
    (('top', 'half'), array([9.992, 1.987]), array([0.147, 0.099]))
    """

    def __init__(
        self,
        f: Callable[..., Any],
        x: Data,
        y: Data,
        start: Data,
        *,
        jac: Callable[..., Any] | None = None,
        hess: Callable[..., Any] | None = None,
        loss: RobustLoss | None = None,
        scale: Scale = "mad",
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        check_callable(f=f, jac=jac, hess=hess)
        check_loss(Power(2) if loss is None else loss, scale)
        transposed = False
        is_lazy = library(x) == "dask"
        if library(x) not in ("pandas", "polars") and not (is_lazy and hasattr(x, "index")):
            x = x if is_lazy else numeric("x", as_array("x", x))
            transposed = x.ndim == 2 and x.shape[1] == _length(y)
            x = x if x.dtype.kind == "f" else x.astype(np.float64)
            x = x.T if transposed else x
        columns = {"y": Column("y", y), "x": Column("x", x, as_given=True)}
        self._rows = rows_of(
            columns, nan_policy, {"weights": weights, "freq_weights": freq_weights}
        )
        self._equations = Curve(f, jac, hess, transposed)
        self._loss = loss
        self._scale = scale
        self._begin(start)
        self._names = _argument_names(f, len(self._start)) or self._names

    def _fit(self, request: Request) -> UserFit:
        at = request.at
        theta = self._start if at is None else point("at", at, self._names)
        solver = self._solver(request.run)
        curve = self._equations
        assert isinstance(curve, Curve)
        if self._loss is None:
            fit = solver.solve(theta, *curve.approaches) if at is None else solver.expand(theta)
        else:
            fit = RobustCurve(solver, curve, self._loss, theta).fit(self._scale, at is None)
        # Fox, Hinkley and Larntz's linear method leaves out f's second derivatives.
        return replace(fit, first_order=replace(cast(Curve, fit.local.equations), bends=False))


def _length(y: Data) -> float:
    """Unknown for a Dask frame, whose rows are only counted later."""
    if library(y) == "dask":
        return float(y.shape[0]) if hasattr(y, "chunks") else math.nan
    return vector_field("y", y).size


def _argument_names(f: Callable[..., Any], count: int) -> tuple[str, ...] | None:
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):
        return None
    try:
        signature.bind(None, *[0.0] * count)
    except TypeError as error:
        raise ValueError(
            f"start has {count} values, which do not match f{signature}. f takes x and then one "
            "argument for each parameter."
        ) from error
    names = [p.name for p in signature.parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    return tuple(names[1 : count + 1]) if len(names) > count else None
