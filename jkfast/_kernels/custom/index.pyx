"""Sums and downdates for a loss of K linear predictors: ψᵢ = Zᵢgᵢ and Ψᵢ = ZᵢWᵢZᵢᵀ.

The panel holds the predictors' columns side by side, and predictor k has those from edges[k] to
edges[k + 1]. first[k, i] is gᵢ, and second[k, l, i] is Wᵢ.
"""

from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from jkfast._kernels.dense cimport solve
from jkfast._kernels.panel cimport Panel, Workspace
from jkfast._kernels.simd cimport JK_GRAIN, JK_PANEL, JK_STRIDE, padded, symmetrize

import numpy as np


cdef int check(Panel panel, const ptrdiff_t[::1] edges, const double[:, ::1] first,
               const double[:, :, ::1] second, const double[::1] weights) except -1:
    cdef ptrdiff_t count = first.shape[0]
    if not (
        edges.shape[0] == count + 1 and edges[0] == 0 and edges[count] == panel.p
        and first.shape[1] == weights.shape[0] == panel.size
        and (second is None or (second.shape[0] == second.shape[1] == count
                                and second.shape[2] == panel.size))
    ):
        raise ValueError("the derivatives do not match the panel")
    return 0


cdef inline void weigh(double *out, const double *values, const double *weights, ptrdiff_t start,
                       ptrdiff_t stop) noexcept nogil:
    """Zero outside the range, and where there is no weight: the values there may be NaN."""
    cdef ptrdiff_t i
    memset(out, 0, padded(stop) * sizeof(double))
    for i in range(start, stop):
        out[i] = values[i] * weights[i] if weights[i] != 0 else 0.0


def run_sums(Panel panel not None, const ptrdiff_t[::1] edges not None,
             const double[:, ::1] first not None, const double[:, :, ::1] second,
             const double[::1] weights not None, const ptrdiff_t[::1] bounds not None):
    """Σwψ and ΣwΨ for each run of rows between two bounds. Without `second`, ΣwΨ is empty."""
    cdef ptrdiff_t u, k, j, a, i, row, stop, edge, span, start = 0, m = 0, p = panel.p
    cdef ptrdiff_t count = bounds.shape[0] - 1
    cdef bint curved = second is not None
    check(panel, edges, first, second, weights)
    if bounds[0] != 0 or bounds[count] != panel.size:
        raise ValueError("the bounds must cover the rows")
    result = np.zeros((count, p)), np.zeros((count, p * curved, p))
    cdef double[:, ::1] scores = result[0]
    cdef double[:, :, ::1] hessians = result[1]
    cdef double[JK_PANEL] weighed, column
    cdef const double *x
    with nogil:
        for u in range(count):
            row = bounds[u]
            while row < bounds[u + 1]:
                if row == start + m:
                    start = row
                    m = panel.load(start)
                # The vector code starts on a whole grain, so earlier rows are given no weight.
                stop = min(bounds[u + 1], start + m)
                edge = row - (row - start) % JK_GRAIN
                x = panel.x + edge - start
                span = stop - edge
                for k in range(first.shape[0]):
                    weigh(weighed, &first[k, edge], &weights[edge], row - edge, span)
                    panel.vector.project(&scores[u, edges[k]], x + edges[k] * JK_STRIDE, weighed,
                                         edges[k + 1] - edges[k], span, &panel.ahead)
                    for j in range((k + 1) * curved):
                        weigh(weighed, &second[k, j, edge], &weights[edge], row - edge, span)
                        for a in range(edges[k], edges[k + 1]):
                            for i in range(padded(span)):
                                column[i] = weighed[i] * x[a * JK_STRIDE + i]
                            panel.vector.project(&hessians[u, a, edges[j]],
                                                 x + edges[j] * JK_STRIDE, column,
                                                 min(edges[j + 1], a + 1) - edges[j], span,
                                                 &panel.ahead)
                row = stop
            if curved:
                symmetrize(&hessians[u, 0, 0], p)
    return result


def row_steps(Panel panel not None, const ptrdiff_t[::1] edges not None,
              const double[:, ::1] first not None, const double[:, :, ::1] second not None,
              const double[::1] weights not None, const double[:, ::1] inverse not None,
              const double[::1] advance not None):
    """Each row's step by the rank-K Sherman-Morrison formula, and the rows that are fragile.

    (Λ - Ψᵢ)⁻¹ψᵢ = Λ⁻¹Zᵢ (I - WᵢHᵢ)⁻¹gᵢ, where Hᵢ = ZᵢᵀΛ⁻¹Zᵢ. `inverse` is Λ⁻¹, and gᵢ is first
    carried along `advance`.
    """
    cdef ptrdiff_t i, k, j, a, b, m, start = 0, p = panel.p, count = first.shape[0]
    check(panel, edges, first, second, weights)
    if not inverse.shape[0] == inverse.shape[1] == advance.shape[0] == p:
        raise ValueError("the inverse does not match the panel")
    result = np.zeros((p, panel.size)), np.zeros(panel.size, dtype=bool)
    cdef double[:, ::1] out = result[0]
    cdef unsigned char[::1] fragile = result[1].view(np.uint8)
    # Each predictor's columns of Λ⁻¹, as a matrix of its own.
    cdef const double[::1] parts = np.concatenate(
        [np.ravel(inverse[:, edges[k] : edges[k + 1]]) for k in range(count)]
    )
    cdef Workspace space = Workspace(count * (p + count + 1))
    cdef double *solved = space.data  # Λ⁻¹Zᵢ
    cdef double *hat = space.column(count * p)
    cdef double *along = space.column(count * (p + count))  # Zᵢᵀ advance, and then the solution
    cdef double[::1] work = np.empty(count * (count + 3))
    cdef double *matrix = &work[3 * count]
    cdef double *vector = &work[0]
    cdef double *scale = &work[count]
    cdef double *total
    cdef const double *left
    cdef const double *right
    cdef double entry
    with nogil:
        while start < panel.size:
            m = panel.load(start)
            memset(solved, 0, count * (p + count) * JK_STRIDE * sizeof(double))
            for k in range(count):
                left = panel.x + edges[k] * JK_STRIDE
                b = edges[k + 1] - edges[k]
                panel.vector.product(solved + k * p * JK_STRIDE, left, &parts[p * edges[k]], p, b,
                                     m, &panel.ahead)
                panel.vector.combine(along + k * JK_STRIDE, panel.zeros, left, &advance[edges[k]],
                                     b, m, &panel.ahead)
                for j in range(k + 1):
                    total = hat + (k * count + j) * JK_STRIDE
                    for a in range(edges[j], edges[j + 1]):
                        left = panel.x + a * JK_STRIDE
                        right = solved + (k * p + a) * JK_STRIDE
                        for i in range(m):
                            total[i] += left[i] * right[i]
                    if j < k:
                        memcpy(hat + (j * count + k) * JK_STRIDE, total, m * sizeof(double))
            for i in range(m):
                # The predictors' units may differ widely, and must not make a row seem fragile.
                for k in range(count):
                    scale[k] = sqrt(fabs(hat[k * (count + 1) * JK_STRIDE + i])) or 1e-100
                for k in range(count):
                    vector[k] = first[k, start + i]
                    for j in range(count):
                        vector[k] += second[k, j, start + i] * along[j * JK_STRIDE + i]
                        entry = 0
                        for b in range(count):
                            entry += second[k, b, start + i] * hat[(b * count + j) * JK_STRIDE + i]
                        entry *= weights[start + i] * scale[k] / scale[j]
                        matrix[k * count + j] = (k == j) - entry
                    vector[k] *= weights[start + i] * scale[k]
                fragile[start + i] = not solve(matrix, vector, &work[2 * count], count)
                for k in range(count):
                    along[k * JK_STRIDE + i] = 0 if fragile[start + i] else vector[k] / scale[k]
            for k in range(count):
                for a in range(p):
                    left = along + k * JK_STRIDE
                    right = solved + (k * p + a) * JK_STRIDE
                    total = &out[a, start]
                    for i in range(m):
                        total[i] += left[i] * right[i]
            start += m
    return result[0].T, result[1]
