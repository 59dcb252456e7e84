"""Clusters and strata of rows that come in pieces.

A unit that lies in one table is left out there, as in memory. For a cluster or a stratum that is
shared between tables, an extra pass merges its sums, and those stand in for its rows.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from jkfast._rows import rows as chunking
from jkfast._rows.chunk import Chunk
from jkfast._rows.labels.encoding import Labels, encode, group, spans
from jkfast._rows.runner import Runner, add
from jkfast._rows.sources.pieces import Pieces
from jkfast._rows.store import Store
from jkfast._rows.table import Table
from jkfast._solvers.matrices import sum_runs
from jkfast._types import AnyArray, BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.census import FIGURES, Categories, Entries, Local, Pile, Vocabulary, pooled
from jkfast._units.changes import StratumSums, Summand, Sums
from jkfast._units.each_row import EachRow
from jkfast._units.groups import Layout, Names
from jkfast._units.survey.strata import Strata
from jkfast._units.units import Factors, Removals, Units

T = TypeVar("T")

# The most numbers that merged sums may take.
MOST_SHARED = 2**23


class TooScatteredError(Exception):
    """Too many units span chunks for their sums to be kept, so the rows must be stored."""


def _merge_sums(parts: list[tuple[IntArray, FloatArray]]) -> tuple[IntArray, FloatArray]:
    keys, sums = map(np.concatenate, zip(*parts, strict=True))
    order, bounds = group(keys)
    keys, sums = (keys, sums) if order is None else (keys[order], sums[order])
    return keys[bounds[:-1]], sum_runs(sums, bounds)


class Scattered(Units):
    """Each cluster has an entry, or without clusters each stratum does, in sorted order.

    A cluster's number is its entry. A row's is its position × the number of strata + its stratum.
    """

    rows: Pieces

    def __init__(self, rows: Pieces, way: tuple[str, ...], surveyed: bool, run: Runner) -> None:
        self.rows, self.way, self.surveyed = rows, way, surveyed
        entries, tables, spanning, declared = self._census(run)
        self.clustered, count = entries.clusters is not None, len(entries.figures)
        self.noun, self.are_rows = "cluster" if self.clustered else "row", not self.clustered
        self.names = (
            Names(entries.clusters, entries.strata) if entries.clusters is not None else None
        )
        outer, inner = (
            _dense_labels(labels, count) for labels in (entries.strata, entries.clusters)
        )
        self.words = [
            None if x.distinct is None else Vocabulary(x.distinct) for x in (outer, inner)
        ]
        self.span = int(inner.keys.max()) + 1
        self.entries, self.stratum = Vocabulary(outer.keys * self.span + inner.keys), outer.keys
        firsts = group(outer.keys)[1]
        self.figures = pooled(entries.figures, firsts[:-1])
        self._sizes: FloatArray = entries.figures["observations"]
        self.size = count if self.clustered else round(self.figures["observations"].sum())
        self.places = np.argsort(np.lexsort([declared[1].ranks(inner), declared[0].ranks(outer)]))
        if outer.distinct is not None:
            sizes = np.diff(firsts) if self.clustered else self.figures["observations"]
            self.strata = Strata(
                outer.distinct, sizes.astype(np.float64), self.figures["present"] > 0
            )
        self.shared: BoolArray = (entries.figures["tables"] > 1) & self.clustered
        # A large stratum spans batches even within one table, so it too is summed beforehand.
        large = self.figures["observations"] > chunking.chunk_rows(rows.width) // 4
        self.shared_strata: BoolArray = large if spanning is None else large | (spanning > 1)
        self._regroup_if_needed(
            large, max(MOST_SHARED // (rows.width * max(rows.width, rows.groups)), tables)
        )

    def _census(
        self, run: Runner
    ) -> tuple[Entries, int, FloatArray | None, tuple[Categories, ...]]:
        """The entries, the number of tables, the tables per stratum, and the labels' order."""

        def task(table: Table) -> tuple[Pile, Pile, int, tuple[Categories, ...]]:
            local = Local.of(table, self.way, self.surveyed) if table.size else None
            strata = None
            if local and local.strata is not None:
                distinct = _dense_labels(local.strata, 0).distinct
                strata = Entries(distinct, None, np.ones(len(np.asarray(distinct)), FIGURES))
            own = Entries.of(local) if local else None
            declared = Categories.of(local, "strata"), Categories.of(local, "clusters")
            return Pile.of(own, Entries.merged), Pile.of(strata, Entries.merged), 1, declared

        entries, strata, tables, declared = self.rows.reduce_tables(task, run)
        if not any(part.figures["present"].any() for part in entries.parts):
            raise ValueError("Too few rows: there are no usable observations.")
        spanning = Entries.merged(strata.parts).figures["tables"] if strata.parts else None
        return Entries.merged(entries.parts), tables, spanning, declared

    def _regroup_if_needed(self, large: BoolArray, most: int) -> None:
        by_stratum = self.strata is not None and (self.shared_strata & ~large).sum() > most
        if not by_stratum and self.shared.sum() <= most:
            return

        def keys(table: Table) -> IntArray:
            entry = self._entry_of_row(table)
            return np.array(
                [np.where(entry < 0, 0, self.stratum[entry] if by_stratum else entry), entry]
            )

        regrouped = self.rows.regroup(keys)
        if regrouped is None:
            raise TooScatteredError
        self.rows, self.shared = regrouped, np.zeros_like(self.shared)
        self.shared_strata = large if by_stratum else np.ones_like(large)

    def _located(self, table: Store) -> tuple[Layout, IntArray] | None:
        """A table's runs, in the order of their entries, and those entries."""
        local = Local.of(table, self.way, self.surveyed) if table.size else None
        if local is None:
            return None
        if "unit" in table.extras:
            return local.runs, np.asarray(local.clusters, dtype=np.intp)
        outer, inner = (
            w.find(x) if w and x is not None else 0
            for w, x in zip(self.words, (local.strata, local.clusters), strict=True)
        )
        entries = self.entries.find(np.asarray(outer * self.span + inner))
        if (np.diff(entries) > 0).all():
            return local.runs, entries
        order = np.argsort(entries)
        return local.runs.pick(order), entries[order]

    def _entry_of_row(self, table: Store) -> IntArray:
        """Each row's entry, or -1 if it has none. It is cached, since every chunk needs it."""
        key = f"entry of {self.way}"
        if key not in table.extras:
            found, located = np.full(table.size, -1), self._located(table)
            if located:
                runs, entries = located
                sizes = np.diff(runs.edges(np.arange(runs.size + 1)))
                found[runs.chunk(0, runs.size).rows] = np.repeat(entries, sizes)
            table.extras[key] = found
        return np.asarray(table.extras[key])

    def _batches(self, table: Table, footprint: Footprint) -> Iterator[Batch]:
        located = self._located(table)
        if not located:
            return
        runs, entries = located
        ids, stratum = entries, self.stratum[entries]
        bounds = runs.edges(np.arange(runs.size + 1))
        firsts = group(stratum)[1]
        here, by_stratum = stratum[firsts[:-1]], Layout(table, runs.order, bounds[firsts])

        def strata_rows(strata: IntArray) -> tuple[Chunk, IntArray | None]:
            own = by_stratum.pick(np.searchsorted(here, strata))
            return own.chunk(0, own.size), own.bounds

        if not self.clustered:
            stratum = np.repeat(stratum, np.diff(bounds))
            ids = runs.chunk(0, runs.size).positions() * len(self.figures) + stratum
            runs = Layout(table, runs.order, None)
        elif (shared := self.shared[entries]).any():
            runs, ids, stratum = runs.pick(np.flatnonzero(~shared)), ids[~shared], stratum[~shared]
        strata = stratum if self.strata else None
        for start, stop in runs.cuts(footprint, strata) if len(ids) else ():
            batch = runs.batch(start, stop, ids[start:stop], strata)
            batch.strata_rows = strata_rows
            yield self.marked(batch)

    def reduce(self, task: Callable[[Batch], T], run: Runner, footprint: Footprint) -> T:
        def within(table: Table) -> _Total:
            return sum(
                (_Total([task(batch)]) for batch in self._batches(table, footprint)), _Total([])
            )

        total = _Total([]) if self.shared.all() else self.rows.reduce_tables(within, run)
        shared = np.flatnonzero(self.shared)
        for start, stop in (
            chunking.cuts(len(shared), max(footprint.unit, footprint.stratum, 1))
            if len(shared)
            else ()
        ):
            ids, nothing = shared[start:stop], Chunk(self.rows.head, slice(0, 0))
            stratum = self.stratum[ids] if self.strata else None
            batch = Batch(ids, nothing, np.zeros(len(ids) + 1, np.intp), stratum, scattered=True)
            total += _Total([task(self.marked(batch))])
        result: T = total.value[0]
        return result

    def collect(
        self,
        task: Callable[[Batch], tuple[IntArray, AnyArray]],
        run: Runner,
        footprint: Footprint,
        like: AnyArray,
    ) -> AnyArray:
        if self.clustered or self.rows.shuffled:
            return super().collect(task, run, footprint, like)

        def in_order(table: Table) -> AnyArray:
            found = [task(batch) for batch in self._batches(table, footprint)]
            if not found:
                return like[:0]
            numbers, values = map(np.concatenate, zip(*found, strict=True))
            return np.asarray(values[np.argsort(numbers)])

        return self.rows.concatenate(in_order, run, like)

    def _merged(
        self, summand: Summand, keys: IntArray, wanted: BoolArray, run: Runner
    ) -> Callable[[IntArray], FloatArray]:
        """A look-up of the sums over the entries with each wanted key."""

        def task(table: Table) -> Pile:
            runs, entries = self._located(table) or (None, keys[:0])
            chosen = np.flatnonzero(wanted[keys[entries]])
            if runs is None or not len(chosen):
                return Pile.of(None, _merge_sums)
            runs, own = (
                runs if len(chosen) == runs.size else runs.pick(chosen),
                keys[entries[chosen]],
            )
            firsts = group(own)[1]
            sums = summand.over(runs.chunk(0, runs.size), runs.edges(firsts), run)
            return Pile.of((own[firsts[:-1]], sums), _merge_sums)

        found, sums = keys[:0], np.empty((0, summand.length))
        if wanted.any():
            found, sums = _merge_sums(self.rows.reduce_tables(task, run).parts)
        return lambda asked: sums[np.searchsorted(found, asked)]

    def sums(self, summand: Summand, run: Runner) -> Sums:
        local = super().sums(summand, run)
        merged = self._merged(summand, np.arange(len(self.shared)), self.shared, run)
        return lambda batch: merged(batch.numbers()) if batch.scattered else local(batch)

    def stratum_sums(self, summand: Summand, run: Runner) -> StratumSums:
        merged = self._merged(summand, self.stratum, self.shared_strata, run)

        def stratum_sums(batch: Batch, strata: IntArray) -> FloatArray:
            sums, shared = np.empty((len(strata), summand.length)), self.shared_strata[strata]
            sums[shared] = merged(strata[shared])
            if not shared.all():
                assert batch.strata_rows is not None
                sums[~shared] = summand.over(*batch.strata_rows(strata[~shared]), run)
            return sums

        return stratum_sums

    def removals(self, numbers: IntArray) -> Callable[[Chunk], Removals]:
        if not self.clustered:
            return EachRow(self.rows, self.size).removals(self.positions(numbers))

        order = np.argsort(numbers, kind="stable")
        ascending = numbers[order]

        def removals(chunk: Chunk) -> Removals:
            entries = self._entry_of_row(chunk.table)[chunk.rows]
            starts, stops = (np.searchsorted(ascending, entries + k) for k in (0, 1))
            rows = np.repeat(np.arange(chunk.size), stops - starts)
            return Removals(order[spans(starts, stops)], rows, None)

        return removals

    def boosts(self, numbers: IntArray) -> Factors | None:
        if self.strata is None:
            return None
        own = (self.stratum[numbers] if self.clustered else numbers % len(self.figures))[:, None]
        strata = self.strata
        return lambda chunk: strata.boosted(
            own, self.stratum[self._entry_of_row(chunk.table)[chunk.rows]]
        )

    def sizes(self) -> FloatArray:
        return self._sizes

    def ranks(self, numbers: IntArray) -> IntArray:
        return self.places[numbers] if self.clustered else numbers

    def positions(self, numbers: IntArray) -> IntArray:
        return numbers // len(self.figures)

    def labels(self, numbers: IntArray) -> AnyArray:
        return self.names(numbers) if self.names else self.positions(numbers)


def _dense_labels(labels: AnyArray | None, count: int) -> Labels:
    """Keys that count up from zero, with their distinct labels; zeros if there are no labels."""
    if labels is None:
        return Labels(np.zeros(count, dtype=np.intp))
    encoded = encode("labels", labels)
    if encoded.distinct is not None:
        return encoded
    distinct, keys = np.unique(encoded.keys, return_inverse=True)
    return Labels(keys, distinct)


class _Total:
    """An accumulator that may still be nothing, since a table may hold no unit of its own."""

    def __init__(self, value: list[Any]) -> None:
        self.value = value

    def __add__(self, other: "_Total") -> "_Total":
        both = self.value + other.value
        return _Total([add(*both)] if len(both) == 2 else both)
