"""Scores with only the sum of their Jacobians.

A row's score is a linear predictor's, xᵢ ρ′ᵢ, if x holds the scores and ρ′ is one. So the kernels
of a regression serve the linear method, and no row meets a p × p matrix but the triangular one.
"""

from dataclasses import dataclass

import numpy as np

from jkfast._errors import UndeterminedError, named
from jkfast._kernels.regression import sums
from jkfast._models.custom.given.one_point import OnePoint, check_enough
from jkfast._models.equations import EquationFit
from jkfast._models.information import Information
from jkfast._models.protocol import Leverage, No
from jkfast._models.regression.design import Design
from jkfast._models.regression.loss_forms import GIVEN
from jkfast._models.regression.predictor import Predictor
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._models.regression.solving.least_squares import check_magnitudes, checked_products
from jkfast._rows.chunk import Chunk
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._solvers.matrices import balance, inverse_cholesky
from jkfast._solvers.outcome import Refit
from jkfast._types import FloatArray
from jkfast._units.units import Factors

ONLY_A_SUM = No("It needs the jacobian for each row, and only its sum was given.")


@dataclass(eq=False, kw_only=True)
class SummedFit(OnePoint, RegressionFit):
    """`total` is Σψ in working coordinates."""

    total: FloatArray

    @property
    def equations(self) -> EquationFit | No:
        return ONLY_A_SUM

    @property
    def scores(self) -> EquationFit | No:
        return self

    @property
    def leverage(self) -> Leverage | No:
        return ONLY_A_SUM

    @property
    def information(self) -> Information | No:
        return ONLY_A_SUM

    @property
    def predictor(self) -> Predictor | No:
        """The kernels take the scores for columns, but they predict nothing."""
        return self._no_predictor()

    def step(self, factors: Factors, run: Runner) -> Refit:
        """With the whole sample's Λ, which is all that is known."""

        def score(chunk: Chunk) -> FloatArray:
            still = np.zeros((1, len(self.names)))
            return sums.sums_at(self.terms(chunk), still, factors(chunk), False, False)[1].ravel()

        move = self.total - self.rows.reduce(score, run, self.width)
        return Refit(self.basis @ move, np.zeros(len(move), dtype=bool))


def expand_summed(
    jacobian: FloatArray, rows: Rows, names: tuple[str, ...], estimate: FloatArray, run: Runner
) -> OnePoint:
    p = len(names)
    design = Design(rows, False, names, -1, np.zeros(p + 1), "scores")
    gram, count, _ = checked_products(design, run)
    n_obs = check_enough(count, p, p + 1)
    norms = np.sqrt(gram.diagonal()[:p])
    check_magnitudes(names, norms)
    # The ridge gives a scale to an equation that holds exactly in every row.
    floor = np.where(norms > 0, 1e-13 * p * norms**2, 1)
    whitener = inverse_cholesky(gram[:p, :p] + np.diag(floor))
    whitener = np.diag((norms**2 + floor) ** -0.5) if whitener is None else whitener
    basis = _solve(jacobian, np.asarray(np.linalg.inv(whitener), dtype=np.float64), names)
    total = whitener @ gram[p, :p]
    return SummedFit(
        rows=rows,
        title="Scores",
        names=names,
        estimate=estimate - basis @ total,
        n_obs=n_obs,
        basis=basis,
        design=design,
        loss=GIVEN,
        origin=np.zeros(p),
        whitener=whitener,
        advance=None,
        norms=norms,
        reach=1.0,
        total=total,
    )


def _solve(jacobian: FloatArray, right: FloatArray, names: tuple[str, ...]) -> FloatArray:
    """jacobian⁻¹ right, whatever the units of the equations and the parameters."""
    rows, columns = balance(abs(jacobian))
    balanced = jacobian * rows[:, None] * columns
    _, values, directions = np.linalg.svd(balanced)
    if (flat := values <= 1e-13 * values[0]).any():
        lost = np.linalg.norm(directions[flat], axis=0) > 1e-4
        raise UndeterminedError(
            f"The Scores equations do not determine {named(names, lost)}: jacobian is singular. "
            "If those parameters are redundant, drop or fix one."
        )
    return np.ascontiguousarray(columns[:, None] * np.linalg.solve(balanced, rows[:, None] * right))
