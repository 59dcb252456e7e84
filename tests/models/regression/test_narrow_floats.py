"""A column's rounding is no variation, however narrow its type."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jkfast as jk


@pytest.fixture
def people(rng):
    person, year = np.arange(1200) // 6, np.arange(1200) % 6
    age = (rng.uniform(20, 60, 200)[person] + year).astype(np.float32)
    d = pd.DataFrame({"person": person, "year": year, "age": age, "x": rng.normal(size=1200)})
    return d.assign(y=rng.poisson(3, 1200))


def test_a_regressor_that_the_effects_absorb(people):
    effects, X = people[["person", "year"]], people[["x", "age"]]
    for model in (
        jk.OLS(X, people.y, absorb=effects),
        jk.OLS(X.to_numpy(), people.y, absorb=effects),
        jk.GLM(X, people.y, "poisson", absorb=effects),
    ):
        with pytest.raises(jk.RankDeficientError, match=r"is absorbed by.*narrow floats"):
            jk.jackknife(model)
    for model in (
        jk.OLS.from_formula("y ~ x + age | person + year", people),
        jk.OLS.from_formula("y ~ x + I(age / 10) | person + year", pl.from_pandas(people)),
    ):
        assert jk.jackknife(model).names == ("x",)


def test_shares_that_add_up_to_one(rng):
    shares, y = rng.dirichlet([1, 2, 3], 500).astype(np.float32), rng.normal(size=500)
    for model in (
        jk.OLS(shares, y, intercept=True),
        jk.RLM(shares, y, intercept=True),
        jk.GLM(shares, y > 0, "binomial", intercept=True),
        jk.OLS.from_chunks(
            lambda: [(shares[:200], y[:200]), (shares[200:], y[200:])], intercept=True
        ),
    ):
        with pytest.raises(jk.RankDeficientError, match="collinear columns, but for the rounding"):
            jk.jackknife(model)


@pytest.mark.parametrize("absorbed", [False, True])
def test_a_sample_that_keeps_only_the_rounding_is_singular(people, absorbed):
    people.loc[3, "age"] += np.float32(0.5)
    formula = "y ~ x + age " + ("| person + year" if absorbed else "+ C(person) + year")
    with pytest.warns(jk.JackknifeWarning, match=r"is singular.*'age'"):
        result = jk.jackknife(
            jk.OLS.from_formula(formula, people), clusters=(people.index > 3) * (1 + people.year)
        )
    errors = dict(zip(result.names, result.standard_error, strict=True))
    assert np.isnan(errors["age"])
    assert np.isfinite(errors["x"])


def test_values_that_float32_holds_exactly_are_not_noise(rng):
    x, y = (np.arange(4000) < 3) / 2, rng.normal(size=4000)
    near, far = (
        jk.jackknife(jk.OLS(z, y, intercept=True)) for z in (x, (x + 2**20).astype(np.float32))
    )
    assert_allclose(far.standard_error[1], near.standard_error[1])


def test_a_polynomial_in_a_narrow_column_is_exact(rng):
    d = pd.DataFrame({"t": rng.uniform(1990, 2020, 400).astype(np.float32), "y": rng.random(400)})
    formula, centred = "y ~ t + I(t**2) + I(t**3)", d.assign(t=d.t.astype(float) - 2005)
    errors = [jk.jackknife(jk.OLS.from_formula(formula, f)).standard_error for f in (d, centred)]
    assert_allclose(errors[0][3], errors[1][3], rtol=1e-6)
    with pytest.raises(jk.RankDeficientError, match="rounding of narrow floats"):
        jk.jackknife(jk.OLS(np.c_[d.t, d.t**2, d.t**3], d.y, intercept=True))
