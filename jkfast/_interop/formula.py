"""From a formula and a frame to named columns, through formulaic."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jkfast._checks import require
from jkfast._errors import show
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
    except formulaic.errors.FormulaicError as error:
        raise ValueError(f"formula {formula!r} cannot be read: {error}") from error
    if not hasattr(parsed, "lhs"):
        raise ValueError(f"formula {formula!r} has no response. Write it as 'y ~ x'.")
    if isinstance(parsed.lhs, tuple) or isinstance(parsed.rhs, tuple):
        raise ValueError(f"formula {formula!r} has parts joined by |. For fixed effects add C(g).")

    factors = [
        factor.expr for side in (parsed.lhs, parsed.rhs) for t in side for factor in t.factors
    ]
    data = _as_pandas(frame, [name for name in available if any(name in f for f in factors)])
    for name in data.columns:
        if any(f in (name, f"I({_quoted(name)})", f"Q({name!r})") for f in factors):
            _refuse_numbers_as_text(name, data[name])
    origin = Origin(len(frame), np.arange(len(frame)), frame)
    given = {
        name: origin.column(name, value) for name, value in extras.items() if value is not None
    }
    absent = _absent(data, given, nan_policy)

    def build(data: Any) -> Any:
        """Transformations see every row, as a lag must; dummies see the rows that are left."""
        try:
            # A formula's own get_model_matrix loses drop_rows when it has two sides.
            materializer = formulaic.materializers.PandasMaterializer(data, context=context)
            return materializer.get_model_matrix(parsed, drop_rows=set(absent))
        except formulaic.errors.FormulaicError as error:
            for name in data.columns:
                if any(_mentions(f, name) for f in factors if not f.startswith("C(")):
                    _refuse_numbers_as_text(name, data[name])
            raise ValueError(f"formula {formula!r} cannot be evaluated: {error}") from error

    index, data = data.index, data.reset_index(drop=True)
    matrices = build(data)
    if not len(matrices.rhs):
        # A transformation such as center(x) makes every row missing if one is.
        used = [name for name in data.columns if any(_mentions(f, name) for f in factors)]
        data = data.drop(index=absent).dropna(subset=used)
        absent = []
        if not len(data) or not len((matrices := build(data)).rhs):
            raise ValueError(
                "No row of the frame is complete in the columns that the formula uses."
            )
    origin.kept = kept = matrices.rhs.index.to_numpy()
    if nan_policy == "raise" and len(kept) + len(absent) < len(index):
        row = int(np.setdiff1d(np.arange(len(index)), np.union1d(kept, absent))[0])
        empty = [n for n in data.columns if row in data.index and data[n].isna().loc[row]]
        raise ValueError(
            f"frame has a missing value at row {row}{f', column {empty[0]!r}' if empty else ''}. "
            "Fill it in, or pass nan_policy='omit' to leave such rows out."
        )
    seen = {
        n: data[n].loc[kept].cat.remove_unused_categories().dtype
        for n in data.select_dtypes("category")
    }
    if any(dtype != data[name].dtype for name, dtype in seen.items()):
        matrices = build(
            data.assign(**{n: data[n].cat.set_categories(d.categories) for n, d in seen.items()})
        )
    y, X = (side.__wrapped__.set_axis(index[kept]) for side in (matrices.lhs, matrices.rhs))
    if y.shape[1] != 1:
        raise ValueError(
            f"The response of {formula!r} makes {y.shape[1]} columns, but must be one. "
            "For two categories, compare with one, as in I(answer == 'yes')."
        )
    return Columns(X, y, {name: origin.select(value) for name, value in given.items()}, origin)


def _mentions(expression: str, name: str) -> bool:
    return re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(])", expression) is not None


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


def _refuse_numbers_as_text(name: str, column: Any) -> None:
    if column.dtype.kind in "mM":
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


def _absent(data: Any, extras: Mapping[str, Data], nan_policy: NanPolicy) -> list[int]:
    """The rows that their weights rule out, so that a level seen only there gets no dummy."""
    import pandas

    absent = np.zeros(len(data), dtype=bool)
    for argument, value in extras.items():
        index = pandas_index(value)
        if len(value) != len(data) or (index is not None and not index.equals(data.index)):
            raise ValueError(
                f"{argument} does not match the frame's rows. Give it the frame's length and "
                "index, or name a column."
            )
        values = pandas.Series(np.ravel(np.asarray(value)))
        if nan_policy == "omit":
            absent |= values.isna().to_numpy()
        if argument != "offset":
            absent |= values.eq(0).to_numpy(dtype=bool, na_value=False)
    return np.flatnonzero(absent).tolist()
