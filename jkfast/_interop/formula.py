"""From a formula and a frame to named columns, through formulaic."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jkfast._errors import require, show
from jkfast._rows.field import is_frame, library, pandas_index, reads_as_number
from jkfast._rows.origin import Origin
from jkfast._types import Data, NanPolicy

# A number as other conventions write it: 1.234,5 or 1,234.5 or 12 % or $3.
_WRITTEN_NUMBER = re.compile(r"[-+−$€£\s]*\d[\d.,'\s]*%?")


class Columns(NamedTuple):
    """For the complete rows. `extras` has the weights and the like that were given."""

    X: Data
    y: Data
    extras: dict[str, Any]
    origin: Origin


def evaluate(
    formula: str, frame: Data, extras: Mapping[str, Data], nan_policy: NanPolicy
) -> Columns:
    """Call it directly from the user's entry point: the formula may use that caller's names."""
    formulaic = require("formulaic", "formula", "from_formula")
    context = require("formulaic.utils.context", "formula", "from_formula").capture_context(2)
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x', not {type(formula).__name__}.")
    if not (is_frame(frame) and hasattr(frame, "shape")):
        raise TypeError(f"frame must be a pandas or polars DataFrame, not {type(frame).__name__}.")
    available = [name for name in frame.columns if isinstance(name, str)]
    taken = [value for value in extras.values() if isinstance(value, str)]
    try:
        others = [name for name in available if name not in taken]
        parsed = formulaic.Formula(formula, _context={"__formulaic_variables_available__": others})
        sides = [list(parsed.lhs), list(parsed.rhs)] if hasattr(parsed, "lhs") else []
        factors = [factor for side in sides for term in side for factor in term.factors]
    except (formulaic.errors.FormulaicError, AttributeError) as error:
        raise ValueError(f"formula {formula!r} cannot be read: {error}") from error
    if not sides:
        raise ValueError(f"formula {formula!r} has no response. Write it as 'y ~ x'.")

    origin = Origin(len(frame), np.arange(len(frame)), frame)
    used = {str(name) for factor in factors for name in _variables(factor, available)}
    data = _as_pandas(frame, [name for name in available if name in used])
    for factor in factors:
        if not factor.expr.startswith("C("):
            for name in _variables(factor, available):
                _refuse_numbers_as_text(name, data[name], bare=factor.expr == name)
    given = {
        name: origin.column(name, value) for name, value in extras.items() if value is not None
    }
    origin.kept = _complete(data, given, nan_policy)
    data = data.iloc[origin.kept]
    for name in data.select_dtypes("category"):
        data = data.assign(**{name: data[name].cat.remove_unused_categories()})

    try:
        matrices = parsed.get_model_matrix(data, context=context, na_action="ignore")
    except formulaic.errors.FormulaicError as error:
        raise ValueError(f"formula {formula!r} cannot be evaluated: {error}") from error
    y, X = matrices.lhs.__wrapped__, matrices.rhs.__wrapped__
    if y.shape[1] != 1:
        raise ValueError(
            f"The response of {formula!r} makes {y.shape[1]} columns, but must be one. "
            "For two categories, compare with one, as in I(answer == 'yes')."
        )
    return Columns(X, y, {name: origin.select(value) for name, value in given.items()}, origin)


def _variables(factor: Any, available: list[str]) -> list[str]:
    # A method call, as in x.abs(), is reported under its dotted name.
    names = (str(name) for name in factor.required_variables)
    roots = (name if name in available else name.partition(".")[0] for name in names)
    return [name for name in roots if name in available]


def _as_pandas(frame: Data, names: list[str]) -> Any:
    """Both libraries go the same way, so that booleans and categories are coded alike."""
    if library(frame) == "pandas":
        return frame[names]
    import pandas
    import polars

    columns = {}
    for name in names:
        series = frame[name]
        columns[name] = series.to_numpy()
        if isinstance(series.dtype, polars.Enum):
            columns[name] = pandas.Categorical(columns[name], series.dtype.categories.to_list())
        elif series.dtype == polars.Boolean or series.dtype.is_decimal():
            columns[name] = series.cast(polars.Float64).to_numpy()
    return pandas.DataFrame(columns, index=range(len(frame)))


def _refuse_numbers_as_text(name: str, column: Any, bare: bool) -> None:
    if column.dtype.kind in "mM" and bare:
        raise TypeError(
            f"Column {name!r} holds dates or durations. Convert it to numbers, or write "
            f"C({_quoted(name)}) for a dummy for each value."
        )
    if column.dtype.kind != "O" or str(column.dtype) == "category":
        return
    values = column.dropna().unique().tolist()
    numeric = [
        reads_as_number(value) or _WRITTEN_NUMBER.fullmatch(value) is not None
        if isinstance(value, str)
        else not isinstance(value, bool)
        for value in values
    ]
    if not values or 2 * sum(numeric) <= len(values):
        return
    odd = next((v for v in values if isinstance(v, str) and not reads_as_number(v)), values[0])
    row = int(np.flatnonzero((column == odd).to_numpy(dtype=bool, na_value=False))[0])
    raise TypeError(
        f"Column {name!r} looks numeric but is not stored as numbers: the first such value is "
        f"{show(odd)}, at row {row}. Convert it, for example with na_values= or decimal= when "
        f"reading the file. If its values are meant as categories, write C({_quoted(name)})."
    )


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _complete(data: Any, extras: Mapping[str, Data], nan_policy: NanPolicy) -> Any:
    """The rows to keep. They are chosen first, so that a level seen only elsewhere has no dummy."""
    import pandas

    missing = data.isna()
    if nan_policy == "raise" and missing.to_numpy().any():
        row, column = np.argwhere(missing.to_numpy())[0]
        raise ValueError(
            f"frame has a missing value at row {row}, column {data.columns[column]!r}. Fill it in, "
            "or pass nan_policy='omit' to leave such rows out."
        )
    incomplete = missing.to_numpy().any(axis=1)
    for argument, value in extras.items():
        index = pandas_index(value)
        if len(value) != len(data) or (index is not None and not index.equals(data.index)):
            raise ValueError(
                f"{argument} does not match the frame's rows. Give it the frame's length and "
                "index, or name a column."
            )
        if nan_policy == "omit":
            incomplete |= np.ravel(pandas.isna(np.asarray(value)))
    if incomplete.all():
        raise ValueError("No row of the frame is complete in the columns that the formula uses.")
    return np.flatnonzero(~incomplete)
