"""Fits of rows so few that Python's share of each step would be most of it.

There are no safeguards. A problem is given up as soon as its steps stop shrinking, or its Hessian
is fragile, and the general solver then takes it.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from jkfast._kernels.dense cimport dot, solve
from jkfast._kernels.panel cimport Panel, Workspace
from jkfast._kernels.simd cimport JK_PANEL, JK_STRIDE, symmetrize
from jkfast._kernels.terms cimport Terms

import numpy as np


cdef enum:
    MOST_STEPS = 12


cdef void sum_at(Terms terms, Workspace kept, const double *move, const double *factors,
                 double *score, double *hessian) noexcept nogil:
    """Each panel is kept as its z, and then its predictor, y and weights."""
    cdef ptrdiff_t i, m, first = 0, p = terms.p
    cdef double *z = kept.data
    cdef double *weight
    memset(score, 0, p * sizeof(double))
    memset(hessian, 0, p * p * sizeof(double))
    while first < terms.size:
        m = min(<ptrdiff_t> JK_PANEL, terms.size - first)
        terms.vector.combine(terms.eta, z + p * JK_STRIDE, z, move, p, m, terms.ahead)
        if terms.size > JK_PANEL:
            memcpy(terms.panel.y, z + (p + 1) * JK_STRIDE, JK_PANEL * sizeof(double))
        weight = z + (p + 2) * JK_STRIDE
        if factors != NULL:
            for i in range(m):
                terms.spare[i] = weight[i] * factors[first + i]
            weight = terms.spare
        terms.evaluate(terms.eta, weight, m)
        terms.vector.project(score, z, terms.rho.first, p, m, terms.ahead)
        terms.panel.gram(hessian, z, terms.rho.second, p, m)
        z += (p + 3) * JK_STRIDE
        first += m
    symmetrize(hessian, p)


def newton(Terms terms not None, starts, const double[:, ::1] factors, double longest,
           double absolute, double relative):
    """For each start, a working move from the origin: its last point, the step that is left there,
    the Hessian, and whether it was solved.

    factors[k] multiplies the weights for start k, and no first step may exceed `longest`. A step
    must be within `absolute`; or with `relative`, what it leaves must be within that share of the
    move, as the steps' rate of shrinking foretells.
    """
    cdef Panel panel = terms.panel
    cdef ptrdiff_t j, k, turn, first = 0, p = terms.p, count = len(starts)
    cdef bint reweighted = factors is not None
    cdef double size, previous, scale, error
    if np.shape(starts) != (count, p) or (reweighted and np.shape(factors) != (count, terms.size)):
        raise ValueError("the starts or factors do not match the terms")
    result = (np.array(starts, order="C"), np.zeros((count, p)), np.zeros((count, p, p)),
              np.zeros(count, dtype=bool))
    cdef double[:, ::1] points = result[0], steps = result[1], work = np.empty((p + 1, p))
    cdef double[:, :, ::1] hessians = result[2]
    cdef unsigned char[::1] solved = result[3].view(np.uint8)
    cdef Workspace kept = Workspace((terms.size // JK_PANEL + 1) * (p + 3))
    cdef double *z = kept.data
    cdef double *step
    with nogil:
        while first < terms.size:
            first += terms.place(first)
            memcpy(z, terms.z, p * JK_STRIDE * sizeof(double))
            memcpy(z + p * JK_STRIDE, terms.eta, JK_PANEL * sizeof(double))
            memcpy(z + (p + 1) * JK_STRIDE, panel.y, JK_PANEL * sizeof(double))
            memcpy(z + (p + 2) * JK_STRIDE, panel.total, JK_PANEL * sizeof(double))
            z += (p + 3) * JK_STRIDE
        for k in range(count):
            step, previous = &steps[k, 0], longest
            for turn in range(MOST_STEPS):
                sum_at(terms, kept, &points[k, 0], &factors[k, 0] if reweighted else NULL, step,
                       &hessians[k, 0, 0])
                # Leaving out starts from a Λ of one. A fit must judge its Hessian by itself.
                scale = reweighted
                for j in range(0 if reweighted else p):
                    scale += hessians[k, j, j] / p
                for j in range(p * p):
                    (&work[0, 0])[j] = (&hessians[k, 0, 0])[j] / scale
                for j in range(p):
                    step[j] /= -scale
                if not solve(&work[0, 0], step, &work[p, 0], p):
                    break
                size = sqrt(dot(step, step, p))
                if not size <= max(previous * (0.9 if turn < 4 else 0.25), absolute):
                    break
                error = size * min(8 * size / previous, 1.0) if relative and turn else size
                if error <= absolute + relative * sqrt(dot(&points[k, 0], &points[k, 0], p)):
                    solved[k] = True
                    break
                for j in range(p):
                    points[k, j] += step[j]
                previous = size
    return result


def least_squares(const double[:, ::1] gram not None, double magnitude, double least_left):
    """The whitener and the coefficients, from the cross products of [x y].

    None unless each norm is within `magnitude` of one, and `least_left` of y's squares is left.
    """
    cdef ptrdiff_t i, j, k, p = gram.shape[0] - 1
    cdef double entry, left = gram[p, p]
    result = np.zeros((p + 2, p))
    cdef double[:, ::1] out = result
    cdef double *coefficients = &out[p, 0]
    cdef double *along = &out[p + 1, 0]
    for i in range(p + 1):
        if not 1 / magnitude < sqrt(gram[i, i]) < magnitude:
            return None
    # Each row of the whitener takes from its column what the columns before it explain.
    for i in range(p):
        for k in range(i):
            along[k] = dot(&out[k, 0], &gram[i, 0], k + 1)
        entry = gram[i, i] - dot(along, along, i)
        if not entry > 0:
            return None
        out[i, i] = 1 / sqrt(entry)
        for k in range(i):
            for j in range(k + 1):
                out[i, j] -= out[i, i] * along[k] * out[k, j]
        entry = dot(&out[i, 0], &gram[p, 0], i + 1)
        left -= entry * entry
        for j in range(i + 1):
            coefficients[j] += entry * out[i, j]
    return (result[:p], result[p]) if left >= least_left * gram[p, p] else None
