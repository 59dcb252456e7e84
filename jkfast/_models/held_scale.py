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
from jkfast._rows.matrices import sum_runs
from jkfast._solvers.scale import NORMAL_QUARTILE
from jkfast._types import FloatArray, IntArray

WINDOW = 0.3  # half its width, as a share of m


class ScaleTerms(NamedTuple):
    """For each row: u, ρ′ and ρ″ before any weight, and ψ in working coordinates."""

    residual: FloatArray
    first: FloatArray
    second: FloatArray
    scores: FloatArray

    @property
    def regressors(self) -> FloatArray:
        """w z, wherever the row has a score."""
        return self.scores / np.where(self.first != 0, self.first, np.inf)[:, None]

    @property
    def pulls(self) -> FloatArray:
        """Each row's term of g."""
        return self.regressors * (self.residual * self.second)[:, None]


class Coupling(NamedTuple):
    """`pulls` has each row's term of g. A unit's t is its [ψ b] times `response`."""

    pulls: FloatArray
    response: FloatArray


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
        return sum_runs(np.column_stack([rows.scores, sides, rows.pulls]), bounds)

    @np.errstate(all="ignore")
    def coupling(self, sample: Chunk, stands_for: float) -> Coupling:
        """From a sample, each of whose rows stands for so many."""
        rows = self.terms(sample)
        u, pulls = rows.residual, stands_for * rows.pulls
        near = (abs(abs(u) - self.median) <= WINDOW * self.median) / (2 * WINDOW * self.median)
        a = stands_for * np.einsum("i,ij->j", near * np.sign(u), rows.regressors)
        d = stands_for * self.median * float(np.sum(near * sample.totals()))
        return Coupling(pulls, np.append(a, 1) / (d - a @ pulls.sum(axis=0)))
