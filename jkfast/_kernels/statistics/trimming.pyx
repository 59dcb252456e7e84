"""Trimmed means of a sorted sample under changed weights, by bisection on running sums."""

cimport cython
from libc.math cimport NAN

import numpy as np


ctypedef struct Sum:
    double rounded
    double error


cdef inline double add(Sum *total, double term) noexcept nogil:
    """Add a term and return the sum. Knuth's two-sum keeps what each addition rounds away."""
    cdef double rounded = total.rounded + term
    cdef double taken = rounded - total.rounded
    total.error += (total.rounded - (rounded - taken)) + (term - taken)
    total.rounded = rounded
    return rounded + total.error


@cython.final
cdef class Runs:
    """Sets of places in the sorted sample, with running sums of weight and weight × value.

    Places ascend within a run. The sums of values start from `middle` and go outwards, so that
    the outliers which are trimmed away cost no digits.
    """

    cdef const ptrdiff_t[::1] places, bounds
    cdef double[::1] mass, moment

    def __cinit__(self, const ptrdiff_t[::1] places not None, const double[::1] weights not None,
                  const ptrdiff_t[::1] bounds not None, const double[::1] values not None,
                  ptrdiff_t middle):
        cdef ptrdiff_t r, e, turn, count = bounds.shape[0] - 1
        cdef Sum total
        if not places.shape[0] == weights.shape[0] == bounds[count]:
            raise ValueError("the bounds must cover the places")
        self.places, self.bounds = places, bounds
        # Run r has one more sum than it has entries, so its sums start at bounds[r] + r.
        self.mass, self.moment = np.zeros((2, bounds[count] + count))
        with nogil:
            for r in range(count):
                total = Sum(0, 0)
                for e in range(bounds[r], bounds[r + 1]):
                    self.mass[e + r + 1] = add(&total, weights[e])
                turn = self.before(r, middle) - r
                total = Sum(0, 0)
                for e in range(turn, bounds[r + 1]):
                    self.moment[e + r + 1] = add(&total, weights[e] * values[places[e]])
                total = Sum(0, 0)
                for e in range(turn - 1, bounds[r] - 1, -1):
                    self.moment[e + r] = add(&total, -weights[e] * values[places[e]])

    cdef inline ptrdiff_t before(self, ptrdiff_t run, ptrdiff_t place) noexcept nogil:
        """Where the sums over a run's entries below a place are."""
        cdef ptrdiff_t middle, low = self.bounds[run], high = self.bounds[run + 1]
        while low < high:
            middle = (low + high) // 2
            if self.places[middle] < place:
                low = middle + 1
            else:
                high = middle
        return low + run


cdef inline void sums_below(double *out, ptrdiff_t place, Runs whole, Runs units, ptrdiff_t u,
                            Runs strata, ptrdiff_t h, double boost) noexcept nogil:
    cdef ptrdiff_t own = units.before(u, place), shared
    out[0] = whole.mass[place] - boost * units.mass[own]
    out[1] = whole.moment[place] - boost * units.moment[own]
    if boost != 1:
        shared = strata.before(h, place)
        out[0] += (boost - 1) * strata.mass[shared]
        out[1] += (boost - 1) * strata.moment[shared]


def trimmed_means(const double[::1] values not None, Runs whole not None, Runs units not None,
                  Runs strata not None, const ptrdiff_t[::1] stratum not None,
                  const double[::1] boosts not None, const double[::1] shares not None):
    """For each unit, the mean between the quantiles `share` and 1 - `share` without it.

    Its stratum's weights are multiplied by its boost. `whole` is one run of every place.
    """
    cdef ptrdiff_t u, side, low, high, middle, n = values.shape[0], count = shares.shape[0]
    cdef double total, target
    cdef double[2] sums, ends
    if not units.bounds.shape[0] - 1 == stratum.shape[0] == boosts.shape[0] == count:
        raise ValueError("each unit needs a stratum, a boost and a share")
    result = np.empty(count)
    cdef double[::1] out = result
    with nogil:
        for u in range(count):
            sums_below(sums, n, whole, units, u, strata, stratum[u], boosts[u])
            total = sums[0]
            for side in range(2):
                target = total * (1 - shares[u] if side else shares[u])
                # A cut that falls between two values, but for rounding, takes the inner one.
                low = 0
                high = n
                while high - low > 1:
                    middle = (low + high) // 2
                    sums_below(sums, middle, whole, units, u, strata, stratum[u], boosts[u])
                    if sums[0] <= target + (-1e-14 if side else 1e-14) * total:
                        low = middle
                    else:
                        high = middle
                sums_below(sums, low, whole, units, u, strata, stratum[u], boosts[u])
                ends[side] = sums[1] + (target - sums[0]) * values[low]
            out[u] = (ends[1] - ends[0]) / (total * (1 - 2 * shares[u])) if total > 0 else NAN
    return result
