"""A table among more rows, which have no weight: those of a survey's design, or another model's."""

from dataclasses import replace
from typing import Any

import numpy as np

from jkfast._rows.columns import OPTIONAL
from jkfast._rows.field import Field, vector_field
from jkfast._rows.rows import PADDING
from jkfast._rows.table import Table
from jkfast._rows.user_data import take_rows
from jkfast._types import Data, IntArray


def with_dropped_rows(table: Table, index: Any) -> Table:
    """A copy of a table with every row of its origin. Those that were dropped have no weight."""
    origin = table.origin
    assert origin is not None
    if origin.frequencies is None and "freq_weights" in table.fields:
        raise ValueError(
            "The fit has dropped incomplete rows with their freq_weights, and a survey design must "
            "count them. Build the model with from_formula, or with nan_policy='omit'."
        )
    return padded(table, origin.kept, origin.size, index, origin.frequencies)


def padded(
    table: Table, places: IntArray, size: int, index: Any, frequencies: Data | None
) -> Table:
    """A copy of a table, with its rows at some places among `size`, which have `frequencies`."""
    # The other places repeat the first row, so that they hold values that any model can read.
    rows = np.zeros(size, np.intp)
    rows[places] = np.arange(table.size)
    fields = {
        name: replace(
            field,
            arrays=tuple(array[rows] for array in field.arrays),
            size=size,
            index=None,
            original=None if field.original is None else take_rows(field.original, rows),
        )
        for name, field in table.fields.items()
    }
    if size > table.size:
        given = table.fields.get("weights")
        weights = np.zeros((size, 1))
        weights[places] = 1 if given is None else given.arrays[0]
        argument = PADDING if given is None else given.argument
        fields["weights"] = Field(argument, (weights,), size, bounds=OPTIONAL["weights"])
    if frequencies is not None:
        given = vector_field("freq_weights", frequencies, OPTIONAL["freq_weights"])
        fields["freq_weights"] = replace(given, index=None)
    whole = Table(fields, table.omit)
    whole.index = index
    whole.in_scratch = table.in_scratch
    return whole
