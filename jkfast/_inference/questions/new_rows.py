"""The rows that a prediction is asked for, as the model's columns."""

import numpy as np

from jkfast._errors import listing
from jkfast._models.regression.predictor import Predictor
from jkfast._rows.field import Field, is_frame, matrix_field
from jkfast._rows.table import Table
from jkfast._types import Data, FloatArray


def new_rows(predictor: Predictor, X: Data) -> tuple[FloatArray, FloatArray]:
    """A column for each parameter, and the offset. A row that is to be omitted holds NaN."""
    fit = predictor.fit
    rows, design, recipe = fit.rows, fit.design, fit.wording.recipe
    offset = None
    names = design.names[design.intercept :]
    if recipe and is_frame(X):
        from jkfast._rows.formula import new_frames

        assert isinstance(rows, Table)
        columns, offset = new_frames.new_rows(recipe, rows, X)
    else:
        own = rows.fields[design.field] if design.field else None
        columns = _in_order(matrix_field("X", X), names, bool(own and own.names), np.ndim(X) == 1)
    if offset is None and predictor.has_offset:
        raise ValueError(
            "The model has an offset, and the new rows need theirs. Build it with from_formula, "
            "name the offset's column, and pass a frame that has that column."
        )
    offset = np.zeros(len(columns)) if offset is None else offset
    given = np.column_stack([columns, offset])
    if (bad := np.isinf(given) if rows.omit else ~np.isfinite(given)).any():
        i, j = divmod(int(bad.argmax()), bad.shape[1])
        raise ValueError(
            f"X has {'an infinite' if np.isinf(given[i, j]) else 'a missing'} value at row {i}, "
            f"column {(*names, 'offset')[j]!r}. Correct it, or leave that row out."
        )
    return np.column_stack([np.ones((len(columns), int(design.intercept))), columns]), offset


def _in_order(given: Field, names: tuple[str, ...], is_named: bool, is_vector: bool) -> FloatArray:
    """Columns are matched by name if both sides have names, and otherwise by position."""
    matrix = np.concatenate([np.empty((given.size, 0)), *given.arrays], axis=1, dtype=np.float64)
    if is_vector and len(names) == given.size > 1:
        return matrix.T
    if is_named and given.names and not is_vector and given.names != names:
        # statsmodels and pyfixest keep the constant among the columns.
        have = dict.fromkeys(("Intercept", "const"), np.ones(given.size))
        have |= zip(given.names, matrix.T, strict=True)
        if lacking := [name for name in names if name not in have]:
            raise ValueError(
                f"X has no column {listing(lacking, len(lacking))}. Add the model's columns, or "
                "pass them as an array. Only a model from from_formula makes them from a frame."
            )
        return np.column_stack([have[name] for name in names])
    if given.width != len(names):
        raise ValueError(
            f"X has {given.width:,} columns, but needs the model's {len(names):,}: "
            f"{listing(names, len(names))}."
        )
    return matrix
