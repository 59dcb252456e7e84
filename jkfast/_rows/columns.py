"""A model's numeric arguments before they are read, so that any source can read its parts alike."""

import sys
from collections.abc import Callable, Mapping
from typing import NamedTuple

from jkfast._checks import check_choice
from jkfast._rows.field import Bounds, Field, Gaps, matrix_field, vector_field
from jkfast._rows.user_data import data_field
from jkfast._types import Data, NanPolicy

MOST_COLUMNS = 10_000  # a p × p matrix then takes 800 MB, and a fit holds several

# The offset is in none of the first pass's sums, so it is checked by its range.
OPTIONAL = {
    "offset": Bounds(-sys.float_info.max, sys.float_info.max, "it must be finite"),
    "weights": Bounds(
        0, sys.float_info.max, "weights must not be negative. Give a row 0 to leave it out"
    ),
    "freq_weights": Bounds(
        0,
        2.0**53,
        "frequencies must be whole numbers, not negative. For other weights use weights=",
        whole=True,
    ),
}


class Column(NamedTuple):
    argument: str
    value: Data
    bounds: Bounds | None = None
    matrix: bool = False
    as_given: bool = False  # whether it goes to a user's function, in the form that it has
    reader: Callable[[Data], Field] | None = None  # for values that are not numbers
    gaps: Gaps | None = None

    def read(self, value: Data) -> Field:
        if self.reader:
            return self.reader(value)
        if self.as_given:
            return data_field(self.argument, value)
        field = (matrix_field if self.matrix else vector_field)(self.argument, value, self.bounds)
        field.gaps = self.gaps
        return field


def optional_columns(**given: Data | None) -> dict[str, Column]:
    return {name: Column(name, v, OPTIONAL[name]) for name, v in given.items() if v is not None}


def data_columns(argument: str, data: Data) -> dict[str, Column]:
    """An argument for a user's function, or each part of a tuple of them."""
    if isinstance(data, tuple) and not data:
        raise ValueError(f"{argument} is empty. Pass at least one array.")
    parts = (
        {f"{argument}[{k}]": part for k, part in enumerate(data)}
        if isinstance(data, tuple)
        else {argument: data}
    )
    return {name: Column(name, part, as_given=True) for name, part in parts.items()}


def read_fields(columns: Mapping[str, Column], values: Mapping[str, Data]) -> dict[str, Field]:
    """A model without regressors gets an X of no columns."""
    fields = {name: column.read(values[name]) for name, column in columns.items()}
    if "X" not in fields and "y" in fields:
        fields["X"] = Field("X", (), fields["y"].size)
    return fields


def omits(nan_policy: NanPolicy) -> bool:
    check_choice("nan_policy", nan_policy, ("raise", "omit"))
    return nan_policy == "omit"


def data_fields(data: Data) -> dict[str, Field]:
    return {name: column.read(column.value) for name, column in data_columns("data", data).items()}
