"""The replicates' moments, from which the covariance and the bias follow."""

from dataclasses import dataclass

import numpy as np

from jkfast._deviations.sums import Closed, DeviationSums
from jkfast._solvers.matrices import scatter, variances
from jkfast._solvers.outcome import Cause
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.units import Units


@dataclass(eq=False)
class Summary:
    """Each stratum's count, mean deviation and variance factor, and what they add up to.

    `within` is the covariance about the strata's means, or only its diagonal. `weights` is what
    each of those means weighs in the covariance about another point. If some strata are `closed`,
    `means`, `weights` and `alone` are only of the others.
    """

    within: FloatArray
    counts: FloatArray
    means: FloatArray
    factors: FloatArray
    weights: FloatArray
    lost: BoolArray
    failed: IntArray
    causes: frozenset[Cause]
    alone: BoolArray | None = None  # strata of one replicate, which is taken about the estimate
    pulled: FloatArray | None = None  # the centre of uneven units
    partial: bool = False  # whether some failed sample kept a parameter
    closed: Closed | None = None

    @classmethod
    def of(cls, sums: DeviationSums, units: Units) -> "Summary":
        sizes, held, means, between = _pool(sums, units)
        counts = sizes
        pulled = None
        if units.uneven:
            totals = np.zeros(2 + len(sums.scatter)) + sums.pulled
            counts = totals[:1]
            pulled = totals[2:] / (totals[1] or 1)
        factors = units.variance_factors(counts)
        within = sums.scatter if between is None else sums.scatter + between
        within = within * factors if units.strata is None else within
        lost = np.zeros(len(within), dtype=bool)
        failed = np.empty(0, np.intp)
        causes: frozenset[Cause] = frozenset()
        for part in sums.failed:
            lost = lost | part.lost
            causes = causes | part.causes
        if sums.failed:
            failed = np.sort(np.concatenate([part.numbers for part in sums.failed]))
        weights = (factors * sizes)[held]
        alone = units.strata.alone if units.strata else None
        alone = None if alone is None else alone[held]
        partial = bool(sums.failed) and any(part.partial for part in sums.failed)
        rest = lost, failed, causes, alone, pulled, partial, sums.closed
        return cls(within, counts, means, factors, weights, *rest)

    def _offsets(self, center: str) -> tuple[FloatArray, FloatArray] | None:
        """The means as seen from the centre, and their weights."""
        if center == "estimate":
            return self.means, self.weights
        if self.pulled is not None:
            return self.means - self.pulled, self.weights
        return None if self.alone is None else (self.means, self.weights * self.alone)

    def about(self, center: str) -> FloatArray:
        """The covariance. The whole of it must have been added up."""
        assert self.within.ndim == 2
        offsets = self._offsets(center)
        return self.within + (offsets[0].T * offsets[1]) @ offsets[0] if offsets else self.within

    def variance(self, center: str) -> FloatArray:
        own = self.within if self.within.ndim == 1 else self.within.diagonal()
        if self.closed and center == "estimate":
            own = own + self.closed.between
        offsets = self._offsets(center)
        return own + np.einsum("hj,h,hj->j", *offsets, offsets[0]) if offsets else own

    @property
    def drift(self) -> FloatArray:
        """The jackknife's estimate of bias, taken from these deviations as they are."""
        if self.pulled is not None:
            return self.pulled
        # A lone replicate has no others to cancel its first-order move.
        drift = (self.weights if self.alone is None else self.weights * ~self.alone) @ self.means
        return drift + self.closed.drift if self.closed else drift


def _pool(
    sums: DeviationSums, units: Units
) -> tuple[FloatArray, IntArray | slice, FloatArray, FloatArray | None]:
    """Each stratum's count; those not closed, with their means; and the scatter of their parts."""
    if units.strata is None and len(sums.parts) == 1:
        return sums.parts[0].counts, slice(None), sums.parts[0].means, None
    size = 1 if units.strata is None else len(units.strata.counts)
    counts, is_held = np.zeros(size), np.ones(size, dtype=bool)
    if sums.closed and units.strata:
        closed = np.concatenate(sums.closed.strata)
        counts[closed], is_held[closed] = units.strata.counts[closed], False
    held = np.flatnonzero(is_held)
    means = np.zeros((len(held), len(sums.scatter)))
    if not sums.parts:
        return counts, held, means, None
    strata, sizes, own = map(np.concatenate, zip(*(part[:3] for part in sums.parts), strict=True))
    places = np.searchsorted(held, strata)
    counts += np.bincount(strata, sizes, size)
    np.add.at(means, places, sizes[:, None] * own)
    means /= np.where(counts > 0, counts, 1)[held, None]
    weights = sizes * units.variance_factors(counts)[strata] if units.strata else sizes
    moments = variances if sums.scatter.ndim == 1 else scatter
    return counts, held, means, moments(own - means[places], weights).about_mean
