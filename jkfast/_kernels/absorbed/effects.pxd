cdef class Crossing:
    cdef const int[:, ::1] codes
    cdef const ptrdiff_t[::1] order, bounds
    cdef const double[::1] weights
    cdef const double[:, ::1] loads
    cdef bint ordered, weighted, sloped
    cdef readonly ptrdiff_t major, minor, leading
    cdef double[::1] totals, shares
    cdef ptrdiff_t[::1] starts
    cdef int[::1] levels

    cdef double load(self, ptrdiff_t row, ptrdiff_t k) noexcept nogil


cdef inline bint is_consecutive(const int *levels, ptrdiff_t count) noexcept nogil:
    """Whether the levels follow one another, as a firm's years do. Loops then need no look-ups."""
    cdef ptrdiff_t k
    cdef bint found = True
    for k in range(count):
        found &= levels[k] == levels[0] + k
    return found
