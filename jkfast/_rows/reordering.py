"""Whether two tables hold the same columns in different orders."""

import numpy as np

from jkfast._rows.table import Table
from jkfast._types import AnyArray, IntArray


def are_reordered(first: Table, second: Table, places: tuple[IntArray, ...] | None) -> bool:
    """`places` says where each table's rows are among all; None if they pair in their order.

    A column of the same name may have been transformed, or permuted on purpose. So one must have
    only changed its order, and no column of many values may agree.
    """
    ours, theirs = _by_name(first), _by_name(second)
    names = [name for name in ours if name in theirs]
    i: IntArray | slice = slice(None)
    j = i
    if places and names:
        _, i, j = np.intersect1d(places[0], places[1], assume_unique=True, return_indices=True)
    changed = []
    for name in names:
        paired = ours[name][i]
        if not np.array_equal(paired, theirs[name][j], equal_nan=True):
            changed.append(name)
        elif 2 * len(np.unique(paired[:1000])) > len(paired[:1000]):
            return False
    return any(_lies_within(*sorted([ours[name], theirs[name]], key=len)) for name in changed)


def _by_name(table: Table) -> dict[str, AnyArray]:
    found: dict[str, AnyArray] = {}
    for field in table.fields.values():
        columns = (column for array in field.arrays for column in array.T)
        found |= zip(field.names or (), columns, strict=False)
    return found


def _lies_within(short: AnyArray, long: AnyArray) -> bool:
    """Whether moving and dropping rows could have made one column of the other."""
    values, counts = np.unique(short, return_counts=True)
    ordered = np.sort(long)
    have = np.searchsorted(ordered, values, "right") - np.searchsorted(ordered, values)
    return bool((counts <= have).all())
