"""Estimating equations that a user's function defines, evaluated on a chunk at a time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from jkfast._models.custom.derivatives import Coordinates, Derivatives
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._solvers.differences import (
    Function,
    Stencil,
    first_guess,
    fit_step,
    probe,
    representable,
)
from jkfast._types import BoolArray, FloatArray, IntArray


class UsableRows(NamedTuple):
    """The rows of a chunk that count: their places, their weights, and what `read` made of them."""

    places: IntArray
    weights: FloatArray
    data: Any


class Indistinct(ArithmeticError):
    """Rounding has made the steps along some directions the same, or zero."""


class Equations(ABC):
    shape: ClassVar[Literal["minimum", "root"]]
    name: ClassVar[str]  # of the user's function, in messages
    # Whether a kink in the user's function is a jump in ψ, as it is for a log density.
    is_objective: ClassVar[bool] = False

    @abstractmethod
    def read(self, chunk: Chunk) -> Any:
        """What the functions need of some rows."""

    @abstractmethod
    def function(self, data: Any) -> Function:
        """The user's function of θ on those rows."""

    @abstractmethod
    def terms(
        self, data: Any, theta: FloatArray, stencil: Stencil, hessian: bool
    ) -> Derivatives: ...

    def rough_terms(self, data: Any, theta: FloatArray, stencil: Stencil) -> Derivatives:
        """Scores that need only lead to within a thousandth of a standard error of the root."""
        return self.terms(data, theta, stencil, False)

    def loss(self, data: Any) -> Function:
        """For a minimum, each row's ρ. For a root, its ψ."""
        return self.function(data)

    def by_differences(self) -> "Equations | None":
        """These equations without the user's derivatives; None if they are only data."""
        return self

    def explain(self, data: Any, theta: FloatArray, row: int) -> str:
        """A clause on what the function was given for one row, if θ alone does not show that."""
        return ""

    def width(self, rows: Rows, p: int) -> int:
        """Room for a few arrays of Ψ by row, which is what keeps memory from growing as n p²."""
        return rows.width + 2 * p * (p + 1) + 32

    def present(self, chunk: Chunk) -> UsableRows | None:
        weights = chunk.totals()
        if chunk.size and weights.all():
            return UsableRows(np.arange(chunk.size), weights, self.read(chunk))
        places = np.flatnonzero(weights)
        if not len(places):
            return None
        return UsableRows(places, weights[places], self.read(chunk.select(places)))

    def over(self, rows: Rows, task: Callable[[UsableRows], Any], run: Runner, width: int) -> Any:
        """Add up a task that gives an array. NaN and overflow are for its caller to judge."""

        def guarded(chunk: Chunk) -> Any:
            present = self.present(chunk)
            with np.errstate(all="ignore"):
                return task(present) if present else 0

        return rows.reduce(guarded, run, width)

    def axes(self, rows: Rows, theta: FloatArray, run: Runner) -> Coordinates:
        """Coordinates along the parameters, in which a unit is about 250 steps."""
        measure, identity = self._measure(rows, theta, run), np.eye(len(theta))
        guesses = [first_guess(measure, theta, j) for j in range(len(theta))]
        steps = np.column_stack([fit_step(measure, theta, guess) for guess in guesses])
        left = identity if self.shape == "root" else None
        return Coordinates(
            basis=256 * steps, per_unit=256 * identity, left=left, stencil=Stencil(steps)
        )

    def refitted(self, rows: Rows, theta: FloatArray, old: Coordinates, run: Runner) -> Coordinates:
        """The same working coordinates, with steps along them that are fitted at theta."""
        # Each direction starts from the longest step that stays within the old ones.
        measure, guesses = (
            self._measure(rows, theta, run),
            old.basis / abs(old.per_unit).sum(axis=0),
        )
        steps = np.column_stack([fit_step(measure, theta, guess) for guess in guesses.T])
        return _along(old, Stencil(steps))

    def finer(self, old: Coordinates) -> Coordinates:
        return replace(old, per_unit=4 * old.per_unit, stencil=Stencil(old.stencil.steps / 4))

    def faint(self, at: Coordinates) -> tuple[FloatArray, FloatArray] | None:
        """Once Λ is whitened: a change in θ whose curvature is only rounding, and usual changes."""
        return None

    def shortened(self, theta: FloatArray, old: Coordinates, share: float) -> Coordinates:
        """With second-order differences over this share of each step."""
        steps = np.column_stack([representable(theta, share * s) for s in old.stencil.steps.T])
        return _along(old, Stencil(steps / share, share))

    def responses(
        self, chunk: Chunk, theta: FloatArray, at: Coordinates, which: IntArray
    ) -> BoolArray:
        """For some parameters, which rows depend on each. `at` is from `axes`."""
        function = self.function(self.read(chunk))
        here = function(theta)
        changed = [function(theta + step) != here for step in at.stencil.steps.T[which]]
        return np.asarray(np.reshape(changed, (len(which), len(here), -1)).any(axis=2))

    def _measure(
        self, rows: Rows, theta: FloatArray, run: Runner
    ) -> Callable[[FloatArray], FloatArray]:
        width = rows.width + 8 * len(theta)
        return lambda step: self.over(
            rows, lambda r: probe(self.function(r.data), theta, step), run, width
        )


def _along(old: Coordinates, stencil: Stencil) -> Coordinates:
    scale = abs(stencil.steps).max(axis=1, keepdims=True)
    if not scale.all() or not np.linalg.slogdet(stencil.steps / scale)[0]:
        raise Indistinct
    per_unit = np.linalg.solve(stencil.steps / scale, old.basis / scale)
    return replace(old, per_unit=np.asarray(per_unit, dtype=np.float64), stencil=stencil)
