"""Whether two tables hold the same columns in different orders."""

import numpy as np

from jkfast._rows.table import Table
from jkfast._types import AnyArray, IntArray


def are_reordered(first: Table, second: Table, places: tuple[IntArray, ...] | None) -> bool:
    """`places` says where each table's rows are among all; None if they pair in their order.

    A column of the same name may have been transformed, or permuted on purpose. So more columns
    must have only changed their order than agree.
    """
    ours, theirs = _by_name(first), _by_name(second)
    names = [name for name in ours if name in theirs]
    i: IntArray | slice = slice(None)
    j = i
    if places and names:
        _, i, j = np.intersect1d(places[0], places[1], assume_unique=True, return_indices=True)
    changed, agreeing = [], 0
    for name in names:
        paired = ours[name][i]
        if not np.array_equal(paired, theirs[name][j], equal_nan=True):
            changed.append(name)
        # A trend that was made after a sort agrees in any order. No other such column would.
        elif _is_varied(paired) and (paired[1:1000] < paired[:999][: len(paired) - 1]).any():
            return False
        else:
            agreeing += bool((paired != paired[:1]).any())
    moved = [n for n in changed if _lies_within(*sorted([ours[n], theirs[n]], key=len))]
    # One column of few values can have another's counts by chance, or by design.
    return len(moved) > agreeing and (len(moved) > 1 or _is_varied(ours[moved[0]]))


def _by_name(table: Table) -> dict[str, AnyArray]:
    found: dict[str, AnyArray] = {}
    for field in table.fields.values():
        columns = (column for array in field.arrays for column in array.T)
        found |= zip(field.names or (), columns, strict=False)
    return found


def _is_varied(column: AnyArray) -> bool:
    return 2 * len(np.unique(column[:1000])) > len(column[:1000])


def _lies_within(short: AnyArray, long: AnyArray) -> bool:
    """Whether moving and dropping rows could have made one column of the other.

    Centring or scaling rounds differently in another order, so that much is allowed.
    """
    values, counts = np.unique(short[np.isfinite(short)].astype(np.float64), return_counts=True)
    ordered, slack = np.sort(long), 1e-12 * np.ptp(values) if len(values) else 0
    have = np.searchsorted(ordered, values + slack, "right")
    return bool((counts <= have - np.searchsorted(ordered, values - slack)).all())
