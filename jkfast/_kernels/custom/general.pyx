"""Shao's step for each row, where ψᵢ and Ψᵢ come from a user's function and have no structure."""

from libc.math cimport fabs
from libc.string cimport memcpy, memset

from jkfast._kernels.panel cimport Panel, Workspace
from jkfast._kernels.simd cimport JK_STRIDE, padded

import numpy as np


cdef extern from *:
    """
    JK_WIDE static void jk_wide_apply(double *, const double *, const double *, ptrdiff_t,
                                      ptrdiff_t);
    """


cdef void apply(double *out, const double *slopes, const double *move, ptrdiff_t p,
                ptrdiff_t m) noexcept nogil:
    """out = Ψᵢ moveᵢ for each row of a panel."""
    cdef ptrdiff_t a, j, i
    cdef double *total
    cdef const double *left
    cdef const double *right
    memset(out, 0, p * JK_STRIDE * sizeof(double))
    for a in range(p):
        total = out + a * JK_STRIDE
        for j in range(p):
            left = slopes + (j * p + a) * JK_STRIDE
            right = move + j * JK_STRIDE
            for i in range(m):
                total[i] += left[i] * right[i]


cdef void wide_apply "jk_wide_apply"(double *out, const double *slopes, const double *move,
                                     ptrdiff_t p, ptrdiff_t m) noexcept nogil:
    apply(out, slopes, move, p, m)


cdef void add_change(Panel panel, double *out, double *size, double *change, const double *pull,
                     const double[:, ::1] inverse, const double *weights,
                     ptrdiff_t m) noexcept nogil:
    """change = wΛ⁻¹ pull, which is added to `out`. `size` gets its squared length."""
    cdef ptrdiff_t _, i, p = inverse.shape[0]
    memset(change, 0, p * JK_STRIDE * sizeof(double))
    memset(size, 0, m * sizeof(double))
    panel.vector.product(change, pull, &inverse[0, 0], p, p, m, &panel.ahead)
    for _ in range(p):
        for i in range(m):
            change[i] *= weights[i]
        for i in range(m):
            out[i] += change[i]
            size[i] += change[i] * change[i]
        change += JK_STRIDE
        out += JK_STRIDE


def row_steps(Panel panel not None, const double[::1] weights not None,
              const double[:, ::1] inverse not None, const double[::1] advance not None):
    """(Λ - wΨᵢ)⁻¹w(ψᵢ + Ψᵢ advance) for each row, and the rows that are left to be solved.

    The panel has ψᵢ and then each column of Ψᵢ, and `inverse` is Λ⁻¹. Iterating δ ← δ⁰ + Λ⁻¹wΨᵢδ
    contracts by about the row's leverage, so as a rule one or two turns of O(p²) replace a solve.
    """
    cdef ptrdiff_t i, j, m, first = 0, p = advance.shape[0]
    if not (panel.p == p + p * p and weights.shape[0] == panel.size
            and inverse.shape[0] == inverse.shape[1] == p):
        raise ValueError("the derivatives do not match")
    result = np.empty((p, panel.size)), np.zeros(panel.size, dtype=bool)
    cdef double[:, ::1] out = result[0]
    cdef unsigned char[::1] slow = result[1].view(np.uint8)
    cdef Workspace space = Workspace(3 * p + 4)
    cdef double *move = space.column(0)
    cdef double *pull = space.column(p)
    cdef double *change = space.column(2 * p)
    cdef double *leverage = space.column(3 * p)
    cdef double *start = space.column(3 * p + 1)
    cdef double *before = space.column(3 * p + 2)
    cdef double *size = space.column(3 * p + 3)
    cdef const double *slopes = panel.x + p * JK_STRIDE
    cdef bint going
    with nogil:
        while first < panel.size:
            m = panel.load(first)
            panel.vector.combine(leverage, panel.zeros, slopes, &inverse[0, 0], p * p, m,
                                 &panel.ahead)
            # Seen as p columns of p × JK_STRIDE numbers, Ψᵢ advance is a sum of whole columns.
            memcpy(pull, panel.x, p * JK_STRIDE * sizeof(double))
            for j in range(p):
                for i in range(p * JK_STRIDE):
                    pull[i] += advance[j] * slopes[j * p * JK_STRIDE + i]
            memset(move, 0, p * JK_STRIDE * sizeof(double))
            add_change(panel, move, start, change, pull, inverse, &weights[first], m)
            memcpy(before, start, m * sizeof(double))
            for i in range(m):
                leverage[i] *= weights[first + i]
                slow[first + i] = not fabs(leverage[i]) < 0.05
            going = True
            while going:
                if panel.vector.lanes >= 4:
                    wide_apply(pull, slopes, change, p, padded(m))
                else:
                    apply(pull, slopes, change, p, padded(m))
                add_change(panel, move, size, change, pull, inverse, &weights[first], m)
                going = False
                for i in range(m):
                    # These are squares, so the next change would be below 1e-11 of the step.
                    if not slow[first + i] and not (
                        size[i] * max(size[i], before[i] * leverage[i] ** 2)
                        <= 1e-22 * start[i] * before[i]
                    ):
                        slow[first + i] = not size[i] < 0.01 * before[i]
                        going = True
                    before[i] = size[i]
            for j in range(p):
                memcpy(&out[j, first], move + j * JK_STRIDE, m * sizeof(double))
            first += m
    return result[0].T, result[1]
