"""Putting back the rows that a formula left out, for a survey design that still counts them."""

from dataclasses import replace
from typing import Any

import numpy as np

from jkfast._rows.columns import OPTIONAL
from jkfast._rows.field import Field, vector_field
from jkfast._rows.table import Table
from jkfast._types import AnyArray


def with_dropped_rows(table: Table, index: Any) -> Table:
    """A copy of a table with every row of its origin. Those that were dropped have no weight."""
    origin = table.origin
    assert origin is not None

    def spread(values: AnyArray) -> AnyArray:
        whole = np.zeros((origin.size, *values.shape[1:]), values.dtype)
        whole[origin.kept] = values
        return whole

    ones = Field("weights", (np.ones((table.size, 1)),), table.size, bounds=OPTIONAL["weights"])
    fields = {
        name: replace(
            field,
            arrays=tuple(map(spread, field.arrays)),
            size=origin.size,
            index=None,
            original=None if field.original is None else spread(field.original),
        )
        for name, field in {**table.fields, "weights": table.fields.get("weights", ones)}.items()
    }
    if origin.frequencies is None and "freq_weights" in table.fields:
        raise ValueError(
            "The fit has dropped incomplete rows with their freq_weights, and a survey design must "
            "count them. Build the model with from_formula, or with nan_policy='omit'."
        )
    if origin.frequencies is not None:
        given = vector_field("freq_weights", origin.frequencies, OPTIONAL["freq_weights"])
        fields["freq_weights"] = replace(given, index=None)
    whole = Table(fields, table.omit)
    whole.index = index
    whole.in_scratch = table.in_scratch
    return whole
