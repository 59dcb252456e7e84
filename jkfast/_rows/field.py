"""One numeric argument, in whatever container it came, seen as matrices that stand side by side."""

import decimal
import numbers
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jkfast._errors import show
from jkfast._types import AnyArray, Data, FloatArray

PACKED = (np.dtype(np.float64), np.dtype(np.float32))  # what a panel reads as it is

_REMEDIES = {
    "text": "Convert it to numbers, or code its levels as dummies",
    "complex numbers": "Pass the real and imaginary parts as columns of their own",
    "dates or durations": "Convert them to numbers, such as days since a starting date",
    "categories": "Code the levels as dummies, or convert them to numbers",
    "values that are not numbers": "Convert them to numbers",
}


class Gaps(NamedTuple):
    """A `nan_policy` under which a model handles a field's missing values itself."""

    policy: str
    is_chosen: bool


@dataclass(eq=False)
class Field:
    """Matrices that stand side by side. They are views of the caller's data wherever possible."""

    argument: str
    arrays: tuple[AnyArray, ...]
    size: int
    names: tuple[str, ...] | None = None
    index: Any = None  # of a pandas object
    bounds: "Bounds | None" = None
    original: Any = None  # where a user's function reads the rows; infinities are then its affair
    gaps: Gaps | None = None
    derived: tuple[bool, ...] = ()  # for each column, whether a formula made it from float32
    owners: tuple[str, ...] = ()  # for each column its argument, if several were joined

    def __post_init__(self) -> None:
        self.width = sum([array.shape[1] for array in self.arrays])

    def __len__(self) -> int:
        return self.size

    @property
    def keeps_gaps(self) -> bool:
        return self.gaps is not None and self.gaps.is_chosen

    def only(self, kept: Sequence[bool]) -> "Field":
        """Some of its named columns, without a copy."""
        columns = [array[:, j : j + 1] for array in self.arrays for j in range(array.shape[1])]
        return replace(
            self,
            arrays=tuple(compress(columns, kept)),
            names=tuple(compress(self.names or (), kept)),
            derived=tuple(compress(self.derived, kept)),
            owners=tuple(compress(self.owners, kept)),
        )

    def column(self, j: int) -> str:
        return repr(self.names[j]) if self.names else str(j)


@dataclass(frozen=True)
class Bounds:
    """The closed range of a field's values, and how to say it."""

    low: float
    high: float
    rule: str
    whole: bool = False

    def broken(self, values: AnyArray) -> AnyArray:
        broken: AnyArray = (values < self.low) | (values > self.high)
        return broken | (values > np.floor(values)) if self.whole else broken

    def surely_hold(self, values: AnyArray) -> bool:
        if not (float(values.min()) >= self.low and float(values.max()) <= self.high):
            return False
        return not self.whole or values.dtype.kind != "f" or not (values != np.floor(values)).any()


def library(value: object) -> str:
    """The package that a value's class, or the class it derives from, belongs to."""
    if type(value) is np.ndarray:
        return "numpy"
    # A proxy, such as formulaic's ModelMatrix, shows what it wraps in `__class__`.
    for kind in value.__class__.__mro__:
        package = kind.__module__.partition(".")[0]
        if package in ("numpy", "pandas", "polars", "scipy", "dask", "dask_expr"):
            return "dask" if package == "dask_expr" else package
    return ""


def is_frame(value: object) -> bool:
    return library(value) in ("pandas", "polars") and hasattr(value, "columns")


def is_arrow_table(value: object) -> bool:
    return type(value).__module__.startswith("pyarrow") and hasattr(value, "column_names")


def pandas_index(value: Data) -> Any:
    return value.index if library(value) == "pandas" and hasattr(value, "iloc") else None


def matrix_field(argument: str, value: Data, bounds: Bounds | None = None) -> Field:
    """Read a matrix, or a vector as one column."""
    names: tuple[str, ...] | None = None
    if isinstance(value, Field):
        return replace(value, bounds=bounds)
    if type(value) is np.ndarray:
        arrays = [_as_columns(argument, value)]
    elif is_frame(value):
        if not hasattr(value, "shape"):
            raise TypeError(f"{argument} is a lazy frame. Call .collect() on it first.")
        names = tuple(str(name) for name in value.columns)
        pandas = library(value) == "pandas"
        series = [column for _, column in value.items()] if pandas else value.get_columns()
        arrays = _joined(
            [
                from_series(f"{argument}'s column {name!r}", column)
                for name, column in zip(names, series, strict=True)
            ]
        )
    elif library(value) in ("pandas", "polars"):
        name = getattr(value, "name", None)
        names = None if name is None or name == "" else (str(name),)
        arrays = [from_series(argument, value)]
    elif is_arrow_table(value):
        names = tuple(value.column_names)
        places = (f"{argument}'s column {name!r}" for name in names)
        arrays = [
            _as_columns(where, as_array(where, column))
            for where, column in zip(places, value.columns, strict=True)
        ]
    else:
        arrays = [_as_columns(argument, as_array(argument, value))]
        # The arrays that formulaic and patsy make carry their columns' names.
        design = getattr(value, "model_spec", None) or getattr(value, "design_info", None)
        if len(given := getattr(design, "column_names", ())) == arrays[0].shape[1]:
            names = tuple(given) or None
    if not arrays or arrays[0].shape[1] == 0:
        return Field(argument, (), len(value), names, pandas_index(value), bounds)
    return Field(argument, tuple(arrays), len(arrays[0]), names, pandas_index(value), bounds)


def named_field(argument: str, value: Data, names: Sequence[str]) -> Field:
    return replace(matrix_field(argument, value), names=tuple(names))


def side_by_side(argument: str, columns: Mapping[str, AnyArray], index: Any) -> Field:
    """Named vectors as a field, without a copy."""
    arrays = _joined([column[:, None] for column in columns.values()])
    return Field(argument, tuple(arrays), len(index), tuple(columns), index)


def vector_field(argument: str, value: Data, bounds: Bounds | None = None) -> Field:
    field = matrix_field(argument, value, bounds)
    if field.width != 1:
        raise ValueError(
            f"{argument} must hold one number a row, but has shape {(field.size, field.width)}. "
            "Pass a single column."
        )
    return field


def finite_array(argument: str, value: Data) -> FloatArray:
    """A private float64 copy of a small argument, such as a start or a matrix of restrictions."""
    array = np.array(numeric(argument, as_array(argument, value)), dtype=np.float64, order="C")
    if not np.isfinite(array).all():
        raise ValueError(f"{argument} holds NaN or an infinity. Pass finite numbers.")
    return array


def as_array(argument: str, value: Data) -> AnyArray:
    if library(value) == "dask":
        raise TypeError(
            f"{argument} is a Dask collection, which this model does not take. "
            "Call .compute() on it first."
        )
    if library(value) == "scipy":
        raise TypeError(f"{argument} is sparse. Pass {argument}.toarray().")
    try:
        array = with_mask(value)
    except ValueError as error:
        raise ValueError(
            f"{argument} is not rectangular. Give every row the same length."
        ) from error
    if not isinstance(array, np.ma.MaskedArray) or not np.ma.is_masked(array):
        return np.asarray(array)
    mask = np.ma.getmaskarray(array)
    if array.dtype.kind not in "biuf":
        objects = np.array(array.data, dtype=object)
        objects[mask] = None
        return objects
    return np.where(mask, np.nan, np.asarray(array.data, dtype=np.float64))


def with_mask(value: Data) -> AnyArray:
    """An array, and a masked one if the value marks some entries as missing in a way of its own.

    `numpy.asarray` would drop the marks, and so turn fill values into data.
    """
    if type(value).__module__.startswith("pyarrow") and hasattr(value, "null_count"):
        if hasattr(value.type, "index_type"):
            value = value.cast(value.type.value_type)
        if value.null_count:
            known, mask = np.asarray(value.drop_null()), np.asarray(value.is_null(), dtype=bool)
            filled = np.zeros(len(mask), known.dtype)
            filled[~mask] = known
            return np.ma.MaskedArray(filled, mask)
    if hasattr(type(value), "unmasked"):
        return np.ma.MaskedArray(np.asarray(value.unmasked), value.mask)  # astropy's Masked
    if isinstance(value, list | tuple) and any(
        issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, value))
    ):
        return np.ma.stack(list(map(np.ma.asarray, value)))
    array = np.asanyarray(value)
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.MaskedArray(np.asarray(array.data), array.mask)
    return np.asarray(array)


def is_wide_integer(series: Data) -> bool:
    """Whether a polars series has integers that NumPy has no type for."""
    return str(series.dtype) in ("Int128", "UInt128")


def snapshot(value: Data) -> Data:
    """A frame or series that keeps its rows when the caller's is sorted or filtered in place."""
    return value.copy(deep=False) if library(value) == "pandas" else value.clone()


def _as_columns(argument: str, array: AnyArray) -> AnyArray:
    if array.ndim not in (1, 2):
        given = f"{array.ndim} dimensions" if array.ndim else show(array[()])
        raise ValueError(f"{argument} must be a vector or a matrix of numbers, not {given}.")
    return numeric(argument, array[:, None] if array.ndim == 1 else array)


def from_series(where: str, series: Data) -> AnyArray:
    kind = str(series.dtype).lower()
    if kind.startswith(("categor", "enum", "dictionary")):
        raise _not_numeric(where, "categories")
    if not isinstance(series.dtype, np.dtype) and getattr(series.dtype, "kind", "O") in "biuf":
        return _as_columns(where, series.to_numpy(dtype=np.float64, na_value=np.nan))
    if kind.startswith(("struct", "list", "array")):
        raise _not_numeric(where, "values that are not numbers")
    array = (series.cast(float) if is_wide_integer(series) else series).to_numpy()
    if array.ndim != 1:
        raise _not_numeric(where, "values that are not numbers")
    return _as_columns(where, array)


def _joined(columns: list[AnyArray]) -> list[AnyArray]:
    """The columns as one matrix where they are evenly spaced views of one, as pandas keeps them."""
    if len(columns) > 1 and columns[0].base is not None:
        first = columns[0]
        gaps = set(np.diff([column.__array_interface__["data"][0] for column in columns]).tolist())
        if len(gaps) == 1 and all(
            c.base is first.base and c.dtype == first.dtype and c.strides[0] == first.strides[0]
            for c in columns
        ):
            shape = (len(first), len(columns))
            strides = (first.strides[0], gaps.pop())
            return [np.lib.stride_tricks.as_strided(first, shape, strides, writeable=False)]
    return columns


def is_missing(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    if pandas is not None and (value is pandas.NA or value is pandas.NaT):
        return True
    if isinstance(value, float | np.floating | np.datetime64 | np.timedelta64 | decimal.Decimal):
        return bool(value != value)
    return value is None or value is np.ma.masked


def numeric(where: str, array: AnyArray) -> AnyArray:
    kind = array.dtype.kind
    if kind in "biuf":
        return array
    if kind == "c":
        raise _not_numeric(where, "complex numbers")
    if kind in "mM":
        raise _not_numeric(where, "dates or durations")
    converted = np.empty(array.shape)
    for place, value in np.ndenumerate(array):
        if is_missing(value):
            converted[place] = np.nan
        elif isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
            converted[place] = float(value)
        else:
            raise _first_offender(where, array, place)
    return converted


def _first_offender(where: str, array: AnyArray, place: tuple[int, ...]) -> TypeError:
    # One word makes a whole array text; the word is what the user needs to see.
    for other, value in np.ndenumerate(array):
        if isinstance(value, str | bytes) and not reads_as_number(value):
            place = other
            break
    value = array[place]
    what = "values that are not numbers"
    if isinstance(value, str | bytes | complex):
        what = "complex numbers" if isinstance(value, complex) else "text"
    at = f" at row {place[0]}" if place else ""
    if array.ndim == 2 and array.shape[1] > 1:
        at += f", column {place[1]}"
    return _not_numeric(where, what, f" ({show(value)}{at})")


def reads_as_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _not_numeric(where: str, what: str, example: str = "") -> TypeError:
    return TypeError(f"{where} holds {what}{example}. {_REMEDIES[what]}.")
