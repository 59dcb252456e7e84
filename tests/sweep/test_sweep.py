"""About a minute of the sweep, on fixed seeds."""

from collections import Counter

import pytest

import jkfast as jk

from sweep import models, verdict


@pytest.mark.parametrize("start", range(0, 500, 100))
def test_features_in_combination(start):
    counts = Counter(map(verdict.judge, range(start, start + 100)))
    assert counts["agrees"] > 40


RARE = {
    "separation underflows the weights": (models.regression, 744442576979, "refused"),
    "a likelihood diverges": (models.own_function, 744442576748, "refused"),
    "a step rests on separated rows": (models.regression, 744442581688, "NaN"),
    "the same under replicate weights": (models.regression, 744442588121, "agrees"),
    "a dropped slope rests on a lonely stratum": (models.regression, 744442586612, "NaN"),
}


@pytest.mark.parametrize("case", RARE)
def test_cases_too_rare_for_those_seeds(monkeypatch, case):
    model, seed, outcome = RARE[case]
    monkeypatch.setattr(models, "DRAWS", {model: 1.0})
    assert verdict.judge(seed).startswith(outcome)


def test_the_sweep_notices_a_slightly_wrong_number(monkeypatch):
    right = jk.JackknifeResult.standard_error.fget
    monkeypatch.setattr(jk.JackknifeResult, "standard_error", property(lambda r: 1.0001 * right(r)))
    with pytest.raises(verdict.WrongError):
        list(map(verdict.judge, range(10)))


@pytest.mark.parametrize("seed", [377160511814, 377160513522, 283261623275])
def test_an_entry_that_does_not_vary_has_no_covariance(seed):
    assert verdict.judge(seed) == "agrees"
