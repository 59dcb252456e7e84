"""Loops that write something for every row. Matrices come out in Fortran order."""

from libc.math cimport fabs
from libc.string cimport memcpy, memset

from jkfast._kernels.loss cimport Derivatives, Loss, differentiate
from jkfast._kernels.panel cimport Panel, Workspace
from jkfast._kernels.simd cimport JK_PANEL, JK_STRIDE, current, jk_ahead
from jkfast._kernels.terms cimport Terms

from collections import namedtuple

import numpy as np

Unpacked = namedtuple("Unpacked", "x y offset weight")
RowTerms = namedtuple("RowTerms", "predictor first second norm y weight z")
LossTerms = namedtuple("LossTerms", "value first second third")


cdef inline void put(double[:, ::1] out, ptrdiff_t j, ptrdiff_t first, const double *values,
                     ptrdiff_t m) noexcept nogil:
    memcpy(&out[j, first], values, m * sizeof(double))


cdef object read(Panel panel, bint beyond_x):
    cdef ptrdiff_t j, m, first = 0
    result = np.empty((panel.p + 3 * beyond_x, panel.size))
    cdef double[:, ::1] out = result
    with nogil:
        while first < panel.size:
            m = panel.load(first)
            for j in range(panel.p + 2 * beyond_x):
                put(out, j, first, panel.x + j * JK_STRIDE, m)
            if beyond_x:
                put(out, panel.p + 2, first, panel.total, m)
            first += m
    return result


def columns(Panel panel not None):
    """The matrix x, as every other loop sees it."""
    return read(panel, False).T


def unpack(Panel panel not None):
    """That matrix, with each row's y, offset and total weight."""
    result = read(panel, True)
    return Unpacked(result[: panel.p].T, *result[panel.p :])


def multiply(Panel panel not None, const double[:, ::1] matrix not None):
    """x @ matrix.T, on the calling thread: BLAS would start threads that fight ours."""
    cdef ptrdiff_t j, m, first = 0
    if matrix.shape[1] != panel.p:
        raise ValueError("the matrix does not match the panel's columns")
    result = np.empty((matrix.shape[0], panel.size))
    cdef double[:, ::1] out = result
    cdef ptrdiff_t q = matrix.shape[0]
    cdef Workspace space = Workspace(q)
    with nogil:
        while first < panel.size and q:
            m = panel.load(first)
            memset(space.data, 0, q * JK_STRIDE * sizeof(double))
            panel.vector.product(space.data, panel.x, &matrix[0, 0], q, panel.p, m, &panel.ahead)
            for j in range(q):
                put(out, j, first, space.column(j), m)
            first += m
    return result.T


def predictors(Panel panel not None, const double[::1] coefficients not None,
               const double[:, :] moves=None, const ptrdiff_t[::1] bounds=None):
    """Each row's x · coefficients; with `moves`, plus x · the move of the run that it lies in."""
    cdef ptrdiff_t i, j, m, first = 0, u = 0
    cdef bint moving = moves is not None
    cdef double change
    if coefficients.shape[0] != panel.p or (moving and (
        moves.shape[1] != panel.p or bounds.shape[0] != moves.shape[0] + 1
        or bounds[moves.shape[0]] != panel.size
    )):
        raise ValueError("the coefficients do not match the panel")
    result = np.empty(panel.size)
    cdef double[::1] out = result
    cdef Workspace space = Workspace(1)
    cdef double *eta = space.data
    with nogil:
        while first < panel.size:
            m = panel.load(first)
            panel.vector.combine(eta, panel.zeros, panel.x, &coefficients[0], panel.p, m,
                                 &panel.ahead)
            for i in range(m if moving else 0):
                while bounds[u + 1] <= first + i:
                    u += 1
                change = 0
                for j in range(panel.p):
                    change += panel.x[j * JK_STRIDE + i] * moves[u, j]
                eta[i] += change
            memcpy(&out[first], eta, m * sizeof(double))
            first += m
    return result


def row_terms(Terms terms not None, bint with_z=False):
    """Each row's predictor, ρ′, ρ″, |z|², y and total weight, and its z if asked for.

    ρ′ and ρ″ are multiplied by the total weight.
    """
    cdef ptrdiff_t j, m, first = 0
    result = np.empty((6 + terms.p * with_z, terms.size))
    cdef double[:, ::1] out = result
    with nogil:
        while first < terms.size:
            m = terms.expand(first, terms.panel.total)
            put(out, 0, first, terms.eta, m)
            put(out, 1, first, terms.rho.first, m)
            put(out, 2, first, terms.rho.second, m)
            put(out, 3, first, terms.norm, m)
            put(out, 4, first, terms.panel.y, m)
            put(out, 5, first, terms.panel.total, m)
            for j in range(terms.p * with_z):
                put(out, 6 + j, first, terms.z + j * JK_STRIDE, m)
            first += m
    return RowTerms(*result[:6], result[6:].T)


def absolute_window(Terms terms not None, double low, double high):
    """The weight of the absolute residuals below `low`, and those up to `high` with weights."""
    cdef ptrdiff_t i, m, first = 0, kept = 0, under = 0
    cdef double size, below = 0
    cdef bint weighted = terms.panel.weighted
    cdef const double *total = terms.panel.total
    cdef const double *eta = terms.eta
    result = np.empty((2, terms.size + 1))
    cdef double[::1] values = result[0], weights = result[1]
    with nogil:
        while first < terms.size:
            m = terms.place(first)
            # Half of the rows lie below, in no pattern, so these loops have no branches.
            if weighted:
                for i in range(m):
                    size = fabs(eta[i])
                    below += total[i] * (size < low)
                    values[kept] = size
                    weights[kept] = total[i]
                    kept += (size >= low) & (size <= high) & (total[i] > 0)
            else:
                for i in range(m):
                    size = values[kept] = fabs(eta[i])
                    under += size < low
                    kept += (size >= low) & (size <= high)
            first += m
    return below + under, result[0, :kept].copy(), result[1, :kept].copy() if weighted else None


def loss_derivatives(loss, const double[::1] eta not None, const double[::1] y not None):
    """ρ, ρ′, ρ″ and ρ‴ at each predictor."""
    cdef ptrdiff_t j, m, first = 0, n = eta.shape[0]
    if y.shape[0] != n:
        raise ValueError("eta and y differ in length")
    result = np.empty((4, n))
    cdef double[:, ::1] out = result
    cdef Workspace space = Workspace(6)
    cdef jk_ahead idle = [NULL, NULL, 0, 0, 0]
    cdef Derivatives rho = [
        space.column(0), space.column(1), space.column(2), space.column(3), space.column(5), &idle
    ]
    cdef Loss chosen
    chosen.kind, chosen.tuning, chosen.scale = loss
    with nogil:
        while first < n:
            m = min(<ptrdiff_t> JK_PANEL, n - first)
            memcpy(space.column(4), &eta[first], m * sizeof(double))
            differentiate(&chosen, current(), space.column(4), &y[first], m, &rho)
            for j in range(4):
                put(out, j, first, space.column(j), m)
            first += m
    return LossTerms(*result)
