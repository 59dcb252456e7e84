"""GLM and RLM: our fit with its jackknife, against the peers' fits alone."""

from functools import partial

import numpy as np
import statsmodels.api as sm
from glum import GeneralizedLinearRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import jkfast as jk

from problems import glm_data, robust_data
from timing import (
    agree,
    best,
    best_of_each,
    heading,
    peak_memory,
    report,
    report_cost,
    report_memory,
)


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
    time, *others = best_of_each(lambda: ours(jk.GLM(X, y, family)), *fits.values())
    for (name, fit), theirs in zip(fits.items(), others, strict=True):
        np.testing.assert_allclose(estimate, fit(), atol=2e-3)
        report(f"{family}, {n:,} × {p}", time, f"{name}'s fit", theirs, target)


def huber(target):
    X, y = robust_data(1_000_000, 10)
    time, (estimate, _) = best(lambda: ours(jk.RLM(X, y)))
    theirs, coefficients = best(lambda: sm.RLM(y, X).fit().params)
    agree(estimate, coefficients, 1e-6)
    report("Huber, 1,000,000 × 10", time, "statsmodels' fit", theirs, target)


def against_peers():
    for family in ("binomial", "poisson"):
        against_fits(family, 4_000_000, 10, 12)
        against_fits(family, 400_000, 100, 4)
    huber(60)


def refits(n=5000, timed=200):
    X, y = glm_data("binomial", n, 10)
    time, result = best(lambda: jk.jackknife(jk.GLM(X, y, "binomial"), method="full"))

    def loop():
        samples = ((np.delete(y, i), np.delete(X, i, axis=0)) for i in range(timed))
        return [sm.Logit(*sample).fit(result.estimate, disp=0).params for sample in samples]

    theirs, replicates = best(loop)
    agree(result.replicates()[:timed], replicates)
    peer = f"warm statsmodels Logit refits, {timed} timed and scaled up"
    report(f"full logit, {n:,} × 10", time, peer, theirs * n / timed, 100)


def full_against_one_step():
    def both(model):
        return best_of_each(lambda: ours(model(), "full"), lambda: ours(model()))

    for name, data, model in [
        ("logit", lambda n: glm_data("binomial", n, 10), lambda X, y: jk.GLM(X, y, "binomial")),
        ("Huber", lambda n: robust_data(n, 10), jk.RLM),
    ]:
        large, small = (partial(model, *data(n)) for n in (1_000_000, 100_000))
        full, one_step = both(large)
        report_cost(f"full {name}, 1,000,000 × 10", full, "one-step", one_step, 10)
        report_cost(f"full {name}, 1,000,000 × 10", full, "100,000 × 10", both(small)[0], 12)
    x = np.random.default_rng(0).standard_t(3, 10_000_000)
    full, one_step = both(lambda: jk.Location(x))
    report_cost("full Huber location, 10,000,000", full, "one-step", one_step, 3)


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
