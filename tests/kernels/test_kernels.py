"""The compiled loops against NumPy, at the edges of panels and vectors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jkfast._kernels import dense
from jkfast._kernels.loss import LossCode
from jkfast._kernels.panel import Panel
from jkfast._kernels.regression import by_row, downdate, sums
from jkfast._kernels.terms import Terms
from jkfast._kernels.units import grouping

sizes = st.sampled_from([0, 1, 2, 7, 15, 16, 17, 127, 128, 129, 256, 300, 383])
# From 40 columns AVX-512 changes its tiles, and beyond 144 the products go by blocks.
widths = st.integers(1, 17) | st.sampled_from([30, 40, 41, 144, 145, 290])


@given(sizes, widths, st.sampled_from("CF"), st.sampled_from("fd"), st.booleans())
def test_cross_products(instruction_set, n, p, order, dtype, gather):
    rng = np.random.default_rng(n + p)
    X, y = rng.standard_normal((n, p)).astype(dtype, order=order), rng.standard_normal((n, 1))
    w, shift = rng.uniform(size=(n, 1)), rng.standard_normal(p + 1)
    index = rng.permutation(n) if gather else None
    panel = Panel(n, [(X, index)], (y, index), weights=(w, index), anchor=p - 1, shift=shift)
    shifted = np.hstack([X, y]) - X[:, -1:] * shift
    gram, count, _ = sums.cross_products(panel)
    assert count == n
    assert_allclose(gram, shifted.T @ (w * shifted), atol=1e-11)
    rows = by_row.unpack(panel)
    assert_allclose(
        np.column_stack([rows.x, rows.y]), shifted[index if gather else ...], atol=1e-14
    )


@given(sizes, widths)
def test_row_downdates(instruction_set, n, p):
    rng = np.random.default_rng(n + p)
    X, y = rng.standard_normal((n, p)), rng.standard_normal((n, 1))
    origin, lower = rng.standard_normal(p), np.tril(rng.standard_normal((p, p))) / (9 * p)
    terms = Terms(Panel(n, [(X, None)], (y, None)), (LossCode.SQUARED, 0, 1), origin, lower)
    z = X @ lower.T
    expected = z * ((X @ origin - y[:, 0]) / (1 - (z**2).sum(axis=1)))[:, None]
    assert_allclose(downdate.row_deviations(terms, True, np.eye(p))[0], expected, atol=1e-13)
    count, total, square, fragile = downdate.row_moments(terms, True)
    assert (count, fragile) == (n, [])
    assert_allclose(total, expected.sum(axis=0), atol=1e-12)
    assert_allclose(square, expected.T @ expected, atol=1e-12)


def test_dense_solves_mark_what_is_nearly_singular(rng):
    matrices, vectors = rng.standard_normal((4, 30, 30)) / 20 + np.eye(30), rng.random((4, 30))
    matrices[1, 4] = matrices[1, 9]
    # Every pivot of this one is 1, and its least singular value is 3e-9.
    matrices[2] = 2 * np.eye(30) - np.triu(np.ones((30, 30)))
    solved, fragile = dense.solve_each(matrices, vectors)
    assert fragile.tolist() == [False, True, True, False]
    assert_allclose(matrices[3] @ solved[3], -vectors[3], atol=1e-13)


@pytest.mark.parametrize("span", [1, 33, 40_000])
@pytest.mark.parametrize("n", [1, 16, 17, 32, 33, 20_000])
def test_grouping(rng, n, span):
    keys = rng.integers(-5, span - 5, n).astype(np.longlong)
    order, ends = grouping.counting_sort(keys, -5, span)
    assert_array_equal(order, np.argsort(keys, kind="stable"))
    assert_array_equal(ends, np.bincount(keys + 5, minlength=span).cumsum())
    codes, firsts = grouping.first_appearances(keys << 40)
    assert_array_equal(firsts, np.sort(np.unique(keys, return_index=True)[1]))
    assert_array_equal(keys[firsts[codes]], keys)


def test_mismatched_buffers_are_refused():
    with pytest.raises(ValueError, match="number of rows"):
        Panel(5, [(np.ones((4, 2)), None)])
    with pytest.raises(TypeError, match="native"):
        Panel(4, [(np.ones((4, 2), dtype=int), None)])
    with pytest.raises(ValueError, match="do not match"):
        Terms(Panel(4, [(np.ones((4, 2)), None)]), (LossCode.SQUARED, 0, 1), np.ones(3))
