"""The clusters and strata of rows that come in pieces, found in one pass."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jkfast._rows.chunk import whole
from jkfast._rows.field import pandas_index, vector_field
from jkfast._rows.labels.encoding import (
    Labels,
    Membership,
    as_array,
    as_column,
    encode,
    members,
    sort_rows,
)
from jkfast._rows.labels.several import crossed
from jkfast._rows.store import Store
from jkfast._types import AnyArray, IntArray
from jkfast._units.groups import Layout

# What is noted of each cluster or stratum, and how the notes from several tables combine.
_POOLING = {
    "observations": np.add,
    "tables": np.add,
    "least_fpc": np.minimum,
    "most_fpc": np.maximum,
    "any_fpc": np.fmax,  # the largest, also of rows outside the domain
    "present": np.add,  # its rows in the domain
}
FIGURES = np.dtype([(name, np.float64) for name in _POOLING])


class Local(NamedTuple):
    """The rows of one table that belong to units, in a run for each cluster or else stratum."""

    members: Membership
    runs: Layout
    strata: AnyArray | None
    clusters: AnyArray | None

    @classmethod
    def of(cls, table: Store, way: tuple[str, ...], surveyed: bool) -> "Local | None":
        encoded: dict[str, Labels] = {}
        for argument in sorted(table.extras.keys() & {*way, "strata"}):
            column = as_column(argument, table.extras[argument])
            table.check_aligned(argument, len(column), pandas_index(column))
            encoded[argument] = encode(argument, column)
        if "unit" in table.extras:
            encoded["clusters"] = Labels(table.extras["unit"], None, table.extras["unit"] < 0)
        found = members(table, encoded, whole(table).counts(), surveyed)
        if found.rows is not None and not len(found.rows):
            return None
        if way and "unit" not in table.extras:
            found.labels["clusters"] = crossed([found.labels[name] for name in way])
        clusters, strata = found.labels.get("clusters"), found.labels.get("strata")
        order, bounds, firsts = sort_rows(clusters, strata)
        runs = Layout(table, order, firsts if bounds is None else bounds)
        heads = runs.rows(runs.edges(np.arange(runs.size)))
        if found.rows is not None:
            runs.order = found.rows if order is None else found.rows[order]
        return cls(
            found, runs, *(None if one is None else one.at(heads) for one in (strata, clusters))
        )


@dataclass(eq=False)
class Categories:
    """An accumulator of the labels' categorical order, kept only if all the tables agree."""

    seen: list[AnyArray | None]

    @classmethod
    def of(cls, local: Local | None, argument: str) -> "Categories":
        labels = local.members.labels.get(argument) if local else None
        return cls([] if labels is None else [labels.categories])

    def __add__(self, other: "Categories") -> "Categories":
        both = self.seen + other.seen
        if len(both) < 2:
            return Categories(both)
        first, second = both
        agree = first is not None and second is not None and np.array_equal(first, second)
        return Categories([first if agree else None])

    def ranks(self, labels: Labels) -> IntArray:
        """Keys that put labels in the declared order, or else leave them in their own."""
        if not self.seen or self.seen[0] is None or labels.distinct is None:
            return labels.keys
        places = {label: k for k, label in enumerate(self.seen[0].tolist())}
        return np.array([places[label] for label in labels.distinct.tolist()])[labels.keys]


def joined(arrays: list[Any]) -> AnyArray:
    """Chunks may differ in type, as when a missing value has made one of them float."""
    if len({array.dtype for array in arrays}) == 1 and arrays[0].dtype != object:
        return np.concatenate(arrays)
    if all(array.dtype.kind == "M" for array in arrays):
        return np.concatenate(arrays)
    return as_array([label for array in arrays for label in array.tolist()])


class Entries(NamedTuple):
    """The labels of each cluster, or else of each stratum, and its `FIGURES`."""

    strata: AnyArray | None
    clusters: AnyArray | None
    figures: AnyArray

    @classmethod
    def of(cls, local: Local) -> "Entries":
        runs = local.runs
        fpc = local.runs.table.extras.get("fpc")
        rows = runs.chunk(0, runs.size).rows
        starts = runs.edges(np.arange(runs.size))
        figures = np.ones(runs.size, FIGURES)
        copies, present = local.members.copies, local.members.present
        assert copies is not None
        inside = (copies > 0 if present is None else present)[rows]
        figures["observations"] = np.add.reduceat(copies[rows], starts)
        figures["present"] = np.add.reduceat(inside, starts, dtype=np.float64)
        if fpc is not None:
            sizes = vector_field("fpc", fpc).arrays[0][:, 0].astype(np.float64)
            runs.table.check_aligned("fpc", len(sizes), pandas_index(fpc))
            figures["any_fpc"] = np.fmax.reduceat(sizes[rows], starts)
            figures["least_fpc"] = np.minimum.reduceat(
                np.where(inside, sizes[rows], np.inf), starts
            )
            figures["most_fpc"] = np.maximum.reduceat(
                np.where(inside, sizes[rows], -np.inf), starts
            )
        return cls(local.strata, local.clusters, figures)

    @classmethod
    def merged(cls, parts: list["Entries"]) -> "Entries":
        """Sorted, with each cluster or stratum once."""
        strata, clusters = (
            None if columns[0] is None else encode(argument, joined(columns))
            for argument, columns in (
                ("strata", [part.strata for part in parts]),
                ("clusters", [part.clusters for part in parts]),
            )
        )
        order, bounds, firsts = sort_rows(clusters, strata)
        figures = np.concatenate([part.figures for part in parts])
        ends = firsts if bounds is None else bounds
        assert ends is not None
        order = np.arange(len(figures)) if order is None else order
        heads = order[ends[:-1]]
        outer, inner = (None if one is None else one.at(heads) for one in (strata, clusters))
        return cls(outer, inner, pooled(figures[order], ends[:-1]))


def pooled(figures: AnyArray, starts: IntArray) -> AnyArray:
    result = np.empty(len(starts), FIGURES)
    for name, way in _POOLING.items():
        result[name] = way.reduceat(figures[name], starts)
    return result


@dataclass(eq=False)
class Pile:
    """An accumulator of keyed parts, merged whenever they have doubled, so that it stays small."""

    parts: list[Any]
    merge: Any
    size: int = 0
    settled: int = 0

    def __add__(self, other: "Pile") -> "Pile":
        parts = self.parts + other.parts
        size = self.size + other.size
        if size <= 2 * self.settled + 2**20:
            return Pile(parts, self.merge, size, self.settled)
        merged = self.merge(parts)
        return Pile([merged], self.merge, _numbers(merged), _numbers(merged))

    @classmethod
    def of(cls, part: Any, merge: Any) -> "Pile":
        """A part is a tuple that ends with its array of values; None is no part."""
        return cls([], merge) if part is None else cls([part], merge, _numbers(part))


def _numbers(part: Any) -> int:
    return int(part[-1].nbytes) // 8


class Vocabulary:
    """The places of labels among distinct ones."""

    def __init__(self, distinct: AnyArray) -> None:
        self.distinct = distinct
        self.places = None
        if distinct.dtype == object:
            self.places = {label: k for k, label in enumerate(distinct.tolist())}

    def find(self, labels: AnyArray) -> IntArray:
        if self.places is not None:
            found = np.array(
                [self.places.get(label, -1) for label in labels.tolist()], dtype=np.intp
            )
        else:
            found = np.minimum(np.searchsorted(self.distinct, labels), len(self.distinct) - 1)
            found[self.distinct[found] != labels] = -1
        if (found < 0).any():
            raise ValueError(
                "The labels changed between passes. source() must give the same rows each time."
            )
        return found
