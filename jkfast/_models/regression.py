"""What the models with a linear predictor share."""

import math
import sys
from typing import Self

from scipy.linalg import solve_triangular

from jkfast._models.base import EquationModel, point
from jkfast._models.design import Design, column_names
from jkfast._models.least_squares import SQUARED, fit_least_squares
from jkfast._models.linear_fit import LinearFit
from jkfast._rows.field import Bounds, library, matrix_field, vector_field
from jkfast._rows.origin import Origin
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._types import Data, FloatArray, NanPolicy

# The offset is in none of the first pass's sums, so it is checked by its range.
_FINITE = Bounds(-sys.float_info.max, sys.float_info.max, "it must be finite")


class Regression(EquationModel):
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
        fields = {"X": matrix_field("X", X), "y": vector_field("y", y, response)}
        if offset is not None:
            fields["offset"] = vector_field("offset", offset, _FINITE)
        return Table.of(fields, weights, freq_weights, nan_policy)

    def _adopting(self, origin: Origin) -> Self:
        assert isinstance(self._rows, Table)
        self._rows.adopt(origin, self._rows.index if library(origin.frame) == "pandas" else None)
        return self

    def _hold(self, rows: Rows, intercept: bool) -> None:
        self._rows, self._names = rows, column_names(rows, intercept)
        self._intercept = bool(intercept)

    def _design(self, at: Data | None, shift_y: bool = True) -> tuple[Design, FloatArray | None]:
        """The design, and `at` as its shifted coefficients."""
        start = None if at is None else point("at", at, self._names)
        design = Design.of(self._rows, self._intercept, self._names, shift_y)
        return design, None if start is None else design.coefficients(start)

    def _least_squares(self, title: str, run: Runner, at: Data | None) -> LinearFit:
        design, origin = self._design(at)
        solution, (n_obs, weight) = fit_least_squares(design, run)
        whitener, advance = solution.whitener, None
        if origin is None:
            origin = solution.coefficients
        else:
            advance = solve_triangular(whitener.T, solution.coefficients - origin)
        reach = math.sqrt(weight)
        return LinearFit.build(
            title, design, n_obs, SQUARED, origin, whitener, advance, solution.norms, reach
        )
