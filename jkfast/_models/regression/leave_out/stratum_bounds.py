"""Bounds on what a stratum's raised weights add to the equations, beyond one Newton step."""

from typing import TYPE_CHECKING

import numpy as np

from jkfast._kernels.panel import Panel
from jkfast._kernels.regression import by_row, sums
from jkfast._kernels.terms import Terms
from jkfast._models.regression.leave_out.taylor import Polynomial
from jkfast._models.regression.loss_forms import SQUARED
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._types import FloatArray, IntArray
from jkfast._units.batch import Batch
from jkfast._units.changes import Summand
from jkfast._units.units import Units

if TYPE_CHECKING:
    from jkfast._models.regression.regression_fit import RegressionFit


class StratumBounds:
    """The boost less one, times bounds on a stratum's Ψ, on its drift per move, and on its swing.

    The whole sample's bounds hold for any stratum, but a stratum's own are far smaller.
    """

    def __init__(
        self, fit: "RegressionFit", polynomial: Polynomial, units: Units, run: Runner
    ) -> None:
        self.fit = fit
        self.polynomial = polynomial
        p = len(fit.names)
        self.changes = units.changes(Summand(self._sums, 3 * p * p, 3 * fit.width), run)

    def _sums(self, chunk: Chunk, bounds: IntArray | None) -> FloatArray:
        """Σ c zzᵀ for each of the three, as in `Polynomial`."""
        assert bounds is not None
        loss = self.fit.loss
        p = len(self.fit.names)
        eta, _, second, norm, y, weight, z = by_row.row_terms(self.fit.terms(chunk, False), True)
        length = np.sqrt(norm)
        room = loss.clearance(eta)
        reach = self.polynomial.radius * length
        counted = weight * norm > 0
        rough = counted & (room is not None and room <= reach)
        with np.errstate(all="ignore"):
            bending = weight * length * loss.envelope(3, eta, y, reach)
        parts = abs(second), np.where(counted & ~rough, bending, 0), np.where(rough, weight, 0)
        panels = (Panel(len(z), [(z, None)], weights=(c[:, None], None)) for c in parts)
        terms = (Terms(panel, SQUARED, np.zeros(p)) for panel in panels)
        return np.hstack([sums.group_sums(own, bounds, True)[:, p:] for own in terms])

    def __call__(self, batch: Batch) -> FloatArray:
        """A row for each of the batch's units."""
        (firsts, boosts, gains) = self.changes.gains(batch)
        polynomial = self.polynomial
        p = len(self.fit.names)
        twice = 1 if self.fit.loss.form.shape == "convex" else 2
        # No eigenvalue exceeds the largest sum of a row's sizes.
        own = abs(gains).reshape(-1, 3, p, p).sum(axis=3).max(axis=2)
        own[own[:, 2] > 0, 2] *= self.fit.loss.form.swing if polynomial.swing else 0
        with np.errstate(invalid="ignore"):
            whole = np.outer(boosts - 1, [twice, polynomial.largest[3], polynomial.swing])
        return np.repeat(np.fmin(own, whole), np.diff(firsts), axis=0)
