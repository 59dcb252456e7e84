"""Ordinary calls that could cost far more than their job needs, each beside a plainer one."""

from functools import partial

import numpy as np
import statsmodels.api as sm

import jkfast as jk

from problems import glm_data, linear_data, replicate_weights
from timing import cost, heading


def errors(model, *data, options=None, **keywords):
    return jk.jackknife(model(*data, **keywords), **options or {}).standard_error


def tables():
    rng, n = np.random.default_rng(0), 200_000
    x, by, labels = rng.normal(size=n), rng.integers(0, 4000, n), rng.integers(0, 3000, n)
    means = partial(errors, jk.Mean, x, by=by)
    strata, clusters = (partial(means, options={key: labels}) for key in ("strata", "clusters"))
    cost("4,000 groups in 3,000 strata", strata, "as clusters", clusters, 5)

    def table():
        return jk.jackknife(jk.Mean(x, by=by))

    for name, asked, at_most in [
        ("transform of two of them, by row", lambda r: r.transform(lambda m: m[1] - m[0]), 3),
        ("wald_test of two", lambda r: r.wald_test("`1` = `0`"), 3),
        ("contrast of all", lambda r: r.contrast(0).standard_error, 3),
        ("their covariance", lambda r: r.covariance, None),
    ]:
        cost(name, lambda asked=asked: asked(table()), "the table alone", means, at_most)
    x = rng.normal(size=5_000_000)
    cost("Total by row", partial(errors, jk.Total, x), "Mean", partial(errors, jk.Mean, x), 2)


def small():
    X, y = glm_data("binomial", 100, 3)
    ours = partial(errors, jk.GLM, X, y, "binomial")
    cost("logit, 100 × 3", ours, "statsmodels' fit", lambda: sm.Logit(y, X).fit(disp=0).bse, 1)
    X, y = linear_data(100, 3)
    ours = partial(errors, jk.OLS, X, y)
    cost("OLS, 100 × 3", ours, "its HC3", lambda: sm.OLS(y, X).fit(cov_type="HC3").bse, 0.7)


def replicates():
    y, (w, W) = linear_data(500_000, 2)[1], replicate_weights(500_000)
    for order in "CF":
        columns = np.asarray(W, order=order)
        flat, options = (
            columns.ravel("K"),
            {"replicate_weights": jk.ReplicateWeights(columns, "sdr")},
        )
        ours = partial(errors, jk.Mean, y, weights=w, options=options)
        cost(
            f"mean, 80 replicate weights, order {order}",
            ours,
            "one read",
            lambda f=flat: f @ f,
            1.5,
        )


def regressions():
    plain = partial(errors, jk.OLS, *linear_data(1_000_000, 10))
    strata = np.random.default_rng(1).integers(0, 50, 1_000_000)
    cost(
        "rows in 50 strata", partial(plain, options={"strata": strata}), "the plain call", plain, 3
    )
    logit = partial(errors, jk.GLM, *glm_data("binomial", 1_000_000, 10), "binomial")
    full, step = (partial(logit, options={"method": method}) for method in ("full", "one-step"))
    cost("full logit, 1,000,000 × 10", full, "one-step", step, 3.5)


def run():
    heading("Cliffs")
    tables()
    small()
    replicates()
    regressions()
