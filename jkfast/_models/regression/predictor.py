"""What a linear predictor gives for some rows, at the estimate or at a replicate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jkfast._kernels.regression import by_row
from jkfast._models.protocol import No
from jkfast._models.regression.design import Design, denoised
from jkfast._rows.chunk import Chunk
from jkfast._rows.runner import Runner
from jkfast._types import BoolArray, FloatArray, IntArray

if TYPE_CHECKING:
    from jkfast._models.regression.regression_fit import RegressionFit


@dataclass(eq=False)
class Predictor:
    """`responses` gives the function that reads a chunk's y, which may take a pass to find."""

    fit: "RegressionFit"
    has_offset: bool
    responses: Callable[[Runner], Callable[[Chunk], FloatArray] | No]

    @cached_property
    def unshifted(self) -> Design:
        design = self.fit.design
        return replace(design, anchor=-1, shift=np.zeros_like(design.shift))

    def linear(
        self, chunk: Chunk, deviations: FloatArray | None = None, bounds: IntArray | None = None
    ) -> FloatArray:
        """Each row's predictor; with `deviations`, at the replicate of the run that it lies in."""
        eta = by_row.predictors(self.unshifted.panel(chunk), self.fit.estimate, deviations, bounds)
        return eta + chunk.vector("offset") if self.has_offset else eta

    @np.errstate(all="ignore")
    def mean(self, eta: FloatArray) -> FloatArray:
        return self.fit.loss.form.link.mean(eta)

    def dispersion(self, run: Runner) -> float:
        fit = self.fit
        if fit.loss.form.has_unit_dispersion:
            return 1.0

        def task(chunk: Chunk) -> float:
            y, mean = chunk.vector("y"), self.mean(self.linear(chunk))
            if chunk.table.weighted or not fit.exact:
                return fit.loss.pearson(y, mean, chunk.totals())
            mean -= y
            return float(np.einsum("i,i", mean, mean))

        return fit.rows.reduce(task, run, fit.width + 4) / (fit.n_obs - len(fit.names))

    def undetermined(self, unit: Chunk, lost: BoolArray, is_singular: bool) -> BoolArray:
        """Which of a unit's rows have no prediction from the rest, who lose these parameters.

        A row can use lost parameters in a sum that is still known, as when the baseline of some
        dummies leaves. That can only be told if the sample is singular, and has no other trouble.
        """
        fit = self.fit
        uses = by_row.unpack(self.unshifted.panel(unit)).x[:, lost].any(axis=1)
        if unit.size > 1 and is_singular:
            rows = by_row.row_terms(fit.terms(unit, False), with_z=True)
            values, vectors = np.linalg.eigh((rows.z.T * rows.second) @ rows.z)
            null = vectors[:, abs(1 - values) < 1e-10]
            if (fit.design.undetermined(denoised(null, fit.whitener, fit.norms)) == lost).all():
                uses &= np.square(rows.z @ null).sum(axis=1) > 1e-14 * rows.norm
        return np.asarray(uses)
