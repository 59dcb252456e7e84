"""Carrying deviations through a user's function of the parameters, as in Miller's f(β)."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.transformation import Curved
from jkfast._deviations.weighing import NARROW
from jkfast._errors import ChangedFunctionError
from jkfast._inference.vectorized import at_once
from jkfast._kernels.dense import VANISHED
from jkfast._rows.user_data import returned_vector
from jkfast._solvers.outcome import Cause
from jkfast._types import EPSILON, BoolArray, FloatArray


@dataclass(eq=False)
class UserFunction(Curved):
    """A user's function f, whose value at `origin` is `value`.

    For a tiny δ, f(origin + δ) - f(origin) is mostly rounding. So δ is stretched by up to `gains`,
    which has a factor for each output, and the change is read off a parabola through f at both
    ends. Deviations that are larger than `typical` are stretched less. An output that is
    `undefined` at the origin counts as zero throughout.
    """

    calls_user = True

    function: Callable[[Any], Any]
    origin: FloatArray
    value: FloatArray
    typical: FloatArray
    undefined: BoolArray
    gains: FloatArray | None = None
    rounding: FloatArray | float = 0.0  # of each output
    marks: FloatArray | None = None  # what f gave at first, to tell if it changes

    def _sensitivity(self, count: int) -> FloatArray:
        """How far each output moves, for a relative change in every parameter."""

        def moved(steps: FloatArray) -> FloatArray:
            gaps = self.evaluate(self.origin + steps) - self.value
            return abs(np.nan_to_num(gaps, posinf=0, neginf=0))

        if len(self.origin) > NARROW:
            # Too many to move one by one, so they move together, with signs as rounding has.
            signs = np.random.default_rng(0).choice([-1e-9, 1e-9], (4, len(self.origin)))
            return np.asarray(moved(signs * self.origin).max(axis=0) * 1e9)
        steps = self.typical * np.sqrt(count) / 4
        slopes = moved(np.diag(steps)) / np.where(steps > 0, steps, np.inf)[:, None]
        return abs(np.nan_to_num(self.origin)) @ slopes

    def amplified(self, changes: FloatArray, count: int) -> "UserFunction":
        """Choose gains so that outputs that change by about `changes` keep ten digits."""
        rounding = EPSILON * (abs(self.value) + self._sensitivity(count))
        wanted = 1e10 * rounding / np.where(changes > 0, changes, np.inf)
        # No step goes beyond about a standard error.
        gains = 2 ** np.floor(np.log2(np.clip(wanted, 1, np.sqrt(count))))
        return (
            replace(self, gains=np.where(gains > 4, gains, 1), rounding=rounding)
            if (gains > 4).any()
            else self
        )

    def __post_init__(self) -> None:
        if self.marks is None:
            self.marks = self._marks()

    def _marks(self) -> FloatArray:
        """f at the origin and beside it, since another function may agree with it at one point."""
        marks = self.evaluate(self.origin[None]).repeat(2, axis=0)
        uneven = np.sqrt(np.arange(2, 2 + len(self.origin))) % 1 / 2 + 0.5
        # That point is no replicate, so f may object to it.
        with contextlib.suppress(Exception):
            marks[1:] = self.evaluate((self.origin + uneven * np.nan_to_num(self.typical))[None])
        return np.nan_to_num(marks, posinf=0, neginf=0)

    def _check_unchanged(self) -> None:
        """f is called again for each later pass, and by then a loop may have moved on."""
        assert self.marks is not None
        now, (here, beside) = self._marks(), self.marks
        if (abs(now - self.marks) <= 1e-9 * abs(here) + 1e-3 * abs(beside - here)).all():
            return
        # One that never repeats itself has had its warning.
        if all(np.array_equal(now, self._marks()) for _ in range(8)):
            raise ChangedFunctionError(
                "f no longer gives the value that it gave in transform, so a variable that it uses "
                "has changed. Bind it, as in lambda b, x=x: x * b[0], and transform again."
            )

    def deviations(self, deviations: FloatArray) -> FloatArray:
        self._check_unchanged()
        points = self.origin + deviations
        # A function that divides by a zero must not get its rounding to divide by.
        points[abs(points) <= VANISHED * abs(self.origin)] = 0
        plain = self.evaluate(points) - self.value
        for gain in () if self.gains is None else np.unique(self.gains[self.gains > 1]):
            with np.errstate(invalid="ignore"):
                finer = self._stretched(deviations, gain)
                # It may only mend the rounding. Any larger gap shows that f is no parabola here.
                mends = (self.gains == gain) & (abs(finer - plain) <= 16 * self.rounding)
            plain[mends] = finer[mends]
        return plain

    def _stretched(self, deviations: FloatArray, most: float) -> FloatArray:
        size = (abs(deviations) / np.where(self.typical > 0, self.typical, np.inf)).max(axis=1)
        # Steps of one length would all round the same way; powers of two keep them varied.
        gain = np.maximum(2 ** np.floor(np.log2(most / np.maximum(size, 1))), 1)[:, None]
        ahead = self.evaluate(self.origin + gain * deviations) - self.value
        behind = self.evaluate(self.origin - gain * deviations) - self.value
        return np.asarray((ahead - behind) / (2 * gain) + (ahead + behind) / (2 * gain**2))

    def apply(self, found: Deviations) -> Deviations:
        if 2 * np.count_nonzero(found.values) > len(found):
            deviations = self.deviations(found.values)
        else:
            # Most units of a table do not move the few entries that a function reads.
            moving = np.unique(np.nonzero(found.values)[0])
            deviations = np.zeros((len(found), len(self.value)))
            deviations[moving] = self.deviations(found.values[moving])
        lost, causes = ~np.isfinite(deviations), found.causes
        if lost.any():
            deviations[lost], causes = 0, causes | {Cause.UNDEFINED}
        if found.lost is not None:
            failed = found.failed()
            lost[failed] |= self.depends(self.origin + found.values[failed], found.lost[failed])
        return replace(found, values=deviations, lost=lost if lost.any() else None, causes=causes)

    def depends(self, points: FloatArray, chosen: BoolArray) -> BoolArray:
        """At each point, the outputs that move when its chosen parameters do."""
        uneven = np.sqrt(np.arange(2, 2 + len(self.origin)))
        nudge = chosen * uneven * (1e-3 * abs(np.nan_to_num(points)) + self.typical + 1e-100)
        here = self.evaluate(points)
        moves: BoolArray = here != self.evaluate(points + nudge)
        # A maximum, say, notices a parameter only from afar. Out there f may well object.
        far = chosen * uneven * 1e3 * (1 + abs(np.nan_to_num(points)).max(initial=0))
        for sign in (1, -1):
            with contextlib.suppress(Exception):
                there = self.evaluate(points + sign * far)
                moves |= np.isfinite(there) & (there != here)
        return moves

    def evaluate(self, points: FloatArray) -> FloatArray:
        """f at each row of points."""
        values = self._at_once(points) if len(points) > 4 else None
        if values is None:
            values = self._one_by_one(points)
        values[:, self.undefined] = 0
        return values

    @np.errstate(all="ignore")
    def _at_once(self, points: FloatArray) -> FloatArray | None:
        values = at_once(self.function, points, len(self.value))
        if values is None:
            return None
        # A function that asks for its argument's type could take another branch for a `Many`.
        single = self._one_by_one(points[:1])[0]
        slack = 1e-13 * abs(single) + 1e-7 * abs(single - self.value)
        agree = np.isclose(values[0], single, 0, np.nan_to_num(slack), equal_nan=True)
        if not agree.all():
            return None
        # Inside a container such as a series, NaN is hidden from the code that would skip it.
        if not np.isfinite(values.sum()):
            odd = ~(np.isfinite(values) | self.undefined).all(axis=1)
            values[odd] = self._one_by_one(points[odd])
        return values

    def _one_by_one(self, points: FloatArray) -> FloatArray:
        values = np.empty((len(points), len(self.value)))
        for i, point in enumerate(points):
            values[i] = value_of(self.function, point, len(self.value))
        return values


def value_of(function: Callable[[Any], Any], point: FloatArray, size: int | None) -> FloatArray:
    with np.errstate(all="ignore"):
        return returned_vector(
            "f", function(point.copy()), size, "at the estimate", "at a replicate"
        )
