"""How often a positive row outscores a negative one, within each of some runs of rows.

A row is sorted as one integer: the leading bits of its score, its class, and its position. That is
several times as fast as sorting positions by their scores. Rows whose leading bits agree are then
sorted again, by the rest.
"""

cimport cython
from libc.stdint cimport UINT64_MAX, uint64_t

from jkfast._kernels.simd cimport prefetch
from jkfast._kernels.statistics.shares cimport ordered

import numpy as np


cdef enum:
    FEW = 48  # keys that are sorted by insertion
    LEAD = 24  # memory that will miss the cache is asked for this many rows early


@cython.final
cdef class Ranking:
    cdef const double[:] score
    cdef const unsigned char[::1] positive
    cdef const double[::1] weights
    cdef double[::1] out
    cdef bint weighted
    cdef object array
    cdef uint64_t[::1] keys
    cdef int tail  # the bits of a key that hold the class and the position
    cdef uint64_t position
    # For the negative rows and then the positive ones: the run's weight, and that seen so far.
    cdef double[2] totals, below
    cdef double wins

    cdef void sort(self, ptrdiff_t start, ptrdiff_t stop) noexcept nogil:
        cdef ptrdiff_t i, j
        cdef uint64_t key
        if stop - start > FEW:
            with gil:
                self.array[start:stop].sort()
            return
        for i in range(start + 1, stop):
            key, j = self.keys[i], i
            while j > start and self.keys[j - 1] > key:
                self.keys[j] = self.keys[j - 1]
                j -= 1
            self.keys[j] = key

    cdef inline ptrdiff_t row(self, ptrdiff_t i) noexcept nogil:
        return <ptrdiff_t> (self.keys[i] & self.position)

    cdef inline void credit(self, ptrdiff_t start, ptrdiff_t stop) noexcept nogil:
        """Settle some rows of equal score."""
        cdef ptrdiff_t i
        cdef double weight, negative = 0, positive = 0
        cdef double[2] credits
        for i in range(start, stop):
            weight = self.weights[self.row(i)] if self.weighted else 1
            positive += weight * <double> (self.keys[i] >> (self.tail - 1) & 1)
            negative += weight * <double> (~self.keys[i] >> (self.tail - 1) & 1)
        credits[0] = self.totals[1] - self.below[1] - positive / 2
        credits[1] = self.below[0] + negative / 2
        for i in range(start, stop):
            self.out[self.row(i)] = credits[self.keys[i] >> (self.tail - 1) & 1]
        self.wins += positive * credits[1]
        self.below[0] += negative
        self.below[1] += positive

    cdef void settle(self, ptrdiff_t start, ptrdiff_t stop) noexcept nogil:
        """Sort some keys by their scores, and credit their rows."""
        cdef ptrdiff_t i, end
        cdef uint64_t bits, low = UINT64_MAX, high = 0, rest = (<uint64_t> 1 << self.tail) - 1
        cdef int shift = 0
        for i in range(start, stop):
            bits = ordered(self.score[self.row(i)])
            low, high = min(low, bits), max(high, bits)
        if low == high:
            self.credit(start, stop)
            return
        while (high - low) >> shift >> (64 - self.tail):
            shift += 1
        for i in range(start, stop):
            bits = (ordered(self.score[self.row(i)]) - low) >> shift
            self.keys[i] = bits << self.tail | self.keys[i] & rest
        self.sort(start, stop)
        while start < stop:
            if start + LEAD < stop:
                prefetch(&self.out[self.row(start + LEAD)])
                if self.weighted:
                    prefetch(&self.weights[self.row(start + LEAD)])
            end = start + 1
            while end < stop and self.keys[end] ^ self.keys[start] <= rest:
                end += 1
            if end - start > 1 and shift:
                self.settle(start, end)
            else:
                self.credit(start, end)
            start = end


def credits(const double[:] score not None, const unsigned char[::1] positive not None,
            const double[::1] weights, const ptrdiff_t[::1] bounds not None,
            const ptrdiff_t[::1] rows=None):
    """Each row's credit in its run; and each run's wins, negative weight and positive weight.

    A positive row's credit is the weight of the negative rows that it beats, and a negative row's
    is that of the positive rows that beat it. A tie counts a half. With `rows`, the bounds divide
    that list of positions. A row without weight is passed over.
    """
    cdef ptrdiff_t u, i, row, size, runs = bounds.shape[0] - 1, n = score.shape[0]
    cdef bint listed = rows is not None
    cdef double weight
    if (
        positive.shape[0] != n
        or (weights is not None and weights.shape[0] != n)
        or bounds[runs] > (rows.shape[0] if listed else n)
    ):
        raise ValueError("the scores, classes, weights and bounds do not match")
    result = np.zeros(n), np.empty((3, runs))
    cdef double[:, ::1] sums = result[1]
    cdef Ranking r = Ranking()
    r.score, r.positive, r.weights, r.weighted = score, positive, weights, weights is not None
    r.out, r.tail = result[0], int(n).bit_length() + 1
    r.position = (<uint64_t> 1 << (r.tail - 1)) - 1
    r.keys = r.array = np.empty(np.diff(bounds).max(initial=1), np.uint64)
    with nogil:
        for u in range(runs):
            size = 0
            r.totals[0] = r.totals[1] = r.below[0] = r.below[1] = r.wins = 0
            for i in range(bounds[u], bounds[u + 1]):
                row = rows[i] if listed else i
                weight = weights[row] if r.weighted else 1
                r.totals[0] += weight * (positive[row] == 0)
                r.totals[1] += weight * (positive[row] != 0)
                r.keys[size] = <uint64_t> (positive[row] != 0) << (r.tail - 1) | <uint64_t> row
                size += weight != 0
            if size:
                r.settle(0, size)
            sums[0, u], sums[1, u], sums[2, u] = r.wins, r.totals[0], r.totals[1]
    return result
