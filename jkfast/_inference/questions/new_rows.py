"""The rows that a prediction is asked for, as the model's columns."""

import numpy as np

from jkfast._errors import listing
from jkfast._models.regression.predictor import Predictor
from jkfast._rows.field import from_series, is_frame, matrix_field, pandas_index
from jkfast._rows.origin import by_name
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
        is_named = design.field and rows.fields[design.field].names
        columns = _by_name(X, names) if is_named and is_frame(X) else _by_position(X, names)
    if offset is None and predictor.has_offset:
        raise ValueError(
            "The model has an offset, and the new rows need theirs. Build it with from_formula, "
            "name the offset's column, and pass a frame that has that column."
        )
    offset = np.zeros(len(columns)) if offset is None else offset
    given = np.column_stack([columns, offset])
    omits = recipe.omits if recipe else rows.omit
    if (bad := np.isinf(given) if omits else ~np.isfinite(given)).any():
        i, j = divmod(int(bad.argmax()), bad.shape[1])
        raise ValueError(
            f"X has {'an infinite' if np.isinf(given[i, j]) else 'a missing'} value at row {i}, "
            f"column {(*names, 'offset')[j]!r}. Correct it, or leave that row out."
        )
    return np.column_stack([np.ones((len(columns), int(design.intercept))), columns]), offset


def _by_name(frame: Data, names: tuple[str, ...]) -> FloatArray:
    keys = by_name(frame)
    # statsmodels and pyfixest keep the constant among the columns.
    if lacking := [name for name in names if name not in (*keys, "Intercept", "const")]:
        raise ValueError(
            f"X has no column {listing(lacking, len(lacking))}. Add the model's columns, or pass "
            "them as an array. Only a model from from_formula makes them from a frame."
        )
    columns = np.ones((len(frame), len(names)))
    for j, name in enumerate(names):
        if name in keys:
            columns[:, j : j + 1] = from_series(f"X's column {name!r}", frame[keys[name]])
    return columns


def _by_position(X: Data, names: tuple[str, ...]) -> FloatArray:
    given = matrix_field("X", X)
    matrix = np.concatenate([np.empty((given.size, 0)), *given.arrays], axis=1, dtype=np.float64)
    if np.ndim(X) == 1 and len(names) == given.size > 1:
        index = pandas_index(X)
        is_named = index is not None and set(names) == set(index)
        return matrix.T[:, index.get_indexer(names)] if is_named else matrix.T
    if given.width != len(names):
        raise ValueError(
            f"X has {given.width:,} columns, but needs the model's {len(names):,}: "
            f"{listing(names, len(names))}."
        )
    return matrix
