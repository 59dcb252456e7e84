"""All the clusters' sums from one sweep of the rows as they lie, which beats gathering them."""

from itertools import pairwise

import numpy as np

from jkfast._kernels.units import grouping
from jkfast._rows.rows import Rows, cuts
from jkfast._rows.runner import Runner
from jkfast._rows.table import all_rows
from jkfast._types import FloatArray, IntArray
from jkfast._units.changes import KnownSums, Summand

MOST_NUMBERS = 2**22  # each thread holds this many sums


def in_one_sweep(
    summand: Summand, rows: Rows, order: IntArray, bounds: IntArray, run: Runner
) -> KnownSums | None:
    """None unless the summand can add rows in any order, and the sums are few beside the rows."""
    table, count, cells = all_rows(rows), len(bounds) - 1, summand.cells
    if cells is None or count * summand.length > MOST_NUMBERS:
        return None
    parts = min(table.size // (count * cells.groups) // 4, 4)
    if not parts:
        return None
    owner = grouping.owners(order, bounds, table.size)

    def task(cut: tuple[int, int]) -> FloatArray:
        sums, part = np.zeros((count, summand.length)), table.part(*cut)
        for piece in (part.part(*inner) for inner in cuts(part.size, table.table.held(4))):
            cells.add_to(sums, piece, owner[piece.rows])
        return sums

    edges = np.linspace(0, table.size, parts + 1).astype(int).tolist()
    return KnownSums(run.fold(task, list(pairwise(edges))))
