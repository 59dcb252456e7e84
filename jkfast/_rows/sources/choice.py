"""Choosing the source of a model's rows from what it was given."""

from collections.abc import Mapping

from jkfast._rows.columns import Column, omits, optional_columns, read_fields
from jkfast._rows.field import library
from jkfast._rows.rows import Rows
from jkfast._rows.sources.stream import Chunks, Stream
from jkfast._rows.table import Table
from jkfast._types import Data, NanPolicy


def rows_of(
    columns: Mapping[str, Column],
    nan_policy: NanPolicy,
    optional: Mapping[str, Data | None],
    *,
    sampled: bool = False,
    groups: int = 1,
) -> Rows:
    """`optional` has the weights and the like, with None for those that were not given.

    `sampled` says that the fit will want a sample of all the rows, which a stream must set aside.
    `groups` is how many sets of sums the model keeps apart, as by= makes it.
    """
    omit = omits(nan_policy)
    every = {**columns, **optional_columns(**optional)}
    values = {name: column.value for name, column in every.items()}
    if isinstance(values.get("X"), Chunks):
        unread = {name: column._replace(value=None) for name, column in every.items()}
        return Stream(values["X"].source, unread, omit, sampled)
    if any(library(value) == "dask" for value in values.values()):
        from jkfast._rows.sources.dask_rows import DaskRows

        return DaskRows(every, omit, groups)
    return Table(read_fields(every, values), omit)
