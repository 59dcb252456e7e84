from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy


cdef inline uint64_t ordered(double value) noexcept nogil:
    """An integer that sorts as the float does."""
    cdef int64_t bits
    value += 0.0  # so that -0 is 0
    memcpy(&bits, &value, 8)
    return <uint64_t> bits ^ (<uint64_t> (bits >> 63) | (<uint64_t> 1 << 63))
