"""Least squares against statsmodels, pyfixest, blocked NumPy and the hardware's limit."""

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm

import jkfast as jk
from jkfast._kernels import simd

from problems import linear_data
from timing import (
    agree,
    best,
    best_of_each,
    heading,
    peak_memory,
    report,
    report_cost,
    report_memory,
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
    C, y = linear_data(n, p)
    frame, formula = as_frame(C, y)
    plain = pyfixest.ssc(k_adj=False, G_adj=False)
    fixest = best(lambda: pyfixest.feols(formula, frame, vcov="HC3", ssc=plain).se())
    for order in "CF":
        X, case = np.asarray(C, order=order), f"OLS, {n:,} × {p}, order {order}"
        time, errors = best(lambda X=X: ours(X, y))
        for name, (theirs, values), target in [
            ("statsmodels", best(lambda X=X: statsmodels(X, y)), 40),
            ("pyfixest", fixest, None),
            ("blocked NumPy", best(lambda X=X: blocked_numpy(X, y)), None),
        ]:
            agree(errors, values)
            report(case, time, name, theirs, target)
        report_cost(case, time, "X.T @ X", best(lambda X=X: X.T @ X)[0])


def wide():
    """Where BLAS, which blocked NumPy calls, is at its best."""
    X, y = linear_data(40_000, 1000)
    agree(ours(X, y), blocked_numpy(X, y))
    time, theirs = best_of_each(lambda: ours(X, y), lambda: blocked_numpy(X, y))
    report("OLS, 40,000 × 1,000", time, "blocked NumPy", theirs)


def against_the_limit():
    for n, p in [(13_000_000, 3), (4_000_000, 10), (1_300_000, 30), (400_000, 100), (130_000, 300)]:
        C, y = linear_data(n, p)
        for order in "CF":
            X = np.asarray(C, order=order)
            time, floor = with_limit(lambda X=X, y=y: ours(X, y), X, y)
            report_cost(f"{n:,} × {p}, order {order}", time, "the limit", floor, 2)
    X, y = linear_data(4_000_000, 10)
    X[:, 1:] += 100
    time, floor = with_limit(lambda: ours(X, y), X, y)
    report_cost("4,000,000 × 10, off-centre", time, "the limit", floor)


def threads():
    X, y = linear_data(400_000, 100)
    two, one = best_of_each(lambda: ours(X, y, workers=2), lambda: ours(X, y, workers=1))
    report("400,000 × 100, two threads", two, "one", one, 1.7)


def instruction_sets():
    X, y = linear_data(400_000, 100)

    def under(name):
        simd.use(name)
        return ours(X, y)

    names, active = simd.supported(), simd.active()
    times = best_of_each(*(lambda name=name: under(name) for name in names))
    simd.use(active)
    for name, time in zip(names[1:], times[1:], strict=True):
        report(f"400,000 × 100, {name}", time, names[0], times[0])


def small():
    X, y = linear_data(100, 3)
    agree(ours(X, y), statsmodels(X, y))
    loops = (lambda f=f: [f(X, y) for _ in range(200)] for f in (ours, statsmodels))
    times = best_of_each(*loops) / 200
    report("OLS, 100 × 3, in a loop", times[0], "statsmodels", times[1], 1)


def scaling():
    times = [best(lambda d=d: ours(*d))[0] for d in map(linear_data, (10**7, 10**6), (10, 10))]
    report_cost("10,000,000 × 10", times[0], "1,000,000 × 10", times[1])
    for dtype in ("float64", "float32"):
        setup = f"X, y = (a.astype('{dtype}') for a in linear_data(10**7, 10))"
        before, peak = peak_memory(setup, "jk.jackknife(jk.OLS(X, y)).standard_error")
        report_memory(f"10,000,000 × 10, {dtype}", peak - before, 50)


def run():
    heading("Least squares")
    against_peers(4_000_000, 10)
    against_peers(400_000, 100)
    wide()
    against_the_limit()
    threads()
    instruction_sets()
    small()
    scaling()
