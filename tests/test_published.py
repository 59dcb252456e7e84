"""Figures that others have published."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jkfast as jk

import reference

# The polynomial's degree, and the correct digits of NumPy's Householder QR.
NIST_LINEAR = {
    "Norris": (1, 12.5),
    "Pontius": (2, 12.2),
    "NoInt1": (1, 14.7),
    "NoInt2": (1, 15.2),
    "Filip": (10, 8.0),
    "Longley": (1, 10.9),
    "Wampler1": (5, 9.4),
    "Wampler2": (5, 13.0),
    "Wampler3": (5, 9.1),
    "Wampler4": (5, 7.8),
    "Wampler5": (5, 5.8),
}


@pytest.mark.parametrize("name", NIST_LINEAR)
def test_nist_linear(instruction_set, name):
    header, data = reference.nist("linear", name)
    degree, digits = NIST_LINEAR[name]
    X = data[:, 1:] ** np.arange(1, degree + 1)
    result = jk.jackknife(jk.OLS(X, data[:, 0], intercept=not name.startswith("NoInt")))
    certified = reference.parameter_table(header)[:, 0]
    assert reference.correct_digits(result.estimate, certified) >= digits - 1
    assert np.isfinite(result.standard_error).all()


def test_public_schools():
    data = reference.published("PublicSchools")
    centered = (data.Income - data.Income.mean()).to_numpy()
    quadratic = np.linalg.qr(np.vander(centered, 3, increasing=True))[0][:, 1:]
    model = jk.OLS(quadratic, data.Expenditure, intercept=True, nan_policy="omit")
    result = jk.jackknife(model, center="estimate")
    assert result.n_obs == 50
    assert_allclose(result.covariance.diagonal(), [97.84092, 25053.095, 46955.800], rtol=6e-8)


def test_mtcars_hc3():
    data = reference.published("mtcars")
    result = jk.jackknife(jk.OLS(data.hp, data.mpg, intercept=True), center="estimate")
    hc3 = result.covariance.diagonal() * 32 / 31
    assert (round(hc3[0], 5), round(hc3[1], 8)) == (5.80842, 0.00027562)


def test_petersen():
    data = reference.published("PetersenCL")
    result = jk.jackknife(
        jk.OLS(data.x, data.y, intercept=True), clusters=data.firm, center="estimate"
    )
    assert_allclose(
        result.covariance, [[4.499186e-03, -6.714627e-05], [-6.714627e-05, 2.577098e-03]], 2e-7
    )


def test_nlswork():
    data = reference.published("nlswork").dropna().query("20 <= age <= 40")
    factors = ["grade", "age", "birth_yr"]
    X = pd.get_dummies(data[["msp", "union", "race", *factors]], columns=factors, drop_first=True)
    model = jk.OLS(X, data.ln_wage, intercept=True)
    with pytest.warns(jk.JackknifeWarning, match=r"clusters 4\.0, 11\.0 is singular"):
        kept = jk.jackknife(model, clusters=data.ind_code, center="estimate")
    assert (kept.n_obs, kept.n_units, round(kept.estimate[1], 8)) == (17395, 12, -0.02693984)
    assert_allclose(
        kept.standard_error[1:4], [0.01115011, 0.08723856, 0.01807802], atol=6e-9, rtol=0
    )
    dropped = jk.jackknife(model, clusters=data.ind_code, center="estimate", on_failure="drop")
    assert (dropped.n_units, dropped.failed_units.tolist()) == (10, [4, 11])
    assert_allclose(
        dropped.standard_error[1:4], [0.00670139, 0.0492246, 0.01412187], atol=6e-9, rtol=0
    )


def test_apiclus1():
    data = reference.published("apiclus1")
    model = jk.OLS(np.ones(len(data)), data.api00, weights=data.pw)
    result = jk.jackknife(model, clusters=data.dnum, fpc=data.fpc, center="estimate")
    assert (round(result.estimate[0], 2), round(result.standard_error[0], 3)) == (644.17, 26.335)
