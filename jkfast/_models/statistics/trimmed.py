"""The trimmed mean."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jkfast._checks import check_between
from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import LeaveOut, Pending
from jkfast._kernels.statistics.trimming import Runs, trimmed_means
from jkfast._models.protocol import Model, No, Request
from jkfast._models.statistics.groupwise import GroupwiseFit, RunDeviations
from jkfast._models.statistics.sample_fit import Sample, count_at_least
from jkfast._rows.chunk import Chunk
from jkfast._rows.field import vector_field
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table, all_rows
from jkfast._solvers.matrices import sum_runs
from jkfast._types import BoolArray, Data, FloatArray, IntArray, NanPolicy
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units


def _share(proportion: float, count: FloatArray) -> FloatArray:
    """The share of the weight cut from each tail: a whole number of observations' worth."""
    count = np.where(abs(count - np.rint(count)) < 1e-6, np.rint(count), count)
    share: FloatArray = np.floor(proportion * count) / np.maximum(count, 1)
    return share


def _trimmed(x: FloatArray, weights: FloatArray, share: float) -> float:
    order = np.argsort(x)
    x = x[order]
    ends = np.cumsum(weights[order])
    inside = np.diff(
        np.clip(ends, share * ends[-1], (1 - share) * ends[-1]), prepend=share * ends[-1]
    )
    inside[abs(inside) <= 1e-14 * ends[-1]] = 0
    middle = x[np.searchsorted(ends, ends[-1] / 2)]
    return float(middle + np.sum(inside * (x - middle)) / inside.sum())


@dataclass(eq=False, kw_only=True)
class _TrimmedFit(GroupwiseFit):
    # It is linear between the order statistics, so its curvature shows only over many of them.
    tilt = 1.5
    proportion: float
    fixed_share: float | None = None
    in_order: FloatArray | None = None  # the values, if all weigh alike

    @property
    def smoothed(self) -> "_TrimmedFit":
        share = float(_share(self.proportion, np.array(float(self.n_obs))))
        return replace(self, fixed_share=share)

    def shares(self, counts: FloatArray) -> FloatArray:
        if self.fixed_share is None:
            return _share(self.proportion, counts)
        return np.full(counts.shape, self.fixed_share)

    def value(self, copies: FloatArray, factors: FloatArray | None = None) -> FloatArray:
        sample = Sample.of(replace(all_rows(self.rows), copies=copies))
        counts = sample.counts * (1 if factors is None else factors[sample.chunk.positions()])
        share = float(self.shares(np.array(counts.sum())))
        return np.array([_trimmed(sample.chunk.vector("x"), counts * sample.weights, share)])

    def shortcut(self, units: Units, run: Runner) -> LeaveOut | No:
        if self.in_order is None or not units.by_row or self.fixed_share is not None:
            return super().shortcut(units, run)
        return _Winsorized(self, units, run)

    def prepare(self, strata: tuple[Chunk, IntArray] | None, run: Runner) -> RunDeviations:
        table = all_rows(self.rows)
        sample = Sample.of(table)
        values = sample.chunk.vector("x") - self.estimate
        order = np.argsort(values)
        values = values[order]
        n = len(order)
        middle = int(np.searchsorted(values, 0))
        place = np.zeros(table.size, dtype=np.intp)
        place[sample.chunk.positions()[order]] = np.arange(n)

        def runs(chunk: Chunk, bounds: IntArray) -> Runs:
            places = place[chunk.rows]
            weights = chunk.totals()
            if len(bounds) <= chunk.size:
                within = np.argsort(
                    np.repeat(np.arange(len(bounds) - 1) * n, np.diff(bounds)) + places
                )
                places = places[within]
                weights = weights[within]
            return Runs(np.ascontiguousarray(places), weights, bounds, values, middle)

        weights = (sample.counts * sample.weights)[order]
        everything = Runs(np.arange(n), weights, np.array([0, n]), values, middle)
        by_stratum = runs(*strata) if strata else everything
        sizes = sum_runs(strata[0].counts(), strata[1]) if strata else np.zeros(1)

        def leave_out(
            chunk: Chunk, bounds: IntArray, stratum: IntArray, boosts: FloatArray
        ) -> FloatArray:
            left = (
                self.n_obs
                + (boosts - 1) * sizes[stratum]
                - boosts * sum_runs(chunk.counts(), bounds)
            )
            shares = self.shares(left)
            return trimmed_means(
                values, everything, runs(chunk, bounds), by_stratum, stratum, boosts, shares
            )

        return leave_out


class _Winsorized(LeaveOut):
    """Without one row, the sum between the cuts loses that row's value, clipped to the cuts."""

    def __init__(self, fit: _TrimmedFit, units: Units, run: Runner) -> None:
        super().__init__(units, run, Footprint(8, 8))
        assert fit.in_order is not None
        cut = math.floor(fit.proportion * (fit.n_obs - 1))
        inner = fit.in_order[cut : fit.n_obs - cut]
        self.estimate = fit.estimate
        self.ends = inner[[0, -1]]
        self.count = len(inner) - 1
        self.total = np.sum(inner - self.estimate)

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        clipped = batch.chunk.matrix("x").clip(*self.ends) - self.estimate
        return Deviations.of(batch, (self.total - clipped) / self.count), np.zeros(batch.size, bool)

    def resolve(self, pending: Pending) -> Deviations:
        return pending.found


class TrimmedMean(Model):
    """The mean without the lowest and the highest values.

    Do not use its `bias`. The share that is cut differs between n and n - 1 observations, and the
    jackknife multiplies the effect of that by n. Second-order intervals hold the share fixed.

    Parameters
    ----------
    x : array_like, shape (n,)
    proportion : float
        From 0 to below 0.5. As in `scipy.stats.trim_mean`, floor(proportion n) observations are
        cut from each end. With weights, that many n-ths of the total weight are cut.
    weights, freq_weights, nan_policy
        As in `OLS`.

    Examples
    --------
    >>> import jkfast as jk
    >>> r = jk.jackknife(jk.TrimmedMean([1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 500], 0.1))
    >>> r.estimate.round(3), r.standard_error.round(3)
    (array([6.]), array([1.143]))
    """

    def __init__(
        self,
        x: Data,
        proportion: float,
        *,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        self._proportion = (
            0.0 if proportion == 0 else check_between("proportion", proportion, 0, 0.5)
        )
        self._rows = Table.of({"x": vector_field("x", x)}, weights, freq_weights, nan_policy)

    def _fit(self, request: Request) -> _TrimmedFit:
        run = request.run
        n_obs = count_at_least(self._rows, 2, run)
        fit = _TrimmedFit(
            rows=self._rows,
            title="TrimmedMean",
            names=("trimmed mean",),
            estimate=np.empty(0),
            n_obs=n_obs,
            proportion=self._proportion,
        )
        if self._rows.weighted:
            fit.estimate = fit.value(all_rows(self._rows).counts())
            return fit
        x = all_rows(self._rows).vector("x")
        cut = math.floor(self._proportion * n_obs)
        x.sort()
        middle = x[n_obs // 2 : n_obs // 2 + 1]
        fit.estimate = middle + np.mean(x[cut : n_obs - cut] - middle)
        fit.in_order = x
        return fit
