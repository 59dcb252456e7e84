"""What the default method's check costs on well-behaved data, beside plain one-step."""

import numpy as np

import jkfast as jk

from problems import glm_data, robust_data
from timing import agree, heading, paired, report_cost


def cases():
    """A name, a function that builds the model, and the keywords for its units."""
    n, rng = 1_000_000, np.random.default_rng(1)
    shuffled, in_order = rng.integers(0, 1000, n), np.arange(n) // 1000
    X, y = glm_data("binomial", n, 10)
    for link in ("logit", "probit"):
        yield f"{link}, 1,000,000 × 10", lambda k=link: jk.GLM(X, y, "binomial", link=k), {}
    for name, options in [
        ("shuffled clusters", {"clusters": shuffled}),
        ("sorted clusters", {"clusters": in_order}),
        ("50 clusters", {"clusters": in_order // 20}),
        ("50 strata", {"strata": shuffled % 50}),
    ]:
        yield f"logit, {name}", lambda: jk.GLM(X, y, "binomial"), options
    counts = glm_data("poisson", n, 10)
    yield "Poisson, 1,000,000 × 10", lambda: jk.GLM(*counts, "poisson"), {}
    sizes = rng.gamma(3, 1 / (3 + X[:, 1] / 4))
    yield "inverse gamma, 1,000,000 × 10", lambda: jk.GLM(X, sizes, "gamma", link="inverse"), {}
    wide = glm_data("binomial", 400_000, 100)
    yield "logit, 400,000 × 100", lambda: jk.GLM(*wide, "binomial"), {}
    robust = robust_data(n, 10)
    yield "Huber, 1,000,000 × 10", lambda: jk.RLM(*robust), {}
    yield "Huber, shuffled clusters", lambda: jk.RLM(*robust), {"clusters": shuffled}
    yield "Huber location, 1,000,000", lambda: jk.Location(robust[1]), {}

    def psi(rows, theta):
        return rows[0] * (rows[1] - 1 / (1 + np.exp(-rows[0] @ theta)))[:, None]

    def logpdf(x, theta):
        return -np.log(theta[1]) - ((x - theta[0]) / theta[1]) ** 2 / 2

    def decay(x, size, rate):
        return size * np.exp(-rate * x)

    few, x = glm_data("binomial", 200_000, 5), rng.uniform(0, 3, 200_000)
    noise = rng.standard_normal(len(x))
    yield "MEstimator, 200,000 × 5", lambda: jk.MEstimator(psi, few, np.zeros(5)), {}
    yield "MLE, 200,000 × 2", lambda: jk.MLE(logpdf, noise, [0.5, 2]), {}
    yield "NLS, 200,000 × 2", lambda: jk.NLS(decay, x, decay(x, 4, 1) + noise, [1, 1]), {}


def run():
    heading("The default method, over one-step")
    for name, model, options in cases():
        auto, step = (
            lambda m=method, build=model, o=options: (
                jk.jackknife(build(), method=m, **o).standard_error
            )
            for method in ("auto", "one-step")
        )
        agree(auto(), step(), 0.01)
        ours, theirs = paired(auto, step)
        report_cost(name, ours, "one-step", theirs, 1.2)
