"""Reading a source once, into a scratch file for each column."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jkfast._errors import listing
from jkfast._rows.labels.encoding import Labels, sort_rows
from jkfast._rows.progress import Progress
from jkfast._rows.runner import Runner
from jkfast._rows.stored import scratch
from jkfast._rows.stored.columns import StoredColumn
from jkfast._types import Data, IntArray

WINDOW = 2**22  # the numbers that wait in memory, and are sorted and written together


class Order(NamedTuple):
    """The columns that name the clusters and their strata.

    Each window's rows are sorted by them. A pass over the clusters then reads each window from its
    start to its end, as a merge sort would, and not the whole file for each cluster.
    """

    clusters: str
    strata: str | None


class Spilled(NamedTuple):
    """`places` has each row's position in the source, if the rows were sorted."""

    columns: dict[str, Labels]
    size: int
    places: IntArray | None


def spill(
    chunks: Iterable[Mapping[str, Data]],
    total: int | None,
    order: Order | None,
    run: Runner,
    is_lasting: bool = False,
) -> Spilled:
    """Every chunk has the same columns, and some rows. From here on, large arrays lie in files."""
    with contextlib.ExitStack() as files:
        progress = files.enter_context(contextlib.closing(Progress(run.progress, total, True)))
        if hasattr(chunks, "close"):
            files.callback(chunks.close)
        columns: dict[str, StoredColumn] = {}
        places = StoredColumn("the rows' places", files) if order else None
        size = waiting = 0
        for chunk in chunks:
            columns = columns or {name: StoredColumn(name, files) for name in chunk}
            if chunk.keys() != columns.keys():
                odd = sorted(chunk.keys() ^ columns.keys())
                raise ValueError(
                    f"{listing(odd, len(odd))} is in some chunks but not in others. Give every "
                    "chunk the same columns, in one order."
                )
            (length,) = set(map(len, chunk.values()))
            for name, values in chunk.items():
                columns[name].add(values, is_lasting)
                waiting += columns[name].waiting[-1].values.size
            size += length
            progress.advance(length)
            if waiting >= WINDOW:
                _write(columns, places, order, run)
                waiting = 0
        if not size:
            raise ValueError("Too few rows: the data have none.")
        if waiting:
            _write(columns, places, order, run)
        # A source is the user's code and may fork, so it runs before this.
        scratch.begin()
        finished = {name: column.finished() for name, column in columns.items()}
        return Spilled(finished, size, places.finished().keys if places else None)


def _write(
    columns: Mapping[str, StoredColumn],
    places: StoredColumn | None,
    order: Order | None,
    run: Runner,
) -> None:
    rows = None
    every = list(columns.values())
    if order and places:
        clusters = columns[order.clusters].sort_keys()
        strata = columns[order.strata].sort_keys() if order.strata else None
        rows = sort_rows(clusters, strata)[0]
        places.add(np.arange(places.size, places.size + len(clusters.keys)))
        every.append(places)

    def task(column: StoredColumn) -> int:
        column.write(rows)
        return 0

    Runner(run.workers, False).fold(task, every)
