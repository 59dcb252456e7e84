"""The small steps that keep a design well conditioned.

They are compiled because a small problem, called in a loop, would spend its time in them.
"""

from libc.math cimport fabs, isfinite, sqrt

from jkfast._kernels.panel cimport Panel
from jkfast._kernels.simd cimport JK_STRIDE

import numpy as np

cdef enum:
    SAMPLE = 31


cdef inline void insert(double *ascending, ptrdiff_t count, double value) noexcept nogil:
    while count and ascending[count - 1] > value:
        ascending[count] = ascending[count - 1]
        count -= 1
    ascending[count] = value


def choose_shift(Panel panel not None, ptrdiff_t anchor=-1):
    """From the first usable rows: how many, the constant columns' values by place, and a shift.

    The shift is each column's median, and then y's, in units of the anchor. That is the first
    constant column unless another is given.
    """
    cdef ptrdiff_t i, j, m, first = 0, count = 0, p = panel.p
    cdef double poison, spread, unit
    cdef bint off_center = False
    cdef double[:, ::1] sample = np.empty((p + 1, SAMPLE))
    result = np.zeros(p + 1)
    cdef double[::1] shift = result
    while first < panel.size and count < SAMPLE:
        m = panel.load(first)
        first += m
        for i in range(m):
            poison = 0
            for j in range(p + 1):
                poison += 0 * panel.x[j * JK_STRIDE + i]
            if count < SAMPLE and isfinite(poison) and panel.total[i] > 0:
                for j in range(p + 1):
                    insert(&sample[j, 0], count, panel.x[j * JK_STRIDE + i])
                count += 1
    constants = {}
    for j in range(p if count else 0):
        if sample[j, 0] == sample[j, count - 1] and fabs(sample[j, 0]) > 1e-70:
            constants[j] = sample[j, 0]
    for j in range(p + 1 if count else 0):
        spread = sample[j, count - 1 - count // 8] - sample[j, count // 8]
        off_center |= j not in constants and fabs(sample[j, count // 2]) > spread
    # Columns that lie about zero need no shift, and the anchor then need not be read.
    if constants and (off_center or len(constants) > 1):
        anchor = anchor if anchor in constants else min(constants)
        unit = constants[anchor]
        for j in range(p + 1):
            shift[j] = 0 if j == anchor else sample[j, count // 2] / unit
    return count, constants, result


def appraise(const double[:, :] gram not None, const double[:, :] whitener not None,
             const double[::1] shift not None, ptrdiff_t anchor):
    """The columns' norms, and the largest variance inflation factor after and before the shift."""
    cdef ptrdiff_t j, k, p = whitener.shape[0]
    cdef double reach, shifted = 0, raw = 0
    if not (whitener.shape[1] == p <= min(gram.shape[0], gram.shape[1], shift.shape[0])):
        raise ValueError("the matrices do not match")
    result = np.empty(p)
    cdef double[::1] norms = result
    cdef double base = sqrt(gram[anchor, anchor]) if 0 <= anchor < p else 0
    for j in range(p):
        norms[j] = sqrt(gram[j, j])
        reach = 0
        for k in range(j, p):
            reach += whitener[k, j] * whitener[k, j]
        shifted = max(shifted, reach * gram[j, j])
        raw = max(raw, reach * (norms[j] + fabs(shift[j]) * base) ** 2)
    return result, shifted, raw
