"""Sums of squares of a least-squares fit, and how leaving out one row changes their ratio."""

from libc.math cimport NAN

from jkfast._kernels.dense cimport FRAGILE
from jkfast._kernels.panel cimport Panel, Workspace
from jkfast._kernels.simd cimport JK_STRIDE, clear_padding, symmetrize
from jkfast._kernels.terms cimport Terms

import numpy as np


def products(Terms terms not None, const double[::1] y not None, double level,
             ptrdiff_t column, double usual):
    """The count, and Σw vvᵀ for v = (1, y - level, r, x[column] - usual)."""
    cdef Panel panel = terms.panel
    cdef ptrdiff_t i, m, first = 0
    cdef double count = 0
    if y.shape[0] != terms.size or not 0 <= column < terms.p:
        raise ValueError("the response or the column does not match the terms")
    result = np.zeros((4, 4))
    cdef double[:, ::1] out = result
    cdef Workspace space = Workspace(4)
    cdef double *v = space.data
    cdef const double *x = panel.x + column * JK_STRIDE
    with nogil:
        while first < terms.size:
            m = terms.place(first)
            for i in range(m):
                v[i], v[JK_STRIDE + i] = 1, y[first + i] - level
                v[2 * JK_STRIDE + i], v[3 * JK_STRIDE + i] = terms.eta[i], x[i] - usual
            for i in range(4):
                clear_padding(v + i * JK_STRIDE, m)
            panel.gram(&out[0, 0], v, panel.total if panel.weighted else NULL, 4, m)
            count += panel.total_of(panel.copies, m) if panel.weighted else m
            first += m
        symmetrize(&out[0, 0], 4)
    return count, result


def row_deviations(Terms terms not None, const double[::1] y, double mean, double weight,
                   double ratio, double denominator):
    """How each row's leaving changes Σwr² / denominator; NaN where that is fragile.

    The denominator is Σw(y - mean)², with an infinite `weight` if the mean is fixed. Without y it
    is the degrees of freedom.
    """
    cdef ptrdiff_t i, m, first = 0
    cdef bint explained = y is not None
    cdef double left, above, below, gap
    cdef const double *w = terms.panel.weight
    cdef const double *residual = terms.eta
    cdef const double *norm = terms.norm
    if explained and y.shape[0] != terms.size:
        raise ValueError("the response does not match the terms")
    result = np.empty(terms.size)
    cdef double[::1] out = result
    cdef double share = 1 / weight
    with nogil:
        while first < terms.size:
            m = terms.place(first)
            for i in range(m):
                # This is Miller's r² / (1 - h).
                left = 1 - w[i] * norm[i]
                above = w[i] * residual[i] * residual[i] / left
                gap = y[first + i] - mean if explained else 0
                below = w[i] * gap * gap / (1 - w[i] * share) if explained else 1
                gap = (ratio * below - above) / (denominator - below)
                out[first + i] = (
                    gap if (left > FRAGILE) & (denominator - below > FRAGILE * denominator) else NAN
                )
            first += m
    return result
