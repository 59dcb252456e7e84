"""Newton's methods, on problems whose solutions are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jkfast._solvers import newton
from jkfast._solvers.outcome import Cause, Refit
from jkfast._solvers.refits import refit_all


def problems(functions, shape, **options):
    """Each function gives a point's value, score and Hessian."""

    def evaluate(which, points, need):
        found = [functions[k](point) for k, point in zip(which, points, strict=True)]
        return newton.Evaluation(*(np.array(part, float) for part in zip(*found, strict=True)))

    return newton.Problems(evaluate, shape, unit=1, absolute=1e-10, **options)


def hyperbola(least):
    """Plain Newton steps diverge on this, from further away than one."""

    def function(point):
        gap = point - least
        root = np.sqrt(1 + gap**2)
        return root.sum(), gap / root, np.diag(root**-3)

    return function


def valley(point):
    """Rosenbrock's function. Its Hessian is indefinite above the valley."""
    x, y = point
    rise = y - x * x
    score = [-400 * x * rise - 2 * (1 - x), 200 * rise]
    hessian = [[800 * x * x - 400 * rise + 2, -400 * x], [-400 * x, 200]]
    return 100 * rise**2 + (1 - x) ** 2, score, hessian


def ends(found):
    return found.points + found.steps


@given(st.lists(st.floats(-50, 50), min_size=6, max_size=6))
def test_each_of_several_problems_reaches_its_own_minimum(values):
    least = np.reshape(values, (3, 2))
    found = newton.solve(problems([*map(hyperbola, least)], "convex"), np.zeros((3, 2)))
    assert found.converged.all()
    assert_allclose(ends(found), least, atol=1e-10)


@pytest.mark.parametrize("start", [[-1.2, 1], [0, 3], [5, -5]])
def test_negative_curvature_leads_downhill(start):
    found = newton.solve(problems([valley], "minimum"), np.array([start], float))
    assert found.converged.all()
    assert_allclose(ends(found), [[1, 1]], atol=1e-10)


def test_equations_that_minimise_nothing():
    def crossing(point):
        x, y = point
        return 0, [np.arctan(x - 4) + y, y - 1], [[1 / (1 + (x - 4) ** 2), 1], [0, 1]]

    found = newton.solve(problems([crossing], "root"), np.zeros((1, 2)))
    assert found.converged.all()
    assert_allclose(ends(found), [[4 - np.tan(1), 1]], atol=1e-10)


def test_a_step_out_of_the_domain_is_shortened():
    def barrier(point):
        return (100 * point - np.log(point)).sum(), 100 - 1 / point, np.diag(point**-2)

    found = newton.solve(problems([barrier], "convex"), np.ones((1, 1)))
    assert_allclose(ends(found), [[0.01]], rtol=1e-10)


def test_a_problem_without_a_solution_spoils_no_other():
    def slope(point):
        return point.sum(), [1, 1], np.zeros((2, 2))

    def undefined(point):
        return np.nan, [0, 0], np.eye(2)

    found = newton.solve(problems([slope, hyperbola(3), undefined], "convex"), np.zeros((3, 2)))
    assert found.converged.tolist() == [False, True, False]
    assert_allclose(ends(found)[1], 3, atol=1e-10)


def test_a_direction_without_curvature_is_reported():
    def trough(point):
        gap = point.sum() - 2
        return gap**2 / 2, [gap, gap], np.ones((2, 2))

    found = newton.solve(problems([trough], "convex"), np.zeros((1, 2)))
    assert_allclose(ends(found), [[1, 1]])
    assert_allclose(found.flat[0] / found.flat[0][0], [[1], [-1]])
    step, flat = newton.partial_step(np.ones((2, 2)), np.array([-2.0, -2]))
    assert_allclose(step, [1, 1])
    assert_allclose(flat / flat[0], [[1], [-1]])


@pytest.mark.parametrize("smooth", [False, True])
def test_polishing_claims_only_what_it_solved(smooth):
    least = np.array([[0.5, -0.4], [0.5, -0.4]])
    starts = least + np.array([[1e-3], [3]])
    points, solved = newton.polish(problems([*map(hyperbola, least)], "convex"), starts, smooth)
    assert solved.tolist() == [True, False]
    assert_allclose(points[0], least[0], atol=1e-10, rtol=0)


def test_polishing_takes_no_saddle_for_a_minimum():
    def wells(point):
        return (point**4 / 4 - point**2 / 2).sum(), point**3 - point, np.diag(3 * point**2 - 1)

    starts = np.array([[1.001, 0.001], [1.001, 0.999]])
    solved = newton.polish(problems([wells, wells], "minimum"), starts, True)[1]
    assert solved.tolist() == [False, True]
    assert newton.polish(problems([wells, wells], "root"), starts, True)[1].all()


@pytest.mark.parametrize("price", [1, 3, 30])
@pytest.mark.parametrize(("distance", "is_near"), [(0.2, True), (30, False)])
def test_hastening_solves_from_nearby_and_gives_up_from_afar(price, distance, is_near):
    least = distance * np.array([1, -0.5])
    one = problems([hyperbola(least)], "convex")
    rough = 1.2 * hyperbola(least)(np.zeros(2))[2]
    found = newton.hasten(one, rough, price, lambda _, step: 0 * step)
    assert found.converged[0] == is_near
    assert not is_near or abs(ends(found) - least).max() < 1e-10


def test_broyden_needs_only_a_rough_hessian():
    def score(point):
        return np.sinh(point - [0.3, -0.2])

    def excess(step):
        return np.linalg.norm(step) / 1e-11

    assert_allclose(newton.broyden(score, 1.3 * np.eye(2), excess), [0.3, -0.2], atol=1e-10, rtol=0)
    assert newton.broyden(lambda point: 1 + np.exp(-9 * point), np.eye(2), excess) is None


def test_refits_take_care_only_where_they_must():
    def slope(point):
        return point.sum(), [1, 1], np.zeros((2, 2))

    least, basis = np.array([[0.1, 0.2], [9, -9]]), np.array([[2.0, 0], [1, 1]])
    three = problems([*map(hyperbola, least), slope], "convex")
    asked = []

    def careful(k):
        asked.append(k)
        return Refit.failed(2, Cause.DIVERGED)

    refits = refit_all(three, np.full((3, 2), 0.15), 3, basis, True, careful)
    assert asked == [2]
    assert_allclose([refit.deviation for refit in refits[:2]], least @ basis.T, atol=1e-9)
    assert [refit.lost.any() for refit in refits] == [False, False, True]
