"""The shares of the weight that lie below some values, in each of some groups."""

from libc.math cimport INFINITY, NAN

import numpy as np


cdef enum:
    BLOCK = 1024  # rows that are sifted at a time


ctypedef struct Bin:
    double weight, count, least, most


# Its bins divide the span from `start`. `scale` is their number for each unit of value, or if it
# is negative, for each step in the floats' bits.
ctypedef struct Window:
    double low, high, start, stop, scale


cdef inline ptrdiff_t bin_of(const Window *window, double value, ptrdiff_t bins) noexcept nogil:
    cdef double place = 0
    value = min(max(value, window.start), window.stop)
    if window.scale > 0:
        place = (value - window.start) * window.scale
    elif window.scale < 0:
        place = (ordered(value) - ordered(window.start)) * -window.scale
    return min(<ptrdiff_t> place, bins - 1)


def histograms(const double[:] x not None, const double[::1] codes, const double[::1] weights,
               const ptrdiff_t[::1] firsts not None, windows, ptrdiff_t bins):
    """For each bin of each window: the weight, the rows, and their least and greatest values.

    A window is its two ends, and then those of the span that its bins divide; the outer bins take
    what lies beyond. A group's windows ascend, and `firsts` has where they begin. Bins are even in
    the floats' bits, which suits any tails; or across zero, in value.
    """
    cdef ptrdiff_t i, j, k, first = 0, kept, group = 0, groups = firsts.shape[0] - 1
    cdef bint grouped = codes is not None, weighted = weights is not None
    cdef double value, weight = 1
    cdef Bin *own
    cdef Window *window
    cdef ptrdiff_t[BLOCK] inside
    if (
        (grouped and codes.shape[0] != x.shape[0])
        or (weighted and weights.shape[0] != x.shape[0])
        or np.shape(windows) != (firsts[groups], 4)
    ):
        raise ValueError("the groups, weights and windows do not match the rows")
    result = np.tile([0, 0, INFINITY, -INFINITY], (len(windows), bins, 1))
    cdef double[:, :, ::1] out = result
    cdef double[:, ::1] table = np.ascontiguousarray(np.c_[windows, np.zeros(len(windows))])
    # The ends of all a group's windows. The last row is for a row without a label.
    cdef double[:, ::1] hull = np.full((groups + 1, 2), NAN)
    with nogil:
        for k in range(table.shape[0]):
            window = <Window *> &table[k, 0]
            if window.start <= 0 <= window.stop:
                window.scale = bins / (window.stop - window.start)
            if not 0 < window.scale < INFINITY:
                value = ordered(window.stop) - ordered(window.start)
                window.scale = -bins / value if value else 0
        for k in range(groups):
            if firsts[k] < firsts[k + 1]:
                hull[k, 0], hull[k, 1] = table[firsts[k], 0], table[firsts[k + 1] - 1, 1]
        while first < x.shape[0]:
            # Few rows are in any window, and a branch on either end would be a guess.
            kept = 0
            for i in range(first, min(first + BLOCK, x.shape[0])):
                if grouped:
                    group = <ptrdiff_t> codes[i] if 0 <= codes[i] < groups else groups
                inside[kept] = i
                kept += <int> (x[i] >= hull[group, 0]) & <int> (x[i] <= hull[group, 1])
            for j in range(kept):
                i = inside[j]
                value = x[i]
                group = <ptrdiff_t> codes[i] if grouped else 0
                weight = weights[i] if weighted else 1
                k = firsts[group]
                for i in range(k, firsts[group + 1] - 1):
                    k += value > table[i, 1]
                window = <Window *> &table[k, 0]
                if value < window.low or weight == 0:
                    continue
                own = <Bin *> &out[k, bin_of(window, value, bins), 0]
                own.weight += weight
                own.count += 1
                own.least, own.most = min(own.least, value), max(own.most, value)
            first += BLOCK
    return result


def indicators(const double[:, :] x not None, const double[::1] codes,
               const double[:, :, ::1] cuts not None, const double[:, :, ::1] heights not None):
    """For each row, column and cut of its group: the height if x is at most the cut, else zero."""
    cdef ptrdiff_t i, j, k, group, each = cuts.shape[2]
    cdef bint grouped = codes is not None
    if np.shape(cuts) != np.shape(heights) or cuts.shape[1] != x.shape[1] or (
        grouped and codes.shape[0] != x.shape[0]
    ):
        raise ValueError("the cuts do not match the rows")
    result = np.empty((x.shape[0], x.shape[1] * each))
    cdef double[:, ::1] out = result
    with nogil:
        for j in range(x.shape[1]):
            for k in range(each):
                for i in range(x.shape[0]):
                    group = <ptrdiff_t> codes[i] if grouped and 0 <= codes[i] < cuts.shape[0] else 0
                    out[i, j * each + k] = heights[group, j, k] * (x[i, j] <= cuts[group, j, k])
    return result
