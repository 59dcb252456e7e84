"""The term that one Newton step misses in a GLM with effects, for the bias.

Leaving out a unit moves the predictor of each row that stays by some Δ. The second-order term is
Σ ρ‴ z v, where v is a row's sum of Δ² over the units. If the major levels nest in the units, Δ is
linear in the move of the slopes and minor effects, so v follows from those moves' cross products.

The term is a regression of Δ²ρ‴/ρ″ on the columns, in the sample without the unit. To use the whole
sample's z for that, the unit's own rows stay in, with about the value that the regression would
predict for them: their Δ² times the usual ρ‴/ρ″.
"""

from typing import TYPE_CHECKING

import numpy as np

from jkfast._kernels.regression import by_row
from jkfast._models.regression.absorbed.crossed_downdates import cut_out
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._solvers.matrices import multiply
from jkfast._types import FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.units import Units

if TYPE_CHECKING:
    from jkfast._models.regression.absorbed.absorbed_fit import AbsorbedFit


def summed_bend(fit: "AbsorbedFit", units: Units, solved: IntArray, run: Runner) -> FloatArray:
    """Σ ∂²ψ[δ, δ] in working coordinates, over the units that are not among the `solved`."""
    assert fit.eta is not None
    eta = fit.eta
    p = len(fit.names)
    projection = fit.design.projection
    effects = projection.effects
    spread = np.zeros((p + effects.minor,) * 2)
    own = np.zeros(len(eta))

    def add(batch: Batch) -> int:
        counted = np.isin(batch.numbers(), solved, invert=True).view(np.uint8)
        downdates, terms = cut_out(fit.within, batch.chunk, batch.runs())
        own[batch.chunk.rows] = downdates.add_spread(terms.predictor, fit.noise, counted, spread)
        return 0

    # The batches share one large matrix, so they take turns.
    units.reduce(add, Runner(1, run.progress), Footprint(2 * fit.width + 12, p))
    inverse = projection.inverse
    across = inverse @ spread[p:, :p]
    among = projection.crossing.minor_leverages(
        np.ascontiguousarray(inverse @ spread[p:, p:] @ inverse)
    )
    by_level = np.vstack([-(projection.shares @ across), across])

    def derivatives(chunk: Chunk) -> tuple[FloatArray, FloatArray]:
        """Each row's ρ″ and ρ‴, with its weight."""
        totals = chunk.totals()
        found = by_row.loss_derivatives(fit.loss, eta[chunk.rows], chunk.vector("y"))
        second, third = np.where(totals != 0, [found.second, found.third], 0) * totals
        return second, third

    second, third = fit.rows.reduce(lambda c: np.sum(derivatives(c), axis=1), run, 16)
    usual = third / second

    def bend(chunk: Chunk) -> FloatArray:
        rows = chunk.rows
        z = by_row.row_terms(fit.within.terms(chunk, False), with_z=True).z
        pulled = multiply(z, spread[:p, :p]) + 2 * by_level[effects.codes[rows]].sum(axis=1)
        squares = np.einsum("ij,ij->i", z, pulled) + among[rows]
        second, third = derivatives(chunk)
        terms = third * squares - (third - usual * second) * own[rows] ** 2
        return np.asarray(np.einsum("i,ij->j", terms, z))

    return fit.rows.reduce(bend, run, (effects.codes.shape[1] + 3) * fit.width)
