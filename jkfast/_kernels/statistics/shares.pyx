"""The shares of the weight that lie below some values, in each of some groups."""

from libc.math cimport INFINITY, isfinite

import numpy as np


ctypedef struct Bin:
    double weight, count, least, most


def histograms(const double[:] x not None, const double[::1] codes, const double[::1] weights,
               const ptrdiff_t[::1] firsts not None, const double[:, ::1] windows not None,
               ptrdiff_t bins):
    """For each bin of each window: the weight, the rows, and their least and greatest values.

    A window is its two ends. Those of a group do not overlap, and `firsts` has where each group's
    begin. Bins are even in the floats' bits, which suits any tails; or across zero, in value.
    """
    cdef ptrdiff_t i, k, place, group = 0, count = windows.shape[0], groups = firsts.shape[0] - 1
    cdef bint grouped = codes is not None, weighted = weights is not None
    cdef double value, low, high, weight = 1
    cdef Bin *own
    if (
        (grouped and codes.shape[0] != x.shape[0])
        or (weighted and weights.shape[0] != x.shape[0])
        or firsts[groups] != count
    ):
        raise ValueError("the groups, weights and windows do not match the rows")
    result = np.tile([0, 0, INFINITY, -INFINITY], (count, bins, 1))
    cdef double[:, :, ::1] out = result
    # Bins for each unit of value; or if it is negative, minus those for each step in the bits.
    cdef double[::1] scales = np.zeros(count)
    with nogil:
        for k in range(count if bins > 1 else 0):
            low, high = windows[k, 0], windows[k, 1]
            scales[k] = bins / (high - low)
            if not (low <= 0 <= high and 0 < scales[k] and isfinite(scales[k])):
                scales[k] = -bins / <double> (ordered(high) - ordered(low))
        for i in range(x.shape[0]):
            if grouped:
                if not 0 <= codes[i] < groups:
                    continue
                group = <ptrdiff_t> codes[i]
            value = x[i]
            for k in range(firsts[group], firsts[group + 1]):
                # One test, since a branch on either end alone would be a guess.
                if not (value >= windows[k, 0]) & (value <= windows[k, 1]):
                    continue
                if weighted:
                    weight = weights[i]
                    if weight == 0:
                        break
                place = 0
                if scales[k] > 0:
                    place = <ptrdiff_t> ((value - windows[k, 0]) * scales[k])
                elif scales[k] < 0:
                    place = <ptrdiff_t> ((ordered(value) - ordered(windows[k, 0])) * -scales[k])
                own = <Bin *> &out[k, min(place, bins - 1), 0]
                own.weight += weight
                own.count += 1
                own.least, own.most = min(own.least, value), max(own.most, value)
                break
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
