from jkfast._kernels.simd cimport jk_block


cdef enum:
    BLOCK = 512  # columns at a time, so that their sums stay in cache

cpdef enum Entry:
    MEAN
    TOTAL
    RATIO


ctypedef struct Term:
    double count, weight, y, x


cdef inline void add(double *out, const double *values, ptrdiff_t width) noexcept nogil:
    cdef ptrdiff_t j
    for j in range(width):
        out[j] += values[j]


cdef class Cells:
    cdef readonly ptrdiff_t size, length
    cdef ptrdiff_t q, groups, n_blocks
    cdef int kind
    cdef list owners
    cdef jk_block *y
    cdef jk_block *x
    cdef jk_block code
    cdef const int[::1] places
    cdef const double[::1] counts, weights
    cdef const double[:, ::1] theta, remainder
    cdef bint weighted, centered, refined, single
    cdef double[2 + 2 * BLOCK] terms
    cdef const char *tops[128]  # where each of a few columns starts
    cdef ptrdiff_t[128] steps

    cdef ptrdiff_t terms_of(self, ptrdiff_t i, ptrdiff_t first, ptrdiff_t width) noexcept nogil
