"""Exact weighted quantiles in each of some groups, in bounded memory.

Each pass counts the rows of some windows in bins. The bin that holds a quantile is its next window,
until all the values in one are equal. A bin knows its least and greatest value, so ties end early.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from jkfast._kernels.statistics.shares import histograms
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import CHUNK_NUMBERS, Rows
from jkfast._rows.runner import Runner
from jkfast._types import FloatArray, IntArray

BINS = 2**15  # in all the windows together, so that they stay in cache
WEIGHT, COUNT, LEAST, MOST = range(4)

# For a chunk: its values, and each row's group and weight, or None where all are alike.
Reader: TypeAlias = Callable[[Chunk], tuple[FloatArray, FloatArray | None, FloatArray | None]]


@dataclass(eq=False)
class _Bins:
    """An accumulator."""

    table: FloatArray

    def __add__(self, other: "_Bins") -> "_Bins":
        a, b = self.table, other.table
        total = a + b
        np.minimum(a[..., LEAST], b[..., LEAST], out=total[..., LEAST])
        np.maximum(a[..., MOST], b[..., MOST], out=total[..., MOST])
        return _Bins(total)


class Distribution(NamedTuple):
    """`first` has, for each group, the bins that any search starts from."""

    rows: Rows
    read: Reader
    first: FloatArray

    @classmethod
    def of(cls, rows: Rows, read: Reader, groups: int, run: Runner) -> "Distribution":
        # The sample only decides how fine the first bins are.
        some = read(rows.sample(1024))[0]
        some = some[np.isfinite(some)]
        span = (some.min(), some.max()) if len(some) else (0, 0)
        windows = np.tile([-np.inf, np.inf, *span], (groups, 1))
        return cls(rows, read, _count(rows, read, groups, np.arange(groups), windows, run))

    def quantiles(self, shares: FloatArray, run: Runner) -> FloatArray:
        """For a row of shares for each group, the least values at which the weight reaches them."""
        groups, each = shares.shape
        group = np.repeat(np.arange(groups), each)
        weight, count = self.first[..., [WEIGHT, COUNT]].sum(axis=1)[group].T
        # A share that is reached but for rounding is reached.
        left = weight * (shares.ravel() - np.minimum(1e-10, 1e-3 / np.maximum(count, 1)))
        found = np.full(len(group), np.nan)
        open_, window, bins = np.flatnonzero(count), group[count > 0], self.first
        while len(open_):
            reached = np.cumsum(bins[..., WEIGHT], axis=1)[window]
            goal = np.clip(left[open_], np.finfo(float).tiny, reached[:, -1])
            place = (reached < goal[:, None]).sum(axis=1)
            left[open_] -= np.where(place > 0, reached[np.arange(len(place)), place - 1], 0)
            ends = bins[window, place, LEAST:]
            found[open_] = ends[:, 0]
            goes_on = ends[:, 0] < ends[:, 1]
            if not goes_on.any():
                break
            open_, spots = open_[goes_on], (window * bins.shape[1] + place)[goes_on]
            _, examples, window = np.unique(spots, return_index=True, return_inverse=True)
            owners, windows = group[open_[examples]], np.tile(ends[goes_on][examples], 2)
            bins = _count(self.rows, self.read, groups, owners, windows, run)
        return found.reshape(shares.shape)


def _count(
    rows: Rows, read: Reader, groups: int, owners: IntArray, windows: FloatArray, run: Runner
) -> FloatArray:
    """`owners` has each window's group, in ascending order."""
    firsts = np.searchsorted(owners, np.arange(groups + 1))
    bins = int(np.clip(BINS // len(windows), 4, 4096))

    def task(chunk: Chunk) -> _Bins:
        return _Bins(histograms(*read(chunk), firsts, windows, bins))

    # A chunk must have enough rows to outweigh its bins.
    width = int(np.clip(CHUNK_NUMBERS // (8 * len(windows) * bins), 1, 4))
    return rows.reduce(task, run, width).table
