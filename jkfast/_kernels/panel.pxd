from jkfast._kernels.simd cimport jk_ahead, jk_block, jk_narrow, jk_piece, jk_vector


cdef enum:
    NARROW_RUN = 4096  # rows that are summed in registers, before their sums are added to the rest


cdef int describe(jk_block *block, object source, ptrdiff_t size) except -1


cdef class Workspace:
    cdef void *memory
    cdef double *data

    cdef double *column(self, ptrdiff_t j) noexcept nogil


cdef class Panel:
    cdef readonly ptrdiff_t size, p
    cdef const jk_vector *vector
    cdef list owners
    cdef Workspace space
    cdef jk_block *blocks
    cdef ptrdiff_t n_blocks
    cdef jk_block anchor_block, y_block, offset_block, weight_block, copies_block
    cdef const double[::1] shift
    cdef const int[:, ::1] codes  # each row's level of each absorbed factor
    cdef const ptrdiff_t *code_rows
    cdef const double[:, ::1] effects
    cdef const double[:, ::1] loads  # what multiplies each of a row's effects, if some are slopes
    cdef bint absorbing, sloped
    cdef jk_piece *pieces
    cdef ptrdiff_t n_pieces, room
    cdef jk_ahead ahead
    cdef bint intercept, omit, single
    cdef bint weighted  # whether any row can have a total other than one

    # The rows last loaded. x has p columns; y and offset follow it as two more.
    cdef double *x
    cdef double *y
    cdef double *offset
    cdef double *anchor
    cdef double *weight  # of one copy of the row
    cdef double *copies  # zero for a row that is absent
    cdef double *total  # weight * copies
    cdef double *ones
    cdef double *zeros  # enough for a row or for a column

    cdef int hold(self, jk_block *block, object source) except -1
    cdef ptrdiff_t load(self, ptrdiff_t first) noexcept nogil
    cdef ptrdiff_t as_narrow(self, jk_narrow *rows) noexcept nogil
    cdef void list_pieces(self, const jk_block *block) noexcept
    cdef void add_piece(self, const jk_block *block, ptrdiff_t offset, ptrdiff_t row) noexcept
    cdef void look_ahead(self, ptrdiff_t first) noexcept nogil
    cdef void read(self, double *out, const jk_block *block, ptrdiff_t first,
                   ptrdiff_t m) noexcept nogil
    cdef void gram(self, double *out, const double *columns, const double *weight, ptrdiff_t p,
                   ptrdiff_t m) noexcept nogil
    cdef const int *levels_of(self, ptrdiff_t row) noexcept nogil
    cdef const double *loads_of(self, ptrdiff_t row) noexcept nogil
    cdef void absorb(self, ptrdiff_t first, ptrdiff_t m) noexcept nogil
    cdef void weigh(self, ptrdiff_t first, ptrdiff_t m) noexcept nogil
    cdef bint incomplete(self, ptrdiff_t i) noexcept nogil
    cdef double total_of(self, const double *values, ptrdiff_t m) noexcept nogil
