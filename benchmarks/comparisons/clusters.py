"""Clustered jackknives against statsmodels, pyfixest and our own unclustered call."""

import numpy as np
import pyfixest
import statsmodels.api as sm

import jkfast as jk

from comparisons.ols import as_frame
from problems import glm_data, linear_data
from timing import cost, heading, race

N, P = 1_000_000, 10


def shuffled(count):
    return np.random.default_rng(1).permutation(np.arange(N) % count)


def ours(X, y, **options):
    return jk.jackknife(jk.OLS(X, y), **options).standard_error


def against_peers(X, y):
    labels, case = shuffled(1000), "1,000 clusters"
    race(
        case,
        lambda: ours(X, y, clusters=labels),
        "statsmodels' cluster-jk",
        lambda: sm.OLS(y, X).fit(cov_type="cluster-jk", cov_kwds={"groups": labels}).bse,
        60,
    )
    frame, formula = as_frame(X, y)
    frame["g"], plain = labels, pyfixest.ssc(k_adj=False, G_adj=False)
    race(
        case,
        lambda: ours(X, y, clusters=labels, center="estimate") * np.sqrt(1000 / 999),
        "pyfixest's CRV3",
        lambda: pyfixest.feols(formula, frame, vcov={"CRV3": "g"}, ssc=plain).se(),
        60,
    )


def against_rows(case, call, at_most, **options):
    cost(case, lambda: call(**options), "the unclustered call", call, at_most)


def run():
    heading(f"Clusters, {N:,} × {P}")
    X, y = linear_data(N, P)
    against_peers(X, y)

    def least_squares(**options):
        return ours(X, y, **options)

    for count in (7, 1000, 100_000, 500_000):
        against_rows(f"{count:,} clusters, shuffled", least_squares, 12, clusters=shuffled(count))
    for count in (7, 1000):
        against_rows(
            f"{count:,} clusters, sorted", least_squares, 2, clusters=np.sort(shuffled(count))
        )
    pairs = shuffled(100_000)
    against_rows(
        "50,000 strata of 2 clusters", least_squares, None, strata=pairs // 2, clusters=pairs
    )

    Z, events = glm_data("binomial", N, P)

    def logit(**options):
        return jk.jackknife(
            jk.GLM(Z, events, "binomial"), method="one-step", **options
        ).standard_error

    against_rows("logit, 1,000 clusters, shuffled", logit, 2, clusters=shuffled(1000))
