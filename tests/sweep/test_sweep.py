"""About a minute of the sweep, on fixed seeds."""

from collections import Counter

import pytest

import jkfast as jk

from sweep import verdict


@pytest.mark.parametrize("start", range(0, 500, 100))
def test_features_in_combination(start):
    counts = Counter(map(verdict.judge, range(start, start + 100)))
    assert counts["agrees"] > 40


def test_the_sweep_notices_a_slightly_wrong_number(monkeypatch):
    right = jk.JackknifeResult.standard_error.fget
    monkeypatch.setattr(jk.JackknifeResult, "standard_error", property(lambda r: 1.0001 * right(r)))
    with pytest.raises(verdict.WrongError):
        list(map(verdict.judge, range(10)))
