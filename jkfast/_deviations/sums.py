"""What a pass adds up of the deviations, so that none of them has to be kept."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.weighing import Weighing
from jkfast._solvers.matrices import congruent, scatter, sum_runs, variances
from jkfast._solvers.outcome import Cause
from jkfast._types import BoolArray, FloatArray, IntArray

_ONE_STRATUM = np.zeros(1, dtype=np.intp)


@dataclass(frozen=True)
class Extent:
    """The longest one-step deviation and the longest row, in working coordinates.

    No unit has more than `share` of the information in any direction. Infinity stands for
    unknown. The sum of two extents is that of their units together.
    """

    step: float = math.inf
    row: float = math.inf
    share: float = math.inf

    def __add__(self, other: "Extent") -> "Extent":
        return Extent(
            max(self.step, other.step), max(self.row, other.row), max(self.share, other.share)
        )


UNKNOWN = Extent()


class Means(NamedTuple):
    """The stratum, size and mean deviation of some groups of units, each within one stratum.

    `factor` is the variance factor that the last group's scatter bears.
    """

    stratum: IntArray
    counts: FloatArray
    means: FloatArray
    factor: float = 1.0


@dataclass(eq=False)
class Closed:
    """An accumulator of whole strata, whose means would be too many to keep.

    `drift` adds up each one's factor × count × mean, and `between` the same with the mean's square.
    """

    strata: list[IntArray]
    drift: FloatArray
    between: FloatArray

    def __add__(self, other: "Closed") -> "Closed":
        drift, between = self.drift + other.drift, self.between + other.between
        return Closed(self.strata + other.strata, drift, between)


class Failures(NamedTuple):
    """Some units whose samples failed, and the parameters that any of them lost."""

    numbers: IntArray
    lost: BoolArray
    causes: frozenset[Cause]
    partial: bool  # whether some of them kept a parameter

    @classmethod
    def among(cls, found: Deviations) -> list["Failures"]:
        if found.lost is None or not found.lost.any():
            return []
        failed = found.failed()
        lost = np.asarray(found.lost.any(axis=0))
        return [cls(found.numbers[failed], lost, found.causes, not found.lost[failed].all())]


@dataclass(eq=False)
class DeviationSums:
    """An accumulator of deviations.

    `scatter` is a matrix or only its diagonal, taken about the means in `parts`. With strata it
    already bears their variance factors. For uneven units, `pulled` has their number, Σ pull and
    Σ pull d, and the parts count their spread.
    """

    scatter: FloatArray
    parts: list[Means]
    failed: list[Failures]
    extent: Extent = UNKNOWN
    pulled: FloatArray | float = 0.0
    closed: Closed | None = None

    def __add__(self, other: "DeviationSums") -> "DeviationSums":
        total = self.scatter + other.scatter
        parts = self.parts + other.parts
        if total.ndim == 1 and self.parts and len(other.parts) == 1:
            # Wide means are merged as they come, so that memory does not grow with the rows.
            a, b = parts[-2:]
            if len(a.stratum) == len(b.stratum) == 1 and a.stratum == b.stratum:
                gap = b.means - a.means
                counts = a.counts + b.counts
                share = float(b.counts[0] / (counts[0] or 1))
                total += a.factor * a.counts * share * gap[0] ** 2
                parts[-2:] = [a._replace(counts=counts, means=a.means + share * gap)]
        extent = self.extent + other.extent
        pulled = self.pulled + other.pulled
        closed = self.closed or other.closed
        if self.closed and other.closed:
            closed = self.closed + other.closed
        return DeviationSums(total, parts, self.failed + other.failed, extent, pulled, closed)

    def within(self, extent: Extent) -> "DeviationSums":
        return DeviationSums(
            self.scatter, self.parts, self.failed, extent, self.pulled, self.closed
        )

    @classmethod
    def of_scatter(cls, count: float, mean: FloatArray, about_mean: FloatArray) -> "DeviationSums":
        return cls(about_mean, [Means(_ONE_STRATUM, np.array([count]), mean[None])], [])

    @classmethod
    def of_moments(cls, count: float, total: FloatArray, square: FloatArray) -> "DeviationSums":
        """From the number of deviations δ, Σδ and Σδδᵀ."""
        mean = total / (count or 1)
        return cls.of_scatter(count, mean, square - mean[:, None] * total)

    @classmethod
    def of(cls, found: Deviations, weighing: Weighing) -> "DeviationSums":
        failed = Failures.among(found)
        found = found.sound() if weighing.drop else found
        values = found.values
        k = found.values.shape[1]
        moments = variances if k > weighing.most else scatter
        if not len(found):
            return cls(np.zeros(k if k > weighing.most else (k, k)), [], failed)
        if weighing.uneven:
            stretch, spread, pull = weighing.uneven.weights(found.numbers)
            values = values * stretch[:, None]
            pulled = np.r_[len(found), pull.sum(), np.einsum("u,uj->j", pull, values)]
            return replace(cls.of_scatter(*moments(values, spread)), failed=failed, pulled=pulled)
        if found.stratum is None or weighing.factors is None:
            return replace(cls.of_scatter(*moments(values, found.counts)), failed=failed)
        counts = np.ones(len(found)) if found.counts is None else found.counts
        bounds = np.flatnonzero(np.diff(found.stratum, prepend=-1, append=-1))
        totals = sum_runs(counts, bounds)
        factors = weighing.factors[found.stratum]
        means = sum_runs(values * counts[:, None], bounds) / totals[:, None]
        centered = values - np.repeat(means, np.diff(bounds), axis=0)
        part = Means(found.stratum[bounds[:-1]], totals, means, factors[-1])
        return cls(moments(centered, counts * factors).about_mean, [part], failed)

    def scaled(self, factors: FloatArray) -> "DeviationSums":
        """The sums of the deviations with each parameter's times a factor."""
        squares = factors**2 if self.scatter.ndim == 1 else np.outer(factors, factors)
        parts = [part._replace(means=part.means * factors) for part in self.parts]
        pulled = self.pulled * np.r_[1, 1, factors] if np.ndim(self.pulled) else self.pulled
        closed = self.closed and Closed(
            self.closed.strata, self.closed.drift * factors, self.closed.between * factors**2
        )
        return DeviationSums(self.scatter * squares, parts, self.failed, UNKNOWN, pulled, closed)

    def turned(self, matrix: FloatArray) -> "DeviationSums | None":
        """The sums of matrix @ δ; None if they would lose digits that the deviations keep."""
        product = congruent(matrix, self.scatter)
        if cancelled(product, matrix, self.scatter):
            return None
        parts = [Means(*part[:2], part.means.dot(matrix.T), part.factor) for part in self.parts]
        return DeviationSums((product + product.T) * 0.5, parts, self.failed, self.extent)


def cancelled(product: FloatArray, matrix: FloatArray, covariance: FloatArray) -> bool:
    """Whether a variance in matrix @ covariance @ matrix.T lost more than six digits."""
    gross = (matrix * matrix).dot(covariance.diagonal()).tolist()
    for net, size in zip(product.diagonal().tolist(), gross, strict=True):
        if net < 1e-6 * size:
            return True
    return False
