"""U-statistics of order two."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jkfast._models.protocol import Model, PairLimits, Request
from jkfast._models.statistics.groupwise import GroupwiseFit, RunDeviations
from jkfast._models.statistics.sample_fit import Sample, count_at_least
from jkfast._rows.blocks import mixes_rows, root_mean_square
from jkfast._rows.chunk import Chunk
from jkfast._rows.field import library
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table, all_rows
from jkfast._rows.user_data import call, check_callable, data_field, locked
from jkfast._solvers.matrices import sum_runs
from jkfast._types import AnyArray, Data, FloatArray, IntArray, NanPolicy


@dataclass(eq=False)
class _Pairs:
    """Weighted sums of the kernel, less `level` to keep digits, each beside its total weight."""

    kernel: Callable[[Any, Any], Any]
    level: float = 0.0

    def at(self, chunk: Chunk, x: AnyArray, i: IntArray | slice, j: IntArray | slice) -> FloatArray:
        a, b = x[i], x[j]
        values = call(self.kernel, "kernel", (len(a),), a, b) - self.level
        if not np.isfinite(values).all():
            rows = [chunk.positions()[k][np.isfinite(values).argmin()] for k in (i, j)]
            raise ValueError(
                f"kernel returned NaN or an infinity for rows {rows[0]} and {rows[1]}. It must be "
                "finite for every pair."
            )
        return values

    def partners(
        self, chunk: Chunk, totals: FloatArray, bounds: IntArray, run: Runner
    ) -> FloatArray:
        """For each row, the weighted sum over the other rows of its run. Shape (rows, 2)."""
        x = locked(chunk.take("x"))
        sizes = np.diff(bounds)
        later = np.repeat(bounds[1:], sizes) - np.arange(chunk.size)

        def lags(some: range) -> FloatArray:
            sums = np.zeros(chunk.size)
            for lag in some:
                i: IntArray | slice = slice(0, chunk.size - lag)
                j: IntArray | slice = slice(lag, None)
                if len(sizes) > 1:
                    i = np.flatnonzero(later > lag)
                    j = i + lag
                # Both orders, so that the kernel need not be symmetric.
                values = (self.at(chunk, x, i, j) + self.at(chunk, x, j, i)) / 2
                sums[i] += values * totals[j]
                sums[j] += values * totals[i]
            return sums

        every = range(1, int(sizes.max()))
        step = max(2**20 // chunk.size, 1)
        sums = run.fold(lags, [every[k : k + step] for k in range(0, len(every) + 1, step)])
        return np.column_stack([sums, np.repeat(sum_runs(totals, bounds), sizes) - totals])

    def selves(self, sample: Sample) -> FloatArray:
        """For each row, the term from pairing one of its copies with another."""
        values = np.zeros(sample.chunk.size)
        several = np.flatnonzero(sample.counts > 1)
        if len(several):
            values[several] = self.at(sample.chunk, sample.chunk.take("x"), several, several)
        squares = sample.weights**2
        return np.column_stack([values * squares, (sample.counts > 1) * squares])

    def within(self, chunk: Chunk, bounds: IntArray, run: Runner) -> FloatArray:
        """`shares` for runs of rows of which some may be absent."""
        present = np.flatnonzero(chunk.counts())
        shares = np.zeros((chunk.size, 2))
        if len(present):
            runs = np.unique(np.searchsorted(present, bounds))
            shares[present] = self.shares(Sample.of(chunk), runs, run)
        return shares

    def shares(self, sample: Sample, bounds: IntArray | None, run: Runner) -> FloatArray:
        """For one copy of each row, the sum over its pairs with the rest of its run."""
        runs = np.array([0, sample.chunk.size]) if bounds is None else bounds
        partners = self.partners(sample.chunk, sample.counts * sample.weights, runs, run)
        selves = self.selves(sample) * (sample.counts[:, None] - 1)
        return np.asarray(partners * sample.weights[:, None] + selves)


@dataclass(eq=False, kw_only=True)
class _UFit(GroupwiseFit):
    """`shares` has, for each row of the table, its pairs with the whole sample."""

    pairs: _Pairs
    shares: FloatArray

    def value(self, copies: FloatArray, factors: FloatArray | None = None) -> FloatArray:
        sample = Sample.of(replace(all_rows(self.rows), copies=copies))
        if factors is not None:
            sample.weights *= factors[sample.chunk.positions()]
        above, below = sample.counts @ self.pairs.shares(sample, None, Runner(1, False))
        return np.array([self.pairs.level + above / below])

    def prepare(self, strata: tuple[Chunk, IntArray] | None, run: Runner) -> RunDeviations:
        total = all_rows(self.rows).counts() @ self.shares
        near = np.zeros_like(self.shares)
        own = np.zeros((1, 4))
        if strata:
            rows = strata[0].rows
            near[rows] = self.pairs.within(*strata, run)
            both = np.hstack([self.shares[rows], near[rows]])
            own = sum_runs(both * strata[0].counts()[:, None], strata[1])

        def leave_out(
            chunk: Chunk, bounds: IntArray, stratum: IntArray, boosts: FloatArray
        ) -> FloatArray:
            counts = chunk.counts()
            c = boosts[:, None]
            inner = np.zeros((chunk.size, 2))
            if len(bounds) <= chunk.size or counts.max() > 1:
                inner = self.pairs.within(chunk, bounds, run)
            with_all, with_stratum, within = (
                sum_runs(part * counts[:, None], bounds)
                for part in (self.shares[chunk.rows], near[chunk.rows], inner)
            )
            # The sum over pairs is a quadratic form, and the weights change by
            # (c - 1) × the stratum's - c × the unit's.
            change = 2 * ((c - 1) * own[stratum, :2] - c * with_all) + c**2 * within
            change += (c - 1) * ((c - 1) * own[stratum, 2:] - 2 * c * with_stratum)
            left = total[1] + change[:, 1]
            left[left <= 1e-12 * total[1]] = np.nan
            deviations: FloatArray = (change[:, 0] - total[0] / total[1] * change[:, 1]) / left
            return deviations

        return leave_out


def _check_pairs_stand_alone(pairs: _Pairs, chunk: Chunk) -> None:
    x = chunk.take("x")
    rows = np.arange(chunk.size)
    partners = (rows + np.random.default_rng(0).integers(1, max(chunk.size, 2), chunk.size)) % len(
        x
    )
    if mixes_rows(
        lambda some: pairs.at(chunk, x, some, partners[some]),
        chunk.size,
        lambda values: 1e-5 * root_mean_square(values),
    ):
        raise ValueError(
            "kernel does not treat each pair alone: a pair's value changes with the other pairs "
            "of its block, as it does with a mean or a len(). Compute such quantities beforehand, "
            "or write the whole statistic as a jk.Statistic."
        )


class UStatistic(Model):
    """The mean of a kernel over all pairs of distinct observations.

    The jackknife takes O(n²) time and O(n) memory.

    Parameters
    ----------
    kernel : callable
        ``kernel(a, b)`` takes two arrays with the same number of rows, and gives one value for
        each pair ``a[i], b[i]``.
    x : array_like, shape (n,) or (n, k)
    weights, freq_weights, nan_policy
        As in `OLS`. A pair's weight is the product of its rows'.

    Examples
    --------
    Gini's mean difference:

    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.UStatistic(lambda a, b: abs(a - b), [1.0, 2.0, 4.0, 8.0]))
    >>> r.estimate.round(3), r.standard_error.round(3)
    (array([3.833]), array([1.893]))
    """

    _calls_user = True
    _pairs = PairLimits(100)

    def __init__(
        self,
        kernel: Callable[[Any, Any], Any],
        x: Data,
        *,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        check_callable(kernel=kernel)
        field = data_field("x", x)
        if library(x) in ("pandas", "polars"):
            # Series would be aligned by their index, and paired with themselves.
            field.original = data_field("x", x.to_numpy()).original
        if field.original.dtype.kind in "bu":
            field.original = field.original.astype(np.float64)  # differences must not wrap round
        self._kernel = kernel
        self._rows = Table.of({"x": field}, weights, freq_weights, nan_policy)

    def _fit(self, request: Request) -> _UFit:
        run = request.run
        n_obs = count_at_least(self._rows, 3, run)
        table = all_rows(self._rows)
        sample = Sample.of(table)
        _check_pairs_stand_alone(_Pairs(self._kernel), sample.chunk)
        first, second = np.array([0]), np.array([min(1, sample.chunk.size - 1)])
        level = _Pairs(self._kernel).at(sample.chunk, sample.chunk.take("x"), first, second)[0]
        pairs = _Pairs(self._kernel, float(level))
        shares = np.zeros((table.size, 2))
        shares[sample.chunk.rows] = pairs.shares(sample, None, replace(run, headline=True))
        above, below = table.counts() @ shares
        estimate = np.array([level + above / below])
        return _UFit(
            rows=self._rows,
            title="UStatistic",
            names=("U",),
            estimate=estimate,
            n_obs=n_obs,
            pairs=pairs,
            shares=shares,
        )
