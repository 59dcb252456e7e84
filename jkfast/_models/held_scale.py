"""What the MAD of the residuals would add to each deviation, were it not held fixed.

Let u be the residuals, m their median size, and t the change in the logarithm of the scale. The
scale's own equation is Σ b = 0, with b = w ([|u| ≤ m] - ½). To first order, in working coordinates,
a unit that leaves moves both by the solution of

    δ - g t = ψᵤ        d t - a·δ = bᵤ

where g = Σ w u ρ″ z, and d and a are the slopes of Σ b, taken over a window round m.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jkfast._rows.chunk import Chunk
from jkfast._solvers.matrices import sum_runs
from jkfast._solvers.scale import NORMAL_QUARTILE
from jkfast._types import FloatArray, IntArray

WINDOW = 0.3  # half its width, as a share of m


class ScaleTerms(NamedTuple):
    """For each row: u, w ρ′, w ρ″, and z, the slopes of u in working coordinates."""

    residual: FloatArray
    first: FloatArray
    second: FloatArray
    z: FloatArray

    @property
    def pulls(self) -> FloatArray:
        """What multiplies each row's z in g."""
        return self.residual * self.second


@dataclass(eq=False)
class HeldScale:
    terms: Callable[[Chunk], ScaleTerms]
    scale: float

    @property
    def median(self) -> float:
        return self.scale * NORMAL_QUARTILE

    def sums(self, chunk: Chunk, bounds: IntArray | None) -> FloatArray:
        """For each run of rows: Σψ, Σb, and its share of g."""
        rows = self.terms(chunk)
        sides = chunk.totals() * ((abs(rows.residual) <= self.median) - 0.5)
        scores, shares = rows.z * rows.first[:, None], rows.z * rows.pulls[:, None]
        return sum_runs(np.column_stack([scores, sides, shares]), bounds)

    @np.errstate(all="ignore")
    def response(self, sample: Chunk, stands_for: float) -> FloatArray:
        """What multiplies a unit's [ψ b] to give its t. Each row stands for so many."""
        rows, m = self.terms(sample), self.median
        near = sample.totals() * (abs(abs(rows.residual) - m) <= WINDOW * m) / (2 * WINDOW * m)
        a, g = stands_for * np.einsum(
            "ki,ij->kj", [near * np.sign(rows.residual), rows.pulls], rows.z
        )
        return np.asarray(np.append(a, 1) / (stands_for * m * near.sum() - a @ g))
