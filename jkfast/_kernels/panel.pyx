"""Reading rows, a panel at a time.

This is the one place that handles strides, float32, gathered rows, the intercept, shifts,
absorbed effects, weights and absent rows, so no other loop needs to and the caller's arrays are
never copied.
"""

cimport cython
from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport isinf, isnan
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy

from jkfast._kernels.simd cimport (
    JK_GRAIN,
    JK_LINES,
    JK_NARROW,
    JK_PANEL,
    JK_STRIDE,
    clear_padding,
    current,
)


cdef int describe(jk_block *block, object source, ptrdiff_t size) except -1:
    """Point a block at a source, which the caller must keep alive."""
    cdef Py_buffer view
    cdef const ptrdiff_t[::1] index
    if source is None:
        return 0
    array, rows = source
    if array.ndim != 2 or array.dtype.char not in "fd" or not array.dtype.isnative:
        raise TypeError("a source must be a matrix of native float32 or float64")
    if len(array if rows is None else rows) != size:
        raise ValueError("a source has the wrong number of rows")
    PyObject_GetBuffer(array, &view, PyBUF_RECORDS_RO)
    block.data, block.is_float32 = <const char *> view.buf, view.itemsize == 4
    block.rows, block.columns = size, view.shape[1]
    block.row_stride, block.column_stride = view.strides[0], view.strides[1]
    PyBuffer_Release(&view)
    if rows is not None and size:
        index = rows
        block.index = &index[0]
    return 0


@cython.final
cdef class Workspace:
    """Zeroed memory for some panel columns, aligned to a cache line."""

    def __cinit__(self, ptrdiff_t columns):
        self.memory = calloc(columns * JK_STRIDE + 8, sizeof(double))
        if self.memory == NULL:
            raise MemoryError()
        self.data = <double *> ((<size_t> self.memory + 63) & ~<size_t> 63)

    def __dealloc__(self):
        free(self.memory)

    cdef double *column(self, ptrdiff_t j) noexcept nogil:
        return self.data + j * JK_STRIDE


@cython.final
cdef class Panel:
    """A reader of `size` rows.

    Each source is a 2-D array of native float32 or float64, with the rows to read or None.
    Column j is read as x[j] - shift[j] * x[anchor], and y likewise with the last shift. That is
    a change of basis whether or not the anchor is constant. A negative anchor stands for ones.
    With `single`, a row counts once whatever its number of copies. `codes` is a source of int32
    levels, and the rows of `effects` at those levels are subtracted from x and y. `loads` is a
    source of the same shape and rows, with what multiplies each of those effects.
    """

    def __cinit__(self, ptrdiff_t size, x, y=None, offset=None, weights=None, copies=None, *,
                  bint intercept=False, ptrdiff_t anchor=-1, shift=None, bint omit=False,
                  bint single=False, codes=None, effects=None, loads=None):
        cdef ptrdiff_t i
        cdef jk_block *block
        cdef const ptrdiff_t[::1] index
        self.size, self.intercept, self.omit, self.single = size, intercept, omit, single
        self.vector, self.owners = current(), []
        self.blocks = <jk_block *> calloc(len(x) + 1, sizeof(jk_block))
        if self.blocks == NULL:
            raise MemoryError()
        self.n_blocks, self.p = len(x), intercept
        shifted = shift is not None and any(shift.tolist())
        for i in range(self.n_blocks):
            block = self.blocks + i
            self.hold(block, x[i])
            if shifted and self.p <= anchor < self.p + block.columns:
                self.anchor_block = block[0]
                self.anchor_block.data += (anchor - self.p) * block.column_stride
                self.anchor_block.columns = 1
            self.p += block.columns
        self.hold(&self.y_block, y)
        self.hold(&self.offset_block, offset)
        self.hold(&self.weight_block, weights)
        self.hold(&self.copies_block, copies)
        self.weighted = omit or weights is not None or copies is not None
        self.shift = memoryview(bytes(8 * self.p + 8)).cast("d") if shift is None else shift
        if self.shift.shape[0] != self.p + 1:
            raise ValueError("shift needs one entry for each column and one for y")

        if codes is not None:
            self.codes, index = codes
            self.owners.append(codes)
            if (self.codes.shape[0] if index is None else index.shape[0]) != size:
                raise ValueError("the codes have the wrong number of rows")
            if index is not None and size:
                self.code_rows = &index[0]
            self.effects, self.absorbing = effects, effects is not None
            if self.absorbing and not (self.effects.shape[1] == self.p + 1 and y is not None):
                raise ValueError("the effects do not match the columns")
            if loads is not None:
                self.loads, self.sloped = loads[0], True
                if loads[0].shape != codes[0].shape:
                    raise ValueError("the loads do not match the codes")

        if size >= 2 * JK_PANEL:
            # Twice the lines of dense rows, or about 40 for each gathered row of a narrow matrix.
            self.room = (self.p // 4 + min(self.p, 32) + 8) * JK_PANEL // JK_LINES
            self.pieces = <jk_piece *> malloc(self.room * sizeof(jk_piece))
            if self.pieces == NULL:
                raise MemoryError()
            for i in range(self.n_blocks):
                self.list_pieces(self.blocks + i)
            self.list_pieces(&self.y_block)
            self.list_pieces(&self.offset_block)
            self.list_pieces(&self.weight_block)
            self.list_pieces(&self.copies_block)
        self.space = Workspace(self.p + 8 + (self.p + 2) // JK_STRIDE
                               + (self.p + 1) * self.absorbing)
        self.x, self.y = self.space.column(0), self.space.column(self.p)
        self.offset, self.anchor = self.space.column(self.p + 1), self.space.column(self.p + 2)
        self.weight, self.copies = self.space.column(self.p + 3), self.space.column(self.p + 4)
        self.total, self.ones = self.space.column(self.p + 5), self.space.column(self.p + 6)
        self.zeros = self.space.column(self.p + 7)
        for i in range(JK_PANEL):
            self.anchor[i] = self.weight[i] = self.copies[i] = self.total[i] = self.ones[i] = 1

    def __dealloc__(self):
        free(self.blocks)
        free(self.pieces)

    cdef int hold(self, jk_block *block, object source) except -1:
        self.owners.append(source)
        return describe(block, source, self.size)

    cdef ptrdiff_t as_narrow(self, jk_narrow *rows) noexcept nogil:
        """Describe a few plain columns, and return how many of the rows can do without a panel."""
        cdef ptrdiff_t b, k, j = self.intercept
        cdef const jk_block *block = &self.y_block
        # Beyond this the sums outgrow the registers so far that a panel is quicker.
        cdef ptrdiff_t widest = min(<int> JK_NARROW, self.vector.lanes + 3)
        if (
            self.p > widest or self.size < 2 * JK_PANEL or self.vector.narrow_gram == NULL
            or self.weighted or self.absorbing or self.offset_block.columns
            or block.columns != 1 or block.row_stride != 8 or block.is_float32
            or block.index != NULL
        ):
            return 0
        rows.p, rows.column[0], rows.column[self.p] = self.p, <const char *> self.ones, block.data
        rows.first_stride = rows.stride = 0
        for b in range(self.n_blocks):
            block = self.blocks + b
            for k in range(block.columns):
                if j == 0:
                    rows.first_stride = block.row_stride
                elif j == 1:
                    rows.stride = block.row_stride
                if block.is_float32 or block.index != NULL or block.row_stride == 0 or (
                    j and block.row_stride != rows.stride
                ):
                    return 0
                rows.column[j] = block.data + k * block.column_stride
                j += 1
        rows.anchored = self.anchor_block.columns != 0
        if rows.anchored and self.anchor_block.data != rows.column[0]:
            return 0
        memcpy(rows.shift, &self.shift[0], (self.p + 1) * sizeof(double))
        return self.size - self.size % JK_GRAIN

    cdef void list_pieces(self, const jk_block *block) noexcept:
        """Note the memory that a panel of this block reads."""
        cdef ptrdiff_t i, j, step = block.column_stride, stride = block.row_stride
        cdef ptrdiff_t last = block.columns - 1, skip = 8 if 0 < step <= 8 else 1
        if block.index != NULL:
            for i in range(0, JK_PANEL, JK_LINES):
                j = 0
                while j < last and (skip > 1 or j < 32):
                    self.add_piece(block, j * step, i)
                    j += skip
                self.add_piece(block, last * step, i)
        elif 0 < stride <= 16 * block.columns:
            for j in range(block.columns if stride <= 8 else 1):
                for i in range(0, stride * JK_PANEL, 64 * JK_LINES):
                    # Unless the rows start a cache line, the panel before has read their first.
                    self.add_piece(block, j * step + i + 63, 0)

    cdef void add_piece(self, const jk_block *block, ptrdiff_t offset, ptrdiff_t row) noexcept:
        cdef jk_piece *piece = self.pieces + self.n_pieces
        if self.n_pieces < self.room:
            piece.start, piece.stride = <size_t> block.data + offset, block.row_stride
            piece.index = block.index
            if block.index != NULL:
                piece.index += row
            self.n_pieces += 1

    cdef void look_ahead(self, ptrdiff_t first) noexcept nogil:
        """Queue the panel at row `first`, spread over as much work as the last panel took."""
        cdef jk_ahead *ahead = &self.ahead
        if first + JK_PANEL > self.size or not self.n_pieces:
            ahead.next = ahead.end = NULL
            return
        if ahead.end == NULL:
            ahead.gap = 0
        else:
            ahead.gap = (ahead.work + ahead.gap * (ahead.next - self.pieces)) // self.n_pieces
        ahead.next, ahead.end = self.pieces, self.pieces + self.n_pieces
        ahead.row, ahead.work = first, 0

    cdef void read(self, double *out, const jk_block *block, ptrdiff_t first,
                   ptrdiff_t m) noexcept nogil:
        """Read a column that takes no shift."""
        self.vector.pack(out, block, first, m, self.zeros, self.ones, &self.ahead)

    cdef ptrdiff_t load(self, ptrdiff_t first) noexcept nogil:
        """Read the panel that starts at row `first`, and return its number of rows."""
        cdef ptrdiff_t k, j = self.intercept, m = min(<ptrdiff_t> JK_PANEL, self.size - first)
        self.look_ahead(first + JK_PANEL)
        if self.anchor_block.columns:
            self.read(self.anchor, &self.anchor_block, first, m)
        if self.intercept:
            memcpy(self.x, self.ones, m * sizeof(double))
            clear_padding(self.x, m)
        for k in range(self.n_blocks):
            self.vector.pack(self.x + j * JK_STRIDE, self.blocks + k, first, m, &self.shift[j],
                             self.anchor, &self.ahead)
            j += self.blocks[k].columns
        if self.y_block.columns:
            self.vector.pack(self.y, &self.y_block, first, m, &self.shift[j], self.anchor,
                             &self.ahead)
        if self.offset_block.columns:
            self.read(self.offset, &self.offset_block, first, m)
        if self.absorbing:
            self.absorb(first, m)
        if self.weighted:
            self.weigh(first, m)
        return m

    cdef const int *levels_of(self, ptrdiff_t row) noexcept nogil:
        return &self.codes[row if self.code_rows == NULL else self.code_rows[row], 0]

    cdef const double *loads_of(self, ptrdiff_t row) noexcept nogil:
        return &self.loads[row if self.code_rows == NULL else self.code_rows[row], 0]

    cdef void absorb(self, ptrdiff_t first, ptrdiff_t m) noexcept nogil:
        """The effects are gathered and packed like any other rows, and then subtracted."""
        cdef ptrdiff_t i, j, k
        cdef ptrdiff_t[JK_PANEL] levels
        cdef double *packed = self.zeros + (1 + (self.p + 2) // JK_STRIDE) * JK_STRIDE
        cdef double[JK_PANEL] loads
        cdef double *x
        cdef bint is_slope
        cdef double minus = -1
        cdef jk_block block = [<const char *> &self.effects[0, 0], levels, m, self.p + 1,
                               8 * (self.p + 1), 8, False]
        for k in range(self.codes.shape[1]):
            for i in range(m):
                levels[i] = self.levels_of(first + i)[k]
            self.vector.pack(packed, &block, 0, m, self.zeros, self.ones, &self.ahead)
            is_slope = False
            for i in range(m if self.sloped else 0):
                loads[i] = self.loads_of(first + i)[k]
                is_slope |= loads[i] != 1
            for j in range(self.p + 1):
                x = self.x + j * JK_STRIDE
                for i in range(m if is_slope else 0):
                    packed[j * JK_STRIDE + i] *= loads[i]
                self.vector.combine(x, x, packed + j * JK_STRIDE, &minus, 1, m, &self.ahead)

    cdef void gram(self, double *out, const double *columns, const double *weight, ptrdiff_t p,
                   ptrdiff_t m) noexcept nogil:
        self.vector.gram(out, columns, weight, p, m, &self.ahead)

    cdef void weigh(self, ptrdiff_t first, ptrdiff_t m) noexcept nogil:
        """Read the weights, and blank each absent row, which may hold anything."""
        cdef ptrdiff_t i, j
        cdef double *weight = self.weight
        cdef double *copies = self.copies
        cdef double *total = self.total
        cdef double *poison = total
        cdef bint doubtful = False
        if self.weight_block.columns:
            self.read(weight, &self.weight_block, first, m)
        else:
            memcpy(weight, self.ones, m * sizeof(double))
        if self.copies_block.columns:
            self.read(copies, &self.copies_block, first, m)
        else:
            memcpy(copies, self.ones, m * sizeof(double))
        if self.omit:
            # Zero times a row is NaN just where the row is not finite.
            self.vector.combine(poison, self.zeros, weight, self.zeros, 2, m, &self.ahead)
            self.vector.combine(poison, poison, self.x, self.zeros, self.p + 2, m, &self.ahead)
            for i in range(m):
                if isnan(poison[i]) and self.incomplete(i):
                    weight[i] = 0
        for i in range(m):
            total[i] = weight[i] * copies[i]
            doubtful |= not total[i] > 0
        clear_padding(total, m)
        if not (doubtful or self.single):
            return
        for i in range(m):
            if weight[i] == 0 or copies[i] == 0:
                weight[i] = copies[i] = 0
                for j in range(self.p + 2):
                    self.x[j * JK_STRIDE + i] = 0
            elif self.single:
                copies[i] = 1
            total[i] = weight[i] * copies[i]

    cdef bint incomplete(self, ptrdiff_t i) noexcept nogil:
        """Whether the row holds a NaN. An infinity is an error, not a missing value."""
        cdef ptrdiff_t j
        if isinf(self.anchor[i]):
            return False
        for j in range(self.p + 2):
            if isnan(self.x[j * JK_STRIDE + i]):
                return True
        return isnan(self.weight[i]) or isnan(self.copies[i])

    cdef double total_of(self, const double *values, ptrdiff_t m) noexcept nogil:
        """The sum of one value a row."""
        cdef double result = 0
        cdef ptrdiff_t i
        if m == JK_PANEL:
            self.vector.project(&result, values, self.ones, 1, m, &self.ahead)
        else:
            for i in range(m):
                result += values[i]
        return result
