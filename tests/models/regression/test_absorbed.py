"""Absorbed effects, against deleting and refitting with dummies."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import jkfast as jk
from jkfast._models.regression.absorbed import crossed_downdates as steps
from jkfast._models.regression.absorbed import effects, projection

import catalogue
import oracle
import reference


def dummies(*factors):
    return np.hstack([f[:, None] == np.unique(f) for f in factors]).astype(float)


def panel(rng, n=160):
    """Unequal firms in states, with singletons, and factors that nest in states, cross, or both."""
    firm = np.minimum(rng.geometric(0.06, n), 60)
    state = firm % 7
    labels = {
        "firm": firm,
        "year": rng.integers(0, 5, n),
        "state_year": 3 * state + rng.integers(0, 3, n),
        "partly": np.where(state < 3, state, rng.integers(3, 6, n)),
        "islands": 2 * (firm % 2) + rng.integers(0, 2, n),
        "rare": rng.geometric(0.3, n),
    }
    X = rng.standard_normal((n, 2)) + np.c_[np.sin(firm), labels["year"] / 3]
    y = X @ [1, -1] + np.cos(firm) + labels["year"] / 2 + rng.standard_t(4, n)
    return X, y, labels, state


def slopes(X, y, D):
    return lambda w: oracle.least_squares(np.hstack([X, D]), y, w)[: X.shape[1]]


FACTORS = st.lists(
    st.sampled_from(["firm", "year", "state_year", "partly", "islands", "rare"]),
    min_size=1,
    max_size=3,
    unique=True,
)


@settings(max_examples=60)
@given(
    st.integers(0, 999),
    FACTORS,
    st.sampled_from(["rows", "state", "firm", "across", "blocks"]),
    st.booleans(),
)
def test_least_squares(instruction_set, seed, names, way, weighted):
    rng = np.random.default_rng(seed)
    X, y, labels, state = panel(rng)
    factors, w = (
        [labels[name] for name in names],
        rng.lognormal(size=160) if weighted else np.ones(160),
    )
    units = {
        "rows": np.arange(160),
        "state": state,
        "firm": labels["firm"],
        "blocks": np.arange(160) // 20,
    }
    g = units.get(way, rng.integers(0, 9, 160))
    options = {"rows": {}, "blocks": {"blocks": 8}}.get(way, {"clusters": g})
    result = jk.jackknife(jk.OLS(X, y, absorb=factors, weights=w if weighted else None), **options)
    fit = slopes(X, y, dummies(*factors))
    counted = np.isin(np.unique(g), g[~oracle.singletons(*factors)]) | (way in ("rows", "blocks"))
    oracle.assert_matches(result, fit(w), oracle.leave_out(lambda f: fit(w * f), g)[counted], 1e-8)
    hats = np.sum(
        np.linalg.svd(np.sqrt(w)[:, None] * np.hstack([X, dummies(*factors)]), False)[0][
            :, : np.linalg.matrix_rank(np.hstack([X, dummies(*factors)]))
        ]
        ** 2,
        axis=1,
    )
    assert_allclose(
        result.leverage(),
        np.bincount(np.unique(g, return_inverse=True)[1], hats)[counted],
        atol=1e-9,
    )


@settings(max_examples=30)
@given(
    st.integers(0, 999),
    FACTORS,
    st.sampled_from(["rows", "firm", "across"]),
    st.sampled_from([2, 7]),
)
def test_strata(seed, names, way, count):
    rng = np.random.default_rng(seed)
    X, y, labels, state = panel(rng, 400 if way == "rows" else 200)
    factors, w = [labels[name] for name in names], rng.uniform(1, 3, len(y))
    w[::13] = 0
    g = {"rows": np.arange(len(y)), "firm": labels["firm"], "across": rng.integers(0, 4, len(y))}[
        way
    ]
    design, fit = oracle.Survey(state % count, g), slopes(X, y, dummies(*factors))
    options = {"strata": state % count, "clusters": None if way == "rows" else g}
    result = jk.jackknife(jk.OLS(X, y, absorb=factors, weights=w), **options)
    design.assert_matches(result, fit(w), design.replicates(lambda f: fit(w * f)), tolerance=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"blocks": 7},
        {"delete": 5, "n_subsets": 30, "rng": 0},
        {"strata": np.arange(160) % 9},
        {"method": "linear"},
    ],
    ids=str,
)
def test_frequencies_and_other_ways_equal_the_model_with_dummies(small_chunks, rng, options):
    X, y, labels, _ = panel(rng)
    a, b, f = labels["firm"] % 6, labels["year"], rng.integers(0, 4, 160)
    twin = jk.OLS(np.hstack([X, dummies(a), dummies(b)[:, 1:]]), y, freq_weights=f)
    result = jk.jackknife(jk.OLS(X, y, absorb=np.c_[a, b], freq_weights=f), workers=2, **options)
    oracle.assert_same(result, jk.jackknife(twin, **options).transform(lambda t: t[:2]), 1e-8)
    again = jk.jackknife(jk.OLS(X, y, absorb=np.c_[a, b], freq_weights=f), workers=1, **options)
    oracle.assert_same_bits(result, again)
    assert_allclose(pickle.loads(pickle.dumps(result)).replicates(), result.replicates())


BY_DUMMIES = ["gaussian-log", "binomial-log", "poisson-identity", "gamma-identity"]


def glm_slopes(name, X, y, D, w, offset, start=None, one_step=False):
    """Newton's method with dummies, on the rows whose levels have varying responses."""
    family, _, mean, slope = catalogue.GLMS[name]
    while family in ("binomial", "poisson") and not one_step:
        flat = ((w * y) @ D == 0) | (((w * (1 - y)) @ D == 0) & (family == "binomial"))
        if not (w * (D @ flat)).any():
            break
        w = w * (D @ flat == 0)
    A = np.hstack([X, D])[w > 0]
    y, offset, w = y[w > 0], offset[w > 0], w[w > 0]

    def first(eta):
        if name == "cloglog":  # Its variance rounds to zero in the upper tail.
            return np.exp(eta) * (1 - y / mean(eta))
        return (mean(eta) - y) * slope(eta) / catalogue.VARIANCES[family](mean(eta))

    level = 2.0 if name == "gamma-inverse" else 0.0
    theta = np.linalg.lstsq(A, np.full(len(A), level), rcond=None)[0] if start is None else start
    for turn in range(1 if one_step else 60):
        eta = A @ theta + offset
        hessian = (A.T * w * first(eta + 1e-30j).imag * 1e30) @ A
        step = np.linalg.pinv(hessian, 1e-11, hermitian=True) @ (A.T @ (w * first(eta)))
        theta = theta - step * (0.3 if start is None and turn < 15 else 1)
        if abs(A @ step).max() < 1e-11:
            break
    return theta


@pytest.mark.parametrize("method", ["full", "one-step"])
@pytest.mark.parametrize("way", ["state", "across", "rows"])
@pytest.mark.parametrize("name", [name for name in catalogue.GLMS if name not in BY_DUMMIES])
def test_glm(rng, name, way, method):
    n = 150 if way == "rows" else 600
    X, y, offset, _ = catalogue.glm_data(name, rng, n)
    firm, year, w = rng.integers(0, n // 10, n), rng.integers(0, 3, n), rng.uniform(1, 2, n)
    family, link = catalogue.GLMS[name][:2]
    if family in ("binomial", "poisson"):
        y[firm == 4] = 0
    g = {"state": firm % 6, "across": rng.integers(0, 7, n), "rows": np.arange(n)}[way]
    model = jk.GLM(X[:, 1:], y, family, link=link, offset=offset, weights=w, absorb=[firm, year])
    result = jk.jackknife(model, method=method, clusters=None if way == "rows" else g)
    D = dummies(firm, year)
    theta, kept = glm_slopes(name, X[:, 1:], y, D, w, offset), np.ones(n, dtype=bool)
    if family in ("binomial", "poisson"):
        kept = (np.bincount(firm, y)[firm] > 0) & (
            (np.bincount(firm, 1 - y)[firm] > 0) | (family == "poisson")
        )
        assert f"{len(set(firm[~kept]))} absorbed levels, {(~kept).sum()} observations" in str(
            result
        )
    replicates = [
        glm_slopes(name, X[:, 1:], y, D, w * kept * (g != u), offset, theta, method != "full")[:2]
        for u in np.unique(g[kept])
    ]
    assert result.n_obs == kept.sum()
    oracle.assert_matches(result, theta[:2], np.array(replicates), 1e-6, bias=method == "full")


@pytest.mark.parametrize("name", BY_DUMMIES)
def test_awkward_links_equal_their_fits_with_dummies(rng, name):
    X, y, _, _ = catalogue.glm_data(name, rng, 900)
    firm, g = rng.integers(0, 10, 900), np.arange(900) % 30
    family, link = catalogue.GLMS[name][:2]
    twin = jk.GLM(np.hstack([X[:, 1:], dummies(firm)]), y, family, link=link)
    result = jk.jackknife(jk.GLM(X[:, 1:], y, family, link=link, absorb=firm), clusters=g)
    oracle.assert_same(
        result, jk.jackknife(twin, clusters=g, method="full").transform(lambda t: t[:2]), 1e-6
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("way", ["state", "across"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_default_keeps_its_promise(family, way, seed):
    rng, n = np.random.default_rng(seed), 6000
    state = np.minimum(rng.geometric(0.08, n), 45)
    firm, year = 20 * state + rng.integers(0, 20, n), rng.integers(0, 6, n)
    X = np.c_[rng.standard_normal(n), (state % 9 == 0) & (year > 2)]
    eta = X @ [0.5, 0.5] + rng.standard_normal(1000)[firm] / 2 + (state == 9) * (year > 2)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.random(n) < special.expit(eta)
    model, g = (
        jk.GLM(X, y, family, absorb=(firm, year)),
        state if way == "state" else rng.permutation(state),
    )
    auto, full = (jk.jackknife(model, clusters=g, method=m) for m in ("auto", "full"))
    assert_allclose(auto.standard_error, full.standard_error, rtol=0.01)
    oracle.assert_within(
        jk.jackknife(model, clusters=g, method="one-step").bias,
        full.bias,
        full.standard_error,
        1e-6,
    )


@pytest.mark.parametrize("factors", [["firm"], ["firm", "year"], ["year"]])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_slope_that_one_cluster_holds_is_lost_alone(rng, family, factors):
    X, y, labels, state = panel(rng, 400)
    X[:, 1], y = (state == 3) & (labels["year"] > 1), np.abs(y)
    model = jk.GLM(X, y, family, absorb=[labels[name] for name in factors])
    with pytest.warns(jk.JackknifeWarning, match="cluster 3 is singular.*determine 'x1'"):
        result = jk.jackknife(model, clusters=state)
    D, zeros = dummies(*(labels[name] for name in factors)), np.zeros(400)
    theta = glm_slopes(family, X, y, D, zeros + 1, zeros)
    replicates = oracle.leave_out(lambda f: glm_slopes(family, X, y, D, f, zeros, theta)[0], state)
    assert_allclose(result.standard_error, [*oracle.standard_error(replicates), np.nan], rtol=1e-7)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_slope_is_lost_although_the_rest_of_its_level_is_weighted_up(rng, size):
    firm = np.r_[[0] * size, 1 + np.arange(40) // 4]
    stratum = np.r_[[0] * (size + 1), 1 + np.arange(39) % 3]
    X, y = np.c_[rng.standard_normal(len(firm)), np.arange(len(firm)) == 0], rng.random(len(firm))
    twin = jk.OLS(np.c_[X, dummies(firm)], y)
    with pytest.warns(jk.JackknifeWarning, match="does not determine 'x1'"):
        ours, theirs = (jk.jackknife(m, strata=stratum) for m in (jk.OLS(X, y, absorb=firm), twin))
    assert np.isnan(ours.standard_error[1])
    assert_allclose(ours.standard_error, theirs.standard_error[:2], rtol=1e-9)


def test_large_offsets_and_effects_cost_no_digits(rng):
    X, y, labels, state = panel(rng)
    X, y, factors = (
        np.round(X * 256) / 256,
        np.round(y * 256) / 256,
        [labels["firm"], labels["year"]],
    )
    far = 1.7e9 + 1e4 * labels["year"] + 1e3 * labels["firm"]
    near, moved = (jk.OLS(X + t[:, None], y - t, absorb=factors) for t in (0 * far, far))
    oracle.assert_same(
        jk.jackknife(moved, clusters=state), jk.jackknife(near, clusters=state), 1e-8
    )


def chain(rng, links):
    """Each firm shares workers with the next alone, so that iterating converges slowly."""
    worker = np.repeat(np.arange(2 * links), 3)
    firm = worker // 2 + (np.arange(6 * links) % 3 == 0)
    return rng.standard_normal((6 * links, 1)), rng.standard_normal(6 * links), worker, firm


@pytest.mark.parametrize("turns", [5, 2000])
def test_many_minor_levels_are_iterated_or_else_solved(monkeypatch, rng, turns):
    (X, y, worker, firm), g = chain(rng, 40), np.arange(240) % 11
    monkeypatch.setattr(projection, "DIRECT", 0)
    monkeypatch.setattr(projection, "MOST_TURNS", turns)
    factors = [worker, firm, np.arange(240) % 2]
    fit = slopes(X, y, dummies(*factors))
    result = jk.jackknife(jk.OLS(X, y, absorb=factors), clusters=g)
    oracle.assert_matches(result, fit(None), oracle.leave_out(fit, g), 1e-8)


def test_beyond_the_limit_only_nested_factors_may_be_large(monkeypatch, rng):
    X, y, worker, firm = chain(rng, 40)
    for module in (effects, projection, steps, "jkfast._models.regression.model"):
        target = (f"{module}.MOST_MINOR",) if isinstance(module, str) else (module, "MOST_MINOR")
        monkeypatch.setattr(*target, 10)
    monkeypatch.setattr(projection, "DIRECT", 0)
    model, fit = (
        jk.OLS(X, y, absorb=pd.DataFrame({"worker": worker, "firm": firm})),
        slopes(X, y, dummies(worker, firm)),
    )
    result = jk.jackknife(model, clusters=firm // 5)
    oracle.assert_matches(result, fit(None), oracle.leave_out(fit, firm // 5), 1e-8)
    with pytest.raises(ValueError, match=r"'firm' would add 41 levels.*pass clusters"):
        jk.jackknife(model, clusters=worker)
    monkeypatch.setattr(projection, "MOST_TURNS", 5)
    with pytest.raises(jk.ConvergenceError, match="few rows link their levels"):
        jk.jackknife(model, clusters=firm // 5)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas])
def test_a_formula_with_combinations_categories_and_missing_labels(rng, container):
    X, y, labels, state = panel(rng, 300)
    d = pd.DataFrame({"y": y, "x": X[:, 0], "kind": rng.choice(list("abc"), 300), "state": state})
    d["the firm"], d["year"] = [f"f{k}" for k in labels["firm"]], labels["year"] * 1.0
    d.loc[5, "the firm"], d.loc[9, "year"], d.loc[11, "x"] = None, np.nan, np.nan
    formula = "y ~ 0 + x + kind + I((x > 0) | (x < -2)) | `the firm` + state^year"
    result = jk.jackknife(jk.OLS.from_formula(formula, container(d)), clusters="state")
    e = d.dropna()
    X = np.c_[e.x, e.kind == "b", e.kind == "c", (e.x > 0) | (e.x < -2)]
    fit = slopes(
        X, e.y.to_numpy(), dummies(e["the firm"].to_numpy(str), (10 * e.state + e.year).to_numpy())
    )
    oracle.assert_matches(result, fit(None), oracle.leave_out(fit, e.state), 1e-8)
    assert result.names[:3] == ("x", "kind[T.b]", "kind[T.c]")
    assert "(3 omitted)" in str(result)
    assert result.plot("influence").get_ylabel()
    with pytest.raises(ValueError, match=r"missing label of 'the firm' at row 5"):
        jk.OLS(d.y, d.y, absorb=d[["the firm", "year"]])
    by_arrays = jk.OLS(d.x, d.y, absorb=d[["the firm", "year"]], nan_policy="omit")
    by_formula = jk.OLS.from_formula("y ~ x | C(`the firm`) + year", d)
    for options in ({}, {"strata": d.state}):
        oracle.assert_same(*(jk.jackknife(m, **options) for m in (by_arrays, by_formula)))


def refusals():
    rng = np.random.default_rng(0)
    X, y, labels, state = panel(rng)
    d = pd.DataFrame(labels).assign(
        x=X[:, 0], y=y, size=np.sqrt(labels["firm"]), count=np.round(abs(y))
    )
    d["age"], d["never"] = d.year - d["size"] / 3, (d["count"] == 0) & (np.arange(160) < 90)
    F, J = jk.OLS.from_formula, jk.jackknife
    return {
        "'size' is absorbed by the effects of 'firm',": lambda: J(
            jk.OLS(d[["x", "size"]], d.y, absorb=d[["year", "firm"]])
        ),
        "'year' is absorbed by the effects of 'year',": lambda: J(
            jk.GLM.from_formula("count ~ year | firm + year", d, "poisson")
        ),
        "'age' is absorbed by the effects of 'firm' and 'year'": lambda: J(
            F("y ~ age | firm + year", d)
        ),
        r"collinear once 'firm' is absorbed: 'x', 'I\(x \+ size\)'": lambda: J(
            F("y ~ x + I(x + size) | firm", d)
        ),
        "diverges in 'never'": lambda: J(
            jk.GLM.from_formula("count ~ x + never | year", d, "poisson")
        ),
        "X has no columns": lambda: F("y ~ 1 | firm", d),
        "absorb='frim' is not a column.*'firm'": lambda: F("y ~ x | frim", d),
        "Use IV.from_formula": lambda: F("y ~ 1 | firm | x ~ year", d),
        "RLM absorbs no effects": lambda: jk.RLM.from_formula("y ~ x | firm", d),
        "absorb has 159 rows": lambda: jk.OLS(X, y, absorb=state[1:]),
        "absorb='firm' names a column": lambda: jk.OLS(X, y, absorb="firm"),
        "X has an infinite value": lambda: J(jk.OLS(np.r_[X[1:, 0], np.inf], y, absorb=state)),
        "at= would need": lambda: J(F("y ~ x | firm", d), at=[0]),
        "not offered with absorbed": lambda: J(F("y ~ x | firm", d)).confidence_interval(
            kind="second-order"
        ),
        "does not take absorbed": lambda: jk.RSquared(F("y ~ x | firm", d)),
        "Every absorbed level has constant": lambda: jk.GLM(X, state > 3, "binomial", absorb=state),
    }


@pytest.mark.parametrize("message", refusals())
def test_refusals(message):
    with pytest.raises((ValueError, TypeError, jk.ConvergenceError), match=message):
        refusals()[message]()


def test_nlswork():
    d = pd.concat([reference.published("nlswork"), reference.published("nlswork_more")], axis=1)
    d = d.loc[:, ~d.columns.duplicated()].query("20 <= age <= 40")
    d = d.dropna(subset=["ln_wage", "msp", "union", "race", "grade", "age", "birth_yr", "ind_code"])
    for formula, expected, digits in [
        (
            "ln_wage ~ msp + union + race | grade + age + birth_yr + ind_code",
            [-0.018955, 0.007586],
            6,
        ),
        ("ln_wage ~ msp + union + age | idcode", [-0.016547427, 0.005840033], 9),
        ("ln_wage ~ msp + union + race | grade + age + birth_yr", [-0.02693984, 0.01115011], 8),
    ]:
        r = jk.jackknife(jk.OLS.from_formula(formula, d), clusters="ind_code", center="estimate")
        assert r.n_obs == 17_395
        assert_allclose([r.estimate[0], r.standard_error[0]], expected, atol=0.6 * 10.0**-digits)


def test_psid():
    formula = "LFP ~ KID1 + KID2 + KID3 + np.log(INCH) + AGE + I(AGE**2) | ID"
    model = jk.GLM.from_formula(formula, reference.published("psid"), "binomial", link="probit")
    result = jk.jackknife(model, clusters="TIME")
    assert_allclose(
        [result.estimate[0], result.bias_corrected[0]], [-0.714489, -0.618243], atol=6e-7
    )


def test_a_weight_that_swamps_its_level_is_refused(rng):
    X, y, labels, _ = panel(rng)
    with pytest.raises(ValueError, match=r"1e\+12 at row 0"):
        jk.jackknife(jk.OLS(X, y, absorb=labels["firm"], weights=np.r_[1e12, np.ones(159)]))


def test_factors_that_share_a_name_are_both_absorbed(rng):
    X, y, labels, _ = panel(rng)
    code = pd.Series(10 * labels["firm"] + labels["year"], name="code")
    result = jk.jackknife(jk.OLS(X, y, absorb=[code // 10, code % 10]))
    fit = slopes(X, y, dummies(labels["firm"], labels["year"]))
    assert_allclose(result.estimate, fit(np.ones(160)))


def test_operators_among_the_effects_are_never_arithmetic(rng):
    X, y, labels, _ = panel(rng)
    d = pd.DataFrame({"x": X[:, 0], "y": y, "f": labels["firm"], "t": labels["year"]})

    def slope(effects):
        return jk.jackknife(jk.OLS.from_formula(f"y ~ x | {effects}", d)).estimate

    assert slope("(f + t)") == slope("((f) + t)") == slope("f + t")
    assert slope("I(f - t)") == jk.jackknife(jk.OLS(d.x, y, absorb=d.f - d.t)).estimate
    for text in ("f*t", "f - t", "f/t", "f + t - 1", "(f + t)^t", "(f*t)"):
        with pytest.raises(ValueError, match="cannot absorb"):
            slope(text)


@pytest.mark.filterwarnings("ignore::jkfast.JackknifeWarning")
@pytest.mark.parametrize(("seed", "unit"), [(10, 1), (430, 2), (525, 0)])
def test_a_refit_near_separation_is_found_from_scratch(seed, unit):
    rng = np.random.default_rng(seed)
    n = rng.integers(50, 130)
    sizes = (rng.integers(5, 25), 4, 7)[: 2 + seed % 3 // 2 + seed % 5 // 3]
    factors, X = [rng.integers(0, size, n) for size in sizes], rng.standard_normal((n, 2))
    y = 1.0 * (rng.logistic(size=n) < X @ [-1, 2] + np.sin(factors[0]))
    w, g = rng.lognormal(0, 1.5, size=n), rng.integers(0, 5, n)
    result = jk.jackknife(jk.GLM(X, y, "binomial", absorb=factors, weights=w), clusters=g)

    # A faint ridge keeps the effects of separated levels finite.
    S, w = np.hstack([X, dummies(*factors)]) * (2 * y - 1)[:, None], w * (g != unit)
    b, ridge = np.zeros(S.shape[1]), 1e-11
    for _ in range(400):
        miss = special.expit(-S @ b)
        hessian = (S.T * w * miss * (1 - miss)) @ S + ridge * np.eye(len(b))
        step = np.linalg.solve(hessian, S.T @ (w * miss) - ridge * b)
        b += step / max(1, abs(S @ step).max())
    assert_allclose(result.replicates()[unit], b[:2], 1e-4)


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("pairs", [False, True])
def test_large_strata_among_small_ones(rng, request, cut, pairs):
    if cut:
        request.getfixturevalue("small_chunks")
    sizes = [4, 6, 220, 10, 4, 4, 210, 206, 8, 30]
    order = rng.permutation(n := sum(sizes))
    strata = np.repeat(np.arange(len(sizes)), sizes)[order]
    units = order // 2 if pairs else np.arange(n)
    X, y = rng.standard_normal((n, 2)), rng.standard_t(3, n)
    factors, w = [rng.integers(0, 25, n), rng.integers(0, 4, n)], rng.lognormal(size=n)
    model = jk.OLS(X, y, weights=w, absorb=factors)
    result = jk.jackknife(model, strata=strata, clusters=units if pairs else None)
    fit, survey = slopes(X, y, dummies(*factors)), oracle.Survey(strata, units)
    survey.assert_matches(result, fit(w), survey.replicates(lambda f: fit(f * w)))
