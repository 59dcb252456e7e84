"""Sorting rows by an integer key in linear time."""

from libc.string cimport memcmp, memcpy

from jkfast._kernels.simd cimport prefetch

import numpy as np


# With many keys each row misses the cache, so its memory is asked for this many rows early.
cdef enum:
    LEAD = 16

ctypedef fused integer:
    int
    long long


def key_range(const integer[:] keys not None):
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
    cdef bint scattered = span > 32
    with nogil:
        for i in range(n):
            if scattered and i + LEAD < n:
                prefetch(&position[keys[i + LEAD] - low])
            position[keys[i] - low] += 1
        for i in range(span):
            count = position[i]
            position[i] = total
            total += count
        for i in range(n):
            if scattered and i + 2 * LEAD < n:
                prefetch(&position[keys[i + 2 * LEAD] - low])
                prefetch(&order[position[keys[i + LEAD] - low]])
            slot = &position[keys[i] - low]
            order[slot[0]] = i
            slot[0] += 1
    return result


def first_appearances(const long long[:] keys not None):
    """Codes that number the keys as they first appear, and the position of each first."""
    cdef ptrdiff_t i, slot, count = 0, n = keys.shape[0]
    cdef int bits = 10
    codes_array, firsts_array = np.empty(n, dtype=np.longlong), np.empty(n, dtype=np.intp)
    cdef long long[::1] codes = codes_array
    cdef ptrdiff_t[::1] firsts = firsts_array
    # Open addressing. A slot holds a key and its code, or a code of -1.
    cdef long long[:, ::1] table = np.full((<ptrdiff_t> 1 << bits, 2), -1, dtype=np.longlong)
    for i in range(n):
        if 2 * count >= table.shape[0]:
            bits += 2
            table = np.full((<ptrdiff_t> 1 << bits, 2), -1, dtype=np.longlong)
            for slot in range(count):
                if slot + LEAD < count:
                    prefetch(&table[home(keys[firsts[slot + LEAD]], bits), 0])
                claim(&table[0, 0], bits, keys[firsts[slot]], slot)
        if bits > 12 and i + LEAD < n:
            prefetch(&table[home(keys[i + LEAD], bits), 0])
        codes[i] = claim(&table[0, 0], bits, keys[i], count)
        if codes[i] == count:
            firsts[count] = i
            count += 1
    return codes_array, firsts_array[:count].copy()


cdef inline size_t home(long long key, int bits) noexcept nogil:
    # Floats and timestamps differ in their high bits only, so those are folded in first.
    cdef unsigned long long mixed = <unsigned long long> key ^ (<unsigned long long> key >> 32)
    return (mixed * 0x9E3779B97F4A7C15ULL) >> (64 - bits)


cdef inline long long claim(long long *table, int bits, long long key,
                            long long code) noexcept nogil:
    """The key's code, which is `code` if the key is new."""
    cdef size_t slot = home(key, bits)
    while table[2 * slot + 1] >= 0:
        if table[2 * slot] == key:
            return table[2 * slot + 1]
        slot = (slot + 1) & ((<size_t> 1 << bits) - 1)
    table[2 * slot], table[2 * slot + 1] = key, code
    return code


def text_keys(const unsigned char[:, ::1] text not None):
    """A hash of each row of bytes."""
    cdef ptrdiff_t i, j, width = text.shape[1]
    cdef unsigned long long mixed, word
    result = np.empty(text.shape[0], dtype=np.longlong)
    cdef long long[::1] out = result
    with nogil:
        for i in range(text.shape[0]):
            mixed = 0
            for j in range(0, width - 7, 8):
                memcpy(&word, &text[i, j], 8)
                mixed = (mixed ^ word ^ (mixed >> 29)) * 0x9E3779B97F4A7C15ULL
            for j in range(width - width % 8, width):
                mixed = (mixed ^ text[i, j] ^ (mixed >> 29)) * 0x9E3779B97F4A7C15ULL
            out[i] = <long long> mixed
    return result


def rows_agree(const unsigned char[:, ::1] text not None, const long long[::1] codes not None,
               const unsigned char[:, ::1] distinct not None):
    """Whether each row is the distinct row that its code says, so that no hashes collided."""
    cdef ptrdiff_t i
    cdef int differs = 0
    with nogil:
        for i in range(text.shape[0]):
            differs |= memcmp(&text[i, 0], &distinct[codes[i], 0], text.shape[1])
    return not differs


def dense_codes(const integer[:] keys not None, long long low, ptrdiff_t span, int[:] out not None,
                int first):
    """Number the keys in [low, low + span) that occur, in order from `first`. Returns how many."""
    cdef ptrdiff_t i
    cdef int count = 0
    cdef int[::1] code = np.zeros(span, dtype=np.intc)
    if out.shape[0] != keys.shape[0]:
        raise ValueError("the output does not match the keys")
    with nogil:
        for i in range(keys.shape[0]):
            code[keys[i] - low] = 1
        for i in range(span):
            if code[i]:
                code[i] = first + count
                count += 1
        for i in range(keys.shape[0]):
            out[i] = code[keys[i] - low]
    return count


def claim_levels(const int[:] levels not None, const ptrdiff_t[::1] rows,
                 const ptrdiff_t[::1] bounds not None, ptrdiff_t first,
                 ptrdiff_t[::1] owner not None):
    """Give each level to the run of rows that has it; False as soon as two runs share one.

    The runs are numbered from `first`, and a level without an owner has -1.
    """
    cdef ptrdiff_t u, i, level
    cdef bint gathered = rows is not None
    with nogil:
        for u in range(bounds.shape[0] - 1):
            for i in range(bounds[u], bounds[u + 1]):
                level = levels[rows[i] if gathered else i]
                if owner[level] != first + u:
                    if owner[level] >= 0:
                        with gil:
                            return False
                    owner[level] = first + u
    return True


def is_coarser(const int[:] coarse not None, const int[:] fine not None, ptrdiff_t levels):
    """Whether each level of the fine factor lies within one level of the coarse one."""
    cdef ptrdiff_t i
    cdef int[::1] seen = np.full(levels, -1, dtype=np.intc)
    for i in range(min(fine.shape[0], coarse.shape[0])):
        if seen[fine[i]] != coarse[i]:
            if seen[fine[i]] >= 0:
                return False
            seen[fine[i]] = coarse[i]
    return True


def owners(const ptrdiff_t[::1] order not None, const ptrdiff_t[::1] bounds not None,
           ptrdiff_t size):
    """For each of so many rows, its run in `order`, or -1 if it is in none."""
    cdef ptrdiff_t u, i, n = bounds[bounds.shape[0] - 1]
    result = np.full(size, -1, dtype=np.intc)
    cdef int[::1] out = result
    with nogil:
        for u in range(bounds.shape[0] - 1):
            for i in range(bounds[u], bounds[u + 1]):
                if i + 2 * LEAD < n:
                    prefetch(&out[order[i + 2 * LEAD]])
                out[order[i]] = <int> u
    return result


def examples(const int[::1] codes not None, ptrdiff_t count):
    """The first row that has each of so many codes. All of them must occur."""
    cdef ptrdiff_t i = 0
    result = np.full(count, -1, dtype=np.intp)
    cdef ptrdiff_t[::1] out = result
    with nogil:
        while count and i < codes.shape[0]:
            if out[codes[i]] < 0:
                out[codes[i]] = i
                count -= 1
            i += 1
    return result
