"""Seeded designs on which one Newton step is a poor guide, for every kind of M-estimator."""

import numpy as np

import jkfast as jk

import catalogue

USER = ["nls", "nls-huber", "mle", "mestimator", "mestimator-huber"]
# On these designs the best fits of the bounded links lie on their bounds.
BOUNDED = ["binomial-log", "poisson-identity", "gamma-identity"]
GLMS = [name for name in catalogue.GLMS if name not in ["gaussian", *BOUNDED]]
MODELS = [*GLMS, *catalogue.LOSSES, *USER]
WAYS = ["rows", "clusters", "strata", "delete"]


def _design(rng, way, n):
    """Columns with a rare dummy and a heavy tail, a shock that units share, and the keywords."""
    if way in ("rows", "delete"):
        rare = rng.permutation(n) < rng.integers(25, 80)
        shock = np.where(rare, rng.normal(-0.7, 0.7), 0)
        options = {"delete": n // 10, "n_subsets": 150, "rng": 0} if way == "delete" else {}
    else:
        count = rng.integers(25, 70)
        shares = rng.lognormal(0, rng.uniform(0.7, 2), count)
        g = np.r_[np.arange(count), rng.choice(count, n - count, p=shares / shares.sum())]
        rare, shock = g % 6 == 0, rng.normal(0, 0.6, count)[g]
        options = {"clusters": g} | ({"strata": g % 8} if way == "strata" else {})
    tail = np.minimum(rng.lognormal(0, 1, n), 25) / 8
    return np.column_stack([np.ones(n), rare, tail, rng.uniform(-1, 1, n)]), shock, options


def _negative_binomial(rows, theta):
    from scipy.special import gammaln

    (X, y), size = rows, np.exp(theta[-1])
    eta = X @ theta[:-1]
    ways = gammaln(y + size) - gammaln(size)
    return ways + size * theta[-1] + y * eta - (size + y) * np.logaddexp(theta[-1], eta)


def _curve(X, *b):
    return np.exp(X @ b)


def problem(name, way, seed, n=None):
    """A model, and the keywords for its units."""
    rng = np.random.default_rng([seed, MODELS.index(name), WAYS.index(way)])
    n = n or (6000 if way != "rows" else 2000) // (4 if name in USER else 1)
    X, shock, options = _design(rng, way, n)
    eta, weights = X @ [0.1, 0.3, 0.4, -0.3] + shock, rng.lognormal(0, 0.8, n) if seed % 2 else None
    noise, start = rng.standard_t(3, n), np.zeros(4)
    if name in catalogue.GLMS:
        family, link, mean, _ = catalogue.GLMS[name]
        mu = np.exp(eta) if link == "inverse" else mean(eta - (family != "gaussian"))
        y = {
            "binomial": lambda: rng.random(n) < mu,
            "poisson": lambda: rng.poisson(mu),
            "gamma": lambda: rng.gamma(1, mu),
            "gaussian": lambda: mu + noise / 2,
        }[family]()
        if family == "binomial":
            y[np.flatnonzero(X[:, 1])[:2]] = True  # With no events, the estimate would not exist.
        return jk.GLM(X, y, family, link=link, weights=weights), options
    if name in catalogue.LOSSES:
        return jk.RLM(X, 3 * eta + noise, catalogue.LOSSES[name][0], weights=weights), options
    if name.startswith("nls"):
        loss = jk.Huber() if name == "nls-huber" else None
        return jk.NLS(
            _curve, X, np.exp(eta) + noise / 2, start, loss=loss, weights=weights
        ), options
    counts = rng.poisson(np.exp(eta + 1) * rng.gamma(2, 0.5, n))
    if name == "mle":
        return jk.MLE(_negative_binomial, (X, counts), np.zeros(5), weights=weights), options

    def psi(rows, theta):
        X, y = rows
        huber = name == "mestimator-huber"
        return X * (np.clip(y - X @ theta, -1.5, 1.5) if huber else y - np.exp(X @ theta))[:, None]

    y = counts
    if name == "mestimator-huber":
        y = 3 * eta + noise
        start = np.linalg.lstsq(X, y, rcond=None)[0]
    return jk.MEstimator(psi, (X, y), start, weights=weights), options
