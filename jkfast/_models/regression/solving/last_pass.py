"""Fusing a fit's last Newton pass with the pass of its one-step jackknife.

The jackknife needs Λ at the estimate, which that pass only finds. But it needs Λ during the pass
only for the leverages, and for those the Hessian of the pass before is as a rule near enough.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jkfast._deviations.sums import DeviationSums, Extent
from jkfast._kernels.regression import downdate
from jkfast._kernels.terms import Terms
from jkfast._models.regression.loss_forms import Loss
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._models.regression.solving.solver import RegressionSolver
from jkfast._rows.chunk import Chunk
from jkfast._solvers import newton
from jkfast._solvers.matrices import congruent, inverse_cholesky, product
from jkfast._types import FloatArray

# After a Newton step that moves the predictor by this little, the next should be within tolerance.
NEAR = 1e-5
# The most, in standard errors, by which fusing may move a standard error, and a bias.
SPREAD_ERROR, BIAS_ERROR = 1e-9, 1e-7


class Fused(NamedTuple):
    """One pass's sums, in coordinates where the Hessian of the pass before is the identity."""

    number: float
    total: FloatArray
    square: FloatArray
    score: FloatArray
    hessian: FloatArray
    leverages: float  # Σh²
    exposure: float  # Σh|δ|²
    extent: Extent


@dataclass(eq=False)
class LastPass:
    """Forms a solver's sums, and with them the rows' moments in a pass that should be the last."""

    solver: RegressionSolver
    loss: Loss
    previous: tuple[FloatArray, FloatArray] | None = None  # the last Hessian's point, and itself
    found: tuple[FloatArray, Fused] | None = None

    def summed(self, at: FloatArray, need: newton.Need) -> newton.Evaluation:
        lower = self._whitening(at) if need is need.ROUGH_HESSIAN else None
        if lower is None or self.previous is None:
            result = self.solver.summed(self.loss)(at, need)
        else:
            fused = self._fuse(at, lower)
            back = product(self.previous[1], lower.T)
            self.found = (at, fused)
            hessian = congruent(back, fused.hessian)
            result = newton.Evaluation(np.zeros(1), (back @ fused.score)[None], hessian[None])
        if need is not need.SCORE:
            self.previous = at, result.hessian[0]
        return result

    def _whitening(self, at: FloatArray) -> FloatArray | None:
        """What whitens the last Hessian, if that was formed near this point."""
        if self.previous is None or self.loss.form.shape != "convex":
            return None
        solver, (before, hessian) = self.solver, self.previous
        step = solve_triangular(solver.whitener.T, at - before, check_finite=False)
        change = np.linalg.norm(step) / (self.loss.scale * math.sqrt(solver.weight))
        # With leverages of a few times p/n, this foretells the first bound in `moments`.
        near = change <= NEAR and 10 * change * len(at) ** 2 <= SPREAD_ERROR * solver.n_obs
        return inverse_cholesky(hessian) if near else None

    def _fuse(self, at: FloatArray, lower: FloatArray) -> Fused:
        design, loss, run = self.solver.design, self.loss, self.solver.run
        whitener = np.ascontiguousarray(product(lower, self.solver.whitener))

        def task(chunk: Chunk) -> Fused:
            terms = Terms(design.panel(chunk), loss, at, whitener)
            return Fused(*downdate.moments_and_sums(terms), Extent(*terms.extent()))

        return design.sweep(task, replace(run, headline=bool(run.progress)), 3)

    @np.errstate(all="ignore")
    def moments(self, fit: RegressionFit) -> DeviationSums | None:
        """The fused moments, or None unless they are at the estimate and provably accurate.

        Let the Hessian be I + E, the remaining Newton step be a, and the leverages h be below 1/4.
        The stale Hessian changes each deviation by a share of at most 2‖E‖h. Ignoring a changes
        them together by at most 2|a| √Σh² in any direction.
        """
        if self.found is None or not np.array_equal(self.found[0], fit.origin):
            return None
        number, total, square, score, hessian, leverages, exposure, extent = self.found[1]
        # A Cholesky factor is unique, so this leads to the fit's own working coordinates.
        lower = inverse_cholesky(hessian)
        root = math.sqrt(leverages)
        if lower is None or not (root < 0.25 and np.isfinite(square).all()):
            return None
        stale = abs(np.linalg.eigvalsh(hessian) - 1).max()
        least = np.linalg.eigvalsh(square)[0]  # the variance of the steadiest direction
        carry = 2 * np.linalg.norm(score) * root / np.sqrt(least)
        if not (
            stale < 0.1
            and 2 * stale * exposure / least + carry <= SPREAD_ERROR
            and 2 * stale * root + carry <= BIAS_ERROR
        ):
            return None
        # At the estimate the scores sum to zero, so the leftover score comes off their total.
        sums = DeviationSums.of_moments(number, lower @ (total - score), congruent(lower, square))
        return sums.within(extent)
