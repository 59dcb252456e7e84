"""A wide table's covariance, functions and tests, against its replicates written out."""

import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jkfast as jk

import oracle

GROUPS = 140


def table(rng, kind, way, **options):
    n = 5 * GROUPS
    by, x, w = rng.permutation(n) % GROUPS, rng.lognormal(size=(n, 2)), rng.lognormal(size=n)
    w[0] = 1e9 if way == "a fragile row" else w[0]
    g = np.arange(n) // 3 if "clusters" in way else np.arange(n)
    below = 1 + rng.random(n) if kind is jk.Ratio else np.ones(n)

    def fit(factors):
        sums = np.array([np.bincount(by, factors * w * v, GROUPS) for v in (*x.T, below)]).T
        return np.ravel(sums[:, :2] / (1 if kind is jk.Total else sums[:, 2:]))

    design = oracle.Survey(g % 9 if "strata" in way else 0 * g, g)
    options |= {"clusters": g} if "clusters" in way else {}
    options |= {"strata": g % 9} if "strata" in way else {}
    model = kind(x, *[below] * (kind is jk.Ratio), by=by, weights=w)
    return jk.jackknife(model, **options), design, fit(1), design.replicates(fit)


@pytest.mark.parametrize("way", ["rows", "a fragile row", "clusters", "strata", "strata, clusters"])
@pytest.mark.parametrize("kind", [jk.Mean, jk.Total, jk.Ratio])
@pytest.mark.parametrize("center", ["mean", "estimate"])
def test_against_the_replicates(rng, kind, way, center):
    r, design, estimate, replicates = table(rng, kind, way, center=center)

    def expected(f):
        values = np.array([np.ravel(f(own)) for own in replicates])
        return design.covariance(values, np.ravel(f(estimate)) if center == "estimate" else None)

    def assert_has(result, covariance):
        errors = np.sqrt(covariance.diagonal())
        oracle.assert_within(result.covariance, covariance, np.outer(errors, errors), 1e-8)

    assert_has(r, expected(lambda m: m))
    for f in (
        lambda m: m[7] / m[4],
        lambda m: np.log(m.reshape(-1, 2)[[0, 9, 30]]).ravel(),
        lambda m: m[:20].mean() - m[-1],
        lambda m: math.log(m[7]) if m[3] > 0 else m[5],
    ):
        assert_has(r.transform(f), expected(f))
    lifts = r.contrast(3, relative=True)
    assert_has(
        lifts.transform(lambda m: m[r.names[19]] - m[r.names[0]]),
        expected(lambda m: m[19] / m[7] - m[0] / m[6]),
    )
    if way == "rows":
        statistic = (estimate[2] - estimate[4]) ** 2 / expected(lambda m: m[2] - m[4])[0, 0]
        with warnings.catch_warnings(action="ignore"):  # of the groups' few degrees of freedom
            assert_allclose(r.wald_test(f"{r.names[2]} = {r.names[4]}").statistic, statistic, 1e-8)
