"""Narrow columns without a panel, and small problems in one kernel, against the general ways."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jkfast as jk
from jkfast._kernels.regression import small
from jkfast._models.regression import design

import oracle

LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "every other": lambda X: X.repeat(2, axis=0)[::2],
    "columns": lambda X: pd.DataFrame({j: x.copy() for j, x in enumerate(X.T)}, copy=False),
}


@pytest.mark.parametrize("p", [1, 2, 3, 5, 7, 8])
@pytest.mark.parametrize("constant", ["keyword", "first", "last", "none"])
def test_narrow_columns(rng, p, constant, instruction_set):
    X, y = oracle.regression(rng, 307, p)
    X = {"last": X[:, ::-1] + 0, "none": X + rng.random(X.shape)}.get(constant, X)
    if constant != "none":
        X[:, X.std(axis=0) > 0] += 100
    replicates = oracle.leave_out(lambda f: oracle.least_squares(X, y + 50, f), 307)
    for layout in LAYOUTS.values():
        is_keyword = constant == "keyword" and p > 1
        model = jk.OLS(layout(X[:, int(is_keyword) :]), y + 50, intercept=is_keyword)
        oracle.assert_matches(
            jk.jackknife(model), oracle.least_squares(X, y + 50), replicates, 1e-8
        )


@pytest.mark.parametrize("size", [30, 1e7])
def test_a_row_of_high_leverage_among_narrow_columns(rng, size, instruction_set):
    X, y = oracle.regression(rng, 9000, 3)
    X[5000, 1] *= 100 * size
    by_panel = jk.jackknife(jk.OLS(X, y, weights=np.ones(9000)))
    oracle.assert_same(jk.jackknife(jk.OLS(X, y)), by_panel, 1e-9)


@given(
    st.integers(0, 10**6),
    st.integers(40, 400),
    st.sampled_from([("binomial", "logit"), ("binomial", "probit"), ("poisson", "log")]),
    st.sampled_from(["rows", "clusters", "strata"]),
)
def test_small_problems(seed, n, family, way):
    rng = np.random.default_rng(seed)
    x, labels = rng.standard_t(5, (n, 2)), rng.permutation(n) % 12
    y = rng.poisson(np.exp(x[:, 0].clip(-2, 2) / 3)).clip(0, 1 if family[0] == "binomial" else 99)
    weights = rng.choice([0, 1, 1, 1, 3], n) if seed % 2 and n > 80 else None
    model = jk.GLM(x, y, family[0], link=family[1], intercept=True, weights=weights)
    options = {"method": "full"} | ({} if way == "rows" else {way: labels})
    quick = jk.jackknife(model, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(design, "SMALL", 0)
        patch.setattr(small, "newton", None)
        general = jk.jackknife(model, **options)
    oracle.assert_same(quick, general, 1e-7)
    oracle.assert_within(quick.bias, general.bias, general.standard_error, 1e-6)


@given(
    st.integers(0, 10**6),
    st.integers(1, 9),
    st.sampled_from([0, 10, 1e5]),
    st.sampled_from([1, 1e-2, 1e-5]),
    st.sampled_from([1, 1e-6]),
)
def test_small_least_squares(seed, p, offset, spread, noise):
    """Only the tamest of these are solved at once, and the rest must be handed back."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(p + 5, 400))
    X = rng.standard_t(2, (n, p)) * spread + rng.normal(size=(n, 1)) + offset
    model = jk.OLS(X, X[:, 0] + noise * rng.normal(size=n), intercept=True)
    quick = jk.jackknife(model)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(design, "SMALL", 0)
        patch.setattr(small, "least_squares", None)
        general = jk.jackknife(model)
    oracle.assert_same(quick, general, 1e-8)
    oracle.assert_within(quick.bias, general.bias, general.standard_error, 1e-8)


def test_a_small_problem_takes_no_pass(rng, instruction_set, monkeypatch):
    X, y = oracle.regression(rng, 100, 3)
    monkeypatch.setattr(design.Design, "sweep", None)
    replicates = oracle.leave_out(lambda f: oracle.least_squares(X, y, f), 100)
    oracle.assert_matches(jk.jackknife(jk.OLS(X, y)), oracle.least_squares(X, y), replicates, 1e-9)
