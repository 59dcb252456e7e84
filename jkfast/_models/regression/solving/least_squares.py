"""Least squares in as few passes as the design's condition allows.

One pass of cross products is enough for most designs. A second, on the whitened columns, mends
the digits that the first lost (Cholesky QR, twice). Only where the first kept too few to start
from does a tall-skinny Householder QR take its place, and that also decides the rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jkfast._errors import RankDeficientError, named
from jkfast._kernels.regression import by_row, conditioning, sums
from jkfast._kernels.terms import Terms
from jkfast._models.regression.design import Design, how_to_drop
from jkfast._models.regression.loss_forms import SQUARED
from jkfast._models.regression.solving.rounding import NARROW_TOLERANCE, narrow_noise
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._solvers.matrices import inverse_cholesky, product
from jkfast._types import BoolArray, FloatArray

# Cross products lose a factor of the largest variance inflation factor in accuracy.
ONE_PASS_INFLATION = 1e3
TWO_PASS_INFLATION = 1e11
ONE_PASS_LEFT = 1e-6  # of the response's squares; smaller residuals have lost their digits too
# A column is collinear if what the others leave of it is this small a share of its norm.
RANK_TOLERANCE = 1e-12
# Norms within this factor of one keep every variance within the range of float64.
MAGNITUDE = 1e70


@dataclass(eq=False)
class LeastSquares:
    """`whitener` is lower triangular and makes the columns orthonormal.

    It has a zero row for each column that is not `kept`; `null` has a direction for each.
    """

    whitener: FloatArray
    coefficients: FloatArray
    norms: FloatArray
    kept: BoolArray
    null: FloatArray
    residual_squares: float
    inflation: float = np.inf
    rounded: bool = False  # whether the rank was decided by some column's narrow precision

    @property
    def caveat(self) -> str:
        return ", but for the rounding of narrow floats" if self.rounded else ""


class Totals(NamedTuple):
    n_obs: int
    weight: float


def fit_least_squares(
    design: Design, run: Runner, precise: bool = True
) -> tuple[LeastSquares, Totals]:
    """Check the data, and solve. Unless `precise`, the solution need only serve as a start."""
    gram, count, weight = checked_products(design, run)
    n_obs = round(count)
    p = design.p
    if n_obs <= p:
        raise ValueError(
            f"Too few rows: {n_obs:,} usable observations for {p:,} parameters. Leaving one out "
            f"needs at least {p + 1:,}. Add rows or drop columns."
        )
    solution = solve_products(design, gram, run, precise)
    if solution.null.size:
        raise _collinear(design, solution)
    return solution, Totals(n_obs, weight)


def checked_products(design: Design, run: Runner) -> tuple[FloatArray, float, float]:
    def task(chunk: Chunk) -> tuple[FloatArray, float, float]:
        gram, count, weight = sums.cross_products(design.panel(chunk))
        chunk.check(sum(gram.diagonal().tolist()))
        return gram, count, weight

    return design.sweep(task, run, 1)


def solve_products(
    design: Design, gram: FloatArray, run: Runner, precise: bool = True
) -> LeastSquares:
    """From the cross products, with further passes if they have lost digits."""
    solution = by_cholesky(design, gram, run)
    p = design.p
    if solution is None:
        solution = by_householder(design, run)
        if not solution.kept.all():
            return solution
    elif not precise or (
        solution.inflation <= ONE_PASS_INFLATION
        and solution.residual_squares >= ONE_PASS_LEFT * gram[p, p]
        and "offset" not in design.rows.fields
    ):
        return solution
    return _refined(design, solution, run)


def by_cholesky(design: Design, gram: FloatArray, run: Runner) -> LeastSquares | None:
    p = design.p
    squares = gram.diagonal().tolist()
    has_y = "y" in design.rows.fields
    for square in squares[: p + has_y]:
        if not MAGNITUDE**-2 < square < MAGNITUDE**2:
            return None
    whitener = inverse_cholesky(gram[:p, :p])
    if whitener is None:
        return None
    norms, inflation, raw = conditioning.appraise(gram, whitener, design.shift, design.anchor)
    if design.gross is not None:
        raw = max(raw, float(np.max(np.sum(whitener**2, axis=0) * design.gross**2)))
    if not (inflation <= TWO_PASS_INFLATION and raw <= (100 * RANK_TOLERANCE) ** -2):
        return None
    if raw > NARROW_TOLERANCE**-2 and narrow_noise(design, whitener, norms, run) is not None:
        return None
    fitted = whitener.dot(gram[p, :p])
    left = squares[p] - float(fitted.dot(fitted))
    null = np.empty((p, 0))
    return LeastSquares(whitener, fitted.dot(whitener), norms, norms > 0, null, left, inflation)


def _refined(design: Design, rough: LeastSquares, run: Runner) -> LeastSquares:
    def whitened_products(chunk: Chunk) -> FloatArray:
        terms = Terms(design.panel(chunk), SQUARED, rough.coefficients, rough.whitener)
        return sums.cross_products(terms.panel, terms)[0]

    gram = design.sweep(whitened_products, run, 2)
    p = design.p
    correction = inverse_cholesky(gram[:p, :p])
    if correction is None:
        raise _collinear(design, by_householder(design, run))
    whitener = product(correction, rough.whitener)
    excess = correction @ gram[:p, p]
    coefficients = rough.coefficients - excess @ whitener
    squares = max(gram[p, p] - excess @ excess, 0.0)
    return replace(rough, whitener=whitener, coefficients=coefficients, residual_squares=squares)


@dataclass(eq=False)
class Triangle:
    """The R of a QR decomposition. The sum of two is that of their rows together."""

    r: FloatArray

    @classmethod
    def of(cls, tall: FloatArray) -> "Triangle":
        r = np.zeros((tall.shape[1], tall.shape[1]))
        if len(tall):
            r[: len(tall)] = np.linalg.qr(tall, mode="r")
        return cls(r)

    def __add__(self, other: "Triangle") -> "Triangle":
        return Triangle.of(np.vstack([self.r, other.r]))


def triangle(design: Design, run: Runner) -> Triangle:
    """Of the columns and then the response, with their weights."""

    def task(chunk: Chunk) -> Triangle:
        rows = by_row.unpack(design.panel(chunk))
        return Triangle.of((np.vstack([rows.x.T, rows.y - rows.offset]) * np.sqrt(rows.weight)).T)

    # Smaller chunks than usual stay in cache, and no QR then outlasts a keystroke.
    return design.rows.reduce(task, run, min(8 * design.width, 4096))


def by_householder(design: Design, run: Runner) -> LeastSquares:
    return of_triangle(design, triangle(design, run).r, run)


def of_triangle(design: Design, r: FloatArray, run: Runner) -> LeastSquares:
    """The solution on a largest independent set of columns, whatever their units."""
    p = design.p
    check_magnitudes((*design.names, "y"), abs(r).max(axis=0))
    norms = np.linalg.norm(r[:, :p], axis=0)
    noise = RANK_TOLERANCE * design.raw_norms(norms)
    solution = _above_noise(r, norms, noise)
    if (narrow := narrow_noise(design, solution.whitener, norms, run)) is not None:
        coarser = _above_noise(r, norms, np.maximum(noise, narrow))
        if coarser.kept.sum() < solution.kept.sum():
            return replace(coarser, rounded=True)
    return solution


def _above_noise(r: FloatArray, norms: FloatArray, noise: FloatArray) -> LeastSquares:
    """A column is collinear if the others leave no more of it than its `noise`."""
    p = len(norms)
    scale = np.where(noise > 0, noise, 1)
    pivoted, order = scipy.linalg.qr(r[:p, :p] / scale, mode="r", pivoting=True)
    kept = np.zeros(p, dtype=bool)
    kept[order[abs(pivoted.diagonal()) > 1]] = True
    rank = int(kept.sum())
    if rank < p:
        r = Triangle.of(np.hstack([r[:, :p][:, kept], r[:, :p][:, ~kept], r[:, p:]])).r
    whitener, solved = np.zeros((p, p)), np.zeros((p, p + 1 - rank))
    if rank:
        whitener[np.ix_(kept, kept)] = scipy.linalg.solve_triangular(
            r[:rank, :rank], np.eye(rank)
        ).T
        solved[kept] = scipy.linalg.solve_triangular(r[:rank, :rank], r[:rank, rank:])
    # Each column that is not kept, less its regression on the others. A coefficient within the
    # rounding of that relation is noise.
    null = -solved[:, :-1]
    null[~kept] = np.eye(p - rank)
    null[abs(null) <= np.outer(np.linalg.norm(whitener, axis=0), noise @ abs(null))] = 0
    return LeastSquares(
        whitener, solved[:, -1].copy(), norms, kept, null, float(np.sum(r[rank:, p] ** 2))
    )


def check_magnitudes(names: Sequence[str], sizes: FloatArray) -> None:
    extreme = ~((sizes == 0) | ((sizes > 1 / MAGNITUDE) & (sizes < MAGNITUDE)))
    if extreme.any():
        raise ValueError(
            f"The values of {named(names, extreme)}, times any weights, are too "
            f"large or too small for their variances to fit in float64. Rescale them to between "
            f"{1 / MAGNITUDE:g} and {MAGNITUDE:g}."
        )


def _collinear(design: Design, solution: LeastSquares) -> RankDeficientError:
    lost = design.undetermined(solution.null)
    remedy = how_to_drop(design, solution.null)
    if design.intercept and lost[0] and solution.null.shape[1] == 1 and not design.rows.origin:
        remedy += ", or pass intercept=False"
    argument = design.rows.fields[design.field].argument if design.field else "X"
    return RankDeficientError(
        f"{argument} has collinear columns{solution.caveat}: {named(design.names, lost)}. {remedy}."
    )
