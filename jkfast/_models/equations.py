"""Estimating equations that a user's function defines, evaluated on blocks of rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from jkfast._models.differences import Function, Stencil, fit_step, probe
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._types import Data, FloatArray, IntArray


@dataclass(eq=False)
class Frame:
    """Working coordinates: θ moves along `basis`, and the equations are multiplied by `left`."""

    basis: FloatArray
    left: FloatArray
    stencil: Stencil


class RowTerms(NamedTuple):
    """ρ, ψ and Ψ for each row, in working coordinates. What was not asked for is None."""

    value: FloatArray | None
    score: FloatArray
    hessian: FloatArray | None


class Present(NamedTuple):
    """The rows of a chunk that count: their places, their weights, and what `read` made of them."""

    places: IntArray
    weights: FloatArray
    data: Any


class Equations(ABC):
    shape: ClassVar[Literal["minimum", "root"]]
    name: ClassVar[str]  # of the user's function, in messages

    @abstractmethod
    def read(self, chunk: Chunk) -> Any:
        """What the functions need of some rows."""

    @abstractmethod
    def function(self, data: Any) -> Function:
        """The user's function on those rows."""

    @abstractmethod
    def terms(self, data: Any, theta: FloatArray, frame: Frame, hessian: bool) -> RowTerms: ...

    def by_differences(self) -> "Equations | None":
        """These equations without the user's derivatives; None if they are only data."""
        return self

    def present(self, chunk: Chunk) -> Present | None:
        weights = chunk.totals()
        places = np.flatnonzero(weights)
        if not len(places):
            return None
        rows = chunk if len(places) == chunk.size else chunk.select(places)
        return Present(places, weights[places], self.read(rows))

    def frame(
        self,
        rows: Rows,
        theta: FloatArray,
        basis: FloatArray,
        left: FloatArray,
        guesses: FloatArray,
        run: Runner,
    ) -> Frame:
        """A frame whose steps are fitted multiples of the columns of `guesses`."""

        def measure(step: FloatArray) -> FloatArray:
            def task(chunk: Chunk) -> Any:
                present = self.present(chunk)
                with np.errstate(all="ignore"):
                    return probe(self.function(present.data), theta, step) if present else 0

            squares: FloatArray = rows.reduce(task, run, rows.width + 8 * len(theta))
            return squares

        steps = np.column_stack([fit_step(measure, theta, guess) for guess in guesses.T])
        scale = abs(steps).max(axis=1, keepdims=True)
        per_unit = np.linalg.solve(steps / scale, basis / scale)
        return Frame(basis, left, Stencil(steps, np.asarray(per_unit, dtype=np.float64)))

    def axes(self, rows: Rows, theta: FloatArray, run: Runner) -> Frame:
        """A first frame, along the parameters, in which a unit is about 250 steps."""
        identity = np.eye(len(theta))
        guesses = np.diag(1e-3 * np.where(theta == 0, 1, abs(theta)))
        steps = self.frame(rows, theta, identity, identity, guesses, run).stencil.steps
        left = 256 * steps if self.shape == "minimum" else identity
        return Frame(256 * steps, left, Stencil(steps, 256 * identity))


def call(
    function: Callable[..., Any], name: str, shape: tuple[int, ...], *arguments: Any
) -> FloatArray:
    """A user's function, checked for the shape of its result. Its exceptions pass through."""
    with np.errstate(all="ignore"):
        result = np.asarray(function(*arguments))
    if result.dtype.kind not in "biuf":
        raise TypeError(f"{name} must return real numbers, not {result.dtype} values.")
    # With one parameter, the parameter axes may be left out.
    if result.shape != shape and not (
        result.shape[:1] == shape[:1] and result.size == shape[0] == np.prod(shape)
    ):
        raise ValueError(
            f"{name} returned shape {result.shape} for a block of {shape[0]} rows, but must "
            f"return {shape}. It is called on blocks, so it must use only the rows it is given."
        )
    return result.astype(np.float64).reshape(shape)


def locked(data: Data) -> Data:
    """Rows that are used for many calls, guarded against a function that writes to them."""
    if isinstance(data, np.ndarray):
        data.flags.writeable = False
    return data


def check_callable(**functions: object) -> None:
    for name, function in functions.items():
        if not (callable(function) or (function is None and name in ("jac", "hess"))):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
