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
from jkfast._kernels.simd cimport JK_STRIDE
from jkfast._kernels.terms cimport Terms

import numpy as np


cdef inline void add_products(double *out, const double *a, const double *b, ptrdiff_t count,
                              ptrdiff_t m) noexcept nogil:
    """Add each row's inner product of `count` columns of two panels."""
    cdef ptrdiff_t i, j
    for j in range(count):
        for i in range(m):
            out[i] += a[j * JK_STRIDE + i] * b[j * JK_STRIDE + i]


def row_moves(Terms terms not None, const double[:, ::1] U not None,
              const double[::1] explained not None, const double[::1] absorbed, bint downdate,
              bint first_stages):
    """Each row's move, and whether it is fragile. U has a column for each instrument.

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
    result = np.empty((q * k if first_stages else exogenous + q, n)), np.zeros(n, dtype=bool)
    cdef double[:, ::1] out = result[0]
    cdef unsigned char[::1] fragile = result[1].view(np.uint8)
    cdef Workspace space = Workspace(q + 10)
    cdef double *d = space.column(10)
    cdef double *zz = space.column(0)
    cdef double *vv = space.column(1)
    cdef double *dd = space.column(2)
    cdef double *dv = space.column(3)
    cdef double *held = space.column(4)
    cdef double *fit = space.column(5)
    cdef double *alpha = space.column(6)
    cdef double *beta = space.column(7)
    cdef double *gain = space.column(8)
    cdef double *bad = space.column(9)
    cdef const double *z = terms.z + exogenous * JK_STRIDE
    cdef const double *v = z + k * JK_STRIDE
    cdef const double *norm = terms.norm
    cdef const double *fitted = terms.eta  # less the response, so it is -e
    cdef const double *weight = panel.weight
    cdef const double *column
    cdef double *target
    cdef double a, b, left, xx, one, two, size, share = 1 if downdate else 0
    with nogil:
        while first < n:
            m = terms.place(first)
            memset(zz, 0, 4 * JK_STRIDE * sizeof(double))
            memcpy(d, v, q * JK_STRIDE * sizeof(double))
            terms.vector.product(d, z, &U[0, 0], q, k, m, terms.ahead)
            terms.vector.combine(fit, fitted, z, &explained[0], k, m, terms.ahead)
            add_products(zz, z, z, k, m)
            add_products(vv, v, v, q, m)
            add_products(dd, d, d, q, m)
            add_products(dv, d, v, q, m)
            if absorbing:
                memcpy(held, &absorbed[first], m * sizeof(double))
            for i in range(m):
                left = 1 - share * weight[i] * (held[i] + norm[i] - vv[i])
                a, b = weight[i] / (1 - share * weight[i] * held[i]), weight[i] / left
                xx = share * a * (norm[i] - vv[i] - zz[i] + dd[i])
                one, two = 1 + share * b * vv[i], share * a * b * dv[i]
                size = (1 - xx) * one + two * dv[i]
                alpha[i] = (a * fitted[i] * one - two * fit[i]) / size
                beta[i] = -((1 - xx) * b * fit[i] + two * fitted[i]) / size
                gain[i] = -b
                # Weak instruments make the terms large and their sum no less sound.
                bad[i] = 0.0 if (left >= FRAGILE) & (size >= 1e-7 * (1 + xx) * one) else 1.0
            for i in range(m):
                if bad[i]:
                    fragile[first + i] = True
                    alpha[i] = beta[i] = gain[i] = 0
            if first_stages:
                for j in range(q):
                    for h in range(k):
                        target = &out[j * k + h, first]
                        for i in range(m):
                            target[i] = gain[i] * v[j * JK_STRIDE + i] * z[h * JK_STRIDE + i]
            else:
                for j in range(exogenous):
                    target, column = &out[j, first], terms.z + j * JK_STRIDE
                    for i in range(m):
                        target[i] = alpha[i] * column[i]
                for j in range(q):
                    target = &out[exogenous + j, first]
                    for i in range(m):
                        target[i] = alpha[i] * d[j * JK_STRIDE + i] + beta[i] * v[j * JK_STRIDE + i]
            first += m
    return result[0].T, result[1]


cdef bint factor(double *rows, ptrdiff_t n, ptrdiff_t count, ptrdiff_t step,
                 double least) noexcept nogil:
    """Cholesky's L for the first n rows; any further row b becomes L⁻¹b. False if a pivot is small."""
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
