"""Derivatives by central differences, with steps fitted to the function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from jkfast._types import EPSILON, FloatArray

# A function of the parameters with a value, or several, for each of some rows.
Function: TypeAlias = Callable[[FloatArray], FloatArray]

# Steps aim at this ratio of each difference to the one before. Then truncation and rounding both
# cost about 1e-11, in first and in second derivatives.
BEND = 2e-3


def probe(function: Function, point: FloatArray, step: FloatArray) -> FloatArray:
    """For each output, the sums of squares of f, of its first four differences, and of its terms.

    Rounding is relative to the terms. They are as large as f, unless f is the same in every row.
    Such an equation, as θ₀ - (θ₁ - θ₂), is nothing but rounding at its root.
    """
    far_back, back, here, ahead, far_ahead = (function(point + k * step) for k in (-2, -1, 0, 1, 2))
    first, second = ahead - back, ahead + back - 2 * here
    third, fourth = far_ahead - far_back - 2 * first, far_ahead + far_back - 2 * here - 4 * second
    terms = here
    if here.ndim == 2 and (here[0] == here[-1]).any() and (same := np.ptp(here, axis=0) == 0).any():
        shares = 1e-10 * np.sqrt(np.arange(2, 2 + len(point)))
        terms = abs(here) + same * abs(function(point + shares * point) - here) * 1e11
    parts = (here, first, second, third, fourth, terms)
    return np.array([np.sum(np.square(part), axis=0).ravel() for part in parts])


def representable(point: FloatArray, step: FloatArray) -> FloatArray:
    """The step, rounded so that adding a few of it to the point is exact."""
    grain = 2 * np.spacing(np.maximum(abs(point), 4 * abs(step)))
    rounded: FloatArray = np.round(step / grain) * grain
    return rounded


def first_guess(
    measure: Callable[[FloatArray], FloatArray], point: FloatArray, axis: int
) -> FloatArray:
    """A step along one parameter for `fit_step` to start from.

    A thousandth of the parameter is far too long for a location that lies far from zero, and may
    even clear whole periods of the function. So it is approached from below.
    """
    size, step = abs(point[axis]), np.zeros(len(point))
    before = math.inf
    for share in 1e-3 / 128.0 ** np.arange(5, 0, -1) if size else ():
        step[axis] = share * size
        signal, bend = _appraise(measure(representable(point, step)))
        # Rounding looks like bending too, but it fades as the step grows.
        if before < 0.3 and bend > max(2 * before, BEND):
            return step / 128
        before = bend if signal else math.inf
        if BEND / 128 < before < 0.3 and share > 1e-6:
            return step
    step[axis] = 1e-3 * (size or 1)
    return step


def fit_step(
    measure: Callable[[FloatArray], FloatArray], point: FloatArray, guess: FloatArray
) -> FloatArray:
    """A multiple of `guess` that rises above rounding, but over which the function barely bends.

    `measure(step)` is `probe`, summed over all rows. The search moves by modest factors, so the
    function is never called far beyond the step that it ends with.
    """
    moving = guess != 0
    least = float(np.min(64 * np.spacing(abs(point[moving])) / abs(guess[moving])))
    floor, ceiling, length = least, math.inf, max(1.0, least)
    best, before = (math.inf, length), math.inf
    for _ in range(24):
        signal, bend = _appraise(measure(representable(point, length * guess)))
        if signal and bend < math.inf:
            best = min(best, (bend**4 + EPSILON / signal, length))
        if bend > 2 * BEND and before < min(bend, 0.3) and bend < math.inf:
            # A shorter step bent more: this is rounding inside the function. Go the other way.
            floor, ceiling, before = length, math.inf, math.inf
            length = best[1] * 16
            continue
        if bend > 2 * BEND and not (floor > least and length == best[1] and ceiling == math.inf):
            ceiling, before, factor = length, bend, max(BEND / bend, 1 / 64)
        elif bend > 2 * BEND:
            floor, factor = length, 16
        elif signal < 1e-2 and bend < BEND / 2:
            floor, before = length, math.inf
            factor = min(BEND / (bend or 1e-300), 2e-2 / (signal or 1e-300), 256)
        else:
            return representable(point, length * guess)
        if ceiling <= 4 * floor:
            break
        length *= factor
        if not floor < length < ceiling:
            length = math.sqrt(floor * ceiling)
    return representable(point, best[1] * guess)


def _appraise(squares: FloatArray) -> tuple[float, float]:
    """The weakest relative change among the outputs that change, and how much they bend."""
    if not np.isfinite(squares).all():
        return 0.0, math.inf
    size, first, second, third, fourth, terms = np.sqrt(squares)
    whole = size + first + second
    responds = first + second > 1e3 * EPSILON * terms
    if not responds.any():
        return 0.0, 0.0
    first, second, third, fourth = (
        np.maximum(part - 16 * EPSILON * terms, 0)[responds] / whole[responds]
        for part in (first, second, third, fourth)
    )
    slope, curve, twist = (float(np.linalg.norm(part)) for part in (first, second, third))
    # Either of the lower differences can be small by accident, so take the kinder estimate.
    bend = min(math.sqrt(twist / (slope + 1e-300)), twist / (curve + 1e-300)) / 2
    if np.linalg.norm(fourth) > 0.1 * (slope + curve):
        bend = max(bend, 1)  # A step that clears a symmetric bump has no odd differences.
    return float((first + second).min()), min(bend, 1e6)


@dataclass(eq=False)
class Stencil:
    """Differences along the columns of `steps`, which are fitted for the fourth order.

    With a `share`, they are of the second order instead, at half the cost or less. Slopes then take
    that share of each step, and curvatures eight times as much. It is a power of two.
    """

    steps: FloatArray
    share: float | None = None

    def first(self, function: Function, point: FloatArray) -> FloatArray:
        """The derivatives for a whole step, on a new first axis.

        With a `share`, no value is kept beyond the next call of the function, or written to.
        """
        if not self.share:
            return np.array([_slope(*_around(function, point, step)) for step in self.steps.T])
        slopes = np.empty(0)
        for j, step in enumerate(self.share * self.steps.T):
            ahead = function(point + step)
            slopes = slopes if j else np.empty((len(point), *ahead.shape))
            slopes[j] = ahead
            slopes[j] -= function(point - step)
            slopes[j] *= 0.5 / self.share
        return slopes

    def first_and_second(
        self, function: Function, point: FloatArray, here: FloatArray, sharp: bool = True
    ) -> tuple[FloatArray, FloatArray]:
        """Of a function with one value a row, which is `here` at the point. Rows come last.

        Unless `sharp`, second-order slopes come from the longer steps of the curvatures.
        """
        p, reach = len(point), 8 * (self.share or 0)

        def along(step: FloatArray) -> tuple[Callable[[], FloatArray], FloatArray]:
            if not reach:
                values = _around(function, point, step)
                return lambda: _slope(*values), _curve(here, *values)
            ahead, back = function(point + reach * step), function(point - reach * step)
            return lambda: (ahead - back) / (2 * reach), ((ahead - here) + (back - here)) / reach**2

        first, second = np.empty((p, len(here))), np.empty((p, p, len(here)))
        for j, step in enumerate(self.steps.T):
            slope, second[j, j] = along(step)
            first[j] = slope()
            for k in range(j):
                both = along(step + self.steps[:, k])[1]
                second[j, k] = second[k, j] = (both - second[j, j] - second[k, k]) / 2
        return self.first(function, point) if reach and sharp else first, second


def _around(function: Function, point: FloatArray, step: FloatArray) -> list[FloatArray]:
    return [function(point + k * step) for k in (-2, -1, 1, 2)]


def _slope(
    far_back: FloatArray, back: FloatArray, ahead: FloatArray, far: FloatArray
) -> FloatArray:
    return (8 * (ahead - back) - (far - far_back)) / 12


def _curve(
    here: FloatArray, far_back: FloatArray, back: FloatArray, ahead: FloatArray, far: FloatArray
) -> FloatArray:
    return (16 * ((ahead - here) + (back - here)) - ((far - here) + (far_back - here))) / 12
