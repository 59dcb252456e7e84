"""Models from a user's function: their calls of it, our overhead, and two peers."""

import time

import numpy as np
import statsmodels.api as sm
from delicatessen import MEstimator as Delicatessen
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import jkfast as jk

from problems import CUSTOM, Counted, glm_data, logit_psi, penalised_logit, regressors
from timing import (
    agree,
    cost,
    heading,
    paired,
    peak_memory,
    report,
    report_cost,
    report_count,
    report_memory,
)

N = 1_000_000
MOST_EVALUATIONS = {"MEstimator": 80, "MLE": 450, "NLS": 60, "IndexMLE": 60}


def own_functions():
    for name, make in CUSTOM.items():
        function, build = make(N)
        shares = []
        for _ in range(3):
            counted, start = Counted(function), time.perf_counter()
            jk.jackknife(build(counted), method="one-step")
            shares.append((time.perf_counter() - start, counted.seconds))
        report_count(name, counted.rows / N, "evaluations a row", MOST_EVALUATIONS[name])
        whole, inside = np.median(shares, axis=0)
        # The target is for functions as costly as a logit's ψ, and this one costs a tenth of that.
        report_cost(name, whole, "its function", inside, None if name == "NLS" else 2)
        before, peak = peak_memory(
            f"function, build = CUSTOM[{name!r}]({N}); import scipy.optimize",
            "jk.jackknife(build(function))",
        )
        report_memory(name, peak - before, 100)


def against_delicatessen():
    X, y = glm_data("binomial", N, 10)

    def ours(method="one-step"):
        model = jk.MEstimator(logit_psi, (X, y), np.zeros(10))
        return jk.jackknife(model, method=method).standard_error

    def theirs():
        model = Delicatessen(lambda theta: logit_psi((X, y), theta).T, init=[0.0] * 10)
        model.estimate()
        return np.sqrt(model.variance.diagonal())

    agree(ours("linear"), theirs(), 1e-4)
    ours, theirs = paired(ours, theirs)
    report("MEstimator, 1,000,000 × 10", ours, "delicatessen", theirs, 3)


def likelihoods(n=200_000):
    X, rng = regressors(n, 10)
    eta = X @ rng.standard_normal(10) / 8
    counts = rng.poisson(np.exp(1 + eta) * rng.gamma(3, 1 / 3, n))
    inflated = counts * (rng.random(n) < 0.8)
    levels = np.digitize(eta + rng.logistic(size=n), [-1, 0, 1])
    mean = 1 / (1 + np.exp(-eta))
    shares = rng.beta(8 * mean, 8 * (1 - mean)).clip(1e-9, 1 - 1e-9)
    return {
        "NegativeBinomial": sm.NegativeBinomial(counts, X),
        "NegativeBinomialP": sm.NegativeBinomialP(counts, X),
        "GeneralizedPoisson": sm.GeneralizedPoisson(counts, X),
        "ZeroInflatedPoisson": sm.ZeroInflatedPoisson(inflated, X),
        "ZeroInflatedGeneralizedPoisson": sm.ZeroInflatedGeneralizedPoisson(inflated, X),
        "ZeroInflatedNegativeBinomialP": sm.ZeroInflatedNegativeBinomialP(inflated, X),
        "MNLogit, 4 levels": sm.MNLogit(levels, X),
        "OrderedModel, 4 levels": OrderedModel(levels, X[:, 1:], distr="logit"),
        "BetaModel": BetaModel(shares, X),
        "Tweedie GLM": sm.GLM(counts, X, sm.families.Tweedie(var_power=1.5)),
    }


def against_statsmodels():
    for name, model in likelihoods().items():
        options = {} if name.endswith("GLM") else {"disp": 0, "maxiter": 200}
        if name.startswith("Ordered"):
            options["method"] = "bfgs"  # Its default, Nelder and Mead's, does not converge here.
        fit = model.fit(**options)
        ours, theirs = paired(
            lambda fit=fit: jk.jackknife(fit), lambda m=model, o=options: m.fit(**o), 3
        )
        report_cost(name, ours, "statsmodels' fit", theirs, 2)


def handed_over(n, p):
    X, y, b, first, second = penalised_logit(n, p)
    full = np.c_[np.ones(n), X]
    scores, jacobian = full * first[:, None], full.T * second @ full

    def plain():
        return jk.jackknife(jk.OLS(X, y, intercept=True)).standard_error

    def one_step():
        model = jk.Scores.from_predictor(b, X, first, second, intercept=True, penalty=1)
        return jk.jackknife(model).standard_error

    def summed():
        return jk.jackknife(jk.Scores(b, scores, jacobian)).standard_error

    agree(one_step(), summed(), 2e-3)
    cost(f"from_predictor, {n:,} × {p}", one_step, "least squares", plain, 1.3)
    cost(f"summed Scores, {n:,} × {p}", summed, "least squares", plain, 2)
    before, peak = peak_memory(
        f"X, y, b, first, second = penalised_logit({n}, {p})",
        "jk.jackknife(jk.Scores.from_predictor(b, X, first, second, intercept=True, penalty=1))",
    )
    report_memory(f"from_predictor, {n:,} × {p}", peak - before, 20)


def run():
    heading("Another package's penalised logit")
    handed_over(300_000, 30)
    handed_over(4_000_000, 10)
    heading(f"Your own function, {N:,} rows")
    own_functions()
    against_delicatessen()
    heading("statsmodels' likelihoods, 200,000 × 10")
    against_statsmodels()
