"""What the models with a linear predictor share."""

import math
from typing import Self

from scipy.linalg import solve_triangular

from jkfast._checks import check_flag
from jkfast._kernels.absorbed.effects import lone_rows
from jkfast._models.equations import EquationModel, point
from jkfast._models.protocol import Request
from jkfast._models.regression.absorbed.absorbed_fit import AbsorbedFit
from jkfast._models.regression.absorbed.effects import MOST_MINOR, Effects
from jkfast._models.regression.absorbed.factors import FIELD, Absorbed, with_factors
from jkfast._models.regression.design import Design, column_names
from jkfast._models.regression.loss_forms import SQUARED, Loss
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._models.regression.solving.least_squares import fit_least_squares
from jkfast._rows.columns import Column
from jkfast._rows.field import Bounds, library
from jkfast._rows.origin import Origin
from jkfast._rows.rows import Rows
from jkfast._rows.table import Table, all_rows
from jkfast._types import BoolArray, Data, FloatArray


def regression_columns(X: Data, y: Data, response: Bounds | None = None) -> dict[str, Column]:
    return {"X": Column("X", X, matrix=True), "y": Column("y", y, response)}


class Regression(EquationModel):
    _names: tuple[str, ...]
    _factors: Absorbed | None = None

    def _from(self, origin: Origin) -> Self:
        """This model, knowing the frame that a formula took its rows from."""
        assert isinstance(self._rows, Table)
        index = self._rows.index if library(origin.frame) == "pandas" else None
        return self._over(self._rows.taken_from(origin, index))

    def _hold(self, rows: Rows, intercept: bool, absorb: Data | None = None) -> None:
        if absorb is not None:
            # A constant is absorbed with the effects.
            rows, self._factors = with_factors(rows, absorb)
            check_flag("intercept", intercept)
            intercept = False
        self._rows = rows
        self._names = column_names(rows, intercept)
        self._intercept = bool(intercept)

    def _idle_rows(self, counts: FloatArray | None) -> BoolArray | None:
        if self._factors is None:
            return None
        return lone_rows(self._rows.fields[FIELD].arrays[0], counts, sum(self._factors.sizes))

    def _absorbed(self, title: str, loss: Loss, request: Request) -> AbsorbedFit:
        assert self._factors is not None
        if request.at is not None:
            raise ValueError("at= would need the absorbed effects too. Leave it out.")
        layout = Effects(self._factors, all_rows(self._rows))
        for units in request.units() if self._factors.minor > MOST_MINOR else ():
            layout.check_size(units)
        return AbsorbedFit.of(title, layout, self._rows, self._names, loss, request.run)

    def _design(self, request: Request, shift_y: bool = True) -> tuple[Design, FloatArray | None]:
        """The design, and `at` as its shifted coefficients."""
        at = None if request.at is None else point("at", request.at, self._names)
        design = Design.of(self._rows, self._intercept, self._names, request.run, shift_y)
        return design, None if at is None else design.coefficients(at)

    def _least_squares(self, title: str, request: Request) -> RegressionFit:
        design, origin = self._design(request)
        solution, (n_obs, weight) = fit_least_squares(design, request.run)
        whitener = solution.whitener
        advance = None
        if origin is None:
            origin = solution.coefficients
        else:
            advance = solve_triangular(whitener.T, solution.coefficients - origin)
        return RegressionFit.build(
            title=title,
            design=design,
            n_obs=n_obs,
            loss=SQUARED,
            origin=origin,
            whitener=whitener,
            advance=advance,
            norms=solution.norms,
            reach=math.sqrt(weight),
        )
