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
