"""Chunks or Dask arrays as one table in scratch files."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jkfast._rows.field import matrix_field, pandas_index
from jkfast._rows.labels.encoding import as_column
from jkfast._rows.labels.several import several_columns, title_of
from jkfast._rows.runner import Runner
from jkfast._rows.sources.pieces import Pieces
from jkfast._rows.stored.spill import Order, spill
from jkfast._rows.table import Table
from jkfast._types import AnyArray, Data

ABSORB = "absorb"


def stored_table(
    rows: Pieces, order: Order | None, run: Runner
) -> tuple[Table, dict[str, Data], dict[str, Data]]:
    """The table; each of the rows' extras; and under its title, each factor in the extra "absorb".

    Extras that hold numbers, as `fpc` does, come back as arrays, and the others as `Labels`.
    """
    titles: dict[str, str] = {}

    def side_by_side(arrays: tuple[AnyArray, ...], size: int) -> AnyArray:
        return np.concatenate(arrays, axis=1) if arrays else np.empty((size, 0))

    def chunk_of(table: Table) -> dict[str, Data]:
        chunk = {name: side_by_side(f.arrays, table.size) for name, f in table.fields.items()}
        for argument, value in table.extras.items():
            parts = {argument: value}
            if argument.startswith(ABSORB):
                parts = several_columns(argument, value, [table.size])
                titles.update({name: title_of(name, part) for name, part in parts.items()})
            for name, part in parts.items():
                if _holds_numbers(argument):
                    field = matrix_field(name, part)
                    chunk[name] = side_by_side(field.arrays, field.size)
                    names[name] = field.names
                else:
                    chunk[name] = as_column(name, part)
                table.check_aligned(name, len(chunk[name]), pandas_index(part))
        return chunk

    def chunks() -> Iterator[dict[str, Data]]:
        return (chunk_of(table) for table in rows.tables() if table.size)

    names: dict[str, tuple[str, ...] | None] = {}
    columns, size, places = spill(chunks(), rows.size, order, run)
    fields = {
        name: replace(field, arrays=(columns.pop(name).keys,)[: field.width], size=size, index=None)
        for name, field in rows.fields.items()
    }
    table = Table(fields, rows.omit)
    table.in_scratch = True
    table.source_rows = places
    extras: dict[str, Data] = dict(columns)
    for name, own in names.items():
        extras[name] = replace(matrix_field(name, columns[name].keys), names=own)
    factors = [extras.pop(name) for name in titles]
    # Series that were computed from one column share its name.
    named = titles.values() if len(set(titles.values())) == len(titles) else titles
    return table, extras, dict(zip(named, factors, strict=True))


def _holds_numbers(argument: str) -> bool:
    return argument.startswith(("fpc", "replicate_weights"))
