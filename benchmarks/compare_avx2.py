"""The tuned cases again as most users will see them: on a processor without AVX-512."""

import os
import subprocess
import sys

from jkfast._kernels import simd

import compare_glm
import compare_ols
from timing import heading


def run():
    if simd.active() == "avx512":
        heading("With jkfast and OpenBLAS both held to AVX2")
        # OpenBLAS, which sets the limit and serves the peers, chooses its kernels as it loads.
        held = {"JKFAST_SIMD": "avx2", "OPENBLAS_CORETYPE": "Haswell"}
        subprocess.run([sys.executable, "-u", __file__], env=os.environ | held, check=True)


if __name__ == "__main__":
    compare_ols.against_the_limit()
    compare_ols.threads()
    compare_glm.against_peers()
