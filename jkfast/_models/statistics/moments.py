"""Variances and correlations, and the fit that they share with plain means and ratios."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from jkfast._checks import check_count
from jkfast._kernels.regression import by_row
from jkfast._kernels.statistics.moment_changes import Moment
from jkfast._models.protocol import Fit, Model, PairLimits, Request
from jkfast._models.regression.design import Design, column_names
from jkfast._models.regression.solving.least_squares import MAGNITUDE, check_magnitudes
from jkfast._models.statistics.moment_fit import MomentFit, MomentSums
from jkfast._rows.chunk import Chunk
from jkfast._rows.columns import Column
from jkfast._rows.sources.choice import rows_of
from jkfast._types import Data, FloatArray, NanPolicy


class MomentModel(Model):
    _kind: ClassVar[Moment]
    _undefined: ClassVar[str] = ""
    _pairs = PairLimits(2000)
    _names: Sequence[str]
    _ddof = 0

    def _hold(
        self,
        x: Data,
        y: Data | None,
        weights: Data | None,
        freq_weights: Data | None,
        nan_policy: NanPolicy,
    ) -> None:
        columns = {"X": Column("x", x)}
        if self._kind == Moment.CORRELATION:
            columns["y"] = Column("y", y)
        self._rows = rows_of(
            columns, nan_policy, {"weights": weights, "freq_weights": freq_weights}
        )
        self._names = (type(self).__name__.lower(),)

    def _fit(self, request: Request) -> Fit:
        run = request.run
        design = Design.of(self._rows, True, column_names(self._rows, True), run)
        totals = MomentSums.of(replace(design, anchor=0), run, check=True)
        if totals.n_obs < self._ddof + 2:
            raise ValueError(
                f"Too few rows: {totals.n_obs} usable observations. Leaving one out needs at least "
                f"{self._ddof + 2}."
            )
        squares = totals.spread.diagonal()
        q = len(totals.center)
        if not ((squares > MAGNITUDE**-2) & (squares < MAGNITUDE**2)).all():

            def largest(chunk: Chunk) -> list[FloatArray]:
                rows = by_row.unpack(totals.design.panel(chunk))
                values = np.column_stack([rows.x[:, 1:], rows.y])[:, :q]
                return [abs(values * np.sqrt(rows.weight)[:, None]).max(axis=0, initial=0)]

            sizes = np.max(self._rows.reduce(largest, run, 2 * design.width), axis=0)
            check_magnitudes(self._names if self._kind == Moment.MEAN else ("x", "y")[:q], sizes)
        estimate = totals.value(self._kind, self._ddof)
        if not np.isfinite(estimate).all():
            raise ValueError(self._undefined)
        return MomentFit(
            rows=self._rows,
            title=type(self).__name__,
            names=self._names,
            estimate=estimate,
            n_obs=totals.n_obs,
            length=2 + q + 3 * (self._kind != Moment.MEAN),
            kind=self._kind,
            ddof=self._ddof,
            totals=totals,
        )


class Variance(MomentModel):
    """The variance.

    Parameters
    ----------
    x : array_like, shape (n,)
    ddof : int, default 0
        The divisor is n - ddof; with weights, Σw - ddof Σw²/Σw, as in `numpy.cov`.
    weights, freq_weights, nan_policy
        As in `OLS`.

    Examples
    --------
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.Variance([1.0, 2.0, 6.0, 7.0]))
    >>> r.estimate.round(3), r.bias_corrected.round(3)
    (array([6.5]), array([8.667]))
    """

    _kind = Moment.VARIANCE
    _undefined = "The weights leave no degrees of freedom for a variance. Use ddof=0."

    def __init__(
        self,
        x: Data,
        *,
        ddof: int = 0,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        self._ddof = check_count("ddof", ddof, 0)
        self._hold(x, None, weights, freq_weights, nan_policy)


class Correlation(MomentModel):
    """Pearson's correlation.

    Parameters
    ----------
    x, y : array_like, shape (n,)
    weights, freq_weights, nan_policy
        As in `OLS`.

    Examples
    --------
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.Correlation([1, 2, 3, 4, 5, 6], [2, 1, 4, 3, 7, 5]))
    >>> r.estimate.round(3), r.standard_error.round(4)
    (array([0.792]), array([0.0597]))
    """

    _kind = Moment.CORRELATION
    _undefined = "x or y is constant, so the correlation is undefined. Check those columns."

    def __init__(
        self,
        x: Data,
        y: Data,
        *,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        self._hold(x, y, weights, freq_weights, nan_policy)
