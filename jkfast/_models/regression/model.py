"""What the models with a linear predictor share."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from scipy.linalg import solve_triangular

from jkfast._checks import check_flag, require
from jkfast._errors import RankDeficientError
from jkfast._kernels.absorbed.effects import lone_rows
from jkfast._models.equations import EquationModel, point
from jkfast._models.protocol import Request
from jkfast._models.regression.absorbed.absorbed_fit import AbsorbedFit
from jkfast._models.regression.absorbed.effects import MOST_MINOR, Effects
from jkfast._models.regression.absorbed.factors import FIELD, Absorbed, Combined, with_factors
from jkfast._models.regression.absorbed.within import AbsorbedColumnsError
from jkfast._models.regression.design import Design, column_names
from jkfast._models.regression.loss_forms import SQUARED, Loss
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._models.regression.solving.at_once import fit_at_once
from jkfast._models.regression.solving.least_squares import fit_least_squares
from jkfast._rows.columns import Column
from jkfast._rows.field import Bounds, library
from jkfast._rows.formula.effects import split
from jkfast._rows.formula.evaluate import Columns, evaluate
from jkfast._rows.formula.wording import Wording
from jkfast._rows.labels.several import several_columns
from jkfast._rows.origin import Origin
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.sources.stream import Stream
from jkfast._rows.stored.frames import as_lazy
from jkfast._rows.stored.lazy import Company
from jkfast._rows.stored.tables import ABSORB
from jkfast._rows.table import Table, all_rows
from jkfast._types import BoolArray, Data, FloatArray, NanPolicy
from jkfast._units.labelling import Labelling

if TYPE_CHECKING:
    from jkfast._rows.formula.deferred import Deferred


def regression_columns(X: Data, y: Data, response: Bounds | None = None) -> dict[str, Column]:
    return {"X": Column("X", X, matrix=True), "y": Column("y", y, response)}


class Regression(EquationModel):
    _names: tuple[str, ...]
    _factors: Absorbed | None = None
    _absorbs: ClassVar[bool] = True
    _has_stages: ClassVar[bool] = False
    # What is read only with the jackknife's labels: a formula, with the constructor's options; or
    # the factors of rows that come in pieces.
    _unread: "tuple[Deferred, Mapping[str, Any]] | None" = None
    _to_absorb: Mapping[str, Data] | None = None

    @classmethod
    def _of_formula(
        cls,
        formula: str,
        frame: Data,
        extras: Mapping[str, Data],
        nan_policy: NanPolicy,
        **options: Any,
    ) -> Self:
        """Call it directly from the user's entry point: the formula may use that caller's names."""
        require("formulaic", "formula", "from_formula")
        context = require("formulaic.utils.context", "formula", "from_formula").capture_context(2)
        if not isinstance(formula, str):
            raise TypeError(
                f"formula must be a string such as 'y ~ x', not {type(formula).__name__}."
            )
        parts = split(formula)
        if parts.stages and not cls._has_stages:
            raise ValueError(f"formula {formula!r} has instruments. Use IV.from_formula.")
        if cls._has_stages and not parts.stages:
            raise ValueError(
                f"formula {formula!r} has no instruments. Write 'y ~ x | d ~ z', or use OLS."
            )
        if parts.effects and not cls._absorbs:
            raise ValueError(
                f"formula {formula!r} has a |, but {cls.__name__} absorbs no effects. Add C(g)."
            )
        if (source := as_lazy(frame)) is None:
            return cls._of_columns(evaluate(formula, frame, extras, nan_policy, context), options)
        from jkfast._rows.formula.deferred import Deferred

        # Until the rows are read there are none, but the options are checked now.
        build: Any = cls
        model: Self = build(*np.empty((4 if parts.stages else 2, 0)), **options)
        model._unread = Deferred(formula, source, extras, nan_policy, context), options
        return model

    @classmethod
    def _of_columns(cls, columns: Columns, options: Mapping[str, Any]) -> Self:
        X, y, extras, origin, effects, slopes, stages = columns
        build: Any = cls
        absorbed = {"absorb": Combined(effects, slopes)} if effects else {}
        model: Self = build(X, y, *stages, **absorbed, **extras, **options)
        return model._from(origin)

    def _from(self, origin: Origin) -> Self:
        """This model, knowing the frame that a formula took its rows from."""
        assert isinstance(self._rows, Table)
        index = self._rows.index if library(origin.frame) == "pandas" else None
        return self._over(self._rows.taken_from(origin, index))

    def _hold(self, rows: Rows, intercept: bool, absorb: Data | None = None) -> None:
        if not isinstance(rows, Table):
            self._defer(rows, intercept, absorb)
        elif absorb is not None:
            rows, self._factors = self._with_factors(rows, absorb)
        # A constant is absorbed with the effects.
        intercept = check_flag("intercept", intercept) and not self._has_effects
        self._rows = rows
        self._names = column_names(rows, intercept)
        self._intercept = intercept

    def _defer(self, rows: Rows, intercept: bool, absorb: Data | None) -> None:
        """Hold rows that come in pieces. Any factors are read with the jackknife's labels."""
        self._rows = rows
        self._intercept = check_flag("intercept", intercept)
        if isinstance(rows, Stream) and self._absorbs and ABSORB in rows.keys:
            self._to_absorb = {ABSORB: ABSORB}
        elif absorb is not None:
            self._to_absorb = several_columns(ABSORB, absorb, [rows.size])

    def _revised(self, error: RankDeficientError) -> Self | None:
        origin = self._rows.origin
        if not (isinstance(error, AbsorbedColumnsError) and origin and origin.terms):
            return None
        assert isinstance(self._rows, Table)
        assert self._factors is not None
        X = self._rows.fields["X"].only((~error.columns).tolist())
        model = self._over(self._rows.with_field("X", X))
        model._names = column_names(model._rows, False)
        gone = self._factors.left_out + tuple(compress(self._names, error.columns))
        model._factors = replace(self._factors, left_out=gone)
        return model

    def _with_factors(self, rows: Table, absorb: Data) -> tuple[Rows, Absorbed]:
        return with_factors(rows, absorb)

    @property
    def _has_effects(self) -> bool:
        return bool(self._factors or self._to_absorb or (self._unread and self._unread[0].effects))

    @property
    def _wording(self) -> Wording:
        wording = super()._wording
        if wording.effects or not self._factors:
            return wording
        return replace(wording, effects=tuple(name.strip("'") for name in self._factors.names))

    @property
    def _must_be_stored(self) -> bool:
        return bool(self._unread or self._to_absorb)

    @property
    def _deferred(self) -> "Deferred | None":
        return self._unread[0] if self._unread else None

    def _stored(
        self, labels: Labelling, run: Runner, company: Company | None = None
    ) -> tuple[Self, Labelling]:
        if self._unread:
            deferred, options = self._unread
            columns = deferred.evaluate(labels.columns(None), labels.order(None), run, company)
            return self._of_columns(columns, options), labels
        table, labels, factors = labels.stored_with(self._rows, self._to_absorb or {}, run)
        model = copy.copy(self)
        model._to_absorb = None
        model._hold(table, self._intercept, Combined.of({k: [v] for k, v in factors.items()}))
        return model, labels

    def _idle_rows(self, counts: FloatArray | None) -> BoolArray | None:
        if self._factors is None:
            return None
        return lone_rows(self._rows.fields[FIELD].arrays[0], counts, sum(self._factors.sizes))

    def _absorbed(self, title: str, loss: Loss, request: Request) -> AbsorbedFit:
        if request.at is not None:
            raise ValueError("at= would need the absorbed effects too. Leave it out.")
        layout = self._layout(request)
        return AbsorbedFit.of(title, layout, self._rows, self._names, loss, request.run)

    def _layout(self, request: Request) -> Effects:
        assert self._factors is not None
        layout = Effects(self._factors, all_rows(self._rows))
        is_limited = self._factors.minor > MOST_MINOR and request.method != "linear"
        for units in request.units() if is_limited else ():
            layout.check_size(units)
        return layout

    def _design(self, request: Request, shift_y: bool = True) -> tuple[Design, FloatArray | None]:
        """The design, and `at` as its shifted coefficients."""
        at = None if request.at is None else point("at", request.at, self._names)
        design = Design.of(self._rows, self._intercept, self._names, request.run, shift_y)
        return design, None if at is None else design.coefficients(at)

    def _least_squares(self, title: str, request: Request) -> RegressionFit:
        design, origin = self._design(request)
        if request.by_row and origin is None and (fit := fit_at_once(title, design)):
            return fit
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
