"""An allocator for NumPy (NEP 49) that puts large arrays in files once a budget is spent.

Every block starts with a `Header`. NumPy may call without the GIL, so each entry takes it.
"""

from cpython.pycapsule cimport PyCapsule_GetPointer, PyCapsule_New, PyCapsule_SetContext
from cpython.pycapsule cimport PyCapsule_GetContext
from cpython.ref cimport Py_DECREF, Py_INCREF, PyObject
from libc.string cimport memcpy, memset, strcpy

import numpy as np


cdef extern from * nogil:
    """
    #ifdef _WIN32
    #include <io.h>
    #include <windows.h>
    static void *jk_map(int file, size_t size)
    {
        HANDLE mapping = CreateFileMappingW((HANDLE)_get_osfhandle(file), NULL, PAGE_READWRITE,
                                            0, 0, NULL);
        void *start = mapping ? MapViewOfFile(mapping, FILE_MAP_WRITE, 0, 0, size) : NULL;
        if (mapping) CloseHandle(mapping);
        return start;
    }
    static void jk_unmap(void *start, size_t size) { (void)size, UnmapViewOfFile(start); }
    #else
    #include <sys/mman.h>
    static void *jk_map(int file, size_t size)
    {
        void *start = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
        return start == MAP_FAILED ? NULL : start;
    }
    static void jk_unmap(void *start, size_t size) { munmap(start, size); }
    #endif
    """
    # Python's own mmap would keep a descriptor open for each array.
    void *jk_map(int file, size_t size)
    void jk_unmap(void *start, size_t size)


cdef enum:
    HEADER = 64  # bytes
    SPARES = 48  # blocks kept for reuse, since a new file costs several times its first filling
    # Places in NumPy's table of C functions, which its ABI fixes.
    SET_HANDLER = 304
    DEFAULT_HANDLER = 306


# NumPy's PyDataMem_Handler.
ctypedef struct Handler:
    char[127] name
    unsigned char version
    void *context
    void *(*malloc)(void *, size_t) noexcept nogil
    void *(*calloc)(void *, size_t, size_t) noexcept nogil
    void *(*realloc)(void *, void *, size_t) noexcept nogil
    void (*free)(void *, void *, size_t) noexcept nogil

ctypedef struct Header:
    size_t size  # of the array
    size_t mapped  # the length of its file, or zero if it is in memory

ctypedef PyObject *(*SetHandler)(PyObject *) except NULL

cdef void **table = <void **> PyCapsule_GetPointer(
    (np.core if np.__version__.startswith("1.") else np._core)._multiarray_umath._ARRAY_API, NULL
)
cdef Handler *usual = <Handler *> PyCapsule_GetPointer(
    <object> (<PyObject **> table[DEFAULT_HANDLER])[0], "mem_handler"
)


def use(handler):
    """Make NumPy allocate with a handler in the current context, and return the one before."""
    before = <object> (<SetHandler> table[SET_HANDLER])(<PyObject *> handler)
    Py_DECREF(before)
    return before


cdef class Allocator:
    """Arrays of `least` bytes or more stay in memory while together they fit in `budget`.

    `new_file(size)` gives an open file of so many zeros. If it raises, NumPy can only report a
    MemoryError, so the exception is kept as `error`.
    """

    cdef Handler own
    cdef Header *spares[SPARES]
    cdef size_t least, budget, held
    cdef object new_file
    cdef readonly object error

    def __cinit__(self, new_file, size_t least, size_t budget):
        self.new_file, self.least, self.budget = new_file, least, budget
        strcpy(self.own.name, b"jkfast_scratch")
        self.own.version, self.own.context = 1, <void *> self
        self.own.malloc, self.own.calloc = allocate, allocate_zeros
        self.own.realloc, self.own.free = reallocate, release

    def handler(self):
        """Each array keeps its handler alive, and the handler keeps this."""
        capsule = PyCapsule_New(&self.own, "mem_handler", forget)
        PyCapsule_SetContext(capsule, <void *> self)
        Py_INCREF(self)
        return capsule

    def close(self):
        """Make and keep no more files. One that holds an array goes when that array does."""
        self.new_file = self.error = None
        for _ in range(SPARES):
            self.set_aside(NULL)

    cdef void set_aside(self, Header *block) noexcept:
        """Keep a block for reuse, in place of the oldest."""
        cdef ptrdiff_t k
        if self.spares[0] != NULL:
            jk_unmap(self.spares[0], self.spares[0].mapped)
        for k in range(1, SPARES):
            self.spares[k - 1] = self.spares[k]
        self.spares[SPARES - 1] = block

    cdef Header *spare(self, size_t size) noexcept:
        """Take the smallest block that fits, unless it is twice too large."""
        cdef ptrdiff_t k, best = -1
        cdef size_t most = 2 * size + self.least
        for k in range(SPARES):
            if self.spares[k] != NULL and size <= self.spares[k].mapped <= most:
                best, most = k, self.spares[k].mapped
        if best < 0:
            return NULL
        cdef Header *block = self.spares[best]
        for k in range(best, 0, -1):
            self.spares[k] = self.spares[k - 1]
        self.spares[0] = NULL
        return block

    cdef Header *fresh(self, size_t size) noexcept:
        cdef Header *block = NULL
        try:
            with self.new_file(size) as file:
                block = <Header *> jk_map(file.fileno(), size)
            if block != NULL:
                block.mapped = size
        except BaseException as error:
            self.error = self.error or error
            return NULL
        return block

    cdef void *take(self, size_t size, bint zeroed) noexcept:
        cdef Header *block
        if size < self.least or self.held + size <= self.budget or self.new_file is None:
            block = <Header *> (usual.calloc(usual.context, size + HEADER, 1) if zeroed
                                else usual.malloc(usual.context, size + HEADER))
            if block != NULL:
                block.mapped = 0
                self.held += size * (size >= self.least)
        else:
            block = self.spare(size + HEADER)
            if block == NULL:
                block = self.fresh(size + HEADER)
            elif zeroed:
                memset(<char *> block + HEADER, 0, size)
        if block == NULL:
            return NULL
        block.size = size
        return <char *> block + HEADER

    cdef void give_back(self, Header *block) noexcept:
        if not block.mapped:
            self.held -= block.size * (block.size >= self.least)
            usual.free(usual.context, block, block.size + HEADER)
        elif self.new_file is None:
            jk_unmap(block, block.mapped)
        else:
            self.set_aside(block)


cdef void forget(object capsule) noexcept:
    Py_DECREF(<object> PyCapsule_GetContext(capsule))


cdef void *allocate(void *context, size_t size) noexcept with gil:
    return (<Allocator> context).take(size, False)


cdef void *allocate_zeros(void *context, size_t count, size_t size) noexcept with gil:
    return (<Allocator> context).take(count * size, True)


cdef void *reallocate(void *context, void *data, size_t size) noexcept with gil:
    cdef void *moved = (<Allocator> context).take(size, False)
    if moved != NULL and data != NULL:
        memcpy(moved, data, min(size, (<Header *> (<char *> data - HEADER)).size))
        release(context, data, 0)
    return moved


cdef void release(void *context, void *data, size_t size) noexcept with gil:
    if data != NULL:
        (<Allocator> context).give_back(<Header *> (<char *> data - HEADER))
