"""Sums over rows: cross products, Σψ and ΣΨ."""

from libc.math cimport fabs, sqrt
from libc.string cimport memcmp, memcpy

from jkfast._kernels.panel cimport NARROW_RUN, Panel, Workspace
from jkfast._kernels.simd cimport (
    JK_GRAIN,
    JK_PANEL,
    JK_STRIDE,
    clear_padding,
    jk_narrow,
    padded,
    symmetrize,
)

import numpy as np


def cross_products(Panel panel not None, Terms terms=None, bint with_y=True):
    """Σ w [x y][x y]ᵀ, the number of observations and Σw. With terms, of [z, predictor]."""
    cdef ptrdiff_t m, first = 0, q = panel.p + with_y
    cdef double count = 0, weight = 0
    result = np.zeros((q, q))
    cdef double[:, ::1] out = result
    cdef bint placed = terms is not None
    cdef jk_narrow rows
    cdef ptrdiff_t plain = panel.as_narrow(&rows) if with_y and not placed else 0
    with nogil:
        while first < plain:
            m = min(<ptrdiff_t> NARROW_RUN, plain - first)
            panel.vector.narrow_gram(&out[0, 0], &rows, first, m)
            first += m
        count = weight = first
        while first < panel.size:
            if placed:
                m = terms.place(first)
                memcpy(panel.y, terms.eta, JK_PANEL * sizeof(double))
            else:
                m = panel.load(first)
            panel.gram(&out[0, 0], panel.x, panel.total if panel.weighted else NULL, q, m)
            count += panel.total_of(panel.copies, m) if panel.weighted else m
            weight += panel.total_of(panel.total, m) if panel.weighted else m
            first += m
        symmetrize(&out[0, 0], q)
    return result, count, weight


def count(Panel panel not None):
    """The number of observations."""
    cdef ptrdiff_t m, first = 0
    cdef double total = 0
    with nogil:
        while first < panel.size:
            m = panel.load(first)
            total += panel.total_of(panel.copies, m)
            first += m
    return total


def sums_here(Terms terms not None):
    """Σψ, ΣΨ and the number of observations."""
    cdef Panel panel = terms.panel
    cdef ptrdiff_t m, first = 0, p = terms.p
    cdef double count = 0
    result = np.zeros(p), np.zeros((p, p))
    cdef double[::1] score = result[0]
    cdef double[:, ::1] hessian = result[1]
    with nogil:
        while first < terms.size:
            m = terms.expand(first, panel.total)
            terms.vector.project(&score[0], terms.z, terms.rho.first, p, m, terms.ahead)
            panel.gram(&hessian[0, 0], terms.z, terms.rho.second, p, m)
            count += panel.total_of(panel.copies, m) if panel.weighted else m
            first += m
        symmetrize(&hessian[0, 0], p)
    return (*result, count)


def sums_at(Terms terms not None, const double[:, ::1] moves not None,
            const double[:, ::1] factors=None, bint value=True, bint hessian=True):
    """Σρ, Σψ and ΣΨ at each of many moves from the origin, in one reading of the rows.

    factors[k, i] multiplies row i's weight at move k. Sums not asked for are empty.
    """
    cdef Panel panel = terms.panel
    cdef ptrdiff_t i, k, m, first = 0, p = terms.p, count = moves.shape[0]
    cdef bint reweighted = factors is not None
    if moves.shape[1] != p or (
        reweighted and (factors.shape[0] != count or factors.shape[1] != terms.size)
    ):
        raise ValueError("the moves or factors do not match the terms")
    result = np.zeros(count), np.zeros((count, p)), np.zeros((count, p * hessian, p))
    cdef double[::1] values = result[0]
    cdef double[:, ::1] scores = result[1]
    cdef double[:, :, ::1] hessians = result[2]
    cdef bint still = not np.any(moves)
    cdef Workspace space = Workspace(2)
    cdef double *eta = terms.eta if still else space.column(0)
    cdef double *product = space.column(1)
    cdef const double *weight = panel.total if panel.weighted else NULL
    terms.want(value, False)
    with nogil:
        while first < terms.size:
            m = terms.place(first)
            for k in range(count):
                if not still:
                    terms.vector.combine(eta, terms.eta, terms.z, &moves[k, 0], p, m, terms.ahead)
                if reweighted:
                    weight = &factors[k, first]
                    if panel.weighted:
                        for i in range(m):
                            product[i] = panel.total[i] * weight[i]
                        weight = product
                    elif memcmp(weight, panel.ones, m * sizeof(double)) == 0:
                        weight = NULL
                terms.evaluate(eta, weight, m)
                terms.vector.project(&scores[k, 0], terms.z, terms.rho.first, p, m, terms.ahead)
                if value:
                    values[k] += panel.total_of(terms.rho.value, m)
                if hessian:
                    terms.panel.gram(&hessians[k, 0, 0], terms.z, terms.rho.second, p, m)
            first += m
        for k in range(count * hessian):
            symmetrize(&hessians[k, 0, 0], p)
    return result


cdef inline void mask(double *out, const double *values, ptrdiff_t start,
                      ptrdiff_t stop) noexcept nogil:
    cdef ptrdiff_t i
    for i in range(padded(stop)):
        out[i] = 0
    for i in range(start, stop):
        out[i] = values[i]


cdef void add_segment(Terms terms, ptrdiff_t start, ptrdiff_t stop, double *score,
                      double *hessian) noexcept nogil:
    """Add ψ, and the lower triangle of Ψ unless NULL, over some rows of the expanded panel."""
    cdef ptrdiff_t j, k, p = terms.p, edge = start - start % JK_GRAIN
    cdef const double *z = terms.z + start
    cdef double scaled
    if stop == start + 1:
        for j in range(p):
            score[j] += terms.rho.first[start] * z[j * JK_STRIDE]
            scaled = terms.rho.second[start] * z[j * JK_STRIDE]
            for k in range(j + 1 if hessian != NULL else 0):
                hessian[j * p + k] += scaled * z[k * JK_STRIDE]
        return
    mask(terms.scratch, terms.rho.first + edge, start - edge, stop - edge)
    terms.vector.project(score, terms.z + edge, terms.scratch, terms.p, stop - edge, terms.ahead)
    if hessian != NULL:
        mask(terms.scratch, terms.rho.second + edge, start - edge, stop - edge)
        terms.panel.gram(hessian, terms.z + edge, terms.scratch, terms.p, stop - edge)


def group_sums(Terms terms not None, const ptrdiff_t[::1] bounds not None, bint hessian):
    """For each run of rows between two bounds, Σψ followed by ΣΨ, flat."""
    cdef ptrdiff_t g, row, stop, first = 0, m = 0, p = terms.p, count = bounds.shape[0] - 1
    if bounds[0] != 0 or bounds[count] != terms.size:
        raise ValueError("the bounds must cover the rows")
    result = np.zeros((count, p + p * p * hessian))
    cdef double[:, ::1] out = result
    with nogil:
        for g in range(count):
            row = bounds[g]
            while row < bounds[g + 1]:
                if row == first + m:
                    first = row
                    m = terms.expand(first, terms.panel.total)
                stop = min(bounds[g + 1], first + m)
                add_segment(terms, row - first, stop - first, &out[g, 0],
                            &out[g, p] if hessian else NULL)
                row = stop
            if hessian:
                symmetrize(&out[g, p], p)
    return result


def curvature(Terms terms not None, const double[:, ::1] root not None):
    """Σ ρ‴ᵢ |root @ zᵢ|² zᵢ for a lower triangular root: ψ's second derivative on rootᵀroot."""
    cdef ptrdiff_t i, m, first = 0, p = terms.p
    if not root.shape[0] == root.shape[1] == p:
        raise ValueError("the root does not match the terms")
    result = np.zeros(p)
    cdef double[::1] out = result
    cdef Workspace space = Workspace(p + 1)
    cdef double *norm = space.column(p)
    terms.want(False, True)
    with nogil:
        while first < terms.size:
            m = terms.place(first)
            terms.evaluate(terms.eta, terms.panel.total, m)
            memcpy(space.data, terms.z, p * JK_STRIDE * sizeof(double))
            terms.vector.triangular(space.data, norm, &root[0, 0], p, m, terms.ahead)
            for i in range(m):
                norm[i] *= terms.rho.third[i]
            clear_padding(norm, m)
            terms.vector.project(&out[0], terms.z, norm, p, m, terms.ahead)
            first += m
    return result


def nonlinearity(Terms terms not None, double radius):
    """Σ cᵢ zᵢzᵢᵀ, where cᵢ is how far the secant of ρ′ᵢ departs from ρ″ᵢ on a move of this length.

    Each row takes the direction that is worst for it, so no move of that length does worse.
    """
    cdef ptrdiff_t i, side, m, first = 0, p = terms.p
    result = np.zeros((p, p))
    cdef double[:, ::1] out = result
    cdef Workspace space = Workspace(5)
    cdef double *score = space.column(0)
    cdef double *slope = space.column(1)
    cdef double *reach = space.column(2)
    cdef double *moved = space.column(3)
    cdef double *worst = space.column(4)
    cdef const double *eta = terms.eta
    cdef const double *bent = terms.rho.first
    cdef const double *weight = terms.panel.total if terms.panel.weighted else NULL
    cdef double gap
    with nogil:
        while first < terms.size:
            m = terms.place(first)
            terms.evaluate(eta, weight, m)
            memcpy(score, terms.rho.first, m * sizeof(double))
            memcpy(slope, terms.rho.second, m * sizeof(double))
            for i in range(m):
                reach[i] = radius * sqrt(terms.norm[i])
                worst[i] = 0
            for side in range(-1, 2, 2):
                for i in range(m):
                    moved[i] = eta[i] + side * reach[i]
                clear_padding(moved, m)
                terms.evaluate(moved, weight, m)
                for i in range(m):
                    gap = fabs(bent[i] - score[i] - slope[i] * (moved[i] - eta[i]))
                    # NaN marks a move out of the loss's domain, and must not be forgotten.
                    worst[i] = gap if gap > worst[i] or gap != gap else worst[i]
            for i in range(m):
                worst[i] /= max(reach[i], 1e-300)
            clear_padding(worst, m)
            terms.panel.gram(&out[0, 0], terms.z, worst, p, m)
            first += m
        symmetrize(&out[0, 0], p)
    return result
