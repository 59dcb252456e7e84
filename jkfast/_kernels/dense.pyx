"""Downdates and small solves on plain arrays, scaled so that the full Λ is the identity."""

from libc.math cimport fabs
from libc.string cimport memset

import numpy as np


cdef extern from *:
    """
    JK_WIDE static int jk_wide_divide(const double *, const double *, const double *, ptrdiff_t,
                                      double *, double *);
    """

THRESHOLD = FRAGILE
VANISHED = RESIDUE


cdef bint solve(double *matrix, double *vector, double *probe, ptrdiff_t n) noexcept nogil:
    """Overwrite vector with matrix⁻¹ vector, by Gaussian elimination. False if it is fragile.

    Pivots alone can hide a small singular value, so an arbitrary probe is solved for as well.
    """
    cdef ptrdiff_t i, j, k, best
    cdef double factor, inverse
    cdef double *top
    cdef double *row
    for i in range(n):
        probe[i] = 1 - (i * 37 % 101) / 61.0
    for k in range(n):
        top, best = matrix + k * n, k
        for i in range(k + 1, n):
            if fabs(matrix[i * n + k]) > fabs(matrix[best * n + k]):
                best = i
        if best != k:
            row = matrix + best * n
            for j in range(k, n):
                top[j], row[j] = row[j], top[j]
            vector[k], vector[best] = vector[best], vector[k]
            probe[k], probe[best] = probe[best], probe[k]
        if not fabs(top[k]) >= FRAGILE:
            return False
        inverse = top[k] = 1 / top[k]
        for i in range(k + 1, n):
            row = matrix + i * n
            factor = row[k] * inverse
            for j in range(k + 1, n):
                row[j] -= factor * top[j]
            vector[i] -= factor * vector[k]
            probe[i] -= factor * probe[k]
    for k in range(n - 1, -1, -1):
        top = matrix + k * n
        vector[k] = (vector[k] - dot(top + k + 1, vector + k + 1, n - k - 1)) * top[k]
        probe[k] = (probe[k] - dot(top + k + 1, probe + k + 1, n - k - 1)) * top[k]
    return dot(probe, probe, n) * FRAGILE * FRAGILE <= n


cdef bint woodbury(double *deviation, const double *rows, const double *solved,
                   const double *sign, ptrdiff_t m, ptrdiff_t p, double *work) noexcept nogil:
    """Turn B⁻¹r into (B - rowsᵀ diag(sign) rows)⁻¹r, in m dimensions. False if it is fragile.

    `solved` is rows @ B⁻¹, and `work` has room for m (m + 2) numbers.
    """
    cdef ptrdiff_t i, j
    cdef double *inner = work + m * m
    for i in range(m):
        inner[i] = dot(rows + i * p, deviation, p)
        for j in range(i + 1):
            work[i * m + j] = work[j * m + i] = -dot(rows + i * p, solved + j * p, p)
        work[i * m + i] += sign[i]
    if not solve(work, inner, inner + m, m):
        return False
    for i in range(m):
        for j in range(p):
            deviation[j] += inner[i] * solved[i * p + j]
    return True


cdef bint divide(const double *score, const double *second, const double *norm, ptrdiff_t m,
                 double *length, double *square) noexcept nogil:
    """Whether any leverage is above LIGHT. There are no branches, so the loop vectorises."""
    cdef ptrdiff_t i
    cdef long long marks = 0
    cdef double left
    for i in range(m):
        left = 1 - second[i] * norm[i]
        length[i] = score[i] / left
        square[i] = length[i] * length[i]
        marks |= -1 if left < 1 - LIGHT else 0
    return marks != 0


cdef bint wide_divide "jk_wide_divide"(const double *score, const double *second,
                                       const double *norm, ptrdiff_t m, double *length,
                                       double *square) noexcept nogil:
    return divide(score, second, norm, m, length, square)


cdef ptrdiff_t sherman_morrison(const jk_vector *vector, const double *score, const double *second,
                                const double *norm, ptrdiff_t m, double *length, double *square,
                                unsigned char *fragile, double *share) noexcept nogil:
    """length[i] = ρ′ᵢ / (1 - hᵢ) for a panel's rows, so that row i's deviation is length[i] zᵢ.

    This is Miller's (1974) Lemma 3.2, with the hat value hᵢ = ρ″ᵢ |zᵢ|². `square` gets each
    length's square. Fragile rows get zero and a mark. Returns their number.
    `share` is raised to the largest hat value, if that is above LIGHT.
    """
    cdef ptrdiff_t i, marked = 0
    cdef bint any_heavy
    if vector.lanes >= 4:
        any_heavy = wide_divide(score, second, norm, m, length, square)
    else:
        any_heavy = divide(score, second, norm, m, length, square)
    for i in range(m if any_heavy else 0):
        share[0] = max(share[0], second[i] * norm[i])
        if fabs(1 - second[i] * norm[i]) < FRAGILE:
            length[i], square[i], fragile[i] = 0, 0, True
            marked += 1
    return marked


def solve_each(const double[:, :, :] matrices not None, const double[:, :] vectors not None,
               double diagonal=0):
    """-(matrix + diagonal I)⁻¹ vector for each pair, and which are fragile; theirs are zero."""
    cdef ptrdiff_t u, i, j, count = vectors.shape[0], p = vectors.shape[1]
    if matrices.shape[0] != count or not matrices.shape[1] == matrices.shape[2] == p:
        raise ValueError("the matrices do not match the vectors")
    result = np.empty((count, p)), np.zeros(count, dtype=bool)
    cdef double[:, ::1] out = result[0]
    cdef unsigned char[::1] fragile = result[1].view(np.uint8)
    cdef double[:, ::1] work = np.empty((p + 1, p))
    with nogil:
        for u in range(count):
            for i in range(p):
                for j in range(p):
                    work[i, j] = matrices[u, i, j]
                work[i, i] += diagonal
                out[u, i] = -vectors[u, i]
            if not solve(&work[0, 0], &out[u, 0], &work[p, 0], p):
                memset(&out[u, 0], 0, p * sizeof(double))
                fragile[u] = True
    return result
