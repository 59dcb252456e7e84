"""The full jackknife by expansion, against real refits."""

from dataclasses import dataclass

import mpmath
import numpy as np
import pytest

import jkfast as jk
from jkfast._models.regression.leave_out import polynomial_roots as full
from jkfast._models.regression.loss_forms import Loss
from jkfast._rows.table import all_rows

import catalogue
import oracle
from exact_losses import EXACT_LOSSES, ONE_SIDED

N = 12_000


def regressors(rng, trouble, p=4):
    X = rng.standard_t(2.2, (N, p)) / 3 if trouble == "heavy tails" else rng.standard_normal((N, p))
    X[:, 0] = 1
    if trouble == "rare dummy":
        X[:, -1] = np.arange(N) % 500 == 0
    return X


def problem(rng, name, trouble):
    """A model beside its equations in NumPy."""
    X = regressors(rng, trouble)
    eta = np.clip(X @ [-5 if trouble == "rare events" else 0, 0.5, -0.3, 0.2], -8, 3)
    if name in catalogue.LOSSES:
        loss, slope = catalogue.LOSSES[name]
        y = eta + rng.standard_t(3, N)
        y[:: N // 7] += 1e6 * (trouble == "outliers")
        model = jk.RLM(X, y, loss)
        scale = jk.jackknife(model, method="linear")._findings.replicates.fit.loss.scale
        return Problem(model, X, lambda t: slope((t - y) / scale))
    family, link, mean, slope = catalogue.GLMS[name]
    if name in catalogue.INTERCEPTS:
        eta = catalogue.INTERCEPTS[name] + np.tanh(eta) / 3
    y = {
        "binomial": lambda: 1.0 * (rng.random(N) < mean(eta)),
        "poisson": lambda: 1.0 * rng.poisson(mean(eta)),
        "gamma": lambda: rng.gamma(3, mean(eta) / 3),
        "gaussian": lambda: np.exp(eta) + 0.3 * rng.standard_normal(N),
    }[family]()
    if trouble == "outliers":
        X[:: N // 7, 1], y[:: N // 7] = -9, 1 if family == "binomial" else 300

    def first(t):
        if name in ("logit", "poisson"):
            return mean(t) - y
        if name == "cloglog":  # Its variance rounds to zero in the upper tail.
            return np.exp(t) * (1 - y / mean(t))
        return (mean(t) - y) * slope(t) / catalogue.VARIANCES[family](mean(t))

    return Problem(jk.GLM(X, y, family, link=link), X, first)


@dataclass
class Problem:
    """`first` is ρ′ as a function of the predictors, which may be complex."""

    model: object
    X: np.ndarray
    first: object

    def root(self, weights, start):
        """Newton's method. It ends only at a root, so a wrong start cannot pass for one."""
        X, theta = self.X, start.copy()
        for turn in range(200):
            both = self.first(X @ theta + 1e-30j)
            hessian = (X.T * (weights * both.imag * 1e30)) @ X
            step = np.linalg.solve(hessian, X.T @ (weights * both.real))
            theta -= step if turn < 20 else step / 2
            if abs(step).max() < 1e-12:
                return theta
        raise AssertionError("the twin did not converge")


def compare(problem, most_refitted, picks=25, **options):
    """Check the units that the expansion solved by itself: the largest, and a sample of the rest.

    It hands the others to a real refit, which would prove nothing about it.
    """
    result = jk.jackknife(problem.model, method="full", **options)
    replicates = result._findings.replicates
    assert replicates.fit.polynomial is not None
    refitted = replicates.repairs.numbers if replicates.repairs else []
    assert len(refitted) <= most_refitted * result.n_units
    blocks = replicates.reduce(lambda _, block: [block])
    numbers = np.concatenate([block.numbers for block in blocks])
    deviations = np.concatenate([block.values for block in blocks])
    rms = np.sqrt(np.mean(deviations**2, axis=0))
    order = np.argsort(-abs(deviations / rms).max(axis=1))
    expanded = order[~np.isin(numbers[order], refitted)]
    chosen = np.unique(np.r_[order[:3], expanded[:picks], expanded[:: len(expanded) // picks]])
    factors = replicates.units.factors(numbers[chosen])(all_rows(replicates.fit.rows))
    estimate = problem.root(np.ones(len(problem.X)), result.estimate)
    starts = result.estimate + 0.99 * deviations[chosen]
    exact = np.array(list(map(problem.root, factors, starts))) - estimate
    oracle.assert_within(deviations[chosen], exact, np.maximum(abs(exact), rms), 1e-6)


@pytest.mark.parametrize(
    "trouble", ["none", "heavy tails", "rare dummy", "rare events", "outliers"]
)
@pytest.mark.parametrize("name", ["logit", "poisson", "huber", "bisquare"])
def test_awkward_data(rng, name, trouble):
    compare(problem(rng, name, trouble), 0.001 if trouble == "none" else 0.015)


@pytest.mark.parametrize(
    "name",
    ["probit", "cloglog", "gamma", "gaussian-log", "power-1.5", "power-3", *catalogue.INTERCEPTS],
)
def test_the_other_losses(instruction_set, rng, name):
    compare(problem(rng, name, "none"), 0.03 if name.startswith("power") else 0.001)


@pytest.mark.parametrize("order", [3, 4])
@pytest.mark.parametrize("name", ["logit", "huber"])
@pytest.mark.parametrize(
    "options",
    [
        {"clusters": np.arange(N) % 4000},
        {"strata": np.arange(N) % 3},
        {"delete": 2, "n_subsets": 2000, "rng": 0},
    ],
    ids=["clusters", "strata", "subsets"],
)
def test_other_units(monkeypatch, rng, name, options, order):
    monkeypatch.setattr(full, "MOST_COLUMNS", {order: 30})
    is_hard = order == 3 or (name == "huber" and "strata" in options)
    most_refitted = 0.3 if is_hard else 0.01
    compare(problem(rng, name, "none"), most_refitted, **options)


@pytest.mark.parametrize("trouble", ["none", "heavy tails", "rare dummy", "outliers"])
@pytest.mark.parametrize("name", ["logit", "poisson", "huber"])
def test_strata_of_unequal_size_and_leverage(rng, name, trouble):
    strata = np.searchsorted([40, 500, 1500, 2500, 4000, 7000], np.arange(N), side="right")
    strata[::500] = 7
    # Weighting a stratum up moves its rows across Huber's kinks, where no expansion is trusted.
    kinked = {"none": 0.4, "outliers": 0.4, "rare dummy": 0.7, "heavy tails": 0.89}
    compare(
        problem(rng, name, trouble), kinked[trouble] if name == "huber" else 0.05, strata=strata
    )


@pytest.mark.parametrize("name", ["logit", "location-huber"])
def test_against_the_independent_twin_with_weights(rng, name):
    case = catalogue.case(name, rng, 3000)
    weights, counts = rng.uniform(0.5, 2, 3000), rng.integers(0, 3, 3000)
    model = case.model(weights=weights, freq_weights=counts)
    result = jk.jackknife(model, method="full", workers=1)
    assert len(result._findings.replicates.repairs or ()) < 100
    rows, estimate = result.units[::25], case.solve(weights * counts)
    exact = (
        np.array([case.solve(weights * (counts - (np.arange(3000) == i)), estimate) for i in rows])
        - estimate
    )
    found = result.replicates()[::25] - result.estimate
    oracle.assert_within(found, exact, np.maximum(abs(exact), exact.std(axis=0)), 1e-6)
    oracle.assert_same_bits(jk.jackknife(model, method="full", workers=3), result)


def test_with_very_many_rows_one_step_is_enough(monkeypatch, rng):
    x = rng.standard_t(3, 4_000_000)
    monkeypatch.setattr(full, "solve", lambda *_: pytest.fail("no iteration is needed"))
    slope = catalogue.LOSSES["huber"][1]
    compare(Problem(jk.Location(x, scale=1), np.ones((len(x), 1)), lambda t: slope(t - x)), 0, 1)


def test_equals_refitting_every_unit(monkeypatch, rng):
    model = catalogue.case("poisson", rng, 2500).model()
    expanded = jk.jackknife(model, method="full")
    monkeypatch.setattr(full, "LEAST_ROWS", 10**9)
    refitted = jk.jackknife(model, method="full")
    assert (
        len(refitted._findings.replicates.repairs)
        == 2500
        > 20 * len(expanded._findings.replicates.repairs or ())
    )
    oracle.assert_same(expanded, refitted, 1e-7)
    oracle.assert_within(
        expanded.bias, refitted.bias, refitted.standard_error, 1e-6 * np.sqrt(2500)
    )


def test_a_separated_sample_is_still_found(rng):
    X = regressors(rng, "rare dummy")
    y = np.where(X[:, -1] == 1, np.arange(N) == 500, rng.uniform(size=N) < 0.4)
    with pytest.warns(jk.JackknifeWarning, match=r"row 500 has no solution.*determine 'x3'\."):
        result = jk.jackknife(jk.GLM(X, y, "binomial"), method="full")
    assert len(result._findings.replicates.repairs) < 200


LOSSES = {code: (0, rho) for code, rho in EXACT_LOSSES.items()} | ONE_SIDED


@pytest.mark.parametrize("code", LOSSES, ids=lambda code: code.name)
@pytest.mark.parametrize("y", [0.0, 1.0])
def test_the_envelopes_hold(code, y):
    side, rho = LOSSES[code]
    loss = Loss(code, 1.5, 2.0)
    eta = side * np.geomspace(0.01, 6, 36) if side else np.linspace(-6.03, 4.5, 36)
    room = loss.clearance(eta)
    reach = np.full(36, 0.3) if room is None else np.minimum(0.99 * room, 0.3)
    eta, reach = eta[reach > 0], reach[reach > 0]
    bounds = np.array([loss.envelope(k, eta, np.full(len(eta), y), reach) for k in (3, 4, 5)])
    with mpmath.workdps(30):
        for points in (eta - reach, eta, eta + reach):
            exact = [list(mpmath.diffs(lambda t: rho(t, y), t, 5))[3:] for t in points]
            assert (bounds * (1 + 1e-9) + 1e-20 >= abs(np.array(exact, dtype=float)).T).all()
