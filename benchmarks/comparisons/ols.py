"""Least squares against statsmodels, pyfixest, blocked NumPy and the hardware's limit."""

from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jkfast as jk
from jkfast._kernels import simd

from problems import linear_data
from timing import (
    cost,
    heading,
    paired,
    peak,
    peak_memory,
    race,
    report,
    report_cost,
    report_memory,
    rested,
    with_limit,
)


def ours(X, y, **options):
    """HC3, which differs from the jackknife about the estimate by a constant."""
    errors = jk.jackknife(jk.OLS(X, y), center="estimate", **options).standard_error
    return errors * np.sqrt(len(y) / (len(y) - 1))


def statsmodels(X, y):
    return sm.OLS(y, X).fit(cov_type="HC3").bse


def blocked_numpy(X, y, rows=8192):
    bread = np.linalg.inv(X.T @ X)
    estimate, meat = bread @ (y @ X), 0
    for start in range(0, len(y), rows):
        x = X[start : start + rows]
        solved = x @ bread
        residual = y[start : start + rows] - x @ estimate
        solved *= (residual / (1 - np.einsum("ij,ij->i", solved, x)))[:, None]
        meat += solved.T @ solved
    return np.sqrt(np.diag(meat))


def as_frame(X, y):
    """The frame and formula for pyfixest, which adds the constant itself."""
    frame = pd.DataFrame(X[:, 1:]).add_prefix("x")
    return frame.assign(y=y), "y ~ " + " + ".join(frame.columns)


def against_peers(n, p):
    import pyfixest

    X, y = linear_data(n, p)
    (frame, formula), plain = as_frame(X, y), pyfixest.ssc(k_adj=False, G_adj=False)
    case, call = f"OLS, {n:,} × {p}", partial(ours, X, y)
    race(case, call, "statsmodels", partial(statsmodels, X, y), 40)
    race(case, call, "pyfixest", lambda: pyfixest.feols(formula, frame, vcov="HC3", ssc=plain).se())
    race(case, call, "blocked NumPy", partial(blocked_numpy, X, y))
    cost(case, call, "X.T @ X", lambda: X.T @ X)


def wide():
    """Where BLAS, which blocked NumPy calls, is at its best."""
    X, y = linear_data(40_000, 1000)
    race("OLS, 40,000 × 1,000", partial(ours, X, y), "blocked NumPy", partial(blocked_numpy, X, y))


def against_the_limit():
    spin, flops = peak()
    print(f"The peak is {flops / rested(spin) / 1e9:.0f} Gflop/s.")
    for p, at_most in {3: 1.4, 6: 1.5, 10: 1.7, 30: 1.8, 100: 1.4, 300: 1.4}.items():
        C, y = linear_data(n := 40_000_000 // p // 1000 * 1000, p)
        for order in "CF":
            X = np.asarray(C, order=order)
            time, floor = with_limit(lambda X=X, y=y: ours(X, y), X, y)
            report_cost(f"{n:,} × {p}, order {order}", time, "the limit", floor, at_most)
    X, y = linear_data(4_000_000, 10)
    moved = X + np.r_[0, np.full(9, 100)]
    cost("4,000,000 × 10, off-centre", partial(ours, moved, y), "centred", partial(ours, X, y))


def threads():
    X, y = linear_data(400_000, 100)
    two, one = paired(lambda: ours(X, y, workers=2), lambda: ours(X, y, workers=1))
    report("400,000 × 100, two threads", two, "one", one, 1.7)


def instruction_sets():
    X, y = linear_data(400_000, 100)

    def under(name):
        simd.use(name)
        return ours(X, y)

    (narrowest, *wider), active = simd.supported(), simd.active()
    for name in wider:
        race(f"400,000 × 100, {name}", partial(under, name), narrowest, partial(under, narrowest))
    simd.use(active)


def scaling():
    large, less = (partial(ours, *linear_data(n, 10)) for n in (10**7, 10**6))
    cost("10,000,000 × 10", large, "1,000,000 × 10", less)
    for dtype in ("float64", "float32"):
        setup = f"X, y = (a.astype('{dtype}') for a in linear_data(10**7, 10))"
        before, most = peak_memory(setup, "jk.jackknife(jk.OLS(X, y)).standard_error")
        report_memory(f"10,000,000 × 10, {dtype}", most - before, 50)


def run():
    heading("Least squares")
    against_peers(4_000_000, 10)
    against_peers(400_000, 100)
    wide()
    against_the_limit()
    threads()
    instruction_sets()
    scaling()
