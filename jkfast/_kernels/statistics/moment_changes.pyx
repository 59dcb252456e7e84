"""Exact deviations of means, variances, ratios and correlations.

The panel's columns are a constant and the data, which are taken about their means as u and v.
The sums are Σw, Σw² over the copies, each Σwu, and but for a mean, Σwuu, Σwuv and Σwvv.
Each formula gives the change in the statistic from the changes in the sums, never as the
difference of two values. It gives NaN for a sample that is fragile.
"""

cimport cython
from libc.math cimport NAN, fabs, isnan, sqrt
from libc.string cimport memcpy

from jkfast._kernels.dense cimport FRAGILE
from jkfast._kernels.panel cimport Panel
from jkfast._kernels.simd cimport JK_STRIDE, clear_padding

import numpy as np


cdef extern from *:
    """
    JK_WIDE static void jk_wide_rows(const void *, double *, const double *, ptrdiff_t);
    """

cpdef enum Moment:
    MEAN
    VARIANCE
    RATIO
    CORRELATION

ctypedef struct Whole:
    int kind
    ptrdiff_t columns
    const double *center
    double weight, squares  # Σw and Σw²
    double uu, vv  # the first and the last column's sums of squares about their means
    double value  # the statistic itself
    double ddof  # of a variance
    double first_mean  # the first column's mean, which is a ratio's denominator


cdef inline double mean_change(const Whole *t, double w, double u) noexcept nogil:
    return u / (t.weight + w) if t.weight + w > FRAGILE * t.weight else NAN


cdef inline double variance_change(const Whole *t, double w, double ww, double u,
                                   double uu) noexcept nogil:
    """The divisor is Σw - ddof Σw²/Σw, as in NumPy's cov."""
    cdef double inverse = 1 / (t.weight + w), usual = t.squares / t.weight
    cdef double above = uu - u * u * inverse, below = w - t.ddof * (ww - usual * w) * inverse
    cdef double divisor = t.weight - t.ddof * usual
    cdef double change = (above - t.value * below) / (divisor + below)
    cdef bint sound = (
        (t.weight + w > FRAGILE * t.weight)
        & (divisor + below > FRAGILE * divisor)
        & (t.uu + above >= FRAGILE * t.uu)
    )
    return change if sound else NAN


cdef inline double ratio_change(const Whole *t, double w, double u, double v) noexcept nogil:
    cdef double below = (t.weight + w) * t.first_mean + u, change = (v - t.value * u) / below
    return change if fabs(below) > FRAGILE * fabs(t.weight * t.first_mean) else NAN


cdef inline double correlation_change(const Whole *t, double w, double u, double v, double uu,
                                      double uv, double vv) noexcept nogil:
    cdef double inverse = 1 / (t.weight + w)
    cdef double a = (uu - u * u * inverse) * (1 / t.uu), b = (vv - v * v * inverse) * (1 / t.vv)
    cdef double cross = (uv - u * v * inverse) * (1 / (sqrt(t.uu) * sqrt(t.vv)))
    cdef double growth = a + b + a * b, root = sqrt(1 + growth)
    cdef double change = (cross * (1 + root) - t.value * growth) / (root * (1 + root))
    cdef bint sound = (t.weight + w > FRAGILE * t.weight) & (1 + a > FRAGILE) & (1 + b > FRAGILE)
    return change if sound else NAN


cdef void rows(const Whole *whole, double *x, const double *w, ptrdiff_t m) noexcept nogil:
    """Overwrite the first of the data's columns with each row's deviations."""
    cdef Whole t = whole[0]
    cdef ptrdiff_t i, j
    cdef double u, v, x_center = t.center[0], y_center = t.center[t.columns - 1]
    cdef const double *y = x + JK_STRIDE
    if t.kind == MEAN:
        for j in range(t.columns):
            x_center = t.center[j]
            for i in range(m):
                x[i] = mean_change(&t, -w[i], -w[i] * (x[i] - x_center))
            x += JK_STRIDE
    elif t.kind == VARIANCE:
        for i in range(m):
            u = x[i] - x_center
            x[i] = variance_change(&t, -w[i], -w[i] * w[i], -w[i] * u, -w[i] * u * u)
    elif t.kind == RATIO:
        for i in range(m):
            x[i] = ratio_change(&t, -w[i], -w[i] * (x[i] - x_center), -w[i] * (y[i] - y_center))
    else:
        for i in range(m):
            u = x[i] - x_center
            v = y[i] - y_center
            x[i] = correlation_change(&t, -w[i], -w[i] * u, -w[i] * v, -w[i] * u * u,
                                      -w[i] * u * v, -w[i] * v * v)


cdef void wide_rows "jk_wide_rows"(const void *whole, double *x, const double *w,
                                   ptrdiff_t m) noexcept nogil:
    rows(<const Whole *> whole, x, w, m)


@cython.final
cdef class Moments:
    """One statistic, with the whole sample's sums. `center` has the shifted columns' means."""

    cdef Whole whole
    cdef const double[::1] center
    cdef ptrdiff_t outputs, length

    def __cinit__(self, int kind, const double[::1] center not None, double weight,
                  double squares, double uu, double vv, double value, double ddof,
                  double first_mean):
        self.center = center
        self.whole = Whole(kind, center.shape[0], &center[0], weight, squares, uu, vv, value, ddof,
                           first_mean)
        self.outputs = center.shape[0] if kind == MEAN else 1
        self.length = 2 + center.shape[0] + 3 * (kind != MEAN)

    cdef int check(self, Panel panel) except -1:
        if not panel.intercept or panel.p - 1 + panel.y_block.columns != self.whole.columns:
            raise ValueError("the panel does not match the statistic")
        return 0

    def group_sums(self, Panel panel not None, const ptrdiff_t[::1] bounds not None):
        """The sums for each run of rows between two bounds."""
        cdef ptrdiff_t g, i, j, row, first = 0, m = 0, q = self.whole.columns
        cdef double w, u = 0, v = 0
        cdef double *sums
        self.check(panel)
        if bounds[0] != 0 or bounds[bounds.shape[0] - 1] != panel.size:
            raise ValueError("the bounds must cover the rows")
        result = np.zeros((bounds.shape[0] - 1, self.length))
        cdef double[:, ::1] out = result
        with nogil:
            for g in range(out.shape[0]):
                sums = &out[g, 0]
                for row in range(bounds[g], bounds[g + 1]):
                    if row == first + m:
                        first = row
                        m = panel.load(first)
                    i = row - first
                    w = panel.total[i]
                    sums[0] += w
                    sums[1] += w * panel.weight[i]
                    for j in range(q):
                        v = panel.x[(j + 1) * JK_STRIDE + i] - self.center[j]
                        sums[2 + j] += w * v
                    if self.whole.kind != MEAN:
                        u = panel.x[JK_STRIDE + i] - self.center[0]
                        sums[2 + q] += w * u * u
                        sums[3 + q] += w * u * v
                        sums[4 + q] += w * v * v
        return result

    def deviations(self, const double[:, ::1] changes not None):
        """The deviations for some changes in the sums."""
        cdef ptrdiff_t g, j
        cdef const double *d
        cdef const Whole *t = &self.whole
        if changes.shape[1] != self.length:
            raise ValueError("the changes do not match the statistic")
        result = np.empty((changes.shape[0], self.outputs))
        cdef double[:, ::1] out = result
        with nogil:
            for g in range(changes.shape[0]):
                d = &changes[g, 0]
                if t.kind == MEAN:
                    for j in range(self.outputs):
                        out[g, j] = mean_change(t, d[0], d[2 + j])
                elif t.kind == VARIANCE:
                    out[g, 0] = variance_change(t, d[0], d[1], d[2], d[3])
                elif t.kind == RATIO:
                    out[g, 0] = ratio_change(t, d[0], d[2], d[3])
                else:
                    out[g, 0] = correlation_change(t, d[0], d[2], d[3], d[4], d[5], d[6])
        return result

    cdef ptrdiff_t leave_rows(self, Panel panel, ptrdiff_t first) noexcept nogil:
        cdef ptrdiff_t j, m = panel.load(first)
        if panel.vector.lanes >= 4:
            wide_rows(&self.whole, panel.x + JK_STRIDE, panel.weight, m)
        else:
            rows(&self.whole, panel.x + JK_STRIDE, panel.weight, m)
        for j in range(self.outputs):
            clear_padding(panel.x + (j + 1) * JK_STRIDE, m)
        return m

    def row_deviations(self, Panel panel not None):
        cdef ptrdiff_t j, m, first = 0
        self.check(panel)
        result = np.empty((self.outputs, panel.size))
        cdef double[:, ::1] out = result
        with nogil:
            while first < panel.size:
                m = self.leave_rows(panel, first)
                for j in range(self.outputs):
                    memcpy(&out[j, first], panel.x + (j + 1) * JK_STRIDE, m * sizeof(double))
                first += m
        return result.T

    def row_products(self, Panel panel not None):
        """The lower triangle of Σ [1 δ][1 δ]ᵀ over the rows' copies; None if a row is fragile."""
        cdef ptrdiff_t m, first = 0, q = self.outputs + 1
        self.check(panel)
        result = np.zeros((q, q))
        cdef double[:, ::1] out = result
        with nogil:
            while first < panel.size:
                m = self.leave_rows(panel, first)
                panel.gram(&out[0, 0], panel.x, panel.copies if panel.weighted else NULL, q, m)
                first += m
        return None if isnan(out[1, 1]) else result
