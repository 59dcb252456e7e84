"""Derivatives by differences, and the search for jumps, against calculus."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jkfast._solvers import differences, jumps

X = np.linspace(0.1, 2, 40)


def fitted_steps(function, point):
    def measure(step):
        return differences.probe(function, point, step)

    guesses = [differences.first_guess(measure, point, axis) for axis in range(len(point))]
    return np.column_stack([differences.fit_step(measure, point, guess) for guess in guesses])


@given(st.integers(-8, 8), st.sampled_from([0, 1, 1e4]))
def test_steps_suit_any_unit_and_origin(power, origin):
    unit = 10.0**power
    point = unit * np.array([origin + 0.5, 0.3])

    def function(theta):
        return np.sin(X * (theta[0] - origin * unit) / unit) * np.exp(X * theta[1] / unit)

    steps = fitted_steps(function, point)
    first, second = differences.Stencil(steps).first_and_second(function, point, function(point))
    sine, cosine = np.exp(0.3 * X) * [np.sin(X / 2), np.cos(X / 2)]
    lengths = steps.diagonal() / unit
    assert_allclose(first / lengths[:, None], X * [cosine, sine], atol=1e-7)
    exact = X**2 * [[-sine, cosine], [cosine, sine]]
    assert_allclose(second / np.outer(lengths, lengths)[..., None], exact, atol=1e-4)


@pytest.mark.parametrize(("share", "degree"), [(None, 4), (1 / 16, 2)])
def test_a_stencil_is_exact_up_to_its_order(share, degree):
    stencil = differences.Stencil(np.array([[0.5]]), share)
    for power in (degree, degree + 1):
        slope = stencil.first(lambda theta, k=power: X * theta**k, np.ones(1))[0] / 0.5
        assert np.allclose(slope, power * X, rtol=1e-12) == (power == degree)


@given(st.floats(-1e9, 1e9), st.floats(1e-5, 1))
def test_a_representable_step_can_be_taken_back(point, step):
    point = np.array([point])
    step = differences.representable(point, np.array([step]))
    point = differences.representable(step * 1e12, point)
    assert ((point + step) - point == step).all()


@pytest.mark.parametrize(
    ("function", "order", "size"),
    [
        (lambda t: t + 3.0 * (t > 0), 1, 3),
        (lambda t: -abs(t), 2, -2),
        (abs, 1, None),
        (lambda t: np.tanh(30 * t), 1, None),
        (lambda t: np.log(np.cosh(30 * t)), 2, None),
        (lambda t: 1 / t, 1, None),
    ],
    ids=["step", "kink", "kink is no step", "steep", "sharp bend", "pole"],
)
def test_only_true_jumps_are_found(function, order, size):
    places = np.array([-0.613, 0.0731, 0.377])

    def line(distance, rows):
        return function(distance - (places if rows is None else places[rows]))

    found = jumps.find_jumps(line, jumps.on_grid(line), order, 3)
    assert_allclose(found, [] if size is None else [size] * 3, rtol=1e-3)
