"""What is too large is refused at once, and what is slow says so first."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jkfast as jk
from jkfast._methods import forecast
from jkfast._models.regression import model as regression
from jkfast._models.regression.absorbed import crossed_downdates, effects

from following import X, d, g, y

CAPPED = """
import resource, numpy as np, jkfast as jk
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
rng = np.random.default_rng(0)
for groups in (20_000, 9000):
    r = jk.jackknife(jk.Mean(rng.normal(size=400_000), by=np.arange(400_000) % groups), workers=1)
    try:
        r.wald_test()
    except ValueError as error:
        print(error)
print(r.wald_test(r.names[:100]).df)
pairs = np.divmod(np.arange(200_000) % 20_000, 2)
r = jk.jackknife(jk.Mean(rng.normal(size=200_000), by=np.c_[pairs]), workers=1).contrast(0)
try:
    r.covariance
except ValueError as error:
    print(error, r.transform(lambda m: m[:100]).covariance.shape)
worker, firm, x = *rng.integers(0, [30_000, 12_000], (200_000, 2)).T, rng.normal(size=200_000)
model = jk.OLS(x, x + rng.normal(size=200_000), absorb=[worker, firm])
print(str(jk.jackknife(model, method="linear", clusters=firm, workers=1)).splitlines()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it needs a limit on the address space")
def test_under_a_cap_of_four_gigabytes():
    found = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    first, second, df, third, heading = found.stdout.splitlines()
    assert "20,000 restrictions" in first
    assert "r.wald_test(r.names[:100])" in second
    assert third.endswith("m[:100]), or use standard_error. (100, 100)")
    assert df == "100"
    assert heading.startswith("Linear jackknife of OLS absorbing")


def test_the_columns_of_all_the_predictors_count():
    wide = np.zeros((3, 6000))
    with pytest.raises(ValueError, match=r"12,000 columns in all.*Use fewer columns"):
        jk.IndexMLE(lambda y, a, b: y, np.zeros(3), {"a": wide, "b": wide})


@pytest.fixture
def impatient(monkeypatch):
    """Any refit then counts as hours of work, and two factors as too large to downdate."""
    monkeypatch.setattr(forecast, "LONG", 0)
    monkeypatch.setattr(forecast, "TOO_LONG", 0)
    for module in (regression, effects, crossed_downdates):
        monkeypatch.setattr(module, "MOST_MINOR", 2)


def test_workers_and_firms(impatient):
    model = jk.OLS(X, y, absorb=[d.row % 30, g])
    with pytest.raises(ValueError, match=r"Pass method='linear'.*at a refit for each"):
        jk.jackknife(model)
    with pytest.raises(ValueError, match=r"24 clusters will take about.*To go ahead, pass method="):
        jk.jackknife(model, clusters=g)
    with pytest.warns(jk.JackknifeWarning, match="will take about .*method='linear'"):
        full = jk.jackknife(model, clusters=g, method="full")
    linear = jk.jackknife(model, clusters=g, method="linear")
    assert_allclose(linear.estimate, full.estimate)
    assert (linear.standard_error > 0).all()
    with pytest.warns(jk.JackknifeWarning, match="Do without the bias"):
        assert_allclose(linear.bias, full.bias)


def test_a_slow_function(impatient):
    model = jk.Statistic(np.std, y)
    with pytest.raises(ValueError, match=r"120 rows will take about.*as clusters or blocks"):
        jk.jackknife(model)
    assert jk.jackknife(model, blocks=6).standard_error > 0


def test_the_estimate_is_the_trials_time_for_every_unit(monkeypatch):
    """A clock that advances a second for each call of the function."""
    calls = []
    monkeypatch.setattr(forecast.time, "perf_counter", lambda: float(len(calls)))
    model = jk.Statistic(lambda x: calls.append(0) or x.mean(), np.arange(600.0))
    with pytest.warns(jk.JackknifeWarning, match="600 rows will take about 10 minutes"):
        jk.jackknife(model)


def test_rows_in_many_strata_beside_effects(monkeypatch):
    monkeypatch.setattr(forecast, "LONG", 0)
    monkeypatch.setattr(forecast, "TOO_LONG", 0)
    rng, row = np.random.default_rng(0), np.arange(3000)
    model = jk.OLS(*rng.normal(size=(2, 3000)), absorb=row % 7)
    with pytest.raises(ValueError, match=r"each stratum will take about.*method='linear'.*as clus"):
        jk.jackknife(model, strata=row % 20)
    with pytest.warns(jk.JackknifeWarning, match="each stratum will take about"):
        full = jk.jackknife(model, strata=row % 20, method="full")
    linear = jk.jackknife(model, strata=row % 20, method="linear")
    assert_allclose(linear.standard_error, full.standard_error, rtol=0.02)
    assert jk.jackknife(model, strata=row % 20, clusters=row % 100).standard_error > 0
