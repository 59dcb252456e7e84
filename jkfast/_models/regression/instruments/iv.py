"""Instrumental variables."""

import dataclasses
from typing import Self

import numpy as np

from jkfast._errors import named
from jkfast._models.protocol import Request
from jkfast._models.regression.absorbed.absorbed_fit import check_weights, described
from jkfast._models.regression.absorbed.within import fit_within, refuse_absorbed
from jkfast._models.regression.design import Design
from jkfast._models.regression.instruments.fit import IVFit
from jkfast._models.regression.instruments.stages import Roles
from jkfast._models.regression.model import Regression
from jkfast._models.regression.solving.least_squares import checked_products, solve_products
from jkfast._rows.columns import Column
from jkfast._rows.field import Field
from jkfast._rows.rows import Rows
from jkfast._rows.sources.choice import rows_of
from jkfast._rows.table import Table, all_rows
from jkfast._types import Data, NanPolicy

# Each field in the order of the design's columns, with the prefix of their default names.
PARTS = {"X": "x", "instruments": "z", "endogenous": "d"}


class IV(Regression):
    """Two-stage least squares. Each replicate refits both stages, exactly and in closed form.

    The parameters are the intercept, those of `X`, and then the endogenous ones. The result's
    table gives each first stage's jackknife F.

    Parameters
    ----------
    X : array_like or frame, shape (n, p), or None
        The exogenous regressors, which are their own instruments.
    y : array_like, shape (n,)
        The response.
    endogenous : array_like or frame, shape (n, m) or (n,)
    instruments : array_like or frame, shape (n, k) or (n,)
        At least as many as there are endogenous columns, and without those of `X`.
    intercept, absorb, weights, freq_weights, nan_policy
        As in `OLS`.

    Examples
    --------
    >>> import jkfast as jk
    >>> offered = [0, 0, 0, 0, 1, 1, 1, 1]
    >>> trained = [0, 0, 0, 1, 0, 1, 1, 1]
    >>> wage = [3.0, 4.0, 3.0, 6.0, 4.0, 7.0, 6.0, 7.0]
    >>> r = jk.jackknife(jk.IV(None, wage, trained, offered, intercept=True))
    >>> r.names, r.estimate.round(3)
    (('Intercept', 'd0'), array([3., 4.]))
    """

    _has_stages = True

    def __init__(
        self,
        X: Data | None,
        y: Data,
        endogenous: Data,
        instruments: Data,
        *,
        intercept: bool = False,
        absorb: Data | None = None,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        given = {"X": X, "endogenous": endogenous, "instruments": instruments}
        columns = {"y": Column("y", y)}
        for name, value in given.items():
            if value is not None or name != "X":
                columns[name] = Column(name, value, matrix=True)
        rows = rows_of(columns, nan_policy, {"weights": weights, "freq_weights": freq_weights})
        self._counts = k, m = rows.fields["instruments"].width, rows.fields["endogenous"].width
        if not m:
            raise ValueError("endogenous has no columns. Give it one, or use OLS.")
        if k < m:
            names = _names(rows.fields["endogenous"], "d")
            raise ValueError(
                f"Too few instruments: {k} for {named(names, np.ones(m, bool))}. Give at least one "
                "for each endogenous column, or move some of those to X."
            )
        self._hold(rows, intercept, absorb)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        frame: Data,
        *,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "omit",
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            As in fixest: ``"y ~ x | firm + year | d ~ z1 + z2"``, or without effects
            ``"y ~ x | d ~ z"``. With no exogenous column, write ``"y ~ 1 | d ~ z"``.
        frame, weights, freq_weights, nan_policy
            As in `OLS.from_formula`.

        Examples
        --------
        >>> import pandas as pd
        >>> import jkfast as jk
        >>> d = pd.DataFrame({"z": [0, 0, 0, 0, 1, 1, 1, 1], "d": [0, 0, 0, 1, 0, 1, 1, 1]})
        >>> d["y"] = [3.0, 4.0, 3.0, 6.0, 4.0, 7.0, 6.0, 7.0]
        >>> jk.jackknife(jk.IV.from_formula("y ~ 1 | d ~ z", d)).estimate.round(3)
        array([3., 4.])
        """
        given = {"weights": weights, "freq_weights": freq_weights}
        return cls._of_formula(formula, frame, given, nan_policy)

    @property
    def _must_be_stored(self) -> bool:
        return super()._must_be_stored or not isinstance(self._rows, Table)

    def _hold(self, rows: Rows, intercept: bool, absorb: Data | None = None) -> None:
        """All the columns become one field X, which is the design of least squares."""
        parts = [rows.fields[name] for name in PARTS]
        X = Field(
            "X",
            tuple(array for part in parts for array in part.arrays),
            parts[-1].size,
            tuple(name for own in zip(parts, PARTS.values(), strict=True) for name in _names(*own)),
            derived=tuple(flag for own in parts for flag in own.derived or (False,) * own.width),
            owners=tuple(own.argument for own in parts for _ in range(own.width)),
        )
        if isinstance(rows, Table):
            others = {name: field for name, field in rows.fields.items() if name not in PARTS}
            super()._hold(rows.with_fields({**others, "X": X}), intercept, absorb)
        else:
            self._defer(rows, intercept, absorb)

    def _fit(self, request: Request) -> IVFit:
        if request.at is not None:
            raise ValueError("at= would need the first stages too. Leave it out.")
        run = request.run
        roles = Roles(len(self._names) - sum(self._counts), *self._counts)
        if not self._factors:
            design = Design.of(self._rows, self._intercept, self._names, run)
            if design.anchor >= roles.exogenous:
                # Only an exogenous column may be taken from the others.
                design.shift[:] = 0
            gram, count, _ = checked_products(design, run)
            _check_rows(round(count), roles)
            return IVFit.of("IV", design, solve_products(design, gram, run), roles, round(count))
        check_weights(all_rows(self._rows))
        if self._rows.weighted or self._factors.sloped:
            self._rows.count(run)
        found = fit_within(self._rows, self._names, self._layout(request), run)
        _check_rows(found.n_obs, roles)
        kinds = np.repeat(["regressor", "instrument", "endogenous regressor"], roles)
        refuse_absorbed(found, run, kinds.tolist())
        title = described("IV", self._factors)
        fit = IVFit.of(title, found.design, found.solution, roles, found.n_obs)
        return dataclasses.replace(fit, notes=self._factors.notes)


def _names(field: Field, prefix: str) -> tuple[str, ...]:
    return field.names or tuple(f"{prefix}{j}" for j in range(field.width))


def _check_rows(n_obs: int, roles: Roles) -> None:
    if n_obs <= roles.first:
        raise ValueError(
            f"Too few rows: {n_obs:,} usable observations for {roles.first:,} instruments and "
            "exogenous columns. Add rows or drop columns."
        )
