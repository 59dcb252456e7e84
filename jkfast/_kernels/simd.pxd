cdef extern from "vector.h" nogil:
    enum:
        JK_PANEL
        JK_STRIDE
        JK_GRAIN
        JK_LINES
        JK_GAP_TERMS
        JK_NARROW

    ctypedef struct jk_block:
        const char *data
        const ptrdiff_t *index
        ptrdiff_t rows
        ptrdiff_t columns
        ptrdiff_t row_stride
        ptrdiff_t column_stride
        int is_float32

    ctypedef struct jk_narrow:
        const char *column[JK_NARROW + 1]
        double shift[JK_NARROW + 1]
        ptrdiff_t p, first_stride, stride
        int anchored

    ctypedef struct jk_piece:
        size_t start
        size_t stride
        const ptrdiff_t *index

    ctypedef struct jk_ahead:
        const jk_piece *next
        const jk_piece *end
        size_t row
        ptrdiff_t work
        ptrdiff_t gap

    ctypedef struct jk_vector:
        const char *name
        int lanes
        void (*pack)(double *, const jk_block *, ptrdiff_t, ptrdiff_t,
                     const double *, const double *, jk_ahead *) noexcept nogil
        void (*gram)(double *, const double *, const double *,
                     ptrdiff_t, ptrdiff_t, jk_ahead *) noexcept nogil
        void (*triangular)(double *, double *, const double *,
                           ptrdiff_t, ptrdiff_t, jk_ahead *) noexcept nogil
        void (*product)(double *, const double *, const double *,
                        ptrdiff_t, ptrdiff_t, ptrdiff_t, jk_ahead *) noexcept nogil
        void (*combine)(double *, const double *, const double *, const double *,
                        ptrdiff_t, ptrdiff_t, jk_ahead *) noexcept nogil
        void (*project)(double *, const double *, const double *,
                        ptrdiff_t, ptrdiff_t, jk_ahead *) noexcept nogil
        void (*exp)(double *, const double *, ptrdiff_t, jk_ahead *) noexcept nogil
        void (*log)(double *, const double *, ptrdiff_t, jk_ahead *) noexcept nogil
        void (*gaps)(double *, ptrdiff_t, const jk_block *, ptrdiff_t, ptrdiff_t,
                     const double *, const double *, ptrdiff_t) noexcept nogil
        void (*narrow_gram)(double *, const jk_narrow *, ptrdiff_t, ptrdiff_t) noexcept nogil
        double (*narrow_steps)(double *, const jk_narrow *, ptrdiff_t, ptrdiff_t,
                               const double *, const double *) noexcept nogil


cdef extern from * nogil:
    """
    #define jk_prefetch(address) JK_PREFETCH(address, 0, 3)
    """
    void prefetch "jk_prefetch"(const void *address)


cdef const jk_vector *current() noexcept nogil


cdef inline ptrdiff_t padded(ptrdiff_t m) noexcept nogil:
    return (m + JK_GRAIN - 1) // JK_GRAIN * JK_GRAIN


cdef inline void clear_padding(double *values, ptrdiff_t m) noexcept nogil:
    cdef ptrdiff_t i
    for i in range(m, padded(m)):
        values[i] = 0


cdef inline void symmetrize(double *matrix, ptrdiff_t p) noexcept nogil:
    """Copy the lower triangle, which is all that `gram` fills, to the upper."""
    cdef ptrdiff_t j, k
    for j in range(p):
        for k in range(j):
            matrix[k * p + j] = matrix[j * p + k]
