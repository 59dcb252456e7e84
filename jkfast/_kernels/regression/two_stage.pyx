"""The exact leave-out move of two-stage least squares, with both stages refitted.

The terms are those of least squares on the columns [exogenous, instruments, endogenous], with the
structural residual e. In working coordinates the first two blocks, z, are orthonormal, and the
third holds the first stages' residuals v. The endogenous columns are d = U z + v, where the rows of
U are orthonormal too, so the second stage's cross products are the identity.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from jkfast._kernels.dense cimport FRAGILE, dot
from jkfast._kernels.panel cimport Panel, Workspace
from jkfast._kernels.simd cimport JK_PANEL, JK_STRIDE, clear_padding, symmetrize
from jkfast._kernels.terms cimport Terms

import numpy as np


# For each row of a panel: inner products of its parts; its leverage from the effects; the first
# stage's fit of e, less e; what multiplies x, v and the first stage's move; and 1 if it is fragile.
ctypedef struct Rows:
    double[JK_PANEL] zz, vv, dd, dv
    double[JK_PANEL] held
    double[JK_PANEL] fit
    double[JK_PANEL] alpha, beta, gain
    double[JK_PANEL] bad


cdef inline void inner_products(double *out, const double *a, const double *b, ptrdiff_t count,
                                ptrdiff_t m) noexcept nogil:
    """Each row's inner product of `count` columns of two panels."""
    cdef ptrdiff_t i, j
    for i in range(m):
        out[i] = a[i] * b[i]
    for j in range(1, count):
        for i in range(m):
            out[i] += a[j * JK_STRIDE + i] * b[j * JK_STRIDE + i]


cdef inline void lengths(Rows *r, const double *weight, const double *norm, const double *fitted,
                         double share, ptrdiff_t m) noexcept nogil:
    """Solve each row's two equations. `share` is one for a downdate, and zero for none."""
    cdef ptrdiff_t i
    cdef double a, b, left, xx, one, two, size, inverse
    for i in range(m):
        left = 1 - share * weight[i] * (r.held[i] + norm[i] - r.vv[i])
        a, b = weight[i] / (1 - share * weight[i] * r.held[i]), weight[i] / left
        xx = share * a * (norm[i] - r.vv[i] - r.zz[i] + r.dd[i])
        one, two = 1 + share * b * r.vv[i], share * a * b * r.dv[i]
        size = (1 - xx) * one + two * r.dv[i]
        inverse = 1 / size
        r.alpha[i] = (a * fitted[i] * one - two * r.fit[i]) * inverse
        r.beta[i] = -((1 - xx) * b * r.fit[i] + two * fitted[i]) * inverse
        r.gain[i] = -b
        # Weak instruments make the terms large, and their sum no less sound.
        size = size - 1e-7 * (1 + xx) * one if left >= FRAGILE else -1.0
        r.bad[i] = 0.0 if size >= 0 else 1.0


def row_moves(Terms terms not None, const double[:, ::1] U not None,
              const double[::1] explained not None, const double[::1] absorbed, bint downdate,
              bint first_stages, bint summed=False):
    """Each row's move, and whether it is fragile. U has a column for each instrument.

    With `summed`, the moves' place is taken by Σ[δ 1][δ 1]ᵀ over the copies of all the rows.

    The instruments' fit of e has the coefficients `explained`, and leaves u. `absorbed` has each
    row's leverage from the effects, for a weight of one. With x = [exogenous, d], a row changes the
    cross products by -a xxᵀ + b vvᵀ, where a and b are its weight over one less each leverage. So
    its move is αx + βv. Without `downdate` it is the linear jackknife's. With `first_stages`, it
    is the move of U.
    """
    cdef Panel panel = terms.panel
    cdef ptrdiff_t i, j, h, m, first = 0, n = terms.size, q = U.shape[0], k = U.shape[1]
    cdef ptrdiff_t exogenous = terms.p - k - q
    cdef bint absorbing = absorbed is not None
    if exogenous < 0 or explained.shape[0] != k or (absorbing and absorbed.shape[0] != n):
        raise ValueError("the stages do not match the terms")
    cdef ptrdiff_t p = q * k if first_stages else exogenous + q
    result = np.zeros((p + 1, p + 1)) if summed else np.empty((p, n)), np.zeros(n, dtype=bool)
    cdef double[:, ::1] out = result[0]
    cdef unsigned char[::1] fragile = result[1].view(np.uint8)
    cdef Workspace space = Workspace(q), moves = Workspace(p + 1)
    cdef double *d = space.data
    cdef Rows each
    memset(&each, 0, sizeof(each))
    cdef const double *z = terms.z + exogenous * JK_STRIDE
    cdef const double *v = z + k * JK_STRIDE
    cdef const double *norm = terms.norm
    cdef const double *fitted = terms.eta  # less the response, so it is -e
    cdef const double *weight = panel.weight
    cdef const double *copies = panel.copies if panel.weighted else NULL
    cdef const double *column
    cdef double *target
    with nogil:
        while first < n:
            m = terms.place(first)
            memcpy(d, v, q * JK_STRIDE * sizeof(double))
            terms.vector.product(d, z, &U[0, 0], q, k, m, terms.ahead)
            terms.vector.combine(each.fit, fitted, z, &explained[0], k, m, terms.ahead)
            inner_products(each.zz, z, z, k, m)
            inner_products(each.vv, v, v, q, m)
            inner_products(each.dd, d, d, q, m)
            inner_products(each.dv, d, v, q, m)
            if absorbing:
                memcpy(each.held, &absorbed[first], m * sizeof(double))
            lengths(&each, weight, norm, fitted, 1.0 if downdate else 0.0, m)
            for i in range(m):
                if each.bad[i]:
                    fragile[first + i] = True
                    each.alpha[i] = each.beta[i] = each.gain[i] = 0
            if first_stages:
                for j in range(q):
                    for h in range(k):
                        target = moves.column(j * k + h)
                        for i in range(m):
                            target[i] = each.gain[i] * v[j * JK_STRIDE + i] * z[h * JK_STRIDE + i]
            else:
                for j in range(exogenous):
                    target, column = moves.column(j), terms.z + j * JK_STRIDE
                    for i in range(m):
                        target[i] = each.alpha[i] * column[i]
                for j in range(q):
                    target = moves.column(exogenous + j)
                    for i in range(m):
                        target[i] = (each.alpha[i] * d[j * JK_STRIDE + i]
                                     + each.beta[i] * v[j * JK_STRIDE + i])
            if summed:
                memcpy(moves.column(p), panel.ones, m * sizeof(double))
                for j in range(p + 1):
                    clear_padding(moves.column(j), m)
                panel.gram(&out[0, 0], moves.data, copies, p + 1, m)
            else:
                for j in range(p):
                    memcpy(&out[j, first], moves.column(j), m * sizeof(double))
            first += m
        if summed:
            symmetrize(&out[0, 0], p + 1)
    return result[0].T, result[1]


cdef bint factor(double *rows, ptrdiff_t n, ptrdiff_t count, ptrdiff_t step,
                 double least) noexcept nogil:
    """Cholesky's L for n rows, and L⁻¹b for each further row b. False if a pivot is small."""
    cdef ptrdiff_t i, j
    cdef double entry
    for i in range(count):
        for j in range(min(i + 1, n)):
            entry = rows[i * step + j] - dot(rows + i * step, rows + j * step, j)
            if i != j:
                rows[i * step + j] = entry / rows[j * step + j]
            elif entry >= least * max(rows[i * step + i], 1):
                rows[i * step + i] = sqrt(entry)
            else:
                return False
    return True


cdef void solve_back(const double *lower, ptrdiff_t n, ptrdiff_t step,
                     double *vector) noexcept nogil:
    """vector = L⁻ᵀ vector."""
    cdef ptrdiff_t i, j
    for i in range(n - 1, -1, -1):
        vector[i] /= lower[i * step + i]
        for j in range(i):
            vector[j] -= lower[i * step + j] * vector[i]


def unit_moves(const double[:, :] scores not None, const double[:, :, :] hessians not None,
               const double[:, ::1] U not None, const double[::1] explained not None,
               bint first_stages):
    """The same for any units, from the changes that they make in Σψ and ΣΨ."""
    cdef ptrdiff_t u, i, j, count = scores.shape[0], q = U.shape[0], k = U.shape[1]
    cdef ptrdiff_t n = scores.shape[1] - q, exogenous = n - k
    if exogenous < 0 or explained.shape[0] != k or not (
        hessians.shape[0] == count and hessians.shape[1] == hessians.shape[2] == n + q
    ):
        raise ValueError("the stages do not match the sums")
    result = np.zeros((count, q * k if first_stages else exogenous + q)), np.zeros(count, bool)
    cdef double[:, ::1] out = result[0]
    cdef unsigned char[::1] fragile = result[1].view(np.uint8)
    # The products of z with z, with d and with e; and those of the last two's fitted values.
    cdef double[:, ::1] rows = np.zeros((n + q + 1, n)), second = np.zeros((q + 1, q))
    cdef double *e = &rows[n + q, 0]
    with nogil:
        for u in range(count):
            for i in range(n + q):
                for j in range(n):
                    rows[i, j] = (i == j) + hessians[u, i, j]
            for j in range(n):
                e[j] = (explained[j - exogenous] if j >= exogenous else 0.0) - scores[u, j]
                for i in range(0 if first_stages else q):
                    rows[n + i, j] += dot(&rows[j, exogenous], &U[i, 0], k)
            if not factor(&rows[0, 0], n, n + q + 1, n, FRAGILE):
                fragile[u] = True
            elif first_stages:
                for i in range(q):
                    solve_back(&rows[0, 0], n, n, &rows[n + i, 0])
                    memcpy(&out[u, i * k], &rows[n + i, exogenous], k * sizeof(double))
            else:
                for i in range(q + 1):
                    for j in range(q):
                        second[i, j] = dot(&rows[n + i, exogenous], &rows[n + j, exogenous], k)
                if not factor(&second[0, 0], q, q + 1, q, 1e-7):
                    fragile[u] = True
                    continue
                solve_back(&second[0, 0], q, q, &second[q, 0])
                for i in range(q):
                    out[u, exogenous + i] = second[q, i]
                    for j in range(exogenous):
                        e[j] -= second[q, i] * rows[n + i, j]
                solve_back(&rows[0, 0], exogenous, n, e)
                memcpy(&out[u, 0], e, exogenous * sizeof(double))
    return result
