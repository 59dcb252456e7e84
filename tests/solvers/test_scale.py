"""The median of the residuals, and the scale that is solved for with it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jkfast as jk
from jkfast._rows.field import vector_field
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._solvers import median
from jkfast._solvers.scale import joint_scale


@given(
    st.integers(1, 400),
    st.booleans(),
    st.sampled_from([None, (0.5, 0.6), (0, 0), (9, 10)]),
    st.booleans(),
)
def test_weighted_median(small_chunks, monkeypatch, n, ties, guess, weigh):
    monkeypatch.setattr(median, "MOST_VALUES", 20)
    rng = np.random.default_rng(n)
    x = np.round(rng.exponential(size=n), 0 if ties else 16)
    counts = rng.integers(1, 4, n) if weigh else np.ones(n, dtype=int)

    def window(chunk, low, high):
        values, weights = x[chunk.rows], 1.0 * counts[chunk.rows]
        inside = (values >= low) & (values <= high)
        return weights[values < low].sum(), values[inside], weights[inside] if weigh else None

    rows = Table({"x": vector_field("x", x)}, omit=False)
    found = median.weighted_median(rows, window, counts.sum(), Runner(1), guess)
    assert found == np.median(np.repeat(x, counts))


@pytest.mark.parametrize("slope", [0, 0.3, 0.97, -1.5])
def test_the_joint_scale_is_a_fixed_point_even_where_alternating_fails(slope):
    calls = []

    def update(scale, slack):
        calls.append(scale)
        return 2 * (scale / 2) ** slope

    scale = joint_scale(update, 2.4, lambda: 0)
    assert_allclose(scale, 2, rtol=1e-11)
    assert_allclose(calls[-1], scale, rtol=1e-15)


def test_a_scale_that_never_settles():
    with pytest.raises(jk.ConvergenceError, match="do not settle"):
        joint_scale(lambda scale, _: 3.0 if scale < 2 else 1.0, 1, lambda: 0)


def test_a_scale_that_shrinks_into_rounding():
    with pytest.raises(ValueError, match="MAD of the residuals is zero"):
        joint_scale(lambda scale, _: scale / 10, 1, lambda: 1e-16)
