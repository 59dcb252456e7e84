"""Statistics and second-order intervals, against NumPy, resample and SciPy's BCa."""

import numpy as np
from resample import jackknife as resample
from scipy import stats

import jkfast as jk

from problems import glm_data, linear_data
from timing import agree, heading, paired, report, report_cost


def moments():
    x, noise = np.random.default_rng(0).standard_normal((2, 10_000_000))
    y = x + noise
    for name, model, peer, plain in [
        ("Variance", lambda: jk.Variance(x), "np.var", lambda: np.var(x)),
        (
            "Correlation",
            lambda: jk.Correlation(x, y),
            "np.corrcoef",
            lambda: np.corrcoef(x, y)[0, 1],
        ),
    ]:
        agree(jk.jackknife(model()).estimate, plain())
        ours, theirs = paired(lambda m=model: jk.jackknife(m()).standard_error, plain)
        report(f"{name}, 10,000,000", ours, f"one {peer}", theirs, 1)


def any_function():
    x = np.random.default_rng(0).standard_normal(20_000)
    calls = (
        lambda: jk.jackknife(jk.Statistic(np.var, x)).covariance[0, 0],
        lambda: resample.variance(np.var, x),
    )
    agree(*(call() for call in calls))
    ours, theirs = paired(*calls)
    report("Statistic(np.var), 20,000", ours, "resample", theirs, 1)


def second_order():
    def both(name, model):
        ours, plain = paired(
            lambda: jk.jackknife(model()).confidence_interval(kind="second-order"),
            lambda: jk.jackknife(model()).standard_error,
        )
        report_cost(f"second-order {name}, 1,000,000 × 10", ours, "the jackknife alone", plain, 6)

    (X, y), (Z, events) = linear_data(1_000_000, 10), glm_data("binomial", 1_000_000, 10)
    both("OLS", lambda: jk.OLS(X, y))
    both("logit", lambda: jk.GLM(Z, events, "binomial"))

    X, y = linear_data(5000, 10)

    def fit(rows):
        return np.linalg.solve(X[rows].T @ X[rows], y[rows] @ X[rows])

    def second():
        return jk.jackknife(jk.OLS(X, y)).confidence_interval(kind="second-order")

    def bca():
        found.append(stats.bootstrap((np.arange(5000),), fit, vectorized=False, batch=100, rng=0))

    found = []
    ours, theirs = paired(second, bca)
    gaps = abs(np.subtract(second(), found[0].confidence_interval))
    assert (gaps < 0.15 * jk.jackknife(jk.OLS(X, y)).standard_error).all()
    report("second-order OLS, 5,000 × 10", ours, "SciPy's BCa, 9,999 resamples", theirs)


def run():
    heading("Statistics and second-order intervals")
    moments()
    any_function()
    second_order()
