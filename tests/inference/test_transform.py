"""A transform gives what one call for each replicate gives, whatever the function."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import jkfast as jk
from jkfast._inference.vectorized import at_once

import oracle

R = np.arange(12.0).reshape(2, 6) % 5 - 2


def accumulated(m):
    total = 0
    for value in m:
        total += value**2
    return total


def guarded(m):
    try:
        return math.exp(m[0])
    except Exception:
        return 0.0


def in_place(m):
    m -= m.mean()
    return m


QUICK = [
    lambda m: m[0] - m[1:].mean(),
    lambda m: m / np.sum(m**2),
    lambda m: [m.max(), np.min(m[::2]), 3.0],
    lambda m: np.array([m[0] * m[-1], m.std(ddof=1)]),
    lambda m: m.reshape(2, -1).mean(axis=-1),
    lambda m: np.diff(m.reshape(3, 2)).ravel(),
    lambda m: np.append(R @ m, m @ m),
    lambda m: np.concatenate([m[[1, 0]], np.dot(m, R.T), [1.0]]),
    lambda m: np.where(m > 0, m, 0).cumsum(),
    lambda m: np.stack([np.median(m), special.ndtr(m[..., 2])]),
    lambda m: np.clip(m, -0.1, [1, 2, 3, 4, 5, 6]),
    lambda m: (m[:, None] * m).sum(0) * len(m),
    accumulated,
]
SLOW = [
    lambda m: np.sort(m)[2],
    lambda m: m[m > m.mean()].sum(),
    lambda m: m[0] if m[1] > m[2] else m[3],
    lambda m: np.linalg.norm(m),
    lambda m: np.asarray(m, dtype=float)[0] - np.asarray(m, dtype=float)[1:].mean(),
    lambda m: m[0] if isinstance(m, np.ndarray) else m[1],
    lambda m: m[:2] * pd.Series([1.0, 2.0]),
    lambda m: stats.norm.cdf(m[0]),
    lambda m: np.sum([value > 0 for value in m]),
    lambda m: np.sum([m[:3] > 0, m[3:] > 0], axis=0),
    lambda m: np.nan_to_num([np.sqrt(m[0]), m[1]]),
    lambda m: m[1] if pd.isna(np.sqrt(m[0])) else m[2],
    lambda m: pd.Series([np.log(m[0]), m[1]]).sum(),
    lambda m: pd.Series([m[0] > 0, m[1] > 0]).sum(),
    guarded,
    in_place,
]


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("f", QUICK + SLOW)
@given(seed=st.integers(0, 999))
def test_any_function_of_a_sparse_table(f, seed):
    rng = np.random.default_rng(seed)
    result = jk.jackknife(jk.Mean(rng.normal(size=18), by=rng.permutation(18) % 6))
    expected = np.array([np.ravel(f(r.copy())) for r in result.replicates()])
    assert_allclose(result.transform(f).replicates(), expected, atol=1e-9)


@pytest.mark.parametrize("f", QUICK)
def test_common_functions_take_one_call(rng, f):
    points = rng.normal(size=(6, 6))
    expected = np.array([np.ravel(f(point)) for point in points])
    assert_allclose(at_once(f, points, expected.shape[1]), expected, atol=1e-13)


def test_one_group_less_the_mean_of_the_others():
    means = jk.jackknife(jk.Mean([1, 20, 50, 2, 80, 10, 40, 70, 3], by=[0, 1, 1, 0, 1, 2, 2, 2, 0]))
    assert_allclose(means.transform(QUICK[0]).standard_error, 14.158, atol=5e-4)


def test_a_maximum_depends_on_a_lost_group_that_lies_below_it():
    with pytest.warns(jk.JackknifeWarning, match="does not determine 'b'"):
        means = jk.jackknife(jk.Mean([5.0, 6, 8, 1], by=list("aaab")))
    errors = means.transform(lambda m: [m.max(), np.array([1, 0]) @ m]).standard_error
    assert_allclose(errors, [np.nan, means.standard_error[0]])


def test_an_undefined_output_spoils_no_other(rng):
    X, y = oracle.regression(rng, 40, 2)
    result = jk.jackknife(jk.OLS(X, y), on_failure="drop")
    with pytest.warns(jk.JackknifeWarning, match="not finite at the estimate, for 'f1'"):
        mapped = result.transform(lambda b: [b[0], np.log(-1 - b[0] ** 2), b[1]])
    assert_allclose(mapped.estimate, np.insert(result.estimate, 1, np.nan))
    assert_allclose(mapped.standard_error, np.insert(result.standard_error, 1, np.nan))
    assert_allclose(mapped.adjusted().df, np.insert(result.adjusted().df, 1, np.nan))
    assert_allclose(mapped.wald_test([1, 0, 0]), result.wald_test([1, 0]))
    assert_allclose(mapped.transform(lambda b: b[2]).bias, result.bias[1], atol=1e-12)
    assert mapped.n_units == 40
    with pytest.raises(ValueError, match="not finite at the estimate"):
        result.transform(lambda b: np.log(-1 - b**2))


def test_a_function_that_is_flat_only_near_the_estimate(rng):
    result = jk.jackknife(jk.Mean(rng.normal(size=2000)))
    edge = result.estimate[0] + 0.5 * result.standard_error[0]
    mapped = result.transform(lambda m: 1 + 1e-6 * m + np.maximum(m - edge, 0))
    assert_allclose(mapped.standard_error, 1e-6 * result.standard_error, rtol=1e-3)
