"""The plain set against SSE2, and the tuned cases as a processor without AVX-512 runs them."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np

import jkfast as jk
from jkfast._kernels import simd

from comparisons import glm, ols
from problems import glm_data, linear_data
from timing import agree, cost, heading


def under(name, model, **options):
    def call():
        before = simd.active()
        simd.use(name)
        errors = jk.jackknife(model(), **options).standard_error
        simd.use(before)
        return errors

    return call


def against_sse2(case, model, **options):
    plain, vectors = (under(name, model, **options) for name in ("plain", "baseline"))
    agree(plain(), vectors())
    cost(case, plain, "the baseline set", vectors, 2)


def plain_set():
    heading("The plain set")
    for n, p in (4_000_000, 3), (4_000_000, 10), (400_000, 100), (20_000, 500):
        against_sse2(f"least squares, {n:,} × {p}", partial(jk.OLS, *linear_data(n, p)))
    X, y = glm_data("binomial", 1_000_000, 10)
    against_sse2("logit, 1,000,000 × 10", partial(jk.GLM, X, y, "binomial"))
    rng = np.random.default_rng(0)
    against_sse2("1,000 clusters", partial(jk.OLS, X, y), clusters=rng.integers(0, 1000, len(y)))
    against_sse2(
        "two absorbed factors",
        partial(jk.OLS, X[:, 1:], y, absorb=rng.integers(0, [50_000, 20], (len(y), 2))),
    )
    columns = jk.ReplicateWeights((y + 1)[:, None] * rng.uniform(0, 2, (len(y), 40)), 1)
    against_sse2(
        "a mean, 40 replicate weights",
        partial(jk.Mean, y, weights=y + 1),
        replicate_weights=columns,
    )


def run():
    plain_set()
    if simd.active() == "avx512":
        heading("With jkfast and OpenBLAS both held to AVX2")
        # OpenBLAS, which sets the limit and serves the peers, chooses its kernels as it loads.
        held = {"JKFAST_SIMD": "avx2", "OPENBLAS_CORETYPE": "Haswell"}
        subprocess.run(
            [sys.executable, "-u", "-m", __name__],
            cwd=Path(__file__).parents[1],
            env=os.environ | held,
            check=True,
        )


if __name__ == "__main__":
    ols.against_the_limit()
    ols.threads()
    glm.against_peers()
