"""GLM and RLM: our fit with its jackknife, against the peers' fits alone."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import jkfast as jk

from problems import glm_data, robust_data
from timing import agree, cost, heading, paired, peak_memory, race, report, report_memory


def ours(model, method="one-step", **options):
    result = jk.jackknife(model, method=method, **options)
    return result.estimate, result.standard_error


def peers(family, X, y):
    """Each with its default tolerance, which is far looser than ours."""
    common = {"fit_intercept": False}
    newton = {"solver": "newton-cholesky", **common}
    learner = (
        LogisticRegression(C=np.inf, **newton)
        if family == "binomial"
        else PoissonRegressor(alpha=0, **newton)
    )
    return {
        "glum": lambda: (
            GeneralizedLinearRegressor(family=family, alpha=0, **common).fit(X, y).coef_
        ),
        "scikit-learn": lambda: learner.fit(X, y).coef_.ravel(),
    }


def against_fits(family, n, p, target):
    X, y = glm_data(family, n, p)
    fits, estimate = peers(family, X, y), ours(jk.GLM(X, y, family))[0]
    for name, fit in fits.items():
        time, theirs = paired(lambda: ours(jk.GLM(X, y, family)), fit)
        np.testing.assert_allclose(estimate, fit(), atol=2e-3)
        report(f"{family}, {n:,} × {p}", time, f"{name}'s fit", theirs, target)


def huber(target):
    X, y = robust_data(1_000_000, 10)
    calls = lambda: ours(jk.RLM(X, y))[0], lambda: sm.RLM(y, X).fit().params
    race("Huber, 1,000,000 × 10", calls[0], "statsmodels' fit", calls[1], target, 1e-6)


def against_peers():
    for family in ("binomial", "poisson"):
        against_fits(family, 4_000_000, 10, 12)
        against_fits(family, 400_000, 100, 4)
    huber(60)


def refits(n=5000, timed=200):
    X, y = glm_data("binomial", n, 10)
    result = jk.jackknife(jk.GLM(X, y, "binomial"), method="full")

    def loop():
        samples = ((np.delete(y, i), np.delete(X, i, axis=0)) for i in range(timed))
        return [sm.Logit(*sample).fit(result.estimate, disp=0).params for sample in samples]

    agree(result.replicates()[:timed], loop())
    time, theirs = paired(lambda: ours(jk.GLM(X, y, "binomial"), "full"), loop)
    peer = f"warm statsmodels Logit refits, {timed} timed and scaled up"
    report(f"full logit, {n:,} × 10", time, peer, theirs * n / timed, 100)


def full_against_one_step():
    def call(model, method):
        return lambda: ours(model(), method)

    large, small = (partial(jk.RLM, *robust_data(n, 10)) for n in (1_000_000, 100_000))
    cost("full Huber, 1,000,000 × 10", call(large, "full"), "one-step", call(large, "one-step"), 10)
    cost("full Huber, 1,000,000 × 10", call(large, "full"), "100,000", call(small, "full"), 12)
    large, small = (
        partial(jk.GLM, *glm_data("binomial", n, 10), "binomial") for n in (10**6, 10**5)
    )
    cost("full logit, 1,000,000 × 10", call(large, "full"), "100,000", call(small, "full"), 12)
    large = partial(jk.Location, np.random.default_rng(0).standard_t(3, 10_000_000))
    cost("full Location, 10,000,000", call(large, "full"), "one-step", call(large, "one-step"), 3)


def memory():
    for name, data, model, most in [
        ("logit", "glm_data('binomial', 10**7, 10)", "jk.GLM(X, y, 'binomial')", 50),
        ("Huber", "robust_data(10**7, 10)", "jk.RLM(X, y)", 130),
    ]:
        before, peak = peak_memory(f"X, y = {data}", f"jk.jackknife({model}).standard_error")
        report_memory(f"{name}, 10,000,000 × 10", peak - before, most)


def run():
    heading("M-estimators: the fit and the one-step jackknife")
    against_peers()
    refits()
    full_against_one_step()
    memory()
