"""The moments of a table's deviations, or of its contrasts', from the cells that have rows.

A unit that has no row of a group moves it as all such units of its stratum do, and a stratum that
has none does not move it at all. So the work grows with the rows, and not with units × groups.
"""

cimport cython
from libc.math cimport fabs
from libc.string cimport memcpy, memset

from jkfast._kernels.dense cimport FRAGILE, RESIDUE
from jkfast._kernels.statistics.cells cimport BLOCK, MEAN, RATIO, TOTAL, Cells, add

from collections import namedtuple

import numpy as np


cpdef enum Mark:
    FRAGILE_UNIT = 1
    EMPTIES_A_GROUP = 2

# `bounds` divides the rows into units, and `firsts` the units into strata. A stratum is open if it
# has a row in `gains`, which `places` then gives; a closed one has -1, and all its units are here.
Design = namedtuple("Design", "bounds copies firsts boosts factors places gains")
# For each group its baseline, or -1; the groups sorted by that, with bounds; and for a lift, θ̂.
Pairing = namedtuple("Pairing", "bases order bounds estimate")
Moments = namedtuple("Moments", "squares means drift between gross marks emptied")


cdef inline void join(double *mean, double *squares, const double *values, double before,
                      double copies, double factor, ptrdiff_t width) noexcept nogil:
    """Welford's update, for some copies of new values."""
    cdef ptrdiff_t j
    cdef double gap, share = copies / (before + copies), weight = factor * before * share
    for j in range(width):
        gap = values[j] - mean[j]
        mean[j] += share * gap
        squares[j] += weight * gap * gap


@cython.final
cdef class Sweep:
    """One block of columns and one stratum at a time. Each work array has a row for each group."""

    cdef Cells cells
    cdef const ptrdiff_t[::1] bounds, firsts, places, bases, followers, follower_bounds
    cdef const double[::1] copies, boosts, factors
    cdef const double[:, :, ::1] gains
    cdef const double[:, ::1] totals, estimate
    cdef bint paired, relative
    cdef ptrdiff_t first, width, used, n_active

    # Sums: of all rows, those that boosting the stratum adds, and the unit's.
    cdef double[:, ::1] whole, gain, cell
    # Deviations: for the unit, for a unit without rows there, and their mean in the stratum.
    cdef double[:, ::1] moved, still, mean
    # The moments of a baseline's `pull` over the units that have rows of it. For another group,
    # they are over those that have rows of both.
    cdef double[:, ::1] pull_mean, pull_squares
    cdef double[::1] seen, pulled
    cdef int[::1] touched, active
    cdef unsigned char[::1] is_active, marks, emptied
    cdef double[:, :, ::1] means
    cdef double[:, ::1] squares, drift, between, gross
    cdef double[BLOCK] change

    def __cinit__(self, Cells cells not None, design, const double[:, ::1] totals not None,
                  pairing):
        cdef ptrdiff_t groups = cells.groups, width = min(cells.q, <ptrdiff_t> BLOCK)
        self.cells, self.totals, self.paired = cells, totals, pairing is not None
        (self.bounds, self.copies, self.firsts, self.boosts, self.factors, self.places,
         self.gains) = design
        if self.paired:
            self.bases, self.followers, self.follower_bounds, self.estimate = pairing
            self.relative = self.estimate is not None
        strata, units = self.boosts.shape[0], self.copies.shape[0]
        if not (
            self.firsts.shape[0] - 1 == self.factors.shape[0] == self.places.shape[0] == strata
            and self.firsts[strata] == units == self.bounds.shape[0] - 1
            and self.bounds[units] == cells.size
            and np.max(self.places) < self.gains.shape[0]
            and self.gains.shape[1] == totals.shape[0] == groups
            and self.gains.shape[2] == totals.shape[1] == cells.length
            and (not self.paired or self.bases.shape[0] == groups)
        ):
            raise ValueError("the units and strata do not match the rows")
        room = 2 + width * (1 + (cells.kind == RATIO))
        self.whole, self.gain, self.cell = np.zeros((3, groups + 1, room))
        self.mean = np.zeros((groups, width))
        self.moved, self.still, self.pull_mean, self.pull_squares = np.zeros(
            (4, groups if self.paired else 1, width)
        )
        self.seen, self.pulled = np.zeros((2, groups))
        self.touched, self.active = np.empty((2, groups), np.intc)
        self.is_active, self.emptied = np.zeros((2, groups), np.uint8)
        self.marks = np.zeros(units, np.uint8)
        self.means = np.zeros((self.gains.shape[0], groups, cells.q))
        self.squares = np.zeros((groups, cells.q))
        self.drift, self.between = np.zeros((2, groups * (np.min(self.places) < 0), cells.q))
        self.gross = np.zeros((groups * self.paired, cells.q))

    cdef inline void take_block(self, double *out, const double *sums) noexcept nogil:
        cdef ptrdiff_t j
        out[0], out[1] = sums[0], sums[1]
        for j in range(self.width):
            out[2 + j] = sums[2 + self.first + j]
        for j in range(self.width if self.cells.kind == RATIO else 0):
            out[2 + self.width + j] = sums[2 + self.cells.q + self.first + j]

    cdef inline int deviate(self, double *out, ptrdiff_t k, const double *cell,
                            double boost) noexcept nogil:
        """A group's deviations when its sums change by gain - boost × cell, and any `Mark`."""
        cdef ptrdiff_t j, width = self.width
        cdef int mark = 0, kind = self.cells.kind
        cdef const double *whole = &self.whole[k, 0]
        cdef const double *gain = &self.gain[k, 0]
        cdef double left = whole[1] + gain[1] - boost * cell[1]
        cdef bint thin = fabs(left) <= FRAGILE * whole[1] and kind != TOTAL
        if thin and fabs(whole[0] + gain[0] - boost * cell[0]) < 1e-6 + 1e-13 * whole[0]:
            memset(out, 0, width * sizeof(double))
            return EMPTIES_A_GROUP
        whole, gain, cell = whole + 2, gain + 2, cell + 2
        if kind != RATIO:
            left = 1 / left if kind == MEAN else 1
            for j in range(width):
                out[j] = (gain[j] - boost * cell[j]) * left
            return FRAGILE_UNIT if thin else 0
        for j in range(width):
            left = whole[width + j] + gain[width + j] - boost * cell[width + j]
            out[j] = (gain[j] - boost * cell[j]) / left
            if not fabs(left) > FRAGILE * fabs(whole[width + j]):
                mark = FRAGILE_UNIT
        return mark

    cdef inline void activate(self, ptrdiff_t k) noexcept nogil:
        if not self.is_active[k]:
            self.is_active[k] = True
            self.active[self.n_active] = <int> k
            self.n_active += 1

    cdef void enter(self, ptrdiff_t h, double units) noexcept nogil:
        """Find the groups that a stratum moves, and their gains."""
        cdef ptrdiff_t u, i, j, k, t
        cdef double share
        self.n_active = 0
        if self.places[h] >= 0:
            for k in range(self.cells.groups):
                self.activate(k)
                self.take_block(&self.gain[k, 0], &self.gains[self.places[h], k, 0])
        elif units > 1:
            for u in range(self.firsts[h], self.firsts[h + 1]):
                share = self.copies[u] / (units - 1)
                for i in range(self.bounds[u], self.bounds[u + 1] if share else 0):
                    k = self.cells.terms_of(i, self.first, self.width)
                    if k >= 0:
                        self.activate(k)
                        for j in range(self.used):
                            self.gain[k, j] += share * self.cells.terms[j]
        if not self.paired:
            return
        for t in range(self.n_active):
            k = self.active[t]
            for j in range(self.follower_bounds[k], self.follower_bounds[k + 1]):
                self.activate(self.followers[j])
            if self.bases[k] >= 0:
                self.activate(self.bases[k])
        for t in range(self.n_active):
            k = self.active[t]
            self.deviate(&self.still[k, 0], k, &self.cell[self.cells.groups, 0], self.boosts[h])

    cdef void leave(self, ptrdiff_t h, ptrdiff_t u) noexcept nogil:
        """Add one unit's deviations to the moments of the groups that it has rows of."""
        cdef ptrdiff_t i, k, t, count = 0
        cdef int mark
        cdef double *moved = self.change
        for i in range(self.bounds[u], self.bounds[u + 1]):
            k = self.cells.terms_of(i, self.first, self.width)
            if k >= 0:
                if self.cell[k, 0] == 0:
                    self.touched[count] = <int> k
                    count += 1
                add(&self.cell[k, 0], self.cells.terms, self.used)
        for t in range(count):
            k = self.touched[t]
            if self.paired:
                moved = &self.moved[k, 0]
            mark = self.deviate(moved, k, &self.cell[k, 0], self.boosts[h])
            self.marks[u] |= mark
            self.emptied[k] |= mark == EMPTIES_A_GROUP
            if not self.paired:
                self.count(k, moved, self.copies[u], self.factors[h])
        for t in range(count if self.paired else 0):
            self.pair(self.touched[t], self.copies[u], self.factors[h])
        for t in range(count):
            k = self.touched[t]
            for i in range(self.used):
                self.cell[k, i] = 0

    cdef inline void count(self, ptrdiff_t k, const double *values, double copies,
                           double factor) noexcept nogil:
        join(&self.mean[k, 0], &self.squares[k, self.first], values, self.seen[k], copies, factor,
             self.width)
        self.seen[k] += copies

    cdef inline void contrast(self, ptrdiff_t k, const double *own,
                              const double *base) noexcept nogil:
        """The change in a group's contrast, from its own deviations and its baseline's."""
        cdef ptrdiff_t j
        cdef double left
        cdef const double *a
        cdef const double *b
        if not self.relative:
            for j in range(self.width):
                self.change[j] = own[j] - base[j]
            return
        a, b = &self.estimate[k, self.first], &self.estimate[self.bases[k], self.first]
        for j in range(self.width):
            # What is left of a baseline that has fallen to zero is only rounding.
            left = (b[j] + base[j]) * (fabs(b[j] + base[j]) > RESIDUE * fabs(b[j]))
            self.change[j] = (own[j] - a[j] / b[j] * base[j]) / left

    cdef inline void pull(self, ptrdiff_t k, ptrdiff_t base, double copies) noexcept nogil:
        """Every contrast with a baseline is linear in its pull: the change in -θ, or in 1 / θ."""
        cdef ptrdiff_t j
        cdef const double *moved = &self.moved[base, 0]
        cdef double b
        for j in range(self.width):
            self.change[j] = -moved[j]
            if self.relative:
                b = self.estimate[base, self.first + j]
                self.change[j] /= b * (b + moved[j]) * (fabs(b + moved[j]) > RESIDUE * fabs(b))
        join(&self.pull_mean[k, 0], &self.pull_squares[k, 0], self.change, self.pulled[k], copies,
             1, self.width)
        self.pulled[k] += copies

    cdef inline void pair(self, ptrdiff_t k, double copies, double factor) noexcept nogil:
        cdef ptrdiff_t base = self.bases[k]
        if base < 0:
            self.pull(k, k, copies)
            return
        if self.cell[base, 0] != 0:
            self.pull(k, base, copies)
            self.contrast(k, &self.moved[k, 0], &self.moved[base, 0])
        else:
            self.contrast(k, &self.moved[k, 0], &self.still[base, 0])
        self.count(k, self.change, copies, factor)

    cdef void add_baseline(self, ptrdiff_t k, double factor) noexcept nogil:
        """Count the units with rows of a group's baseline and none of its own, all at once."""
        cdef ptrdiff_t j, base = self.bases[k]
        cdef double both = self.pulled[k], only = self.pulled[base] - both
        cdef double mean, gap, slope, squares
        if only <= 0:
            return
        for j in range(self.width):
            gap = self.pull_mean[base, j] - self.pull_mean[k, j]
            mean = self.pull_mean[base, j] + gap * both / only
            squares = self.pull_squares[base, j]
            slope = 1
            self.change[j] = self.still[k, j]
            if self.relative:
                slope = self.estimate[k, self.first + j] + self.still[k, j]
                self.change[j] /= self.estimate[base, self.first + j]
            self.change[j] += slope * mean
            self.gross[k, self.first + j] += factor * slope * slope * squares * (both > 0)
            squares -= self.pull_squares[k, j] + gap * gap * both * (both + only) / only
            self.squares[k, self.first + j] += factor * slope * slope * max(squares, 0)
        self.count(k, self.change, only, factor)

    cdef void finish(self, ptrdiff_t h, double units) noexcept nogil:
        """Count the units that have no rows of each group, and make ready for the next stratum."""
        cdef ptrdiff_t t, j, k
        cdef double factor = self.factors[h], mean
        for t in range(self.n_active):
            k = self.active[t]
            if self.paired and self.bases[k] < 0:
                continue
            if self.paired:
                self.add_baseline(k, factor)
                self.contrast(k, &self.still[k, 0], &self.still[self.bases[k], 0])
            elif units > self.seen[k]:
                self.deviate(self.change, k, &self.cell[self.cells.groups, 0], self.boosts[h])
            if units > self.seen[k]:
                self.count(k, self.change, units - self.seen[k], factor)
            if self.places[h] >= 0:
                memcpy(&self.means[self.places[h], k, self.first], &self.mean[k, 0],
                       self.width * sizeof(double))
                continue
            for j in range(self.width):
                mean = self.mean[k, j]
                self.drift[k, self.first + j] += factor * units * mean
                self.between[k, self.first + j] += factor * units * mean * mean
        for t in range(self.n_active):
            k = self.active[t]
            self.is_active[k], self.seen[k], self.pulled[k] = False, 0, 0
            for j in range(self.used):
                self.gain[k, j] = 0
            for j in range(self.width):
                self.mean[k, j] = 0
            for j in range(self.width if self.paired else 0):
                self.pull_mean[k, j] = self.pull_squares[k, j] = 0

    cdef void run(self) noexcept nogil:
        cdef ptrdiff_t h, k, u
        cdef double units
        while self.first < self.cells.q:
            self.width = min(<ptrdiff_t> BLOCK, self.cells.q - self.first)
            self.used = 2 + self.width * (1 + (self.cells.kind == RATIO))
            for k in range(self.cells.groups):
                self.take_block(&self.whole[k, 0], &self.totals[k, 0])
            for h in range(self.boosts.shape[0]):
                units = 0
                for u in range(self.firsts[h], self.firsts[h + 1]):
                    units = units + self.copies[u]
                self.enter(h, units)
                for u in range(self.firsts[h], self.firsts[h + 1] if self.n_active else 0):
                    if self.copies[u]:
                        self.leave(h, u)
                self.finish(h, units)
            self.first += self.width


def moments(Cells cells not None, design, totals, pairing=None):
    """The deviations' squares about their strata's means, times the strata's factors.

    `means` are those of the open strata. Over the closed ones, `drift` adds up factor × units ×
    mean, and `between` the same with its square. `gross` has the squares that something was
    subtracted from. Last come each unit's `Mark`, and the groups that some unit empties.
    """
    cdef Sweep sweep = Sweep(cells, design, totals, pairing)
    with nogil:
        sweep.run()
    found = [sweep.squares, sweep.means, sweep.drift, sweep.between, sweep.gross, sweep.marks,
             sweep.emptied]
    return Moments(*map(np.asarray, found))
