"""What a table saves because a unit has rows in few of its groups."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import LeaveOut, Pending
from jkfast._deviations.sums import DeviationSums, Means
from jkfast._kernels.dense import THRESHOLD
from jkfast._kernels.statistics.cells import Entry
from jkfast._solvers.matrices import scatter, sum_runs
from jkfast._types import BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint

if TYPE_CHECKING:
    from jkfast._models.statistics.tables.by_cell import ByCell

# Sparse products pay if a unit has rows of at most one group in so many.
SPARSE = 8


class SomeGroups(LeaveOut):
    """The deviations of some entries, from a table in which all other groups are one."""

    def __init__(self, whole: "ByCell", places: IntArray) -> None:
        fit, width = whole.fit, whole.fit.names.width
        groups, rows = np.unique(places // width, return_inverse=True)
        self.places, self.rest = rows * width + places % width, len(groups)
        codes = np.full(fit.grouping.groups, len(groups), np.intc)
        codes[groups] = np.arange(len(groups))
        # Nothing is read of the last group, and no unit can empty one that is so heavy.
        totals = np.vstack([fit.totals[groups], np.full(fit.totals.shape[1], 1e300)])
        theta, remainder = fit.grouping.theta, fit.grouping.remainder
        grouping = replace(
            fit.grouping,
            groups=len(totals),
            places=codes[fit.grouping.places],
            theta=None if theta is None else theta[np.r_[groups, 0]],
            remainder=None if remainder is None else remainder[np.r_[groups, 0]],
        )
        estimate = fit.estimate.reshape(-1, width)[np.r_[groups, 0]].ravel()
        small = replace(
            fit, grouping=grouping, totals=totals, length=totals.size, estimate=estimate
        )
        self.inner = type(whole)(small, whole.units, whole.run)
        self.is_local = whole.units.by_row and grouping.kind != Entry.TOTAL
        super().__init__(whole.units, whole.run, self.inner.footprint)

    def deviations(self, batch: Batch) -> tuple[Deviations, BoolArray]:
        if not self.is_local:
            found, pending = self.inner.deviations(batch)
            lost = None if found.lost is None else found.lost[:, self.places]
            return replace(found, values=found.values[:, self.places], lost=lost), pending
        # Only their own rows move these groups.
        own = np.flatnonzero(self.inner.fit.grouping.group_of(batch.chunk) != self.rest)
        found = Deviations.of(batch, np.zeros((batch.size, len(self.places))))
        pending = np.zeros(batch.size, dtype=bool)
        if len(own):
            some, pending[own] = self.inner.deviations(Batch(own, batch.chunk.select(own)))
            lost = None if some.lost is None else some.lost[:, self.places]
            found = found.patched(own, replace(some, values=some.values[:, self.places], lost=lost))
        return found, pending

    def resolve(self, pending: Pending) -> Deviations:
        raise TypeError("the whole table has resolved these units")


def sparse_sums(table: "ByCell", kept: IntArray) -> DeviationSums | None:
    """The sums with the whole covariance; None unless a unit has few of the groups.

    A unit's deviation is that of its stratum's boost alone, plus a sparse part for its own cells.
    About the stratum's mean, only the sparse parts vary. The units in `kept` are passed over.
    """
    from scipy import sparse  # slow to import

    fit, units = table.fit, table.units
    groups, width, size = fit.grouping.groups, fit.names.width, len(fit.names)
    at_hand = units.are_rows or (units.partition and units.rows.in_memory)
    if SPARSE * fit.n_obs > units.size * groups or not at_hand:
        return None

    def moved(change: FloatArray, totals: FloatArray) -> FloatArray:
        (above, below), whole = fit.grouping.split(change), fit.grouping.split(totals)[1]
        if below is None or whole is None:
            return above
        left = whole + below
        return above / np.where(abs(left) > THRESHOLD * abs(whole), left, np.inf)

    def task(batch: Batch) -> tuple[Any, list[Means], list[tuple[FloatArray, FloatArray]]]:
        counts = np.where(np.isin(batch.numbers(), kept), 0.0, 1.0)
        counts *= 1 if (copies := batch.counts()) is None else copies
        firsts, strata, boosts, factors, gains = table.boosted(batch)
        stratum = np.repeat(np.arange(len(strata)), np.diff(firsts))
        terms, group = fit.grouping.each_row(batch.removed())
        unit = np.repeat(np.arange(batch.size), np.diff(batch.runs()))
        cells, cell = np.unique(unit * groups + group, return_inverse=True)
        (unit, group), rows = np.divmod(cells, groups), np.arange(len(cell))
        terms = np.asarray(sparse.csr_matrix((np.ones(len(cell)), (cell, rows))) @ terms)
        still, h = moved(gains, fit.totals), stratum[unit]
        own = moved(gains[h, group] - boosts[h, None] * terms, fit.totals[group]) - still[h, group]
        places = unit.repeat(width), np.add.outer(group * width, np.arange(width)).ravel()
        parts = sparse.csr_matrix((own.ravel(), places), (batch.size, size))
        sizes = sum_runs(counts, firsts)
        pooling: Any = sparse.csr_matrix((counts, (stratum, np.arange(batch.size))))
        means = (pooling @ parts).toarray() / np.where(sizes, sizes, 1)[:, None]
        squares = parts.T @ sparse.diags(counts * factors[stratum]) @ parts
        whole = Means(strata, sizes, means + still.reshape(means.shape), factors[-1])
        return squares, [whole], [(means, sizes * factors)]

    footprint = Footprint(fit.width + 4 * width + 8, 4, 3 * fit.length)
    squares, parts, own = units.reduce(task, table.run, footprint)
    total, mean, about_mean = scatter(*map(np.concatenate, zip(*own, strict=True)))
    about_mean += total * np.outer(mean, mean)
    within, gross = squares.toarray() - about_mean, squares.diagonal()
    # A total's rows can all move it alike. Then only rounding is left, or else too few digits.
    is_still = within.diagonal() <= 1e-14 * gross
    if (~is_still & (within.diagonal() < 1e-6 * gross)).any():
        return None
    within[is_still] = within[:, is_still] = 0
    return DeviationSums(within, parts, [])
