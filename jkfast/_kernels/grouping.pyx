"""Sorting rows by an integer key in linear time."""

import numpy as np

ctypedef fused integer:
    int
    long long


def survey(const integer[:] keys not None):
    """The least key, the greatest, and whether the keys never fall."""
    cdef ptrdiff_t i = 1, n = keys.shape[0]
    cdef integer low = keys[0], high, key
    with nogil:
        while i < n and keys[i - 1] <= keys[i]:
            i += 1
        high = keys[i - 1]
    cdef bint ascending = i == n
    with nogil:
        while i < n:
            key = keys[i]
            low = key if key < low else low
            high = key if key > high else high
            i += 1
    return low, high, ascending


def counting_sort(const integer[:] keys not None, long long low, ptrdiff_t span):
    """The stable order of keys in [low, low + span), and where in it each key ends."""
    cdef ptrdiff_t i, count, total = 0, n = keys.shape[0]
    result = np.empty(n, dtype=np.intp), np.zeros(span, dtype=np.intp)
    cdef ptrdiff_t[::1] order = result[0], position = result[1]
    cdef ptrdiff_t *slot
    with nogil:
        for i in range(n):
            position[keys[i] - low] += 1
        for i in range(span):
            count = position[i]
            position[i] = total
            total += count
        for i in range(n):
            slot = &position[keys[i] - low]
            order[slot[0]] = i
            slot[0] += 1
    return result
