"""Estimates whose rows every replicate reweights alike, because they lie within one sampling unit.

Half-samples with Fay's factor and paired weights may never drop that unit. The estimate then does
not move, and would show a standard error of zero.
"""

from dataclasses import dataclass

import numpy as np

from jkfast._models.domains import Domains, whole_domain
from jkfast._models.protocol import Fit
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._types import BoolArray, FloatArray
from jkfast._units.units import Units

MIXTURES = 8  # of a row's factors, which stand for all of them
ROUNDING = 0.1  # files round their weights, so the factors within a unit differ a little


@dataclass(eq=False)
class _Ranges:
    """For each domain, the least and the greatest of each mixture among its rows."""

    low: FloatArray
    high: FloatArray

    def __add__(self, other: "_Ranges") -> "_Ranges":
        return _Ranges(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    @property
    def size(self) -> FloatArray:
        return np.asarray(np.maximum(self.high, -self.low).max(axis=1, initial=0))

    @property
    def differ(self) -> BoolArray:
        return np.asarray((self.high - self.low).max(axis=1) > ROUNDING * self.size)


def reweighted_alike(fit: Fit, units: Units, run: Runner) -> BoolArray:
    """For each parameter. Rows that no replicate touches are certain, and do not count."""
    domains = fit.domains or Domains(whole_domain, np.ones((1, 1)), len(fit.names))
    factors, rows = units.factors(np.arange(units.size)), units.rows
    mixtures = np.random.default_rng(0).standard_normal((units.size, MIXTURES))
    shape = domains.totals.shape

    def ranges(chunk: Chunk, wanted: BoolArray) -> _Ranges:
        group, present, _ = domains.holdings(chunk)
        row, column = np.nonzero(present & wanted.reshape(shape)[group])
        low, high = (np.full((len(wanted), MIXTURES), end) for end in (np.inf, -np.inf))
        if len(row):
            chosen, places = np.unique(row, return_inverse=True)
            marks = np.einsum("ri,rk->ik", factors(chunk.select(chosen)) - 1, mixtures)[places]
            np.minimum.at(low, group[row] * shape[1] + column, marks)
            np.maximum.at(high, group[row] * shape[1] + column, marks)
        return _Ranges(low, high)

    def task(chunk: Chunk) -> _Ranges:
        first = ranges(chunk.select(np.arange(0, chunk.size, chunk.size // 256 + 1)), unclear)
        rest = unclear & ~first.differ
        return first + ranges(chunk, rest) if rest.any() else first

    # A few rows are enough to clear most domains, and only the others are read in full.
    unclear = np.ones(domains.totals.size, dtype=bool)
    if isinstance(rows, Table):
        unclear = ~ranges(rows.sample(min(16 * shape[0], 2**14)), unclear).differ
    if unclear.any():
        found = rows.reduce(task, run, units.size + fit.width)
        unclear &= ~found.differ & (found.size > 0)
    return unclear[domains.of_parameter]
