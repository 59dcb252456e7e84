"""Event studies, trends and gravity, as economists write them."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jkfast as jk
from jkfast._models.regression.absorbed import absorbed_fit, projection, scoring

import oracle
import separation


def make_panel():
    rng = np.random.default_rng(26)
    d = pd.DataFrame(
        {"firm": np.repeat(np.arange(40), 7), "year": np.tile(np.arange(2001, 2008), 40)}
    )
    d = d[rng.random(280) < 0.75].sample(frac=1, random_state=1)
    d = d.assign(treat=d.firm % 2, post=1 * (d.year > 2004), state=d.firm % 9, cohort=d.firm % 3)
    d["since"] = np.where(d.cohort == 0, -np.inf, d.year - 2003 - d.cohort)
    d[["x", "z", "v", "e"]] = rng.standard_t(5, (len(d), 4))
    d["d"], d["kind"] = d.z + d.v + d.e, rng.choice([*"abc"], len(d))
    d["y"] = d.x + d.treat * d.post + np.sin(d.firm) * (d.year - 2000) + d.e
    d["w"], d["shop"] = rng.lognormal(size=len(d)), rng.integers(0, 11, len(d))
    return d.assign(b=1 * (d.x + rng.logistic(size=len(d)) > 0))


D = make_panel()


@pytest.fixture(scope="module")
def pf():
    return pytest.importorskip("pyfixest")


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ treat*post | firm + year",
        "y ~ i(year, treat, ref=2005) | firm + year",
        "y ~ x + i(since, ref=-1) | firm",
        *("y ~ i(year)", "y ~ 0 + i(year)", "y ~ i(year, ref=2003)", "y ~ i(year) | firm"),
        *("y ~ i(kind, x)", "y ~ i(kind, ref='a'):x", "y ~ i(kind) + i(year)"),
        "y ~ i(year, kind, ref=2001) | firm",
        "y ~ i(year, kind, ref=2001, ref2='b') | firm + year",
        *("y ~ x | firm + year | d ~ z + v", "y ~ 1 | d ~ z", "y ~ x + kind | d ~ i(year, z)"),
        "y ~ x + treat | firm | d ~ z + C(kind)",
    ],
)
def test_the_names_and_estimates_are_pyfixests(pf, formula):
    fit = quietly(pf.feols, formula, D, weights="w", fixef_tol=1e-12, fixef_rm="none")
    kind = jk.IV if formula.count("~") == 2 else jk.OLS
    ours = jk.jackknife(kind.from_formula(formula, D, weights="w"), clusters="state")
    theirs = fit.coef()
    if "since" in formula:
        assert "'since::-inf'" in str(ours)
    assert ours.names == tuple(theirs.index)
    assert_allclose(ours.estimate, theirs, 1e-7)
    oracle.assert_same(jk.jackknife(fit, clusters="state"), ours, 1e-7)


@pytest.mark.parametrize("effects", ["", " | year + shop"])
@pytest.mark.parametrize("family", ["logit", "probit", "gaussian"])
def test_feglm(pf, family, effects):
    fit = quietly(pf.feglm, "b ~ x + z" + effects, D, family=family, iwls_tol=1e-12)
    given = (
        {"family": "gaussian"} if family == "gaussian" else {"family": "binomial", "link": family}
    )
    ours = jk.GLM.from_formula("b ~ x + z" + effects, D, **given)
    oracle.assert_same(*(jk.jackknife(one, clusters="state") for one in (fit, ours)), 1e-6)


def test_a_two_way_event_study(pf):
    d = D.assign(first=np.where(D.cohort == 0, 0, 2003 + D.cohort))
    fit = quietly(pf.event_study, d, "y", "firm", "year", "first", xfml="x", estimator="twfe")
    ours = jk.OLS.from_formula("y ~ I(since >= 0) + x | firm + year", d)
    oracle.assert_same(*(jk.jackknife(one, clusters="state") for one in (fit, ours)), 1e-6)


@pytest.mark.parametrize("frame", [D, pl.from_pandas(D), lambda: [D[:90], D[90:]]], ids=type)
def test_an_event_study_with_never_treated_units(frame):
    model = jk.OLS.from_formula("y ~ i(since, ref=[-1, -np.inf, -4]) + treat | firm + year", frame)
    result = jk.jackknife(model, clusters="state^treat")
    times = [-3.0, -2.0, 0.0, 1.0, 2.0, 3.0]
    assert result.names == tuple(f"since::{t}" for t in times)
    assert "Absorbed by the effects, and left out: 'treat'." in str(result)
    X = np.c_[D.since.to_numpy()[:, None] == times, separation.dummies(D.firm, D.year)]
    replicates = oracle.leave_out(
        lambda f: oracle.least_squares(X, D.y, f)[:6], 2 * D.state + D.treat
    )
    oracle.assert_matches(result, oracle.least_squares(X, D.y)[:6], replicates, 1e-8)
    assert result.units[1] == (0, 1)


def test_a_glm_leaves_out_absorbed_columns_and_arrays_do_not():
    wide, narrow = (
        jk.jackknife(jk.GLM.from_formula(f"b ~ {terms} | year", D, "binomial"), clusters="state")
        for terms in ("post + x", "x")
    )
    oracle.assert_same(wide, narrow)
    with pytest.raises(jk.RankDeficientError, match="'post' is absorbed"):
        jk.jackknife(jk.OLS(D[["post", "x"]], D.y, absorb=D.year))


def test_combined_clusters_for_chunks_and_with_dropped_rows():
    d = D.assign(y=D.y.mask(D.z > 1))
    expected = jk.jackknife(
        jk.OLS.from_formula("y ~ x", d), clusters=list(zip(d.state, d.kind, strict=True))
    )
    parts = [{"X": p.x, "y": p.y, "state": p.state, "kind": p.kind} for p in (d[:99], d[99:])]
    chunked = jk.OLS.from_chunks(lambda: parts, intercept=True, nan_policy="omit")
    for model in (jk.OLS.from_formula("y ~ x", d), chunked):
        result = jk.jackknife(model, clusters="state ^ kind")
        oracle.assert_same(result, expected)
        assert_array_equal(result.units, expected.units)


def test_the_users_own_i_and_a_loops_i():
    for i in range(1):
        assert "kind::b" in jk.jackknife(jk.OLS.from_formula("y ~ i(kind)", D)).names, i
    i = np.sin
    assert jk.jackknife(jk.OLS.from_formula("y ~ i(x)", D)).names[1] == "i(x)"


def trends(terms, d=D):
    columns = [d.x, d.z]
    for term in terms.split(" + "):
        factor, _, variables = term.rstrip("]").partition("[")
        dummies = separation.dummies(d[factor].to_numpy())
        centred = (d[name] - d[name].mean() for name in variables.split(", ") if name)
        columns += [dummies, *(dummies * x.to_numpy()[:, None] for x in centred)]
    return np.column_stack(columns)


TRENDS = [
    *("firm[year]", "firm[year] + year", "firm + year + state[year]", "firm[year, v] + shop"),
    "firm[v] + shop[year]",
]


@pytest.mark.parametrize("clusters", [None, "state", "shop", "year"])
@pytest.mark.parametrize("terms", TRENDS)
def test_slopes_by_level(instruction_set, terms, clusters):
    X, y, w = trends(terms), D.y.to_numpy(), D.w.to_numpy()
    labels = len(D) if clusters is None else D[clusters].to_numpy()
    replicates = oracle.leave_out(lambda f: oracle.least_squares(X, y, f * w)[:2], labels)
    model = jk.OLS.from_formula(f"y ~ x + z | {terms}", D, weights="w")
    result = jk.jackknife(model, clusters=clusters)
    oracle.assert_matches(result, oracle.least_squares(X, y, w)[:2], replicates, 1e-8)


@pytest.mark.parametrize("clusters", [None, "state", "shop"])
@pytest.mark.parametrize("terms", TRENDS[1:3])
def test_leverage_and_the_adjustment_with_slopes(terms, clusters):
    X = trends(terms)
    labels = np.arange(len(D)) if clusters is None else D[clusters].to_numpy()
    result = jk.jackknife(jk.OLS.from_formula(f"y ~ x + z | {terms}", D), clusters=clusters)
    hats = np.einsum("ij,ji->i", X, np.linalg.pinv(X, 1e-11))
    assert_allclose(result.leverage(), np.bincount(labels, hats), 1e-8)
    maps = oracle.leave_out(lambda f: np.linalg.pinv(X * f[:, None], 1e-11)[:2], labels)
    maps -= np.linalg.pinv(X, 1e-11)[:2]
    covariances = np.einsum("uji,vji->juv", maps, maps)
    df = np.einsum("juu->j", covariances) ** 2 / (covariances**2).sum(axis=(1, 2))
    assert_allclose(result.adjusted().df, df, 1e-7)


def test_trends_in_a_timestamp_and_in_many_minor_levels(monkeypatch):
    formula, options = "y ~ x + year | firm[year] + shop[year]", {"clusters": "state"}
    expected = jk.jackknife(jk.OLS.from_formula(formula, D), **options)
    assert expected.names == ("x",)
    far = jk.OLS.from_formula(formula, D.assign(year=D.year * 1e3 + 1.7e12))
    oracle.assert_same(jk.jackknife(far, **options), expected, 1e-9)
    monkeypatch.setattr(projection, "DIRECT", 0)
    oracle.assert_same(jk.jackknife(jk.OLS.from_formula(formula, D), **options), expected, 1e-8)


def gravity(rng, countries, years=4, family="poisson"):
    origin, destination, year = np.indices((countries, countries, years)).reshape(3, -1)
    d = pd.DataFrame({"origin": origin, "destination": destination, "year": year})
    d = d[origin != destination].assign(pair=lambda d: d.origin * countries + d.destination)
    d["x"] = rng.standard_normal(len(d))
    d["pact"] = 1 * (d.year >= rng.integers(0, 2 * years, countries**2)[d.pair])
    mean = np.exp(
        2 + d.pact / 3 + d.x / 5 + np.sin(d.origin) + rng.normal(size=countries**2)[d.pair]
    )
    d["y"] = rng.poisson(mean * rng.gamma(4, 1 / 4, len(d)))
    if family == "binomial":
        d["y"] = 1 * (d.y > d.groupby("pair").y.transform("median"))
    return jk.GLM.from_formula("y ~ pact + x | origin^year + destination^year + pair", d, family)


def test_refits_that_share_the_hessian_equal_newtons(rng, monkeypatch):
    model = gravity(rng, 10)
    expected = jk.jackknife(model, clusters="pair", method="full")
    monkeypatch.setattr(projection, "QUICK", 0)
    calls, refit = [], scoring.Scoring.refit
    monkeypatch.setattr(scoring.Scoring, "refit", lambda *a: calls.append(1) or refit(*a))
    result = jk.jackknife(model, clusters="pair", method="full")
    oracle.assert_within(result.replicates(), expected.replicates(), expected.standard_error, 1e-8)
    assert len(calls) < 10


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_bias_of_many_pairs_takes_no_refits(rng, monkeypatch, family):
    monkeypatch.setattr(projection, "QUICK", 0)
    model = gravity(rng, 24, 6, family)
    full = jk.jackknife(model, clusters="pair", method="full")
    result = jk.jackknife(model, clusters="pair", method="one-step")
    monkeypatch.setattr(absorbed_fit.AbsorbedFit, "solve", None)
    steps_alone = (result.n_units - 1) * (result.replicates().mean(axis=0) - result.estimate)
    ours, plain = (abs(b - full.bias) / full.standard_error for b in (result.bias, steps_alone))
    # The term is of second order, so some error is left: see docs/mathematics.md.
    assert ours.max() < min(plain.max() / 4, 0.05)


@pytest.mark.parametrize("far", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("clusters", [None, "shop"])
@pytest.mark.parametrize(
    "formula", ["x | firm[v] + year", "x | firm + year[v]", "x | firm[v] | d ~ z"]
)
def test_an_outlier_in_a_slopes_variable(formula, clusters, far):
    """Without the outlier's unit, the fit has no trouble, and so serves as the oracle."""
    frame = D.reset_index(drop=True)
    row = frame.index[frame.groupby("firm").y.transform("size") == 7][0]
    frame.loc[row, "v"] = far
    build = (jk.IV if "~" in formula else jk.OLS).from_formula
    result = jk.jackknife(build(f"y ~ {formula}", frame, weights="w"), clusters=clusters)
    labels = frame.index if clusters is None else frame[clusters]
    rest = jk.jackknife(build(f"y ~ {formula}", frame[labels != labels[row]], weights="w"))
    found = result.replicates()[list(result.units).index(labels[row])]
    oracle.assert_within(found, rest.estimate, result.standard_error, 1e-8)


def test_a_reference_level_of_narrow_floats():
    frame = D.assign(dose=np.float32(D.cohort / 10))
    assert len(jk.jackknife(jk.OLS.from_formula("y ~ i(dose, ref=0.1)", frame)).names) == 3
