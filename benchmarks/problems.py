"""The seeded data that the comparisons run on."""

import numpy as np


def regressors(n, p, seed=0):
    """A constant and p - 1 normal columns, and the generator that made them."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X[:, 0] = 1
    return X, rng


def linear_data(n, p, seed=0):
    X, rng = regressors(n, p, seed)
    return X, X @ rng.standard_normal(p) + rng.standard_normal(n) * (1 + abs(X[:, -1]))


def glm_data(family, n, p, seed=0):
    X, rng = regressors(n, p, seed)
    eta = X @ rng.standard_normal(p) / np.sqrt(p)
    return X, 1.0 * (
        rng.logistic(size=n) < eta if family == "binomial" else rng.poisson(np.exp(eta))
    )


def robust_data(n, p, seed=0):
    X, rng = regressors(n, p, seed)
    return X, X @ rng.standard_normal(p) + rng.standard_t(3, n)
