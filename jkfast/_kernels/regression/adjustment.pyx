"""The sums over units behind Hansen's adjustment, in coordinates where Λ is the identity.

A unit pulls on a contrast r by b = (I - Ψᵤ)⁻¹Ψᵤ r. For a pair of contrasts j and k, with a penalty
Q or none, A[j, k] = rⱼ · bₖ - bⱼᵀQbₖ and B[j, k] = bⱼᵀ(I + Q)bₖ, each kernel adds up

    total       A[j, k]
    own         A[j, k]² + A[j, j] A[k, k] - B[j, k]² - B[j, j] B[k, k]
    products    bⱼ bₖᵀ

The terms subtracted in `own` are a unit's products with itself, which the norm of `products` will
count. They would cancel digits for a heavy unit, so one whose Ψᵤ is above `limit` is only marked.
"""

from libc.math cimport fabs
from libc.string cimport memset

from jkfast._kernels.dense cimport dot
from jkfast._kernels.panel cimport Workspace
from jkfast._kernels.simd cimport JK_PANEL, JK_STRIDE, clear_padding, symmetrize
from jkfast._kernels.terms cimport Terms

from collections import namedtuple

import numpy as np

PairSums = namedtuple("PairSums", "total own products heavy")


cdef object blank(ptrdiff_t pairs, ptrdiff_t p, ptrdiff_t units):
    return PairSums(*np.zeros((2, pairs)), np.zeros((pairs, p, p)), np.zeros(units, dtype=bool))


cdef ptrdiff_t ranked(const double[:, ::1] root, ptrdiff_t p) except -1:
    if root is not None and root.shape[1] != p:
        raise ValueError("the penalty does not match the contrasts")
    return 0 if root is None else root.shape[0]


cdef ptrdiff_t along(Terms terms, ptrdiff_t first, const double[:, ::1] contrasts,
                     double *out) noexcept nogil:
    """Expand a panel, and fill `out` with a column z · r for each contrast."""
    cdef ptrdiff_t k = contrasts.shape[0], m = terms.expand(first, terms.panel.total)
    memset(out, 0, k * JK_STRIDE * sizeof(double))
    terms.vector.product(out, terms.z, &contrasts[0, 0], k, terms.p, m, terms.ahead)
    return m


def shares(Terms terms not None, const ptrdiff_t[::1] bounds,
           const double[:, ::1] contrasts not None):
    """rᵀΨᵤr for each run of rows, or without bounds for each row, and each contrast."""
    cdef ptrdiff_t i, j, m, start, stop, unit = 0, first = 0, k = contrasts.shape[0]
    cdef bint grouped = bounds is not None
    if contrasts.shape[1] != terms.p or (grouped and bounds[bounds.shape[0] - 1] != terms.size):
        raise ValueError("the contrasts or bounds do not match the terms")
    result = np.zeros((k, bounds.shape[0] - 1 if grouped else terms.size))
    cdef double[:, ::1] out = result
    cdef Workspace space = Workspace(k)
    cdef double *column
    with nogil:
        while first < terms.size:
            m = along(terms, first, contrasts, space.data)
            start = 0
            for j in range(k):
                column = space.column(j)
                for i in range(m):
                    column[i] *= column[i]
                for i in range(0 if grouped else m):
                    out[j, first + i] = column[i] * terms.rho.second[i]
            while grouped and start < m:
                stop = min(bounds[unit + 1] - first, m)
                for j in range(k):
                    out[j, unit] += dot(space.column(j) + start, terms.rho.second + start,
                                        stop - start)
                unit += bounds[unit + 1] == first + stop
                start = stop
            first += m
    return result.T


def row_sums(Terms terms not None, const double[::1] counts not None,
             const double[:, ::1] contrasts not None, const ptrdiff_t[:, ::1] pairs not None,
             double limit, const double[:, ::1] root=None):
    """For units that are rows, where b = c (z · r) z and c = ρ″ / (1 - h). Q is rootᵀroot."""
    cdef ptrdiff_t i, e, m, first = 0, p = terms.p, rank = ranked(root, p)
    if contrasts.shape[1] != p or counts.shape[0] != terms.size:
        raise ValueError("the contrasts or counts do not match the terms")
    result = blank(pairs.shape[0], p, terms.size)
    cdef double[::1] total = result.total, own = result.own
    cdef double[:, :, ::1] products = result.products
    cdef unsigned char[::1] heavy = result.heavy.view(np.uint8)
    cdef Workspace space = Workspace(contrasts.shape[0])
    cdef Workspace penalised = Workspace(rank)
    cdef double[JK_PANEL] once, twice, kept, both, square
    cdef double leverage, c, held, net, gross
    cdef const double *left
    cdef const double *right
    with nogil:
        while first < terms.size:
            m = along(terms, first, contrasts, space.data)
            memset(penalised.data, 0, rank * JK_STRIDE * sizeof(double))
            if rank:
                terms.vector.product(penalised.data, terms.z, &root[0, 0], rank, p, m, terms.ahead)
            for i in range(m):
                leverage = terms.rho.second[i] * terms.norm[i]
                heavy[first + i] = fabs(leverage) > limit
                c = 0 if fabs(leverage) > limit else terms.rho.second[i] / (1 - leverage)
                held = 0
                for e in range(rank):
                    held += penalised.column(e)[i] * penalised.column(e)[i]
                net, gross = 1 - c * held, c * (terms.norm[i] + held)
                once[i] = counts[first + i] * c * net
                twice[i] = counts[first + i] * c * c
                kept[i] = 2 * (net * net - gross * gross)
            clear_padding(once, m)
            clear_padding(kept, m)
            for e in range(pairs.shape[0]):
                left, right = space.column(pairs[e, 0]), space.column(pairs[e, 1])
                for i in range(m):
                    both[i] = left[i] * right[i]
                    square[i] = both[i] * twice[i]
                clear_padding(both, m)
                clear_padding(square, m)
                terms.vector.project(&total[e], both, once, 1, m, terms.ahead)
                terms.panel.gram(&products[e, 0, 0], terms.z, square, p, m)
                for i in range(m):
                    square[i] *= both[i]
                terms.vector.project(&own[e], square, kept, 1, m, terms.ahead)
            first += m
        for e in range(pairs.shape[0]):
            symmetrize(&products[e, 0, 0], p)
    return result


cdef inline void subtract(double *out, double factor, const double *row,
                          ptrdiff_t n) noexcept nogil:
    cdef ptrdiff_t j
    for j in range(n):
        out[j] -= factor * row[j]


cdef void pull(const double *hessian, const double[:, ::1] contrasts, double *work,
               double *out) noexcept nogil:
    """A row b of `out` for each contrast. I - Ψᵤ is near the identity, so it needs no pivots."""
    cdef ptrdiff_t i, j, k = contrasts.shape[0], p = contrasts.shape[1], width = p + k
    cdef double *top
    for i in range(p):
        for j in range(p):
            work[i * width + j] = (i == j) - hessian[i * p + j]
        for j in range(k):
            work[i * width + p + j] = dot(hessian + i * p, &contrasts[j, 0], p)
    for j in range(p):
        top = work + j * width + j
        for i in range(p):
            if i != j:
                subtract(work + i * width + j + 1, work[i * width + j] / top[0], top + 1,
                         width - j - 1)
    for i in range(p):
        for j in range(k):
            out[j * p + i] = work[i * width + p + j] / work[i * width + i]


def unit_sums(const double[:, ::1] hessians not None, const double[::1] counts not None,
              const double[:, ::1] contrasts not None, const ptrdiff_t[:, ::1] pairs not None,
              double limit, const double[:, ::1] root=None):
    """For any units, from each one's Ψᵤ, flat. `limit` is on its Frobenius norm, and is below 1."""
    cdef ptrdiff_t u, e, i, j, k, q = contrasts.shape[0], p = contrasts.shape[1]
    if hessians.shape[1] != p * p or counts.shape[0] != hessians.shape[0]:
        raise ValueError("the contrasts or counts do not match the Hessians")
    result = blank(pairs.shape[0], p, counts.shape[0])
    cdef double[::1] total = result.total, own = result.own
    cdef double[:, :, ::1] products = result.products
    cdef unsigned char[::1] heavy = result.heavy.view(np.uint8)
    cdef double[:, ::1] work = np.empty((p, p + q)), b = np.empty((q, p))
    cdef double[::1] reach = np.empty(q), length = np.empty(q)
    cdef ptrdiff_t rank = ranked(root, p)
    cdef double[:, ::1] rooted = np.empty((q, rank + 1))
    cdef double mixed, inner, held
    with nogil:
        for u in range(counts.shape[0]):
            heavy[u] = dot(&hessians[u, 0], &hessians[u, 0], p * p) > limit * limit
            if heavy[u] or not counts[u]:
                continue
            pull(&hessians[u, 0], contrasts, &work[0, 0], &b[0, 0])
            for j in range(q):
                for i in range(rank):
                    rooted[j, i] = dot(&root[i, 0], &b[j, 0], p)
                held = dot(&rooted[j, 0], &rooted[j, 0], rank)
                reach[j] = dot(&contrasts[j, 0], &b[j, 0], p) - held
                length[j] = dot(&b[j, 0], &b[j, 0], p) + held
            for e in range(pairs.shape[0]):
                j, k = pairs[e, 0], pairs[e, 1]
                held = dot(&rooted[j, 0], &rooted[k, 0], rank)
                mixed = dot(&contrasts[j, 0], &b[k, 0], p) - held
                inner = dot(&b[j, 0], &b[k, 0], p) + held
                total[e] += counts[u] * mixed
                own[e] += counts[u] * (mixed * mixed + reach[j] * reach[k] - inner * inner
                                       - length[j] * length[k])
                for i in range(p):
                    subtract(&products[e, i, 0], -counts[u] * b[j, i], &b[k, 0], p)
    return result
