"""The sums that give an estimate's second derivative as the weights tilt, for many tilts."""

from jkfast._kernels.simd cimport JK_PANEL, clear_padding
from jkfast._kernels.terms cimport Terms

import numpy as np


def tilted_sums(Terms terms not None, const double[:, ::1] tilts not None,
                const double[:, ::1] gradients not None):
    """For each j, Σ tilts[j, i] ψᵢ and Σ tilts[j, i] Ψᵢ gradients[j]."""
    cdef ptrdiff_t i, j, m, first = 0, p = terms.p, k = tilts.shape[0]
    if tilts.shape[1] != terms.size or gradients.shape[0] != k or gradients.shape[1] != p:
        raise ValueError("the tilts or gradients do not match the terms")
    result = np.zeros((2, k, p))
    cdef double[:, :, ::1] out = result
    cdef double[JK_PANEL] score, along
    cdef const double *tilt
    with nogil:
        while first < terms.size:
            m = terms.expand(first, terms.panel.total)
            for j in range(k):
                tilt = &tilts[j, first]
                terms.vector.combine(along, terms.panel.zeros, terms.z, &gradients[j, 0], p, m,
                                     terms.ahead)
                for i in range(m):
                    score[i] = tilt[i] * terms.rho.first[i]
                    along[i] *= tilt[i] * terms.rho.second[i]
                clear_padding(score, m)
                clear_padding(along, m)
                terms.vector.project(&out[0, j, 0], terms.z, score, p, m, terms.ahead)
                terms.vector.project(&out[1, j, 0], terms.z, along, p, m, terms.ahead)
            first += m
    return result


def bends(Terms terms not None, const double[:, ::1] directions not None,
          const double[:, ::1] gradients not None):
    """For each j, Σ ρ‴ᵢ (zᵢ · directions[j])² (zᵢ · gradients[j])."""
    cdef ptrdiff_t i, j, m, first = 0, p = terms.p, k = directions.shape[0]
    if gradients.shape[0] != k or not directions.shape[1] == gradients.shape[1] == p:
        raise ValueError("the directions or gradients do not match the terms")
    pulls = np.zeros((k, p))
    cdef double[:, ::1] out = pulls
    cdef double[JK_PANEL] along
    terms.want(False, True)
    with nogil:
        while first < terms.size:
            m = terms.place(first)
            terms.evaluate(terms.eta, terms.panel.total, m)
            for j in range(k):
                terms.vector.combine(along, terms.panel.zeros, terms.z, &directions[j, 0], p, m,
                                     terms.ahead)
                for i in range(m):
                    along[i] *= along[i] * terms.rho.third[i]
                clear_padding(along, m)
                terms.vector.project(&out[j, 0], terms.z, along, p, m, terms.ahead)
            first += m
    return (pulls * gradients).sum(axis=1)
