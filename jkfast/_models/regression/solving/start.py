"""A GLM's plain start: coefficients that give about the mean response in every row."""

import math

import numpy as np

from jkfast._errors import ConvergenceError
from jkfast._kernels.regression import by_row
from jkfast._models.regression.loss_forms import LOG, Loss
from jkfast._models.regression.solving.solver import FIRST_SHARE, RegressionSolver
from jkfast._rows.chunk import Chunk
from jkfast._types import FloatArray


def check_mean(loss: Loss, mean: float) -> None:
    if mean <= 0 and loss.form.has_units:
        raise ConvergenceError("The log link needs a positive mean response. Use 'identity'.")


def plain_start(loss: Loss, solver: RegressionSolver) -> tuple[Loss, FloatArray]:
    """The loss with the unit of its predictor, and the coefficients."""
    design = solver.design
    form = loss.form
    for count in (256 + 4 * design.p, 2**20 // design.p):
        chunk = design.rows.sample(count)
        if not solver.checked:
            chunk.check()
        x, y, offset, weight = by_row.unpack(design.panel(chunk))
        if np.count_nonzero(weight * y) > 8:
            break
    if not weight.any():
        return loss, np.zeros(design.p)
    weight = weight / weight.sum()
    mean = float(weight @ y)
    check_mean(loss, mean)
    # Half an observation keeps the mean off the ends of its range.
    half = 0.5 / len(y)
    mean = float(np.clip(mean, half, 1 - half)) if form.family == "binomial" else mean or half
    if form.side:
        # The offset that is nearest to the edge of the domain must not cross it.
        level = form.link.of_mean(mean) - form.side * np.min(form.side * offset)
    elif form.link is LOG:
        top = offset[weight > 0].max()
        exposure = weight @ np.exp(np.minimum(offset - top, 0))
        level = np.log(mean / exposure) - top
    else:
        # The spread is rounded up, since a start errs more safely towards zero.
        level = form.link.of_mean(mean) / math.ceil(form.link.spread) - weight @ offset
    return loss.for_mean(mean), level * _ones(solver, x[weight > 0])


def _ones(solver: RegressionSolver, sample: FloatArray) -> FloatArray:
    """The coefficients whose predictor is nearest to one in every row, rare levels included."""
    design, anchor = solver.design, solver.design.anchor
    value = float(sample[0, anchor]) if anchor >= 0 else 0
    if value and math.isclose(solver.norms[anchor] ** 2, value**2 * solver.weight, rel_tol=1e-12):
        return np.where(np.arange(design.p) == anchor, 1 / value, 0.0)

    def totals(chunk: Chunk) -> FloatArray:
        rows = by_row.unpack(design.panel(chunk))
        return np.asarray(np.einsum("i,ij->j", rows.weight, rows.x))

    # The totals must be over the same rows as the whitener was made from.
    basis = solver if solver.checked else solver.pilot(FIRST_SHARE) or solver
    total = basis.design.rows.reduce(totals, solver.run, 2 * design.width)
    return basis.whitener @ total @ basis.whitener
