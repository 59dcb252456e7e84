"""The processor's peak rate of arithmetic, which a matrix product may reach only half of."""

import ctypes
import functools
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor

_SPIN = """
#include <stddef.h>
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double vec __attribute__((vector_size(8 * LANES)));
/* Twelve chains of fused multiply-adds, none of which waits for another. Returns the flops. */
double spin(ptrdiff_t turns, double factor, double *sink) {
    vec sum[12], total = {0};
    for (int k = 0; k < 12; k++) sum[k] = total + (double)k;
    for (ptrdiff_t i = 0; i < turns; i++)
        _Pragma("GCC unroll 12") for (int k = 0; k < 12; k++) sum[k] = sum[k] * factor + 1;
    for (int k = 0; k < 12; k++) total += sum[k];
    for (int k = 0; k < LANES; k++) *sink += total[k];
    return 24.0 * LANES * turns;
}
"""


@functools.cache
def peak():
    """A call that keeps every core's widest vectors busy, and its flops. It needs a C compiler."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC", "-x", "c", "-"]
        subprocess.run(
            ["cc", *flags, "-o", f"{folder}/spin.so"], input=_SPIN, text=True, check=True
        )
        spin = ctypes.CDLL(f"{folder}/spin.so").spin
    spin.restype, cores = ctypes.c_double, len(os.sched_getaffinity(0))

    def one(_):
        return spin(
            ctypes.c_ssize_t(2 * 10**7), ctypes.c_double(0.5), ctypes.byref(ctypes.c_double())
        )

    def call():
        with ThreadPoolExecutor(cores) as pool:
            return sum(pool.map(one, range(cores)))

    return call, call()
