"""Links whose predictor must keep its sign: at their bounds, and from statsmodels' fits."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jkfast as jk

import catalogue
import oracle

LINKS = ["binomial-log", "poisson-identity", "gamma-identity"]


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
def test_a_fit_by_statsmodels_equals_its_own_refits(rng, name):
    family, link = catalogue.GLMS[name][:2]
    X, y, offset, beta = catalogue.glm_data(name, rng, 400)
    theirs = getattr(sm.families, family.title())(getattr(sm.families.links, link.title())())
    g = rng.integers(0, 15, 400)

    def fit(rows):
        model = sm.GLM(y[rows], X[rows], theirs, offset=offset[rows])
        return model.fit(beta, tol=1e-13, tol_criterion="params")

    replicates = np.array([fit(g != u).params for u in range(15)])
    result = jk.jackknife(fit(g >= 0), clusters=g)
    oracle.assert_matches(result, fit(g >= 0).params, replicates, 1e-6)


def test_risk_ratios_and_rate_differences_of_two_groups():
    treated = np.repeat([0, 1], [50, 30])
    y = np.r_[np.arange(50) < 10, np.arange(30) < 21]
    ratio = jk.jackknife(jk.GLM(treated, y, "binomial", link="log", intercept=True))
    gap = jk.jackknife(jk.GLM(treated, y, "poisson", link="identity", intercept=True))
    means = jk.jackknife(jk.Mean(y, by=treated))
    assert_allclose([np.exp(ratio.estimate[1]), gap.estimate[1]], [3.5, 0.5])
    oracle.assert_same(ratio, means.transform(lambda m: np.log([m[0], m[1] / m[0]])), 1e-6)
    oracle.assert_same(gap, means.transform(lambda m: [m[0], m[1] - m[0]]), 1e-6)


@pytest.mark.parametrize("absorbed", [False, True])
@pytest.mark.parametrize(
    ("family", "link", "edge", "advice"),
    [("binomial", "log", 1, "use the poisson family"), ("poisson", "identity", 0, "link='log'")],
)
def test_a_fit_on_the_bound_is_refused_and_the_advice_works(
    rng, family, link, edge, advice, absorbed
):
    x = np.linspace(0, 1, 200)
    y = np.where(x > 0.7, edge, rng.random(200) < 0.5)
    options = {"absorb": np.arange(200) % 2} if absorbed else {"intercept": True}
    with pytest.raises(jk.ConvergenceError, match=advice):
        jk.jackknife(jk.GLM(x, y, family, link=link, **options))
    advised = jk.jackknife(jk.GLM(x, y, "poisson", link="log", **options))
    assert np.isfinite(advised.standard_error).all()


@pytest.mark.parametrize("method", ["auto", "full"])
def test_a_sample_on_the_bound_fails(method):
    treated = np.repeat([0, 1], [40, 20])
    y = np.r_[np.arange(40) < 10, np.arange(20) > 0]
    model = jk.GLM(treated, y, "binomial", link="log", intercept=True)
    with pytest.warns(jk.JackknifeWarning, match="row 40"):
        result = jk.jackknife(model, method=method)
    assert result.failed_units.tolist() == [40]
    assert np.isnan(result.standard_error[1])


def gamma_loss(X, y, b):
    return np.sum(y / (X @ b) + np.log(X @ b))


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
def test_the_estimate_is_a_maximum_and_a_fit_keeps_its_own():
    """Without an intercept, the direction of the coefficients is the only thing to search over."""
    angles = np.linspace(0, np.pi, 4001) - np.pi / 4
    rays = np.array([np.cos(angles), np.sin(angles)])
    family, several = sm.families.Gamma(sm.families.links.Identity()), 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.exponential(size=(20, 2)) + 0.01
        y = rng.gamma(1, 2 + X.sum(axis=1))
        inside = rays[:, (X @ rays > 0).all(axis=0)]
        points = (inside * np.mean(y[:, None] / (X @ inside), axis=0)).T
        values = np.array([gamma_loss(X, y, b) for b in points])
        dips = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:]))
        several += len(dips) > 1
        ours = jk.jackknife(jk.GLM(X, y, "gamma", link="identity"), method="linear")
        assert abs(gamma_loss(X, y, ours.estimate) - values[dips]).min() < 1e-3
        for dip in dips:
            theirs = sm.GLM(y, X, family).fit(points[dip], method="newton")
            assert_allclose(jk.jackknife(theirs, method="linear").estimate, theirs.params, 1e-6)
    assert several
