"""The jackknife's moments from a GLM's last Newton pass."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jkfast as jk
from jkfast._kernels.regression import downdate
from jkfast._models.protocol import Request
from jkfast._models.regression.solving import last_pass
from jkfast._rows.runner import Runner
from jkfast._solvers.newton import Need

import oracle

N = 400_000


def problem(rng, family, n=N):
    X = np.c_[np.ones(n), rng.standard_normal((n, 2))]
    eta = X @ [0.2, 0.5, -0.3]
    return X, 1.0 * (
        rng.logistic(size=n) < eta if family == "binomial" else rng.poisson(np.exp(eta))
    )


def twin(X, y, family, estimate, weights=1.0, copies=1.0):
    """The covariance of the steps, each from the sums without one copy of its row."""
    eta, copies = X @ estimate, np.zeros(len(y)) + copies
    mean = 1 / (1 + np.exp(-eta)) if family == "binomial" else np.exp(eta)
    scores = X * (weights * (mean - y))[:, None]
    second = weights * (mean * (1 - mean) if family == "binomial" else mean)
    hessians = np.einsum("i,ij,ik->ijk", second, X, X)
    rest = np.tensordot(copies, hessians, 1) - hessians
    deviations = -np.linalg.solve(rest, (copies @ scores - scores)[..., None])[..., 0]
    count = copies.sum()
    centred = deviations - copies @ deviations / count
    return (count - 1) / count * (centred.T * copies) @ centred


def assert_equals_twin(result, *given):
    covariance = twin(*given[:3], result.estimate, *given[3:])
    se = np.sqrt(covariance.diagonal())
    oracle.assert_within(result.covariance, covariance, np.outer(se, se), 2e-9)


@pytest.fixture
def own_passes(monkeypatch):
    """Has an entry for each chunk that the jackknife has read by itself."""
    calls, kernel = [], downdate.row_moments
    monkeypatch.setattr(downdate, "row_moments", lambda *given: calls.append(1) or kernel(*given))
    return calls


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_fused_pass_equals_its_twin(
    instruction_set, own_passes, monkeypatch, rng, family, weighted
):
    """Not every fit ends near enough to fuse, so this draws data until one does."""
    for _ in range(12):
        X, y = problem(rng, family)
        X[:, 1] += 50
        given = {"weights": rng.random(N) + 0.5, "freq_weights": rng.integers(0, 3, N)}
        given = given if weighted else {}
        model = jk.GLM(X, y, family, **given)
        own_passes.clear()
        fused = jk.jackknife(model)
        assert_equals_twin(fused, X, y, family, *given.values())
        if not own_passes:
            break
    assert not own_passes, "no fit was fused"
    monkeypatch.setattr(last_pass, "NEAR", 0)
    apart = jk.jackknife(model)
    assert own_passes
    oracle.assert_same(fused, apart, 1e-9)
    oracle.assert_within(fused.bias, apart.bias, apart.standard_error, 1e-9)


def test_the_bits_depend_on_neither_workers_nor_progress(own_passes, capsys):
    model = jk.GLM(*problem(np.random.default_rng(0), "poisson"), "poisson")
    one, three = (jk.jackknife(model, workers=k, progress=k > 1) for k in (1, 3))
    assert not own_passes
    assert "jackknife" in capsys.readouterr().err
    oracle.assert_same_bits(one, three)


@pytest.mark.parametrize(
    "options", [{"method": "linear"}, {"method": "full"}, {"blocks": 50}, {"at": [0.2, 0.5, -0.3]}]
)
def test_other_requests_pay_nothing_for_it(monkeypatch, options):
    model = jk.GLM(*problem(np.random.default_rng(0), "binomial"), "binomial")
    calls = []
    kernel = downdate.moments_and_sums
    monkeypatch.setattr(downdate, "moments_and_sums", lambda t: calls.append(1) or kernel(t))
    jk.jackknife(model, **options)
    assert not calls
    jk.jackknife(model)
    assert calls


@pytest.mark.parametrize("rows", [1, 3])
def test_a_large_leverage_gets_a_pass_of_its_own(own_passes, rng, rows):
    X, y = problem(rng, "poisson")
    X, y[:rows] = np.c_[X, np.arange(N) < rows], 2
    result = jk.jackknife(jk.GLM(X, y, "poisson"), method="one-step", on_failure="drop")
    assert own_passes
    assert result.failed_units.tolist() == [0] * (rows == 1)
    if rows > 1:
        assert_equals_twin(result, X, y, "poisson")


@given(st.integers(0, 99), st.floats(-12, -2), st.floats(-13, -6), st.sampled_from([0, 2, 4]))
def test_moments_are_given_only_within_their_bounds(seed, stale, short, outlier):
    rng, run, n = np.random.default_rng(seed), Runner(), 2000
    X, y = problem(rng, "poisson", n)
    X[0, 1] += outlier
    model = jk.GLM(X, y, "poisson")
    solver, loss, _ = model._begin(model._design(Request(run), False)[0], run, False)
    at = model._fit(Request(run)).origin + 10**short * rng.standard_normal(3)
    fit, noise = solver.expand("", loss, at), 10**stale * rng.standard_normal((3, 3))
    hessian = solver.evaluate(loss, at).hessian[0] + noise + noise.T
    last = last_pass.LastPass(solver, loss, (at, hessian))
    last.summed(at, Need.ROUGH_HESSIAN)
    moments = last.moments(fit)
    if moments is None:
        assert stale > -9.5 or short > -11
        return
    _, total, square, _ = downdate.row_moments(fit.terms(fit.rows.sample(n)), True)
    se = np.sqrt(square.diagonal())
    ((_, count, mean, _),) = moments.parts
    own = moments.scatter + count * mean.T @ mean
    oracle.assert_within(np.sqrt(own.diagonal()), se, se, last_pass.SPREAD_ERROR)
    oracle.assert_within(count * mean[0], total, se, last_pass.BIAS_ERROR)
