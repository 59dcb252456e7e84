"""The choice of instruction set."""

import os


cdef extern from "vector.h" nogil:
    const jk_vector *jk_supported(int k)

cdef const jk_vector *chosen = jk_supported(0)


cdef const jk_vector *current() noexcept nogil:
    return chosen


def supported():
    """The instruction sets that this processor runs, slowest first."""
    names = []
    while jk_supported(<int> len(names)) != NULL:
        names.append(jk_supported(<int> len(names)).name.decode())
    return names


def active():
    return chosen.name.decode()


def use(name):
    global chosen
    names = supported()
    if name not in names:
        raise ValueError(
            f"JKFAST_SIMD={name!r} is not an instruction set of this processor; "
            f"unset it, or choose from {', '.join(names)}"
        )
    chosen = jk_supported(names.index(name))


use(os.environ.get("JKFAST_SIMD") or supported().pop())
