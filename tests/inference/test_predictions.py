"""Leave-out predictions, Cook's distance and the jackknife+, against deleting and refitting."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import LeaveOneOut, cross_val_predict

import jkfast as jk

import oracle
import reference
import separation
from following import d

OLS = jk.OLS.from_formula


def test_the_published_figures():
    cars = reference.published("mtcars")
    r = jk.jackknife(OLS("mpg ~ hp + wt", cars))
    assert_allclose(np.sum((cars.mpg - r.predictions()) ** 2), 246.506259, 1e-8)
    assert_allclose(r.cooks_distance()[16], 0.4236109016, 1e-9)
    found = r.prediction_interval(pd.DataFrame({"wt": [3], "hp": [150]}))
    assert_allclose(found, [[14.31347118], [26.92304513]], 1e-9)


def jackknife_plus(means, residuals, level):
    """`means` has a row for each of the model's rows, and a column for each new one."""
    n = len(residuals)
    k = int(np.ceil(round(level * (n + 1), 9)))
    if k > n:
        return np.full((2, means.shape[1]), np.inf) * [[-1], [1]]
    low, high = (np.sort(means + sign * residuals[:, None], axis=0) for sign in (-1, 1))
    return low[n - k], high[k - 1]


FAMILIES = {
    ("gaussian", "identity"): sm.families.Gaussian(),
    ("gaussian", "log"): sm.families.Gaussian(sm.families.links.Log()),
    ("binomial", "logit"): sm.families.Binomial(),
    ("binomial", "probit"): sm.families.Binomial(sm.families.links.Probit()),
    ("binomial", "cloglog"): sm.families.Binomial(sm.families.links.CLogLog()),
    ("poisson", "log"): sm.families.Poisson(),
    ("gamma", "log"): sm.families.Gamma(sm.families.links.Log()),
}


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(("family", "link"), [*FAMILIES, ("gamma", "inverse")])
def test_every_link(rng, family, link, clustered, instruction_set, small_chunks):
    with pytest.warns(match="domain") if link == "inverse" else np.errstate():
        own = FAMILIES.get((family, link)) or sm.families.Gamma()
        frame = d.assign(y={"binomial": d.b, "poisson": d.k}.get(family, d.w), o=d.z / 400)
        theirs = smf.glm("y ~ x", frame, family=own, offset=frame.o).fit(method="newton", disp=0)
    model = jk.GLM.from_formula("y ~ x", frame, family, link=link, offset="o")
    units = np.minimum(d.g, 17) if clustered else d.row
    r = jk.jackknife(model, method="full", clusters=units if clustered else None)
    # That the replicates are those of refits is tested with the models.
    replicates, X = r.replicates(), np.c_[np.ones(120), d.x]
    expected = own.link.inverse((X * replicates[units]).sum(axis=1) + frame.o.to_numpy())
    assert_allclose(r.predictions(), expected, 1e-9)
    moves, information = replicates - r.estimate, -theirs.model.hessian(r.estimate, scale=1)
    scale = theirs.model.estimate_scale(theirs.model.predict(r.estimate))
    assert_allclose(r.cooks_distance(), (moves @ information * moves).sum(axis=1) / 2 / scale, 1e-5)
    new = pd.DataFrame({"x": np.r_[rng.normal(size=9), 0, 8], "o": 0.001})
    means = own.link.inverse(replicates[units] @ [np.ones(11), new.x] + 0.001)
    residuals = abs(frame.y.to_numpy() - expected)
    assert_allclose(r.prediction_interval(new, 0.8), jackknife_plus(means, residuals, 0.8), 1e-8)


@given(st.integers(0, 10**6), st.integers(8, 400), st.sampled_from([0.1, 0.5, 0.9, 0.99]))
def test_least_squares_with_heavy_tails_and_ties(seed, n, level):
    rng = np.random.default_rng(seed)
    X, new = (np.c_[np.ones(m), rng.standard_t(2, (m, 2))] for m in (n, 30))
    y = np.round(X[:, 1] + rng.standard_t(2, n))
    r = jk.jackknife(jk.OLS(X[:, 1:], y, intercept=True))
    replicates = oracle.leave_out(lambda f: oracle.least_squares(X, y, f), n)
    expected = (X * replicates).sum(axis=1)
    assert_allclose(r.predictions(), expected, 1e-8, 1e-8)
    new[0, 1] = 1e6
    ends = jackknife_plus(replicates @ new.T, abs(y - expected), level)
    assert_allclose(r.prediction_interval(new[:, 1:], level), ends, 1e-7, 1e-7)
    assert_allclose(
        r.cooks_distance(), sm.OLS(y, X).fit().get_influence().cooks_distance[0], 1e-6, 1e-14
    )


def test_against_mapie(rng):
    from mapie.regression import CrossConformalRegressor

    X, y = oracle.regression(rng, 149, 4)
    new = rng.standard_normal((40, 3))
    theirs = CrossConformalRegressor(LinearRegression(), 0.9, method="plus", cv=LeaveOneOut())
    ends = theirs.fit_conformalize(X[:, 1:], y).predict_interval(new)[1][..., 0].T
    r = jk.jackknife(jk.OLS(X[:, 1:], y, intercept=True))
    assert_allclose(r.prediction_interval(new), ends, 1e-9)


def test_a_ridge_fit(rng, instruction_set):
    X, y = oracle.regression(rng, 60, 5)
    X, ridge = X[:, 1:], Ridge(7.0)
    estimate = np.r_[ridge.fit(X, y).intercept_, ridge.coef_]
    derivatives = ridge.predict(X) - y, np.ones(60)
    r = jk.jackknife(jk.Scores.from_predictor(estimate, X, *derivatives, intercept=True, penalty=7))
    expected = cross_val_predict(ridge, X, y, cv=LeaveOneOut())
    assert_allclose(r.predictions(), expected, 1e-9)
    means = r.replicates() @ np.c_[np.ones(5), X[:5]].T
    assert_allclose(r.prediction_interval(X[:5]), jackknife_plus(means, abs(y - expected), 0.9))


@pytest.mark.parametrize("method", ["auto", "full", "one-step", "linear"])
def test_a_robust_fit_with_a_fragile_row(method):
    x = np.where(d.row == 3, 1e4, d.x)
    r = jk.jackknife(jk.RLM(np.c_[x, d.z], d.y, intercept=True), method=method)
    expected = (np.c_[np.ones(120), x, d.z] * r.replicates()).sum(axis=1)
    assert_allclose(r.predictions(), expected, 1e-8)


def by_dummies(X, y, weights, labels):
    found = np.full(len(y), np.nan)
    for label in np.unique(labels):
        own, rest = labels == label, weights * (labels != label)
        basis = separation.span(X * np.sqrt(rest)[:, None])[0]
        hat = (X[own] @ basis @ basis.T @ X.T) * rest
        found[own] = np.where(abs(hat @ X - X[own]).max(axis=1) < 1e-7, hat @ y, np.nan)
    return found


@pytest.mark.parametrize("effects", ["a", "a + t", "a[z] + t", "a + t[z]"])
@pytest.mark.parametrize("units", ["row", "g", "t"])
def test_absorbed_effects(rng, effects, units, instruction_set, small_chunks):
    frame = d.assign(a=np.r_[np.minimum(rng.geometric(0.12, 119), 25), 99])
    columns = [d.x]
    for term in effects.split(" + "):
        dummies = separation.dummies(frame[term[0]].to_numpy())
        columns += [dummies] + [dummies * d.z.to_numpy()[:, None]] * ("[" in term)
    X, y, w = np.column_stack(columns), d.y.to_numpy(), d.w.to_numpy()
    r = jk.jackknife(
        OLS(f"y ~ x | {effects}", frame, weights="w"), clusters=units if units != "row" else None
    )
    with pytest.warns(jk.JackknifeWarning, match="rows cannot be predicted"):
        assert_allclose(r.predictions(), by_dummies(X, y, w, d[units].to_numpy()), 1e-7, 1e-7)
    variance = np.sum(w * (y - X @ oracle.least_squares(X, y, w)) ** 2)
    variance /= 120 - np.linalg.matrix_rank(X)
    information = w @ (X[:, 0] - X[:, 1:] @ oracle.least_squares(X[:, 1:], X[:, 0], w)) ** 2
    expected = (r.replicates()[:, 0] - r.estimate) ** 2 * information / variance
    assert_allclose(r.cooks_distance(), expected, 1e-6, 1e-14)


def test_the_dispersion_of_a_gamma_fit_with_effects():
    absorbed = jk.jackknife(jk.GLM.from_formula("w ~ x | t", d, "gamma"), method="full")
    theirs = smf.glm("w ~ x + C(t)", d, family=FAMILIES["gamma", "log"]).fit(tol=1e-12)
    information = 1 / np.linalg.inv(-theirs.model.hessian(theirs.params, scale=1))[-1, -1]
    expected = (absorbed.replicates()[:, 0] - absorbed.estimate) ** 2 * information / theirs.scale
    assert_allclose(absorbed.cooks_distance(), expected, 1e-5)


def test_a_cluster_that_takes_the_baseline_with_it():
    frame = d.assign(a=np.where(d.row < 2, 0, 1 + d.t % 2))
    with pytest.warns(jk.JackknifeWarning, match="does not determine"):
        r = jk.jackknife(OLS("y ~ x + C(a)", frame), clusters="g")
    X = np.c_[d.x, separation.dummies(frame.a.to_numpy())]
    with pytest.warns(jk.JackknifeWarning, match="^2 of 120 rows"):
        found = r.predictions()
    assert_allclose(found, by_dummies(X, d.y.to_numpy(), np.ones(120), d.g.to_numpy()))
    assert np.isnan(r.cooks_distance()).tolist() == [True] + [False] * 23
    assert np.isinf(r.prediction_interval(frame.head(3), 0.96)).all()
    assert np.isfinite(r.prediction_interval(frame.head(3), 0.95)).all()


LEVELS = pd.Categorical(np.array(["low", "mid", "high"])[d.t % 3], ["mid", "low", "none", "high"])
FRAME = d.assign(level=LEVELS, text=LEVELS.astype(str), x=d.x.where(d.row > 1)).iloc[::-1]


def doubled(x):
    return 2 * x


@pytest.mark.parametrize(
    "terms",
    [
        "x * level",
        "0 + text + I(z > 0)",
        "scale(x) + center(z):text + C(t, contr.sum)",
        "poly(z, 3) + bs(w, df=4)",
        "I(x - x.mean()) + np.log(w / np.median(w)) + I(z > z.quantile(0.3))",
        "i(t, x, ref=2) + i(text) + doubled(z)",
    ],
)
def test_new_rows_get_the_formulas_own_levels_and_transforms(terms):
    r = jk.jackknife(OLS(f"y ~ {terms}", FRAME))
    # Rows of the model's own frame have known columns, whichever others come with them.
    table = r._findings.replicates.fit.rows
    X = np.hstack(table.fields["X"].arrays)
    expected = np.array(r.prediction_interval(X))
    for rows in ([4], [30, 7, 7, 50]):
        new = FRAME.iloc[rows].drop(columns="y")
        for frame in (new, new.astype({"level": str, "t": float}), pl.from_pandas(new)):
            assert_allclose(r.prediction_interval(frame), expected[:, rows], 1e-10)
    again = pickle.loads(pickle.dumps(r))
    assert_allclose(again.prediction_interval(new), expected[:, rows], 1e-10)
    low = r.prediction_interval(FRAME.tail(3)).low
    assert np.isnan(low).tolist() == [False] + ["x" in terms.replace("text", "")] * 2


def test_a_result_pickles_although_its_formula_calls_a_lambda():
    halved = lambda x: x / 2  # noqa: E731, F841
    r = jk.jackknife(OLS("y ~ halved(x)", d))
    assert_allclose(pickle.loads(pickle.dumps(r)).predictions(), r.predictions())


@pytest.mark.parametrize(
    "term",
    [
        "z.rank()",
        "z.diff()",
        "z.cumsum()",
        "lag(z)",
        "centred(z)",
        "I(z.groupby(t).transform('mean'))",
        "C(pd.qcut(z, 3))",
    ],
)
def test_a_term_that_depends_on_the_other_rows(term):
    def centred(x):
        return x - x.mean()

    r = jk.jackknife(OLS(f"y ~ {term}", d))
    with pytest.raises(ValueError, match="cannot be carried over to new rows"):
        r.prediction_interval(d.head(5).assign(z=d.z.head(5) - 9))


def test_columns_are_matched_by_name():
    new = d.head(4)
    expected = jk.jackknife(OLS("y ~ x + z", d)).prediction_interval(new)
    for model in (jk.OLS(d[["x", "z"]], d.y, intercept=True), smf.ols("y ~ x + z", d).fit()):
        assert_allclose(jk.jackknife(model).prediction_interval(new[["z", "x"]]), expected)
        assert_allclose(jk.jackknife(model).prediction_interval(new.assign(text="a")), expected)
