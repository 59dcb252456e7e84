"""The slow, obvious twin: delete, refit, and apply the textbook formulas."""

import numpy as np


def regression(rng, n, p):
    """Heteroskedastic data whose first column is a constant."""
    X = rng.standard_normal((n, p))
    X[:, 0] = 1
    return X, X @ rng.standard_normal(p) + rng.standard_normal(n) * (0.5 + abs(X[:, -1]))


def least_squares(X, y, weights=None):
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    return np.linalg.lstsq(X * root[:, None], y * root, rcond=1e-11)[0]


def leave_out(fit, labels):
    """fit(factors on the weights) without each label in turn. An integer n stands for n rows."""
    labels = np.arange(labels) if np.isscalar(labels) else np.asarray(labels)
    return np.array([np.atleast_1d(fit(1.0 * (labels != label))) for label in np.unique(labels)])


def singletons(*factors):
    """The rows that are alone in a level, again and again until none is."""
    lone = np.zeros(len(factors[0]), dtype=bool)
    while True:
        counts = [(f[:, None] == f[~lone]).sum(axis=1) for f in factors]
        if not (more := ~lone & (np.min(counts, axis=0) == 1)).any():
            return lone
        lone |= more


def covariance(replicates, center=None):
    deviations = replicates - (replicates.mean(axis=0) if center is None else center)
    return (len(replicates) - 1) / len(replicates) * deviations.T @ deviations


def standard_error(replicates, center=None):
    return np.sqrt(np.diag(covariance(replicates, center)))


def assert_within(actual, expected, scale, tolerance):
    assert np.shape(actual) == np.shape(expected)
    worst = np.max(abs(np.asarray(actual) - expected) / scale)
    assert worst <= tolerance, f"off by {worst:.2e} of the scale"


def assert_matches(result, estimate, replicates, tolerance=1e-9, bias=True):
    """Everything in a result, to a tolerance in standard errors."""
    se, count = standard_error(replicates), len(replicates)
    assert result.n_units == count
    assert result.df == count - 1
    assert_within(result.estimate, np.atleast_1d(estimate), se, tolerance)
    assert_within(result.replicates(), replicates, se, tolerance)
    assert_within(result.standard_error, se, se, tolerance)
    assert_within(result.covariance, covariance(replicates), np.outer(se, se), 2 * tolerance)
    if bias:
        expected = (count - 1) * (replicates.mean(axis=0) - estimate)
        assert_within(result.bias, expected, se, tolerance * np.sqrt(count))


def assert_same(result, other, tolerance=1e-10):
    assert (result.n_obs, result.n_units, result.df) == (other.n_obs, other.n_units, other.df)
    se = other.standard_error
    assert_within(result.estimate, other.estimate, se, tolerance)
    assert_within(result.covariance, other.covariance, np.outer(se, se), 2 * tolerance)


def assert_same_bits(result, other):
    assert result.estimate.tobytes() == other.estimate.tobytes()
    assert result.covariance.tobytes() == other.covariance.tobytes()
    assert result.bias.tobytes() == other.bias.tobytes()


class Survey:
    """The stratified jackknife, written out. Units are in the order that a result lists them."""

    def __init__(self, strata, clusters, population=None, boost=True):
        by_row = len(set(clusters)) == len(clusters)
        pairs = list(zip(strata, clusters, strict=True))
        units = pairs if by_row else sorted(set(pairs))
        self.members = [(strata == h) & (clusters == g) for h, g in units]
        self.strata, self.stratum = strata, np.array([h for h, _ in units])
        self.sizes = np.array([np.sum(self.stratum == h) for h in self.stratum])
        self.boosts = self.sizes / (self.sizes - 1) if boost else np.ones(len(units))
        self.factors = (self.sizes - 1) / self.sizes
        if population is not None:
            self.factors *= 1 - self.sizes / population[self.stratum]

    def replicates(self, fit):
        units = zip(self.members, self.stratum, self.boosts, strict=True)
        return np.array(
            [np.atleast_1d(fit(~rows * np.where(self.strata == h, c, 1))) for rows, h, c in units]
        )

    def covariance(self, replicates, center=None):
        if center is None:
            center = [replicates[self.stratum == h].mean(axis=0) for h in self.stratum]
        return (replicates - center).T * self.factors @ (replicates - center)

    def assert_matches(self, result, estimate, replicates, center="mean", tolerance=1e-9):
        expected = self.covariance(replicates, estimate if center == "estimate" else None)
        se = np.sqrt(expected.diagonal())
        assert result.df == len(replicates) - len(set(self.stratum))
        assert_within(result.replicates(), replicates, se, tolerance)
        assert_within(result.covariance, expected, np.outer(se, se), 2 * tolerance)
        pseudovalues = estimate - (self.sizes[:, None] - 1) * (replicates - estimate)
        assert_within(result.pseudovalues(), pseudovalues, se, tolerance * self.sizes.max())
        if result.method == "full":
            assert_within(result.bias, self.factors @ (replicates - estimate), se, 10 * tolerance)


def quantile(x, weights, share):
    """The least value at which the share of the weight is reached."""
    order = np.argsort(x)
    reached = np.cumsum(weights[order]) / weights.sum()
    return x[order][min(np.searchsorted(reached, share - 1e-12), len(x) - 1)]
