"""What the models with a linear predictor share."""

import math
from collections.abc import Callable
from typing import Self

from scipy.linalg import solve_triangular

from jkfast._checks import check_flag
from jkfast._kernels.effects import lone_rows
from jkfast._models.equations import EquationModel, point
from jkfast._models.regression.absorbed.effects import MOST_MINOR, Effects
from jkfast._models.regression.absorbed.factors import FIELD, Absorbed, with_factors
from jkfast._models.regression.absorbed.fit import AbsorbedFit
from jkfast._models.regression.design import Design, column_names
from jkfast._models.regression.fit import RegressionFit
from jkfast._models.regression.least_squares import fit_least_squares
from jkfast._models.regression.losses import SQUARED, Loss
from jkfast._rows.columns import Column
from jkfast._rows.field import Bounds, library
from jkfast._rows.origin import Origin
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.sources.choice import rows_of
from jkfast._rows.table import Table, all_rows
from jkfast._types import BoolArray, Data, FloatArray, NanPolicy
from jkfast._units.units import Units


class Regression(EquationModel):
    _factors: Absorbed | None = None

    @staticmethod
    def _read(
        X: Data,
        y: Data,
        response: Bounds | None,
        offset: Data | None,
        weights: Data | None,
        freq_weights: Data | None,
        nan_policy: NanPolicy,
    ) -> Rows:
        columns = {"X": Column("X", X, matrix=True), "y": Column("y", y, response)}
        return rows_of(
            columns, nan_policy, offset=offset, weights=weights, freq_weights=freq_weights
        )

    def _adopting(self, origin: Origin) -> Self:
        assert isinstance(self._rows, Table)
        self._rows.adopt(origin, self._rows.index if library(origin.frame) == "pandas" else None)
        return self

    def _hold(self, rows: Rows, intercept: bool, absorb: Data | None = None) -> None:
        if absorb is not None:
            # A constant is absorbed with the effects.
            rows, self._factors = with_factors(rows, absorb)
            check_flag("intercept", intercept)
            intercept = False
        self._rows, self._names = rows, column_names(rows, intercept)
        self._intercept = bool(intercept)

    def _check_units(self, units: Callable[[], list[Units]]) -> None:
        if self._factors and self._factors.minor > MOST_MINOR:
            for way in units():
                Effects(self._factors, all_rows(self._rows)).check_size(way)

    def _idle_rows(self, counts: FloatArray | None) -> BoolArray | None:
        if self._factors is None:
            return None
        return lone_rows(self._rows.fields[FIELD].arrays[0], counts, sum(self._factors.sizes))

    def _absorbed(self, title: str, loss: Loss, run: Runner, at: Data | None) -> AbsorbedFit:
        assert self._factors is not None
        if at is not None:
            raise ValueError("at= would need the absorbed effects too. Leave it out.")
        return AbsorbedFit.of(
            title, Effects(self._factors, all_rows(self._rows)), self._rows, self._names, loss, run
        )

    def _design(
        self, run: Runner, at: Data | None, shift_y: bool = True
    ) -> tuple[Design, FloatArray | None]:
        """The design, and `at` as its shifted coefficients."""
        start = None if at is None else point("at", at, self._names)
        design = Design.of(self._rows, self._intercept, self._names, run, shift_y)
        return design, None if start is None else design.coefficients(start)

    def _least_squares(self, title: str, run: Runner, at: Data | None) -> RegressionFit:
        design, origin = self._design(run, at)
        solution, (n_obs, weight) = fit_least_squares(design, run)
        whitener, advance = solution.whitener, None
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
