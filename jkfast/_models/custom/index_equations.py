"""The equations of a likelihood of K linear predictors.

Differences are taken along the predictors, for all the rows at once, so their number does not grow
with the columns. The raw coordinates are the coefficients of each predictor's whitened columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jkfast._kernels.custom import index
from jkfast._kernels.panel import Panel
from jkfast._kernels.regression import by_row
from jkfast._models.custom.derivatives import Coordinates, Derivatives, Totals
from jkfast._models.custom.functions import Equations
from jkfast._models.custom.model import as_given
from jkfast._models.equations import EquationSums
from jkfast._models.regression.design import Design
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.user_data import call
from jkfast._solvers.differences import Function, Stencil, first_guess, fit_step, probe
from jkfast._types import BoolArray, FloatArray, IntArray


class _Rows(NamedTuple):
    y: Any
    x: FloatArray  # the predictors' whitened columns, side by side


@dataclass(eq=False)
class Indexed(Derivatives):
    """first[k, i] and second[k, l, i] are ρᵢ's derivatives in the predictors."""

    x: FloatArray
    edges: IntArray

    def _panel(self) -> Panel:
        return Panel(len(self.x), [(self.x, None)])

    def summed(self, weights: FloatArray) -> EquationSums:
        parts = [self.by_run(row, np.array([0, len(row)])) for row in weights]
        return EquationSums(*map(np.concatenate, zip(*parts, strict=True)))

    def by_run(self, weights: FloatArray, bounds: IntArray | None) -> EquationSums:
        runs = np.arange(len(weights) + 1) if bounds is None else bounds
        weights = np.ascontiguousarray(weights)
        return EquationSums(
            *index.run_sums(self._panel(), self.edges, self.first, self.second, weights, runs)
        )

    def steps(
        self, weights: FloatArray, inverse: FloatArray, advance: FloatArray
    ) -> tuple[FloatArray, BoolArray]:
        assert self.second is not None
        return index.row_steps(
            self._panel(), self.edges, self.first, self.second, weights, inverse, advance
        )

    def totals(self, weights: FloatArray, squares: FloatArray, at: Coordinates) -> Totals:
        assert self.second is not None
        score, hessian = self.summed(weights[None])
        meat = replace(self, second=self.first[:, None] * self.first).summed(squares[None]).hessian
        # Only the scales of Σ|Ψ| are needed, and W's diagonal gives them without forming any Ψ.
        upper = np.eye(len(self.first))[:, :, None] * abs(self.second)
        sizes = np.sqrt(
            abs(
                at.hessians(replace(self, second=upper).summed(weights[None]).hessian)[0].diagonal()
            )
        )
        return Totals(
            score=at.scores(score)[0],
            hessian=at.hessians(hessian)[0],
            gross=np.outer(sizes, sizes),
            meat=at.hessians(meat)[0],
            wobble=np.zeros_like(hessian[0]),
        )

    def select(self, rows: IntArray) -> "Indexed":
        second = None if self.second is None else self.second.take(rows, axis=2)
        return Indexed(None, self.first.take(rows, axis=1), second, self.x[rows], self.edges)


@dataclass(eq=False, kw_only=True)
class IndexEquations(Equations):
    """`typical` is the size of the whitened columns' entries."""

    shape, name, is_objective = "minimum", "logpdf", True
    logpdf: Callable[..., Any]
    y_fields: tuple[str, ...]
    predictors: tuple[str, ...]
    designs: list[Design]
    whiteners: list[FloatArray]
    typical: float

    def __post_init__(self) -> None:
        pairs = list(zip(self.designs, self.whiteners, strict=True))
        self.edges = np.cumsum([0, *(design.p for design in self.designs)])
        self.spans = [slice(*span) for span in pairwise(self.edges)]
        self.from_raw = block_diag(*(design.directions(w.T) for design, w in pairs))
        self.unwhiteners = [np.linalg.inv(w.T) for w in self.whiteners]

    def width(self, rows: Rows, p: int) -> int:
        return max(2 * rows.width + 4 * p + 4 * len(self.designs) ** 2, 64)

    def read(self, chunk: Chunk) -> _Rows:
        x = np.empty((chunk.size, self.edges[-1]), order="F")
        for design, whitener, span in zip(self.designs, self.whiteners, self.spans, strict=True):
            x[:, span] = by_row.multiply(design.panel(chunk), whitener)
        return _Rows(as_given(chunk, self.y_fields), x)

    def _raw(self, theta: FloatArray) -> FloatArray:
        parts = zip(self.designs, self.unwhiteners, self.spans, strict=True)
        return np.concatenate([back @ design.coefficients(theta[s]) for design, back, s in parts])

    def _around(self, data: _Rows, theta: FloatArray) -> Function:
        """Each row's ρ as a function of what is added to each predictor."""
        raw = self._raw(theta)
        etas = [np.einsum("ij,j->i", data.x[:, span], raw[span]) for span in self.spans]
        return lambda shifts: (
            -call(self.logpdf, "logpdf", (len(data.x),), data.y, *map(np.add, etas, shifts))
        )

    def function(self, data: _Rows) -> Function:
        return lambda theta: self._around(data, theta)(np.zeros(len(self.designs)))

    def explain(self, data: _Rows, theta: FloatArray, row: int) -> str:
        etas = np.add.reduceat(data.x[row] * self._raw(theta), self.edges[:-1])
        pairs = zip(self.predictors, etas, strict=True)
        return ", where " + " and ".join(f"predictor {name!r} is {eta:g}" for name, eta in pairs)

    def terms(self, data: _Rows, theta: FloatArray, stencil: Stencil, hessian: bool) -> Indexed:
        loss, steps = self._around(data, theta), stencil.steps.diagonal()[:, None]
        zero = np.zeros(len(steps))
        if not hessian:
            return Indexed(None, stencil.first(loss, zero) / steps, None, data.x, self.edges)
        value = loss(zero)
        first, second = stencil.first_and_second(loss, zero, value)
        return Indexed(value, first / steps, second / (steps * steps[:, None]), data.x, self.edges)

    def axes(self, rows: Rows, theta: FloatArray, run: Runner) -> Coordinates:
        steps, largest = self._steps(rows, theta, None, run)
        each = np.repeat(steps, np.diff(self.edges))
        per_unit = np.diag(256 * each / self.typical)
        return Coordinates(
            basis=self.from_raw @ per_unit,
            per_unit=per_unit,
            left=None,
            stencil=Stencil(np.diag(steps)),
            steps_per_raw=largest / each,
        )

    def refitted(self, rows: Rows, theta: FloatArray, old: Coordinates, run: Runner) -> Coordinates:
        steps, largest = self._steps(rows, theta, old.stencil.steps.diagonal(), run)
        each = np.repeat(steps, np.diff(self.edges))
        return replace(old, stencil=Stencil(np.diag(steps)), steps_per_raw=largest / each)

    def finer(self, old: Coordinates) -> Coordinates:
        return replace(old, stencil=Stencil(old.stencil.steps / 4))

    def faint(self, at: Coordinates) -> tuple[FloatArray, FloatArray] | None:
        # A predictor's whitened columns mix all its rows, so the weakest can drown in the others.
        for span in self.spans:
            left, values, _ = np.linalg.svd(at.per_unit[span])
            if values[-1] < 1e-7 * values[0]:
                return self.from_raw[:, span] @ left[:, :1], self.from_raw
        return None

    def shortened(self, theta: FloatArray, old: Coordinates, share: float) -> Coordinates:
        return replace(old, stencil=Stencil(old.stencil.steps, share))

    def responses(
        self, chunk: Chunk, theta: FloatArray, at: Coordinates, which: IntArray
    ) -> BoolArray:
        """The rows in which a column departs from its usual value, as a dummy's ones do."""
        columns = np.hstack([by_row.columns(design.panel(chunk)) for design in self.designs])
        return np.asarray(columns[:, which].T != 0)

    def _steps(
        self, rows: Rows, theta: FloatArray, guesses: FloatArray | None, run: Runner
    ) -> tuple[FloatArray, FloatArray]:
        """A step for each predictor, and each whitened column's largest size."""
        count, width = len(self.designs), self.width(rows, len(theta))
        sizes = rows.reduce(
            lambda c: [abs(p.data.x).max(axis=0)] if (p := self.present(c)) else [], run, width
        )
        largest = np.max(sizes, axis=0)
        # The predictors' largest values decide how short a step can be before it is rounded away.
        point, zero = (
            np.add.reduceat(abs(self._raw(theta)) * largest, self.edges[:-1]),
            np.zeros(count),
        )

        def measure(step: FloatArray) -> FloatArray:
            return np.asarray(
                self.over(
                    rows, lambda r: probe(self._around(r.data, theta), zero, step), run, width
                )
            )

        starts = (
            [first_guess(measure, point, k) for k in range(count)]
            if guesses is None
            else np.diag(guesses)
        )
        steps = np.sum([fit_step(measure, point, guess) for guess in starts], axis=0)
        # Adding a power of two to a predictor is exact.
        return 2 ** np.round(np.log2(steps)), largest
