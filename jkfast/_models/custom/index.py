"""Maximum likelihood for a density of a few linear predictors."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jkfast._errors import listing
from jkfast._models.custom.index_equations import IndexEquations
from jkfast._models.custom.model import UserModel
from jkfast._models.custom.solver import EquationSolver
from jkfast._models.equations import point
from jkfast._models.regression.design import Design, column_names
from jkfast._models.regression.solving.least_squares import fit_least_squares
from jkfast._rows.chunk import Chunk
from jkfast._rows.columns import MOST_COLUMNS, Column, data_columns
from jkfast._rows.rows import Reweighted
from jkfast._rows.runner import Runner
from jkfast._rows.sources.choice import rows_of
from jkfast._rows.user_data import check_callable
from jkfast._types import Data, FloatArray, NanPolicy


class IndexMLE(UserModel):
    """Maximum likelihood where the parameters enter only through K linear predictors.

    The calls of `logpdf` do not grow with the number of columns, so it is far faster than `MLE`.

    Parameters
    ----------
    logpdf : callable
        ``logpdf(y, *etas)`` gives one value for each of a block of m rows. It gets an array of
        shape (m,) for each predictor. Outside their domain it may return NaN or -inf.
    y : array_like, or tuple of them
        Whatever else the density needs of each row, which reaches `logpdf` in the same form.
    predictors : mapping
        From each predictor's name to its X, or to None for one constant. The parameters are
        named "name:column", or "name" for a constant. X and y may be Dask collections.
    start : array_like, shape (p,), optional
        All the parameters, in order. By default they are zero.
    intercept : bool, default False
        Put a constant first in every X.
    weights, freq_weights, nan_policy
        As in `OLS`.

    Examples
    --------
    A normal regression, with the logarithm of its scale:

    >>> import numpy as np
    >>> import jkfast as jk
    >>> def normal(y, mean, log_scale):
    ...     return -log_scale - ((y - mean) / np.exp(log_scale)) ** 2 / 2
    >>> x, y = [1, 2, 3, 4, 5, 6], [1.1, 1.9, 3.2, 3.9, 5.3, 5.8]
    >>> r = jk.jackknife(jk.IndexMLE(normal, y, {"mean": x, "log_scale": None}, intercept=True))
    >>> r.names, r.estimate.round(3)
    (('mean:Intercept', 'mean:x0', 'log_scale'), array([ 0.093,  0.983, -1.731]))
    """

    _title = "IndexMLE"

    def __init__(
        self,
        logpdf: Callable[..., Any],
        y: Data,
        predictors: Mapping[str, Data | None],
        *,
        start: Data | None = None,
        intercept: bool = False,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        check_callable(logpdf=logpdf)
        if not isinstance(predictors, Mapping) or not predictors:
            raise TypeError(
                "predictors must map each predictor's name to its X, or to None for a constant, as "
                'in {"mean": X, "alpha": None}.'
            )
        _check_arguments(logpdf, list(predictors))
        # No field is named y, which a design would take for its response.
        responses = {f"response {k}": column for k, column in data_columns("y", y).items()}
        fields = {f"predictor {name!r}": X for name, X in predictors.items()}
        columns = {key: Column(key, X, matrix=True) for key, X in fields.items() if X is not None}
        self._rows = rows_of(
            responses | columns, nan_policy, {"weights": weights, "freq_weights": freq_weights}
        )
        self._logpdf = logpdf
        self._responses = tuple(responses)
        self._predictors: list[_Predictor] = []
        for name, key in zip(predictors, fields, strict=True):
            if key in columns:
                own = tuple(f"{name}:{c}" for c in column_names(self._rows, intercept, key))
                self._predictors.append(_Predictor(str(name), key, bool(intercept), own))
            else:
                self._predictors.append(_Predictor(str(name), None, True, (str(name),)))
        self._names = tuple(name for predictor in self._predictors for name in predictor.names)
        if (p := len(self._names)) > MOST_COLUMNS:
            raise ValueError(
                f"predictors have {p:,} columns in all, and the limit is {MOST_COLUMNS:,}: each of "
                f"several p × p workspaces would take {8e-9 * p * p:.1f} GB. Use fewer columns."
            )
        self._start = (
            np.zeros(len(self._names)) if start is None else point("start", start, self._names)
        )

    def _solver(self, run: Runner) -> EquationSolver:
        n_obs = self._rows.count(run)
        # A row that is missing in one predictor must not count in the others.
        rows = Reweighted(self._rows, _ones) if self._rows.omit else self._rows
        designs, whiteners = [], []
        for _, field, intercept, names in self._predictors:
            design = Design.of(rows, intercept, names, run, shift_y=False, field=field)
            solution, totals = fit_least_squares(design, run, precise=False)
            designs.append(replace(design, rows=self._rows))
            whiteners.append(np.ascontiguousarray(solution.whitener))
        equations = IndexEquations(
            logpdf=self._logpdf,
            y_fields=self._responses,
            predictors=tuple(p.name for p in self._predictors),
            designs=designs,
            whiteners=whiteners,
            typical=totals.weight**-0.5,
        )
        return EquationSolver(self._title, self._rows, equations, self._names, run, n_obs)


class _Predictor(NamedTuple):
    name: str
    field: str | None
    intercept: bool
    names: tuple[str, ...]


def _ones(chunk: Chunk) -> FloatArray:
    return np.ones(chunk.size)


def _check_arguments(logpdf: Callable[..., Any], names: list[str]) -> None:
    try:
        signature = inspect.signature(logpdf)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, *names)
    except TypeError as error:
        raise ValueError(
            f"logpdf{signature} does not match the predictors {listing(names, len(names))}. It "
            "takes y and then one argument for each."
        ) from error
