"""Two-stage least squares, against deleting and refitting both stages with dummies."""

import pickle
import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jkfast as jk

import oracle
import reference
import separation

N = 240


class Problem:
    def __init__(self, rng, m=1, k=2, absorb=(), weighted=False, strength=1.0):
        self.firm = rng.geometric(0.06, N) % 30
        self.labels = {"firm": self.firm, "year": rng.integers(0, 5, N)}
        self.X, self.Z = rng.standard_t(5, (N, 2)) + np.array([0, 50]), rng.standard_normal((N, k))
        noise = rng.standard_normal((N, m))
        self.D = strength * self.Z @ rng.uniform(0.5, 1, (k, m)) * (-1) ** np.arange(m) + noise
        self.D += strength * self.Z[:, :m] + self.X[:, :1]
        self.y = self.D.sum(axis=1) + noise[:, 0] + np.sin(self.firm) + rng.standard_t(4, N)
        self.weights = rng.lognormal(size=N) if weighted else None
        self.absorb = np.column_stack([self.labels[name] for name in absorb]) if absorb else None

    def regressors(self, last):
        if self.absorb is None:
            return np.c_[np.ones(N), self.X, last]
        return np.c_[self.X, last, separation.dummies(*self.absorb.T)]

    def both(self, factors):
        """The estimate, and the first stages' coefficients."""
        w = factors * (np.ones(N) if self.weights is None else self.weights)
        Z = self.regressors(self.Z)
        first = np.column_stack([oracle.least_squares(Z, d, w) for d in self.D.T])
        own = 2 + (self.absorb is None)
        second = oracle.least_squares(self.regressors(Z @ first), self.y, w)
        return second[: own + self.D.shape[1]], first[own : own + self.Z.shape[1]]

    def fit(self, factors=1.0):
        return self.both(factors)[0]

    def model(self, **options):
        options = {"intercept": True, "absorb": self.absorb, "weights": self.weights} | options
        return jk.IV(self.X, self.y, self.D, self.Z, **options)


def assert_first_stages(result, own, replicates, covariance=oracle.covariance):
    stages = np.array(replicates(lambda f: own.both(f)[1].T.ravel()))
    k = own.Z.shape[1]
    shown = re.findall(r"([\d,.]+) for 'd\d'", str(result))
    assert len(shown) == own.D.shape[1]
    for j, slopes in enumerate(own.both(1.0)[1].T):
        f = slopes @ np.linalg.solve(covariance(stages[:, j * k : (j + 1) * k]), slopes) / k
        assert abs(float(shown[j].replace(",", "")) - f) <= 0.0501


EFFECTS = [(), ("firm",), ("firm", "year")]


@pytest.mark.parametrize("absorb", EFFECTS, ids=str)
@pytest.mark.parametrize(("m", "k", "weighted"), [(1, 1, False), (1, 3, True), (2, 3, False)])
def test_rows_and_clusters(rng, instruction_set, m, k, weighted, absorb):
    own = Problem(rng, m, k, absorb, weighted)
    for labels in (None, own.firm // 2, rng.integers(0, 12, N)):
        result = jk.jackknife(own.model(), clusters=labels)

        def replicates(fit, labels=labels):
            return oracle.leave_out(fit, N if labels is None else labels)

        assert result.method == "full"
        oracle.assert_matches(result, own.fit(), replicates(own.fit), 1e-8)
        assert_first_stages(result, own, replicates)


@pytest.mark.parametrize("absorb", EFFECTS, ids=str)
@pytest.mark.parametrize("count", [2, 12])
def test_strata(rng, absorb, count):
    own, clusters = Problem(rng, 2, 3, absorb, True), np.arange(N) % 48
    for units in (clusters, np.arange(N)):
        survey = oracle.Survey(clusters % count, units)
        given = {"clusters": units} if units is clusters else {}
        result = jk.jackknife(own.model(), strata=clusters % count, **given)
        survey.assert_matches(result, own.fit(), survey.replicates(own.fit), tolerance=1e-8)
        assert_first_stages(result, own, survey.replicates, survey.covariance)


@pytest.mark.parametrize("absorb", EFFECTS, ids=str)
def test_blocks_two_ways_and_replicate_weights(rng, absorb):
    own = Problem(rng, 1, 2, absorb, True)
    blocks = oracle.leave_out(own.fit, np.arange(N) // 24)
    oracle.assert_matches(jk.jackknife(own.model(), blocks=10), own.fit(), blocks, 1e-8)
    both = jk.jackknife(own.model(), clusters=[own.firm // 3, own.labels["year"]])
    years = oracle.leave_out(own.fit, own.labels["year"])
    oracle.assert_matches(both.ways[1], own.fit(), years, 1e-8)
    assert str(both).count("First stage") == 1
    factors = rng.choice([0.5, 1.5], (N, 8))
    columns = jk.ReplicateWeights(own.weights[:, None] * factors, 0.5)
    result = jk.jackknife(own.model(), replicate_weights=columns)
    expected = [own.fit(column) for column in factors.T]
    oracle.assert_within(result.replicates(), np.array(expected), result.standard_error, 1e-8)


@given(st.integers(0, 10**6), st.sampled_from(EFFECTS), st.sampled_from([0.0, 0.05]))
def test_weak_instruments_are_exact_too(seed, absorb, strength):
    own = Problem(np.random.default_rng(seed), 1, 1 + seed % 2, absorb, strength=strength)
    result = jk.jackknife(own.model(), clusters=np.arange(N) % 9)
    oracle.assert_matches(result, own.fit(), oracle.leave_out(own.fit, np.arange(N) % 9), 1e-7)


def test_the_table_warns_of_weak_instruments(rng):
    assert "weak" not in str(jk.jackknife(Problem(rng).model()))
    assert "weak for 'd0' (F below 10)" in str(jk.jackknife(Problem(rng, strength=0.02).model()))


@pytest.mark.parametrize("absorb", EFFECTS, ids=str)
def test_the_linear_method_is_the_infinitesimal_jackknife(rng, absorb):
    own, clusters = Problem(rng, 2, 3, absorb, True), np.arange(N) % 10
    slopes = oracle.leave_out(
        lambda f: (own.fit(1 + 1e-4 * (f - 1)) - own.fit(1 - 1e-4 * (f - 1))) / 2e-4, clusters
    )
    result = jk.jackknife(own.model(), clusters=clusters, method="linear")
    oracle.assert_matches(result, own.fit(), own.fit() + slopes, 1e-6, bias=False)


@pytest.mark.parametrize("absorb", EFFECTS, ids=str)
def test_a_column_that_is_its_own_instrument(rng, absorb):
    own = Problem(rng, 1, 1, absorb)
    own.Z = own.D
    plain = jk.OLS(np.c_[own.X, own.D], own.y, intercept=True, absorb=own.absorb)
    oracle.assert_same(jk.jackknife(own.model()), jk.jackknife(plain), 1e-8)
    assert "inf for 'd0'" in str(jk.jackknife(own.model()))


@pytest.mark.parametrize("absorb", EFFECTS, ids=str)
def test_a_sample_that_loses_an_instrument(rng, absorb):
    own, clusters = Problem(rng, 1, 2, absorb), np.arange(N) % 8
    own.Z[clusters != 3, 1] = 0
    replicates = oracle.leave_out(own.fit, clusters)
    result = jk.jackknife(own.model(), clusters=clusters)
    oracle.assert_matches(result, own.fit(), replicates, 1e-8)
    assert "none for 'd0'" in str(result)
    own.Z = own.Z[:, 1:]
    with pytest.warns(jk.JackknifeWarning, match="'d0'"):
        assert np.isnan(jk.jackknife(own.model(), clusters=clusters).standard_error[-1])
    with pytest.raises(ValueError, match="without cluster 3"):
        jk.jackknife(own.model(), clusters=clusters, on_failure="raise")


def test_frequencies_gaps_dask_and_pickles(rng):
    own, counts = Problem(rng), rng.integers(0, 3, N)
    own.D[5] = np.nan
    rows = np.repeat(np.arange(N), counts * (np.arange(N) != 5))
    columns = own.X, own.y, own.D, own.Z
    expected = jk.jackknife(jk.IV(*(column[rows] for column in columns), intercept=True))
    for wrap in (np.asarray, lambda values: da.from_array(values, 100)):
        options = {"intercept": True, "freq_weights": counts, "nan_policy": "omit"}
        result = jk.jackknife(jk.IV(*map(wrap, columns), **options))
        oracle.assert_same(pickle.loads(pickle.dumps(result)), expected)
    with pytest.raises(ValueError, match=r"endogenous has a missing value \(NaN\) at row 5"):
        jk.jackknife(own.model())


def test_the_demand_for_cigarettes():
    d = pd.read_csv(reference.path("published/CigarettesSW.csv"))
    d = d.eval("rp = price / cpi\nri = income / population / cpi\nrt = tax / cpi")
    d["td"] = (d.taxs - d.tax) / d.cpi
    formula = "np.log(packs) ~ np.log(ri) | {}np.log(rp) ~ td + rt"
    r = jk.jackknife(jk.IV.from_formula(formula.format(""), d[d.year == 1995]), center="estimate")
    assert r.names == ("Intercept", "np.log(ri)", "np.log(rp)")
    assert_allclose(r.estimate[1:], [0.2804048251, -1.277424133], 1e-8)
    assert_allclose(r.standard_error[1:], [0.2613198713, 0.265375137], 1e-8)
    for data in (d, lambda: [d[:40], d[40:]]):
        panel = jk.IV.from_formula(formula.format("state + year | "), data)
        r = jk.jackknife(panel, clusters="state", center="estimate")
        assert_allclose(r.estimate, [0.4620301083, -1.202403373], 1e-8)
        assert_allclose(r.standard_error, [0.3368981149, 0.2386836019], 1e-8)
