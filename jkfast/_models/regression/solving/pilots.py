"""Starting a likelihood's fit from samples, so that few passes read all the rows."""

import numpy as np

from jkfast._kernels.regression import by_row
from jkfast._models.regression.loss_forms import Loss
from jkfast._models.regression.solving.solver import (
    FIRST_SHARE,
    PilotFindings,
    Point,
    RegressionSolver,
    Sums,
)
from jkfast._rows.chunk import Chunk
from jkfast._solvers import newton
from jkfast._solvers.matrices import product
from jkfast._types import FloatArray

# Each stage samples one row in so many, and stops once a step moves the predictor this little.
STAGES = ((FIRST_SHARE, 0.05), (16, 0.3))
# How far a column is expected to move the predictor of a row in which it is not zero.
EFFECT = 2.0


def minimize_from_pilots(
    solver: RegressionSolver, loss: Loss, start: FloatArray, summed: Sums | None = None
) -> Point:
    """A small sample comes near, a larger one takes a step, and all the rows finish.

    `summed` forms the sums of those last passes.
    """
    guide: PilotFindings | None = None
    plain = start
    typical = np.zeros(len(start))
    for share, tolerance in STAGES:
        pilot = solver.pilot(share)
        if not pilot:
            continue
        typical = typical if typical.all() else _typical(pilot) / loss.scale
        point = _fit_sample(pilot, loss, start, tolerance, plain, typical)
        if not point.converged:
            continue
        start, before = pilot.stepped(point), start
        guide = PilotFindings(guide.pilot if guide else pilot, point.hessian)
        if point.flat is not None:
            # The sample says nothing of these directions.
            move = np.linalg.solve(pilot.whitener.T, start - before)
            start = start - (point.flat @ (move @ point.flat)) @ pilot.whitener
            guide = None
    if guide and (point := solver.minimize(loss, start, guide=guide, summed=summed)).converged:
        return point
    # A row that the samples lack can make their fit a far worse start than the plain one.
    if start is not plain:
        values = [solver.evaluate(loss, at, True, False).value[0] for at in (start, plain)]
        start = start if values[0] <= values[1] else plain
    return solver.minimize(loss, start)


def _fit_sample(
    pilot: RegressionSolver,
    loss: Loss,
    start: FloatArray,
    tolerance: float,
    center: FloatArray,
    typical: FloatArray,
) -> Point:
    """Fit with a weak ridge, since a rare column may be separated in the sample alone."""
    summed = pilot.summed(loss)
    # The Gaussian loss is in the response's units, so no fixed strength suits it.
    if not loss.form.has_units:
        precision = pilot.weight / pilot.n_obs * (typical / EFFECT) ** 2
        summed = _with_ridge(summed, pilot.whitener, center, precision)
    for _ in range(8):
        point = pilot.minimize(loss, start, tolerance, summed=summed)
        start = pilot.stepped(point)
        # The tolerance is on the root mean square, in which a rare column's step hardly shows.
        if not point.converged or np.max(abs(start - point.coefficients) * typical) <= 0.3:
            break
    return point


def _with_ridge(
    summed: Sums, whitener: FloatArray, center: FloatArray, precision: FloatArray
) -> Sums:
    curvature = product(whitener * precision, whitener.T)

    def penalized(at: FloatArray, need: newton.Need) -> newton.Evaluation:
        (value, score, hessian) = summed(at, need)
        pull = precision * (at - center)
        return newton.Evaluation(
            value + pull @ (at - center) / 2, score + whitener @ pull, hessian + curvature
        )

    return penalized


def _typical(pilot: RegressionSolver) -> FloatArray:
    """The size of each column where it is not zero: one for a dummy, however rare."""
    design = pilot.design

    def powers(chunk: Chunk) -> FloatArray:
        sizes = by_row.columns(design.panel(chunk))
        np.abs(sizes, out=sizes)
        return np.stack([sizes.sum(axis=0), np.einsum("ij,ij->j", sizes, sizes)])

    first, second = design.rows.reduce(powers, pilot.run, 8 * design.width)
    return np.asarray(second / np.where(first > 0, first, 1))
