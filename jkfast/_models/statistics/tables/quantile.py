"""Quantiles, by Woodruff's (1952) method.

A quantile's own replicates take two or three values. So the jackknife is that of F, the share of
the weight at or below it, which is a mean. F's deviations are then carried back by the slope of the
quantile function over F's own confidence interval.
"""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Self

import numpy as np

from jkfast._deviations.leave_out import LeaveOut, Replay
from jkfast._deviations.summary import Summary
from jkfast._deviations.sums import DeviationSums
from jkfast._errors import named, warn
from jkfast._kernels.statistics.cells import Entry
from jkfast._kernels.statistics.shares import indicators
from jkfast._models.names import TableNames
from jkfast._models.protocol import Model, No, Request
from jkfast._models.regression.solving.least_squares import check_magnitudes
from jkfast._models.statistics.tables.by import with_groups
from jkfast._models.statistics.tables.grouping import COLUMNS, COUNT, WEIGHT, Grouping
from jkfast._models.statistics.tables.table_fit import TableFit
from jkfast._rows.chunk import Chunk
from jkfast._rows.columns import Column
from jkfast._rows.field import finite_array
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._solvers.quantiles import Distribution
from jkfast._types import BoolArray, Center, Data, FloatArray, MethodName, NanPolicy, Source
from jkfast._units.units import Units

WOODRUFF = No("Woodruff's method is of the first order only. Use kind='t'.")


def _codes(chunk: Chunk) -> FloatArray | None:
    return chunk.vector("by") if "by" in chunk.table.fields else None


def _read(j: int, chunk: Chunk) -> tuple[FloatArray, FloatArray | None, FloatArray | None]:
    return chunk.column("X", j), _codes(chunk), chunk.totals() if chunk.table.weighted else None


@dataclass(eq=False, kw_only=True)
class _Below(Grouping):
    """The means of a height times whether x is at most a cut: one for each code, column and q."""

    cuts: FloatArray
    heights: FloatArray

    def _sources(self, chunk: Chunk) -> tuple[list[Source], list[Source]]:
        return [(indicators(chunk.matrix("X"), _codes(chunk), self.cuts, self.heights), None)], []

    def refine(self, rows: Rows, run: Runner, totals: FloatArray) -> None:
        """Shares lie between 0 and 1, so they need no more digits."""


@dataclass(eq=False, kw_only=True)
class _QuantileFit(TableFit):
    """Until it is prepared, its sums are those of F. `has_rows` marks the codes that are groups."""

    is_linearised = True
    grouping: _Below
    q: FloatArray
    distributions: list[Distribution]
    has_rows: BoolArray
    center: Center
    first: DeviationSums | None = None  # what `prepared` added up, until a pass asks for it

    information = tilted = additions = WOODRUFF
    leverage = No("A quantile has none. To see each unit's influence, use replicates().")

    def prepared(self, method: MethodName, units: Units, run: Runner) -> Self:
        from scipy import special  # slow to import

        of_shares = self.shortcut(units, run)
        sums, pending = of_shares.first_pass()
        assert sums is not None
        for part in pending:
            sums += DeviationSums.of(of_shares.resolve(part), of_shares.weighing)
        summary = Summary.of(sums, units)
        t = float(special.stdtrit(units.degrees_of_freedom(summary.counts), 0.975))
        reach = t * np.sqrt(abs(summary.variance(self.center)))
        slopes, unknown = self._slopes(reach, summary.lost, run)
        grouping, totals = self.grouping, self.totals.copy()
        assert grouping.theta is not None
        factors = -slopes.reshape(grouping.theta.shape)
        totals[:, COLUMNS:] *= factors
        heights = self._by_code(factors).reshape(grouping.cuts.shape)
        return replace(
            self,
            grouping=replace(grouping, heights=heights, theta=grouping.theta * factors),
            totals=totals,
            at_boundary=unknown if unknown.any() else None,
            first=None if pending or sums.failed else sums.scaled(-slopes),
        )

    def shortcut(self, units: Units, run: Runner) -> LeaveOut:
        first, self.first = self.first, None
        return Replay(units, run, first) if first else super().shortcut(units, run)

    def _by_code(self, values: FloatArray) -> FloatArray:
        spread = np.zeros((len(self.has_rows), *values.shape[1:]))
        spread[self.has_rows] = values
        return spread

    def _at(self, shares: list[FloatArray], run: Runner) -> FloatArray:
        """The quantile function at some shares, each of which has a value for every entry."""
        shape = self.grouping.groups, len(self.distributions), -1
        wanted = self._by_code(np.column_stack(shares).reshape(shape))
        found = [own.quantiles(wanted[:, j], run) for j, own in enumerate(self.distributions)]
        return np.stack(found, axis=1)[self.has_rows].reshape(-1, len(shares)).T

    def _slopes(
        self, reach: FloatArray, lost: BoolArray, run: Runner
    ) -> tuple[FloatArray, BoolArray]:
        """Each slope over F ± reach; and where there is none, which is said in a warning."""
        assert self.grouping.theta is not None
        F, q = self.grouping.theta.ravel(), np.resize(self.q, len(reach))
        counts = self.totals[:, COUNT].repeat(self.names.width)
        is_still = reach <= np.maximum(1e-9 * F, 0.01 / counts)
        # Where F does not vary, ties are judged as they would be among independent rows.
        around = np.where(is_still, 2 * np.sqrt(q * (1 - q) / counts) + 2 / counts, reach)
        low, high, before, after = self._at([F - reach, F + reach, q - around, q + around], run)
        # Above a heap of ties F is far from q, and its slope may be that of a gap.
        is_heaped = (F - q > around) & (
            (high - low > 5 * (after - before)) | (F + reach >= 1 - 1e-12)
        )
        is_tied = ((before == after) | is_heaped) & (counts > 1) & ~lost
        is_outside = ((F - reach <= 0) | (F + reach >= 1 - 1e-12)) & ~is_tied & ~lost
        is_still &= ~(is_tied | is_outside | lost)
        for affected, cause, remedy in [
            (is_outside, "Too few rows lie beyond", "Choose a q nearer 0.5, or pool more rows."),
            (is_tied, "Ties leave no slope at", "Use the Mean of x <= that value."),
            (is_still, "No unit moves the share below", "Check the design's labels and fpc."),
        ]:
            if affected.any():
                warn(
                    f"{cause} the quantile {named(self.names, affected)}, so its standard error "
                    f"is NaN. {remedy}"
                )
        unknown = is_tied | is_outside | is_still
        # The estimate's own ties may fill the interval's lower half, so that it holds only a step.
        if (on_step := (low == self.estimate) & (counts * reach > 5) & ~unknown & ~lost).any():
            below, following = self._at([F - 4 * reach, F + 1e-3 * reach], run)
            if (on_step := on_step & ((below == low) | (following == high))).any():
                warn(
                    f"The quantile {named(self.names, on_step)} lies at a step between tied "
                    "values. Its standard error is that step's, and tests with it can reject far "
                    "too often. Use the Mean of x <= that value."
                )
        return np.where(unknown | lost, 0, (high - low) / np.maximum(2 * reach, 1e-300)), unknown


class Quantile(Model):
    """Weighted quantiles, with standard errors by Woodruff's method.

    The estimate is the least value at which the share of the weight reaches q, without
    interpolation. There is no bias, and there are no pseudo-values. A standard error is NaN, with a
    warning, if too few rows lie beyond the quantile, or if ties cover its whole interval.

    Parameters
    ----------
    x : array_like or frame, shape (n,) or (n, p)
    q : float or sequence of float, default 0.5
        Between 0 and 1. It varies fastest, and then the columns.
    by : array_like or frame, optional
        As in `Mean`.
    weights, freq_weights, nan_policy
        As in `OLS`.

    Examples
    --------
    >>> import numpy as np
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.Quantile(np.arange(1, 401), [0.5, 0.9]))
    >>> r.names, r.estimate, r.standard_error.round(1)
    (('50%', '90%'), array([200., 360.]), array([9.9, 5.8]))
    """

    def __init__(
        self,
        x: Data,
        q: float | Data = 0.5,
        *,
        by: Data | None = None,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        self._q = np.atleast_1d(finite_array("q", q))
        if np.asarray(q).dtype == np.float32:
            self._q = self._q.astype(np.float32).astype(str).astype(np.float64)  # 0.1 as written
        if self._q.ndim != 1 or not len(self._q) or not ((self._q > 0) & (self._q < 1)).all():
            raise ValueError(
                f"q must be one or several numbers above 0 and below 1, not {q!r}. For the 95th "
                "percentile, pass 0.95."
            )
        optional = {"weights": weights, "freq_weights": freq_weights}
        self._rows, groups = with_groups(
            {"X": Column("x", x, matrix=True)}, by, nan_policy, optional
        )
        field = self._rows.fields["X"]
        names = [f"{100 * share:.12g}%" for share in self._q]
        if field.width > 1:
            columns = field.names or [f"x{j}" for j in range(field.width)]
            names = [f"{column}:{name}" for column in columns for name in names]
        self._names = TableNames(names, "x", *groups)

    def _fit(self, request: Request) -> _QuantileFit:
        rows, run, names = self._rows, request.run, self._names
        rows.count(run)
        codes = 1 if names.groups is None else max(len(names.groups), 1)
        distributions = [
            Distribution.of(rows, partial(_read, j), codes, run)
            for j in range(rows.fields["X"].width)
        ]
        shares = np.tile(self._q, (codes, 1))
        cuts = np.stack([own.quantiles(shares, run) for own in distributions], axis=1)
        places = np.arange(codes, dtype=np.intc)
        below = _Below(
            Entry.MEAN, codes, names.width, places, cuts=cuts, heights=np.ones_like(cuts)
        )
        table = TableFit.of(Entry.MEAN, "Quantile (Woodruff's method)", rows, names, run, below)
        has_rows = ~np.isnan(cuts[:, 0, 0])
        table.estimate = cuts[has_rows].ravel()
        check_magnitudes(table.names, abs(table.estimate))
        check_magnitudes(["weights"], table.totals[:, WEIGHT].max(keepdims=True))
        return _QuantileFit(
            **{field.name: getattr(table, field.name) for field in fields(table)},
            q=self._q,
            distributions=distributions,
            has_rows=has_rows,
            center=request.center,
        )
