"""Means, variances, ratios and correlations: functions of a few sums."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from jkfast._checks import check_count
from jkfast._interop.sources import rows_of
from jkfast._kernels import by_row, sums
from jkfast._kernels.moments import Kind, Moments
from jkfast._models.base import Cause, Factors, Model, Refit, SumsFit
from jkfast._models.design import Design, column_names
from jkfast._models.least_squares import MAGNITUDE, check_magnitudes
from jkfast._rows.chunk import Chunk
from jkfast._rows.columns import Column
from jkfast._rows.rows import Reweighted
from jkfast._rows.runner import Runner
from jkfast._types import BoolArray, Data, FloatArray, IntArray, NanPolicy


@dataclass(eq=False)
class _Totals:
    """A sample's sums. `center` has the means of the design's shifted columns."""

    design: Design
    n_obs: int
    weight: float
    squares: float
    center: FloatArray
    spread: FloatArray

    @classmethod
    def of(cls, design: Design, run: Runner, check: bool) -> "_Totals":
        paired = "y" in design.rows.fields

        def task(chunk: Chunk) -> tuple[FloatArray, float, float]:
            gram, count, _ = sums.cross_products(design.panel(chunk), with_y=paired)
            if check:
                chunk.check(sum(gram.diagonal().tolist()))
            if "weights" not in design.rows.fields:
                return gram, count, count
            totals = chunk.totals()
            return gram, count, float(np.sum(totals * chunk.vector("weights"), where=totals > 0))

        for _ in range(4):
            gram, count, squares = design.rows.reduce(task, run, design.p + paired)
            weight = float(gram[0, 0])
            with np.errstate(all="ignore"):
                center = gram[0, 1:] / (weight or 1)
                spread = gram[1:, 1:] - np.outer(center, gram[0, 1:])
            totals = cls(design, round(count), weight, squares, center, spread)
            if not (spread.diagonal() < 1e-3 * gram.diagonal()[1:]).any():
                break
            # The shift was far from the mean, and the spread has lost digits.
            shift = design.shift.copy()
            shift[1 : 1 + len(center)] += center
            design = replace(design, shift=shift)
        return totals

    @property
    def means(self) -> FloatArray:
        return self.design.shift[1 : 1 + len(self.center)] + self.center

    def value(self, kind: Kind, ddof: int) -> FloatArray:
        """NaN where the statistic is undefined."""
        above, below = self.means, float(self.weight > 0)
        if kind == Kind.VARIANCE:
            above = np.maximum(self.spread[0], 0)
            below = self.weight - ddof * self.squares / (self.weight or 1)
            below *= below > 1e-14 * self.weight
        elif kind == Kind.RATIO:
            above, below = self.means[1:], self.means[0]
        elif kind == Kind.CORRELATION:
            below = math.prod(np.sqrt(np.maximum(self.spread.diagonal(), 0)))
            above = np.clip(self.spread[0, 1:], -below, below)
        return above / below if below and self.weight else np.full(len(above), np.nan)


@dataclass(eq=False)
class MomentFit(SumsFit):
    kind: Kind
    ddof: int
    totals: _Totals

    @property
    def width(self) -> int:
        return self.rows.width + 1

    def kernel(self) -> Moments:
        t = self.totals
        last = t.means[0] if self.kind == Kind.RATIO else self.ddof
        uu, vv = t.spread[0, 0], t.spread[-1, -1]
        return Moments(self.kind, t.center, t.weight, t.squares, uu, vv, self.estimate[0], last)

    def sums(self, chunk: Chunk, bounds: IntArray | None) -> FloatArray:
        runs = np.arange(chunk.size + 1) if bounds is None else bounds
        return self.kernel().group_sums(self.totals.design.panel(chunk), runs)

    def deviations(self, changes: FloatArray, moves: FloatArray) -> tuple[FloatArray, BoolArray]:
        return _marked(self.kernel().deviations(np.ascontiguousarray(changes)))

    def row_deviations(self, chunk: Chunk) -> tuple[FloatArray, BoolArray]:
        return _marked(self.kernel().row_deviations(self.totals.design.panel(chunk)))

    def row_products(self, chunk: Chunk) -> FloatArray | None:
        return self.kernel().row_products(self.totals.design.panel(chunk))

    def recompute(self, factors: Factors, run: Runner) -> Refit:
        design = replace(self.totals.design, rows=Reweighted(self.rows, factors))
        totals = _Totals.of(design, run, check=False)
        if not totals.weight:
            return Refit.failed(len(self.names), Cause.UNDEFINED)
        return Refit.checked(totals.value(self.kind, self.ddof) - self.estimate)


def _marked(deviations: FloatArray) -> tuple[FloatArray, BoolArray]:
    fragile = np.isnan(deviations[:, 0])
    deviations[fragile] = 0
    return deviations, fragile


class _MomentModel(Model):
    _kind: ClassVar[Kind]
    _undefined: ClassVar[str] = ""
    _ddof, _most_pairs = 0, 2000

    def _hold(
        self,
        x: Data,
        y: Data | None,
        weights: Data | None,
        freq_weights: Data | None,
        nan_policy: NanPolicy,
    ) -> None:
        columns = {"X": Column("x", x, matrix=self._kind == Kind.MEAN)}
        if self._kind in (Kind.RATIO, Kind.CORRELATION):
            columns["y"] = Column("y", y)
        self._rows = rows_of(columns, nan_policy, weights=weights, freq_weights=freq_weights)
        self._names = (type(self).__name__.lower(),)

    def _fit(self, run: Runner) -> MomentFit:
        design = Design.of(self._rows, True, column_names(self._rows, True), run)
        totals = _Totals.of(replace(design, anchor=0), run, check=True)
        if totals.n_obs < self._ddof + 2:
            raise ValueError(
                f"Too few rows: {totals.n_obs} usable observations. Leaving one out needs at least "
                f"{self._ddof + 2}."
            )
        squares, q = totals.spread.diagonal(), len(totals.center)
        if not ((squares > MAGNITUDE**-2) & (squares < MAGNITUDE**2)).all():

            def largest(chunk: Chunk) -> list[FloatArray]:
                columns = by_row.unpack(totals.design.panel(chunk))
                return [
                    abs(columns[:, 1 : q + 1] * np.sqrt(columns[:, -1:])).max(axis=0, initial=0)
                ]

            sizes = np.max(self._rows.reduce(largest, run, 2 * design.width), axis=0)
            check_magnitudes(self._names if self._kind == Kind.MEAN else ("x", "y")[:q], sizes)
        estimate = totals.value(self._kind, self._ddof)
        if not np.isfinite(estimate).all():
            raise ValueError(self._undefined)
        length = 2 + q + 3 * (self._kind != Kind.MEAN)
        title, n_obs = type(self).__name__, totals.n_obs
        return MomentFit(
            self._rows,
            title,
            self._names,
            estimate,
            n_obs,
            length,
            None,
            self._kind,
            self._ddof,
            totals,
        )


class Mean(_MomentModel):
    """The mean of each column. With `transform`, any smooth function of means.

    Parameters
    ----------
    x : array_like or frame, shape (n,) or (n, p)
    weights, freq_weights, nan_policy
        As in `OLS`.

    Examples
    --------
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.Mean([1.0, 2.0, 6.0]))
    >>> r.estimate, r.standard_error.round(3), r.transform(lambda m: m**2).bias.round(3)
    (array([3.]), array([1.528]), array([2.333]))
    """

    _kind = Kind.MEAN

    def __init__(
        self,
        x: Data,
        *,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        self._hold(x, None, weights, freq_weights, nan_policy)
        field = self._rows.fields["X"]
        if field.names or field.width != 1:
            self._names = column_names(self._rows, False)


class Variance(_MomentModel):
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

    _kind = Kind.VARIANCE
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


class Ratio(_MomentModel):
    """The ratio of two means, Σy / Σx.

    Parameters
    ----------
    y, x : array_like, shape (n,)
        The numerator and the denominator.
    weights, freq_weights, nan_policy
        As in `OLS`.

    Examples
    --------
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.Ratio([2.0, 5.0, 5.0, 9.0], [1.0, 2.0, 3.0, 4.0]))
    >>> r.estimate.round(2), r.standard_error.round(3)
    (array([2.1]), array([0.202]))
    """

    _kind = Kind.RATIO
    _undefined = "The mean of x is zero, so the ratio is undefined. Check the denominator."

    def __init__(
        self,
        y: Data,
        x: Data,
        *,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        self._hold(x, y, weights, freq_weights, nan_policy)


class Correlation(_MomentModel):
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

    _kind = Kind.CORRELATION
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
