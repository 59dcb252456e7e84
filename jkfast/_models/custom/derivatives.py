"""ρ, ψ and Ψ for each of some rows, and the sums and steps that are made of them.

They stay in the raw coordinates that their differences were taken in. Only sums and finished steps
are carried to working coordinates, which saves two matrix products for each row.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jkfast._kernels.custom import general
from jkfast._kernels.panel import Panel
from jkfast._models.equations import EquationSums
from jkfast._solvers.differences import Stencil
from jkfast._solvers.matrices import multiply, sum_runs
from jkfast._types import BoolArray, FloatArray, IntArray


@dataclass(eq=False, kw_only=True)
class Coordinates:
    """Working coordinates, and the differences that give derivatives in them.

    A working move changes θ by `basis`, and the raw coordinates by `per_unit`. A raw unit is
    `steps_per_raw` of the stencil's steps. `left` combines the equations of a root; those of a
    minimum are its gradient, and follow the coordinates.
    """

    basis: FloatArray
    per_unit: FloatArray
    left: FloatArray | None
    stencil: Stencil
    steps_per_raw: FloatArray | float = 1.0

    @property
    def equations(self) -> FloatArray:
        return self.per_unit.T if self.left is None else self.left

    def turned(self, turn: FloatArray, mix: FloatArray | None = None) -> "Coordinates":
        """With the columns of `turn` as the new directions, and the equations mixed by `mix`."""
        left = None if mix is None else mix @ self.equations
        return replace(self, basis=self.basis @ turn, per_unit=self.per_unit @ turn, left=left)

    def in_steps(self, move: FloatArray) -> float:
        """The length of a working move, in the steps over which the function barely bends."""
        return float(np.max(abs(self.per_unit @ move) * self.steps_per_raw))

    def scores(self, raw: FloatArray) -> FloatArray:
        return multiply(raw, self.equations)

    def hessians(self, raw: FloatArray) -> FloatArray:
        return self.equations @ raw @ self.per_unit


class Totals(NamedTuple):
    """In working coordinates: s, Λ, Σ|Ψ|, Σψψᵀ and ΣΨΨᵀ."""

    score: FloatArray
    hessian: FloatArray
    gross: FloatArray
    meat: FloatArray
    wobble: FloatArray


@dataclass(eq=False)
class Derivatives(ABC):
    """`second` is None if Ψ was not asked for. Then, and for a root, `value` may be None too."""

    value: FloatArray | None
    first: FloatArray
    second: FloatArray | None

    @abstractmethod
    def summed(self, weights: FloatArray) -> EquationSums:
        """Σwψ and ΣwΨ for each row of weights. A row without weight may hold NaN."""

    @abstractmethod
    def by_run(self, weights: FloatArray, bounds: IntArray | None) -> EquationSums:
        """The same for each run of rows between two bounds, none of them empty."""

    @abstractmethod
    def steps(
        self, weights: FloatArray, inverse: FloatArray, advance: FloatArray
    ) -> tuple[FloatArray, BoolArray]:
        """Each row's one-step move, given Λ⁻¹; and the rows that this formula does not suit."""

    @abstractmethod
    def totals(self, weights: FloatArray, squares: FloatArray, at: Coordinates) -> Totals:
        """`squares` weighs the sums of squares."""

    @abstractmethod
    def select(self, rows: IntArray) -> "Derivatives": ...


class Dense(Derivatives):
    """first[i] is ψᵢ, and second[j, i] is column j of Ψᵢ."""

    def summed(self, weights: FloatArray) -> EquationSums:
        p = self.first.shape[1]
        if self.second is None:
            return EquationSums(weighted_sums(weights, self.first), np.zeros((len(weights), 0, p)))
        columns = [weighted_sums(weights, column) for column in self.second]
        return EquationSums(weighted_sums(weights, self.first), np.stack(columns, axis=-1))

    def by_run(self, weights: FloatArray, bounds: IntArray | None) -> EquationSums:
        def sums(values: FloatArray) -> FloatArray:
            return sum_runs(values if (weights == 1).all() else values * weights[:, None], bounds)

        scores = sums(self.first)
        if self.second is None:
            return EquationSums(scores, np.zeros((len(scores), 0, scores.shape[1])))
        return EquationSums(scores, np.stack(list(map(sums, self.second)), axis=-1))

    def steps(
        self, weights: FloatArray, inverse: FloatArray, advance: FloatArray
    ) -> tuple[FloatArray, BoolArray]:
        assert self.second is not None
        panel = Panel(len(weights), [(part, None) for part in (self.first, *self.second)])
        return general.row_steps(panel, weights, inverse, advance)

    def totals(self, weights: FloatArray, squares: FloatArray, at: Coordinates) -> Totals:
        assert self.second is not None
        score, hessian = at.scores(self.first), at.hessians(self.second.transpose(1, 2, 0))
        return Totals(
            score=np.einsum("i,ia->a", weights, score),
            hessian=np.einsum("i,iab->ab", weights, hessian),
            gross=np.einsum("i,iab->ab", weights, abs(hessian)),
            meat=np.einsum("ia,ib->ab", score * squares[:, None], score),
            wobble=np.einsum("i,iab->ab", squares, hessian @ hessian.swapaxes(1, 2)),
        )

    def select(self, rows: IntArray) -> "Dense":
        return Dense(None, self.first[rows], None if self.second is None else self.second[:, rows])


def weighted_sums(weights: FloatArray, values: FloatArray) -> FloatArray:
    """weights @ values, where a row that is left out may lie outside the function's domain."""
    sums: FloatArray = weights @ values
    if not np.isfinite(sums).all():
        sums = np.array([w[w != 0] @ values[w != 0] for w in weights])
    return sums
