"""Cutting Dask collections into partitions whose rows are paired, and stay so from pass to pass.

Dask optimises each collection by itself, and so gives each a copy of the steps that they share.
Where a step puts rows in no fixed order, as a merge does, the copies then disagree.
"""

import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from jkfast._checks import require
from jkfast._rows.field import Field, library, with_mask
from jkfast._types import Data

AT_ONCE = 4  # partitions, where a cluster sends them to this process

# Steps that give the same rows in the same order, however they are optimised.
_ORDERLY = {"Elemwise", "Filter", "FromGraph", "FromPandas", "ReadParquet", "Repartition"}
# A shuffle's own name is the same in each copy of a graph, but those of its inner tasks are not.
_SHUFFLE = re.compile("shuffle(?!-partition)|p2p|hashjoin", re.IGNORECASE)
# Only a shuffle by tasks delivers a partition's rows in a fixed order.
_UNSTEADY = re.compile("disk|p2p", re.IGNORECASE)


def rows_between(value: Data, start: int, stop: int) -> Data:
    if isinstance(value, Field):
        arrays = tuple(array[start:stop] for array in value.arrays)
        return replace(value, arrays=arrays, size=len(arrays[0]), index=None)
    return (value.iloc if hasattr(value, "iloc") else value)[start:stop]


def in_memory(value: Data) -> Data:
    is_kept = isinstance(value, Field) or library(value) in ("pandas", "polars")
    return value if is_kept else with_mask(value)


def _join(*parts: Data) -> Data:
    if library(parts[0]) == "pandas":
        import pandas

        return pandas.concat(parts)
    masked = any(isinstance(part, np.ma.MaskedArray) for part in parts)
    join: Any = np.ma.concatenate if masked else np.concatenate
    return join(parts)


def _checksum(part: Data) -> int:
    """Of about a thousand of a partition's rows."""
    some = (part.iloc if hasattr(part, "iloc") else part)[:: len(part) // 1024 + 1]
    return zlib.crc32(repr(np.asarray(some).tolist()).encode())


def _is_sorted_strictly(part: Data) -> bool:
    return bool(part.index.is_unique and part.index.is_monotonic_increasing)


@dataclass(eq=False)
class Parts:
    """One argument: its delayed partitions and their edges, or else its value in memory."""

    parts: Any
    edges: list[int]
    has_shuffle: bool

    def recut(self, edges: list[int]) -> list[Any]:
        """A delayed part for each range between two edges that is not empty."""
        from dask import delayed

        ranges = [(a, b) for a, b in pairwise(edges) if a < b]
        if not isinstance(self.parts, list):
            return [delayed(rows_between(self.parts, *r), traverse=False) for r in ranges]
        own = [
            (a, b, part)
            for (a, b), part in zip(pairwise(self.edges), self.parts, strict=True)
            if a < b
        ]
        if [(a, b) for a, b, _ in own] == ranges:
            return [part for _, _, part in own]
        starts = [a for a, _, _ in own]
        return [
            delayed(_join)(
                *(
                    delayed(rows_between)(part, max(start - a, 0), stop - a)
                    for a, _, part in own[
                        np.searchsorted(starts, start, "right") - 1 : np.searchsorted(starts, stop)
                    ]
                )
            )
            for start, stop in ranges
        ]


def delayed_parts(value: Data) -> tuple[list[Any], set[str], bool]:
    """A collection's partitions, the shuffles that they come from, and whether they are orderly."""
    import dask

    if hasattr(value, "chunks"):
        if max(value.numblocks[1:], default=1) > 1:
            value = value.rechunk(dict.fromkeys(range(1, value.ndim), -1))
        # An array that was made from a frame has layers of plain tasks, and may hide a shuffle.
        shuffles = _shuffles(value)
        return value.to_delayed(not shuffles).ravel().tolist(), shuffles, not shuffles
    steps = value.expr.walk() if hasattr(value, "expr") else [value]
    if all(_ORDERLY & {kind.__name__ for kind in type(step).__mro__} for step in steps):
        return value.to_delayed(), set(), True
    # Without optimising, the steps that arguments share keep one name, and so run once.
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        parts = value.to_delayed(optimize_graph=False)
    return parts, _shuffles(parts[0]), False


def computed(parts: Sequence[Any]) -> Iterator[Any]:
    """The values of delayed partitions, in order and a few at a time."""
    import dask

    # Without a cluster they are made in this process, and one takes memory enough.
    count = AT_ONCE if "distributed" in dask.base.get_scheduler(collections=parts).__module__ else 1
    for start in range(0, len(parts), count):
        values = list(dask.compute(*parts[start : start + count]))
        while values:
            yield values.pop(0)


def _shuffles(collection: Any) -> set[str]:
    graph = collection.__dask_graph__()
    layers = getattr(graph, "layers", {"": graph}).values()
    plain = (layer for layer in layers if not hasattr(layer, "output_indices"))
    names = {key[0] if isinstance(key, tuple) else key for layer in plain for key in layer}
    return {name for name in map(str, names) if _SHUFFLE.search(name)}


def partition(values: Mapping[str, Data], arguments: Mapping[str, str]) -> dict[str, Parts]:
    """All of a call's arguments, from one evaluation. `arguments` has their names for messages."""
    dask = require("dask", "dask", "Dask")
    lazy = {name: delayed_parts(v) for name, v in values.items() if library(v) == "dask"}
    parts = {name: found[0] for name, found in lazy.items()}
    shuffles = {name: lazy[name][1] if name in lazy else set() for name in values}
    _check_pairing(values, arguments, parts, shuffles)

    # Rows that would not come again in the same order are evaluated once, and kept.
    loose = [name for name, found in lazy.items() if not found[2]]
    unsteady = any(_UNSTEADY.search(step) for name in loose for step in shuffles[name])
    if loose and not unsteady and not any(shuffles.values()):
        firsts = [dask.delayed(_checksum)(parts[name][0]) for name in loose]
        unsteady = dask.compute(*firsts) != dask.compute(*firsts)
    if unsteady:
        kept = iter(dask.persist(*(p for name in loose for p in parts[name]), optimize_graph=False))
        parts |= {name: [next(kept) for _ in parts[name]] for name in loose}

    lengths = {}
    for name, value in values.items():
        known = getattr(value, "chunks", [[np.nan]])[0] if name in lazy else [len(value)]
        lengths[name] = (
            list(map(dask.delayed(len), parts[name])) if np.isnan(known).any() else list(known)
        )
    (lengths,) = dask.compute(lengths)
    return {
        name: Parts(
            parts[name] if name in lazy else in_memory(v),
            np.cumsum([0, *lengths[name]]).tolist(),
            bool(shuffles[name]),
        )
        for name, v in values.items()
    }


def _check_pairing(
    values: Mapping[str, Data],
    arguments: Mapping[str, str],
    parts: Mapping[str, list[Any]],
    shuffles: Mapping[str, set[str]],
) -> None:
    """Refuse arguments of which one has been shuffled, and another has not been so with it."""
    import dask

    def is_in_index_order(name: str) -> bool:
        return getattr(values[name], "known_divisions", False) and all(
            dask.compute(*map(dask.delayed(_is_sorted_strictly), parts[name]))
        )

    for name, own in shuffles.items():
        strangers = [other for other, theirs in shuffles.items() if own and own != theirs]
        # A step that only looks values up, as a map from a groupby does, leaves the rows in place.
        strangers = [
            o for o in strangers if not _row_sources(values[name]) & _row_sources(values[o])
        ]
        if strangers and not is_in_index_order(name):
            raise ValueError(
                f"The rows of {arguments[name]} come from a shuffle, such as a merge or set_index, "
                f"which has no fixed order, and {arguments[strangers[0]]} does not come from the "
                "same one. Pass columns of one Dask frame, or .persist() that frame before you "
                "take arrays from it."
            )


def _row_sources(value: Data) -> set[str]:
    """The steps that a frame's rows come through, without those that only feed it values."""
    names = set()
    step: Any = getattr(value, "expr", None)
    while hasattr(step, "_name"):
        names.add(step._name)
        blockwise = any(kind.__name__ == "Elemwise" for kind in type(step).__mro__)
        step = next(iter(step.dependencies()), None) if blockwise else None
    return names
