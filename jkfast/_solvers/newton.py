"""Newton's method, safeguarded, for many problems at once so that they can share their passes.

Points are in working coordinates, where a step's length is a fair measure of its size.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Literal, NamedTuple

import numpy as np

from jkfast._kernels import dense
from jkfast._solvers.matrices import inverse_cholesky, product
from jkfast._types import BoolArray, FloatArray, IntArray

MOST_STEPS = 300
# Curvature below this share of the reference is none: rounding, or weights that have underflowed.
FLAT = 1e-11


class Need(Enum):
    SCORE = auto()
    ROUGH_HESSIAN = auto()  # the score, and the Hessian at any point nearby
    EVERYTHING = auto()


class Evaluation(NamedTuple):
    value: FloatArray
    score: FloatArray
    hessian: FloatArray


@dataclass(eq=False)
class Problems:
    """`evaluate(which, points, need)` gives the sums of some of the problems, at a point each.

    A problem is solved when its step is within `absolute`, plus `relative` times its distance
    from `center`. `unit` is a distance over which the equations may bend. `reference` is their
    usual curvature, by default the largest at the start.
    """

    evaluate: Callable[[IntArray, FloatArray, Need], Evaluation]
    shape: Literal["convex", "minimum", "root"]
    unit: float
    absolute: float
    relative: float = 0.0
    center: FloatArray | float = 0.0
    reference: float | None = None

    def tolerance(self, points: FloatArray) -> FloatArray:
        return self.absolute + self.relative * _length(points - self.center)

    def excusable(self, tolerance: FloatArray) -> FloatArray:
        """A step that is good enough once rounding stops it from shrinking."""
        return np.maximum(tolerance, np.minimum(1e3 * tolerance, 1e-4 * self.unit))


@dataclass(eq=False)
class Solutions:
    """The last points evaluated, the Hessians there, and the small steps that remain.

    `flat` has, for some problems, directions along which the equations no longer change.
    """

    points: FloatArray
    steps: FloatArray
    hessians: FloatArray
    converged: BoolArray
    flat: dict[int, FloatArray] = field(default_factory=dict)


def _length(vectors: FloatArray) -> FloatArray:
    return np.sqrt(_dot(vectors, vectors))


def _dot(a: FloatArray, b: FloatArray) -> FloatArray:
    products: FloatArray = np.einsum("kp,kp->k", a, b)
    return products


def partial_step(
    hessian: FloatArray, score: FloatArray, share: float = FLAT, reference: float = 0
) -> tuple[FloatArray, FloatArray]:
    """One plain step in the directions that have curvature, and those that have none."""
    left, values, right = np.linalg.svd(hessian)
    flat = values <= share * max(values[0], reference)
    return -(score @ left[:, ~flat] / values[~flat]) @ right[~flat], right[flat].T


def polish(problems: Problems, starts: FloatArray, smooth: bool) -> tuple[FloatArray, BoolArray]:
    """The solutions from good starts, with one Hessian each, and where that was enough.

    It gives up on a problem as soon as the steps fail to shrink fast. If the equations are
    `smooth`, their rate of shrinking is trusted to spare the last evaluation.
    """
    points = starts.copy()
    solved = np.zeros(len(starts), dtype=bool)
    which = np.arange(len(starts))
    _, scores, hessians = problems.evaluate(which, points, Need.ROUGH_HESSIAN)
    previous = 2 * _length(points - problems.center) + 8 * problems.absolute
    if problems.shape == "minimum":
        # Steps with a Hessian that curves down would lead to a saddle, so none may be taken.
        finite = np.nan_to_num(hessians, posinf=0, neginf=0)
        previous[np.linalg.eigvalsh(finite)[:, 0] <= 0] = -1
    for turn in range(12):
        steps, fragile = dense.solve_each(hessians, scores)
        sizes = _length(steps)
        sound = ~fragile & (sizes <= previous / 4)
        # A step within rounding says nothing, and the start may be better than it.
        moving = sound & (sizes > problems.absolute)
        points[which[moving]] += steps[moving]
        with np.errstate(all="ignore"):
            error = sizes * (np.minimum(8 * sizes / previous, 1) if smooth and turn else 1)
        done = sound & (error <= problems.tolerance(points[which]))
        solved[which[done]] = True
        going = sound & ~done
        if not going.any():
            break
        which = which[going]
        hessians = hessians[going]
        previous = sizes[going]
        scores = problems.evaluate(which, points[which], Need.SCORE).score
    return points, solved


@np.errstate(all="ignore")
def hasten(
    problems: Problems,
    hessian: FloatArray,
    price: float,
    bend: Callable[[FloatArray, FloatArray], FloatArray],
) -> Solutions:
    """One problem, from a start near its solution and a rough Hessian, in the cheapest passes.

    A pass with the Hessian costs `price` passes without. It is computed where that pays, and for
    the pass that should be the last; otherwise it is updated from the scores (BFGS). Steps that
    fail to shrink end the search unsolved. `bend(point, step)` guesses the score's quadratic term,
    which a long step allows for (Chebyshev's method).
    """
    one = np.arange(1)
    point = np.zeros((1, len(hessian)))
    step = np.zeros(len(hessian))
    fresh = price < 1.4
    previous = problems.unit
    before = np.zeros(len(hessian))
    for turn in range(30):
        _, scores, hessians = problems.evaluate(
            one, point + step, Need.ROUGH_HESSIAN if fresh else Need.SCORE
        )
        change = scores[0] - before
        bent = hessian @ step
        if fresh:
            hessian = hessians[0]
        elif change @ step > 0:
            hessian = hessian + np.outer(change, change / (change @ step))
            hessian -= np.outer(bent, bent / (bent @ step))
        scale = np.trace(hessian) / len(hessian)
        steps, fragile = dense.solve_each(hessian[None] / scale, scores / scale)
        size = float(_length(steps)[0])
        if fragile[0] or not size <= (0.8 if fresh else 2) * previous:
            break
        point += step
        if fresh and size <= problems.absolute:
            return Solutions(point, steps, hessians, np.ones(1, dtype=bool))
        if fresh and size > 1e-4 * problems.unit:
            steps += dense.solve_each(
                hessian[None] / scale, bend(point[0], steps[0])[None] / scale
            )[0]
        rate = size / previous if turn else 0.1
        # The steps still needed at this rate. After a fresh Hessian there are about three.
        needed = np.log(problems.absolute / (2 * size)) / np.log(min(rate, 0.99))
        fresh = price < 1.4 or needed <= 1 or (not fresh and needed > price + 3)
        step = steps[0]
        previous = size
        before = scores[0]
    return Solutions(point, 0 * point, hessian[None], np.zeros(1, dtype=bool))


@np.errstate(all="ignore")
def solve(problems: Problems, starts: FloatArray, most: int = MOST_STEPS) -> Solutions:
    """Newton steps, damped to stay within a trusted radius, and shortened until they do good."""
    count = len(starts)
    points = starts.copy()
    everyone = np.arange(count)
    values, scores, hessians = problems.evaluate(everyone, points, Need.EVERYTHING)
    active = _finite(values, scores, hessians)
    reference = problems.reference or max(
        float(np.linalg.norm(hessians[active], axis=(1, 2)).max(initial=0)), 1e-300
    )
    result = Solutions(points, np.zeros_like(points), hessians, np.zeros(count, dtype=bool))
    steps = result.steps
    inverses = np.zeros_like(hessians)
    radius = np.full(count, 10.0 * problems.unit)
    previous = np.full(count, np.inf)
    lengths = np.ones(count)
    moved = everyone[active]
    latest: dict[int, FloatArray] = {}

    for _ in range(most):
        inverses[moved], flat, damped = _invert(
            hessians[moved], scores[moved], radius[moved], problems, reference
        )
        steps[moved] = -np.einsum("kij,kj->ki", inverses[moved], scores[moved])
        sizes = _length(steps[moved])
        tolerance = problems.tolerance(points[moved])
        # Beside a point of infinite curvature, steps are tiny but grow. So a small step counts
        # only with a small score, or once steps have stopped growing or have stalled in rounding.
        ratio = sizes / previous[moved]
        settled = np.isfinite(previous[moved]) & (ratio <= 1.5) & ~damped
        done = (sizes <= tolerance) & (
            settled | (_length(scores[moved]) <= 10 * reference * tolerance)
        )
        done |= settled & (ratio >= 0.5) & (sizes <= problems.excusable(tolerance))
        latest.update(zip(moved.tolist(), flat, strict=True))
        result.converged[moved[done]], active[moved[done]] = True, False
        previous[moved] = sizes
        lengths[moved] = 1

        which = everyone[active]
        if not len(which):
            break
        step = lengths[which, None] * steps[which]
        trial = problems.evaluate(which, points[which] + step, Need.EVERYTHING)
        good, shrink = _judge(problems, step, values[which], scores[which], inverses[which], trial)
        moved, back = which[good], which[~good]
        points[moved] += step[good]
        values[moved], scores[moved], hessians[moved] = (part[good] for part in trial)
        taken = _length(step[good])
        radius[moved] = np.where(
            lengths[moved] < 1, 2 * taken, np.maximum(radius[moved], 4 * taken)
        )
        radius[moved] = np.maximum(radius[moved], 1e4 * problems.tolerance(points[moved]))
        lengths[back] *= shrink[~good]
        # No step along this direction does any good: rounding has the last word, or it is stuck.
        tolerance = problems.tolerance(points[back])
        stuck = lengths[back] * previous[back] <= 1e-3 * tolerance
        active[back[stuck]] = False
        result.converged[back[stuck]] = (previous[back] <= problems.excusable(tolerance))[stuck]
    result.flat = {k: flat for k, flat in latest.items() if flat.shape[1] and result.converged[k]}
    return result


def _finite(values: FloatArray, scores: FloatArray, hessians: FloatArray) -> BoolArray:
    total = values + abs(scores).sum(axis=1) + abs(hessians).sum(axis=(1, 2))
    return np.asarray(np.isfinite(total))


def _invert(
    hessians: FloatArray,
    scores: FloatArray,
    radius: FloatArray,
    problems: Problems,
    reference: float,
) -> tuple[FloatArray, list[FloatArray], BoolArray]:
    """Inverses that lead downhill within the radius, the flat directions, and which are damped."""
    if len(hessians) == 1 and problems.shape != "root":
        # As a rule the curvature is ample and the step is short, and Cholesky's method shows both.
        lower = inverse_cholesky(hessians[0])
        if lower is not None and FLAT * reference * np.sum(lower**2) < 1:
            inverse = product(lower.T, lower)
            if np.linalg.norm(inverse @ scores[0]) <= radius[0]:
                return inverse[None], [inverse[:, :0]], np.zeros(1, dtype=bool)
    if problems.shape == "root":
        left, values, right = np.linalg.svd(hessians)
        right = right.swapaxes(1, 2)
    else:
        values, left = np.linalg.eigh(hessians)
        values = abs(values)
        right = left
    pull = abs(np.einsum("kij,ki->kj", left, scores))
    flat = values <= FLAT * reference
    resting = flat & (pull <= 10 * FLAT * reference * problems.unit)
    least = pull / radius[:, None]
    gains = np.where(resting, 0, 1 / np.maximum(values, least))
    inverses: FloatArray = (right * gains[:, None, :]) @ left.swapaxes(1, 2)
    damped = np.asarray((~resting & (least > values)).any(axis=1))
    return inverses, [vectors[:, mask] for vectors, mask in zip(right, flat, strict=True)], damped


def _judge(
    problems: Problems,
    step: FloatArray,
    value: FloatArray,
    score: FloatArray,
    inverse: FloatArray,
    trial: Evaluation,
) -> tuple[BoolArray, FloatArray]:
    """Whether to take each step, and by what factor to shorten it if not."""
    finite = _finite(*trial)
    size = _length(step)
    if problems.shape == "root":
        # Deuflhard's test, which does not depend on how the equations are scaled.
        before, after = (_length(np.einsum("kij,kj->ki", inverse, s)) for s in (score, trial.score))
        good = (after < before - 1e-3 * size) | ((after <= before) & (before > 0.99 * size))
        return finite & good, np.where(finite & (after < 100 * before), 0.5, 0.1)
    descent = -_dot(score, step)
    slope = _dot(trial.score, step)
    fall = value - trial.value
    # Near the minimum the values differ by rounding only, and the slope must decide.
    noise = np.where(size < 1e-5 * problems.unit, np.inf, 1e-11 * abs(value))
    good = (fall > np.maximum(noise, 0.1 * descent)) | ((fall >= -noise) & (slope <= 0.6 * descent))
    if problems.shape == "convex":
        good |= slope <= 0
    secant = np.where(slope > 0, descent / (descent + slope), 0.5)
    return finite & good, np.where(finite, np.clip(secant, 0.1, 0.7), 0.1)


@np.errstate(all="ignore")
def broyden(
    score: Callable[[FloatArray], FloatArray],
    hessian: FloatArray,
    excess: Callable[[FloatArray], float],
) -> FloatArray | None:
    """A root from scores alone, given a rough Hessian at the origin; None if the steps grow.

    `excess` is a step's length over the error that may be left.
    """
    point = np.zeros(len(hessian))
    inverse = np.linalg.inv(hessian)
    step = -inverse @ score(point)
    first = np.linalg.norm(step)
    rate = 0.2
    for _ in range(40):
        if not np.linalg.norm(step) <= 2 * first:
            return None
        point += step
        if rate * excess(step) <= 1:
            return point
        plain = -inverse @ score(point)
        gain = step @ step - step @ plain
        if gain > 0.1 * (step @ step):
            inverse += np.outer(plain, step @ inverse) / gain
            plain *= step @ step / gain
        rate = min(2 * float(np.linalg.norm(plain) / np.linalg.norm(step)), 1)
        step = plain
    return None
