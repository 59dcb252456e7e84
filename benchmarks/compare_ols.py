"""Least squares against statsmodels, pyfixest, blocked NumPy and the hardware's limit."""

import numpy as np
import pandas as pd
import pyfixest
import statsmodels.api as sm

import jkfast as jk

from timing import (
    agree,
    best,
    heading,
    limit,
    linear_data,
    peak_memory,
    report,
    report_cost,
    report_memory,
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
        X, case = np.asarray(C, order=order), f"{n:,} × {p}, order {order}"
        time, errors = best(lambda X=X: ours(X, y))
        for name, (theirs, values), target in [
            ("statsmodels", best(lambda X=X: statsmodels(X, y)), 40),
            ("pyfixest", fixest, None),
            ("blocked NumPy", best(lambda X=X: blocked_numpy(X, y)), None),
        ]:
            agree(errors, values)
            report(case, time, name, theirs, target)
        report_cost(case, time, "X.T @ X", best(lambda X=X: X.T @ X)[0])
        report_cost(case, time, "the limit", limit(X, y), 3)


def small():
    X, y = linear_data(100, 3)
    agree(ours(X, y), statsmodels(X, y))
    times = [best(lambda f=f: [f(X, y) for _ in range(200)])[0] / 200 for f in (ours, statsmodels)]
    report("100 × 3, in a loop", times[0], "statsmodels", times[1], 1)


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
    small()
    scaling()
