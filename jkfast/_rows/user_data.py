"""What passes to and from a user's function: arrays or frames that share rows, and its result."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jkfast._rows.field import (
    Field,
    as_array,
    from_series,
    is_frame,
    library,
    numeric,
    pandas_index,
    snapshot,
)
from jkfast._types import AnyArray, Data, FloatArray


def data_field(argument: str, value: Data) -> Field:
    """Its arrays are the columns that can hold NaN; nothing else of it is looked at."""
    if library(value) in ("pandas", "polars"):
        if not hasattr(value, "shape"):
            raise TypeError(f"{argument} is a lazy frame. Call .collect() on it first.")
        value = snapshot(value) if hasattr(value, "iloc") or hasattr(value, "clone") else value
        frame = value if is_frame(value) else value.to_frame()
        series = (
            [s for _, s in frame.items()] if library(value) == "pandas" else frame.get_columns()
        )
        columns: list[tuple[str, AnyArray]] = []
        for column in series:
            # A Dask frame's empty text column would pass for numbers.
            if not len(column) and getattr(column.dtype, "kind", "") == "O":
                continue
            with contextlib.suppress(TypeError):
                columns.append((str(column.name), from_series(argument, column)))
        names = tuple(name for name, _ in columns) if is_frame(value) else None
        arrays = tuple(array for _, array in columns)
        return Field(argument, arrays, len(value), names, pandas_index(value), original=value)
    array = as_array(argument, value)
    if array.ndim == 0:
        raise ValueError(
            f"{argument} must be an array or a frame with a row for each observation, or a tuple "
            f"of them, not {type(value).__name__}."
        )
    if array.dtype == object:
        with contextlib.suppress(TypeError):
            array = numeric(argument, array)
    flat = array.reshape(len(array), int(np.prod(array.shape[1:])))
    return Field(
        argument, (flat,) if array.dtype.kind in "biuf" else (), len(array), original=array
    )


def restored(like: Field, values: FloatArray) -> Data:
    """A field's rows in the form that the user gave, from a matrix of their numbers."""
    original = like.original
    if isinstance(original, np.ndarray) and like.arrays:
        return values.reshape(len(values), *original.shape[1:]).astype(original.dtype)
    if library(original) == "pandas" and like.width == (*original.shape, 1)[1]:
        import pandas

        if is_frame(original):
            return pandas.DataFrame(values, columns=original.columns).astype(original.dtypes)
        return pandas.Series(values[:, 0], name=original.name).astype(original.dtype)
    raise TypeError(
        f"With Dask, {like.argument} must be an array or a pandas-like frame of numbers only. "
        "Drop or code its other columns."
    )


def handed_dtype(array: AnyArray) -> np.dtype[Any]:
    """The type in which a user's function gets an array: its own, but float64 for any float."""
    return np.dtype(np.float64) if array.dtype.kind == "f" else array.dtype


def take_rows(value: Data, rows: slice | AnyArray) -> Data:
    """A copy of some rows, which may be given as a mask, with every float as float64."""
    is_vector = isinstance(value, np.ndarray) and value.ndim == 1
    if not (is_vector or isinstance(rows, slice)) and np.asarray(rows).dtype == bool:
        rows = np.flatnonzero(np.asarray(rows))
    if isinstance(value, np.ndarray):
        return value[rows].astype(handed_dtype(value), copy=isinstance(rows, slice))
    if library(value) == "pandas":
        part = value.iloc[rows].copy()
        if not is_frame(part):
            return part.astype(np.float64) if part.dtype == np.float32 else part
        narrow = [name for name, dtype in part.dtypes.items() if dtype == np.float32]
        return part.astype(dict.fromkeys(narrow, np.float64)) if narrow else part
    import polars

    if is_frame(value):
        return value[rows].cast({polars.Float32: polars.Float64})
    return value[rows].cast(polars.Float64) if value.dtype == polars.Float32 else value[rows]


def returned_vector(
    function: str, result: Data, size: int | None, first: str, later: str
) -> FloatArray:
    """A copy, since the result may be a view of an argument that is about to change.

    `size` is that of the first result. `first` and `later` say where the two calls were made.
    """
    if isinstance(result, np.ma.MaskedArray):
        result = np.where(np.ma.getmaskarray(result), np.nan, result.data)
    try:
        array = np.array(result)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or array.ndim > 1 or not array.size:
        raise ValueError(
            f"{function} must return a real number or a vector of them, not "
            f"{type(result).__name__} with shape {array.shape} and dtype {array.dtype}. "
            "Pick out or flatten what you need."
        )
    if size not in (None, array.size):
        raise ValueError(
            f"{function} returned {size} values {first} but {array.size} {later}. Return the "
            "same number each time."
        )
    return array.astype(np.float64, copy=False).ravel()


def call(
    function: Callable[..., Any],
    name: str,
    shape: tuple[int, ...],
    *arguments: Any,
    copy: bool = True,
) -> FloatArray:
    """A user's function, checked for the shape of its result. Its exceptions pass through.

    The result is copied by default, since the function may fill the same array at its next call.
    """
    with np.errstate(all="ignore"):
        result = np.asarray(function(*arguments))
    if result.dtype.kind not in "biuf":
        raise TypeError(f"{name} must return real numbers, not {result.dtype} values.")
    # With one parameter, the parameter axes may be left out.
    if result.shape != shape and not (
        result.shape[:1] == shape[:1] and result.size == shape[0] == np.prod(shape)
    ):
        raise ValueError(
            f"{name} returned shape {result.shape} for a block of {shape[0]} rows, but must "
            f"return {shape}. It is called on blocks, so it must use only the rows it is given."
        )
    return result.astype(np.float64, copy=copy).reshape(shape)


def locked(data: Data) -> Data:
    """Rows that are used for many calls, guarded against a function that writes to them."""
    if isinstance(data, np.ndarray):
        data.flags.writeable = False
    return data


def check_callable(**functions: object) -> None:
    for name, function in functions.items():
        if not (callable(function) or (function is None and name in ("jac", "hess"))):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
