"""Arguments that may hold several columns of labels, and the combinations of their labels."""

from collections.abc import Collection, Sequence

import numpy as np

from jkfast._kernels.units import grouping
from jkfast._rows.field import is_arrow_table, library
from jkfast._rows.labels.encoding import Labels, as_column, as_tuples, dense, encode
from jkfast._types import AnyArray, Data


def several_columns(argument: str, value: Data, sizes: Collection[int | None]) -> dict[str, Data]:
    """Each column, or its name, under what to call it in messages. `sizes` are those of a column.

    A list of one label for each row is one column, even if the labels are tuples or text.
    """
    if isinstance(value, list | tuple) and value:
        of_columns = len(value) <= 8 and all(map(_is_array, value))
        of_names = (
            len(value) not in sizes
            and len(value) <= 8
            and all(
                isinstance(part, str | tuple | list | range) or _is_array(part) for part in value
            )
        )
        if of_columns or of_names:
            return {_title(argument, k, part): part for k, part in enumerate(value)}
    elif is_arrow_table(value) and value.num_columns > 1:
        columns = enumerate(zip(value.column_names, value.columns, strict=True))
        return {_title(argument, k, name): column for k, (name, column) in columns}
    elif len(getattr(value, "columns", ())) > 1:
        if library(value) == "pandas":
            parts = [part for _, part in value.items()]
        else:
            parts = [value[name] for name in value.columns]
        return {_title(argument, k, part): part for k, part in enumerate(parts)}
    elif getattr(value, "ndim", 0) == 2 and value.shape[1] > 1:
        return {f"{argument}[{k}]": value[:, k] for k in range(value.shape[1])}
    return {argument: value}


def _is_array(value: object) -> bool:
    return bool(getattr(value, "shape", ())) or hasattr(value, "null_count")


def _title(argument: str, k: int, part: Data) -> str:
    name = part if isinstance(part, str) else getattr(part, "name", None)
    return f"{argument}[{k}]" + (f" ({name!r})" if isinstance(name, str) and name else "")


def combined(name: Data, columns: Collection[str]) -> list[Data]:
    """The columns that a name stands for: those on each side of any ^, unless one has that name."""
    if not isinstance(name, str) or name in columns:
        return [name]
    return [part.strip() for part in name.split("^")]


def combination(argument: str, columns: Sequence[Data]) -> Data:
    """One column as it is, or the combinations of several."""
    if len(columns) == 1:
        return columns[0]
    return crossed([encode(argument, as_column(argument, column)) for column in columns])


def title_of(name: str, column: Data) -> str:
    own = getattr(column, "name", None)
    return repr(own) if isinstance(own, str) and own else name


def crossed(parts: Sequence[Labels], named: bool = True) -> Labels:
    """A label for each combination that occurs, sorted by the first part. Its name is a tuple."""
    if len(parts) == 1:
        return parts[0]
    keys = np.zeros(len(parts[0].keys), dtype=np.int64)
    missing = None
    for part in parts:
        codes = np.empty(len(keys), dtype=np.intc)
        keys = keys * number_levels(part.keys, codes, 0) + codes
        number_levels(keys, codes, 0)
        keys = codes.astype(np.int64)
        if part.missing is not None:
            missing = part.missing if missing is None else missing | part.missing
    if not named:
        return Labels(keys, None, missing)
    example = np.empty(int(keys.max(initial=-1)) + 1, dtype=np.intp)
    example[keys] = np.arange(len(keys))
    return Labels(keys, as_tuples(*(part.at(example) for part in parts)), missing)


def number_levels(keys: AnyArray, out: AnyArray, first: int) -> int:
    """Write codes that count up from `first` in the keys' order, and return how many there are."""
    if not len(keys):
        return 0
    keys = np.require(keys, requirements="A")
    low, high, _ = grouping.key_range(keys)
    if high - low > 4 * len(keys) + 1024:
        return number_levels(dense(keys), out, first)
    return grouping.dense_codes(keys, low, high - low + 1, out, first)
