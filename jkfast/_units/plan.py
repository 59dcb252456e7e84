"""From the caller's keywords to units. The keywords are checked before any fit is made."""

import numbers
from dataclasses import dataclass

import numpy as np

from jkfast._checks import check_count
from jkfast._errors import listing, show
from jkfast._rows.chunk import Chunk
from jkfast._rows.field import pandas_index, vector_field
from jkfast._rows.pieces import Pieces
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.table import Table
from jkfast._types import Data, FloatArray, IntArray
from jkfast._units.each_row import EachRow
from jkfast._units.groups import Groups, Layout, Names
from jkfast._units.labels import as_column, read_labels, sort_rows
from jkfast._units.scattered import Scattered
from jkfast._units.subsets import Subsets
from jkfast._units.units import Strata, Units


@dataclass(eq=False)
class Plan:
    rows: Rows
    clusters: Data | None
    strata: Data | None
    fpc: Data | None
    blocks: int | None
    delete: int
    n_subsets: int
    rng: np.random.Generator | int | None
    run: Runner
    counted: Units | None = None

    def __post_init__(self) -> None:
        self.delete = check_count("delete", self.delete, 1)
        self.n_subsets = check_count("n_subsets", self.n_subsets, 2)
        if self.blocks is not None:
            self.blocks = check_count("blocks", self.blocks, 2)
            if self.clusters is not None or self.strata is not None:
                raise ValueError(
                    "blocks cannot be combined with clusters or strata. To form blocks of "
                    "clusters, or within strata, pass each row's block as clusters."
                )
        if self.delete > 1:
            if self.strata is not None:
                raise ValueError("delete above 1 cannot be combined with strata. Use delete=1.")
            try:
                self.seed = int(np.random.default_rng(self.rng).integers(2**63))
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"rng must be a seed or a NumPy Generator, not {show(self.rng)}."
                ) from error
        if isinstance(self.rows, Pieces):
            self._attach(self.rows)
            return
        if self.clusters is not None:
            self.clusters = self._column("clusters", self.clusters)
        if self.strata is not None:
            self.strata = self._column("strata", self.strata)
        if self.fpc is not None and not isinstance(self.fpc, numbers.Real):
            self.fpc = self._column("fpc", self.fpc)

    def _attach(self, rows: Pieces) -> None:
        """Labels become part of the pieces, and are counted before the fit, to refuse early."""
        if self.blocks or self.delete > 1:
            raise ValueError(
                f"{'blocks' if self.blocks else 'delete'} needs the rows in memory or in a memory "
                "map. For chunks or Dask, give each row its group's label and pass it as clusters."
            )
        column = None if isinstance(self.fpc, numbers.Real) else self.fpc
        given = {"clusters": self.clusters, "strata": self.strata, "fpc": column}
        extras = {name: value for name, value in given.items() if value is not None}
        if list(extras) == ["fpc"]:
            raise ValueError("Without clusters or strata, pass fpc as one number.")
        self.rows = rows.attach(extras)
        if extras:
            units = Scattered(self.rows, self.run)
            population = self.fpc if column is None else _pooled_populations(units)
            self.counted = self._finished(units, population, int(units.figures[:, 0].sum()))

    @property
    def by_row(self) -> bool:
        """Whether the units will be the rows as they lie."""
        return (
            self.clusters is None and self.strata is None and not self.blocks and self.delete == 1
        )

    def units(self, n_obs: int) -> Units:
        if self.counted:
            return self.counted
        one_population = self.fpc is None or isinstance(self.fpc, numbers.Real)
        if self.by_row and one_population:
            return self._finished(EachRow(self.rows), self.fpc, n_obs)
        table = self.rows
        assert isinstance(table, Table)
        counts, present = None, None
        if "freq_weights" in table.fields or n_obs < table.size:
            counts = np.concatenate(table.reduce(lambda c: [c.counts()], self.run, table.width))
            present = None if counts.all() else np.flatnonzero(counts)
        if self.blocks:
            groups = _blocks(table, self.blocks, n_obs, present, counts)
        else:
            groups = _labelled(table, self.clusters, self.strata, present, counts)
        population = self.fpc if one_population else _populations(groups, self.fpc)
        if self.by_row:
            return self._finished(EachRow(table), population, n_obs)
        self._finished(groups, population, n_obs)
        if self.delete == 1:
            return groups
        return Subsets(groups, groups.count(n_obs), self.delete, self.n_subsets, self.seed)

    def _column(self, argument: str, value: Data) -> Data:
        origin = self.rows.origin
        value = origin.column(argument, value) if origin else value
        if isinstance(value, str):
            raise TypeError(
                f"{argument}={value!r} names a column, but the model was not built from a formula "
                "or from chunks. Pass the column itself."
            )
        if origin and isinstance(value, list) and len(value) == 2 < origin.size:
            raise ValueError(
                f"{argument} takes one column, not {value!r}. For their combinations, make a "
                "column of those; a multiway jackknife is not offered."
            )
        column = as_column(argument, value)
        column = origin.select(column) if origin else column
        assert isinstance(self.rows, Table)
        self.rows.check_aligned(argument, len(column), pandas_index(column))
        return column

    @staticmethod
    def _finished(units: Units, population: Data | None, n_obs: int) -> Units:
        strata = units.strata
        if strata is None and units.count(n_obs) < 2:
            raise ValueError(
                f"There is only one {units.noun} with any weight, and leaving it out leaves "
                f"nothing. The jackknife needs at least two {units.noun}s."
            )
        if strata is not None and (strata.counts < 2).any():
            lonely = strata.labels[strata.counts < 2]
            raise ValueError(
                f"strata: there is only one {units.noun} in {listing(lonely, len(lonely))}, and a "
                "stratum needs two for a variance. Merge each such stratum with a similar one."
            )
        if population is not None:
            counts = np.array([units.count(n_obs)]) if strata is None else strata.counts
            units.population = np.zeros(len(counts)) + population
            short = ~(units.population >= counts)
            if short.any():
                h = int(short.argmax())
                where = "" if strata is None else f" in stratum {show(strata.labels[h])}"
                raise ValueError(
                    f"fpc is {units.population[h]:g}{where}, but the sample has {counts[h]:,.0f} "
                    f"{units.noun}s there. Give the population's number of {units.noun}s, not a "
                    "sampling fraction."
                )
        return units


def _labelled(
    table: Table,
    cluster_column: Data | None,
    stratum_column: Data | None,
    present: IntArray | None,
    counts: FloatArray | None,
) -> Groups:
    clusters, strata = (
        None if column is None else read_labels(argument, column, table, present)
        for argument, column in (("clusters", cluster_column), ("strata", stratum_column))
    )
    order, bounds, firsts = sort_rows(clusters, strata)
    among_present = Layout(table, order, bounds)
    layout = among_present
    if present is not None:
        layout = Layout(table, present if order is None else present[order], bounds)
    names, described = None, None
    if clusters is not None and bounds is not None:
        heads = among_present.rows(bounds[:-1])
        names = Names(clusters.at(heads), strata.at(heads) if strata else None)
    if strata is not None and firsts is not None:
        sizes = np.diff(firsts).astype(np.float64)
        if bounds is None and counts is not None:
            sizes = np.add.reduceat(counts[layout.rows(np.arange(layout.size))], firsts[:-1])
        described = Strata(strata.at(among_present.rows(among_present.edges(firsts[:-1]))), sizes)
    return Groups("cluster" if names else "row", layout, names, described, firsts)


def _blocks(
    table: Table, k: int, n_obs: int, present: IntArray | None, counts: FloatArray | None
) -> Groups:
    """Sizes differ by at most one observation, so an edge may divide a row's copies."""
    if k > n_obs:
        raise ValueError(f"blocks is {k:,}, but there are only {n_obs:,} observations. Use fewer.")
    edges = np.arange(k + 1) * (n_obs // k) + np.minimum(np.arange(k + 1), n_obs % k)
    layout = Layout(table, present, edges)
    if counts is not None and "freq_weights" in table.fields:
        ends = np.cumsum(counts).astype(np.intp)
        marks = np.union1d(ends, edges)
        rows = np.searchsorted(ends, marks[:-1], side="right")
        layout = Layout(
            table, rows, np.searchsorted(marks, edges), np.diff(marks).astype(np.float64)
        )
    return Groups("block", layout, Names(np.arange(k), None))


def _populations(groups: Groups, fpc: Data) -> FloatArray:
    """Each stratum's value of a column that must be constant within strata."""
    layout, table = groups.layout, groups.layout.table
    edges = layout.edges(groups.firsts)
    rows = layout.rows(np.arange(edges[-1]))
    values = Chunk(Table({"fpc": vector_field("fpc", fpc)}, False), rows).vector("fpc")
    firsts = values[edges[:-1]]
    differs = values != np.repeat(firsts, np.diff(edges))
    if differs.any():
        entry = int(differs.argmax())
        h, row = (
            np.searchsorted(edges, entry, side="right") - 1,
            table.describe_row(int(rows[entry])),
        )
        if np.isnan(values[entry]):
            raise ValueError(f"fpc has a missing value at {row}. Give the population's size there.")
        where = (
            f"within stratum {show(groups.strata.labels[h])}" if groups.strata else "between rows"
        )
        raise ValueError(
            f"fpc varies {where}: it is {firsts[h]:g}, but {values[entry]:g} at {row}. Give each "
            "stratum one population size."
        )
    return firsts


def _pooled_populations(units: Scattered) -> FloatArray:
    least, most = units.figures[:, 2:].T
    if (least != most).any():
        h = int((least != most).argmax())
        where = f"within stratum {show(units.strata.labels[h])}" if units.strata else "between rows"
        raise ValueError(
            f"fpc is missing or varies {where}, from {least[h]:g} to {most[h]:g}. Give each "
            "stratum one population size."
        )
    return np.asarray(least)
