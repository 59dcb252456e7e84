"""Forming a table's clusters, strata and blocks."""

from dataclasses import replace

import numpy as np

from jkfast._rows.labels.encoding import Membership, sort_rows
from jkfast._rows.labels.several import number_levels
from jkfast._rows.table import Table
from jkfast._types import BoolArray
from jkfast._units.groups import Groups, Layout, Names
from jkfast._units.survey.strata import Strata


def labelled(table: Table, found: Membership) -> Groups:
    clusters, strata = found.labels.get("clusters"), found.labels.get("strata")
    order, bounds, firsts = sort_rows(clusters, strata)
    among_members = layout = Layout(table, order, bounds)
    if found.rows is not None:
        layout = Layout(table, found.rows if order is None else found.rows[order], bounds)
    names, described, size = None, None, layout.size
    if clusters is not None and bounds is not None:
        heads = among_members.rows(bounds[:-1])
        names = Names(clusters.at(heads), strata.at(heads) if strata else None)
    elif found.copies is not None:
        size = round(found.copies.sum())
    if strata is not None and firsts is not None:
        starts, sizes = layout.edges(firsts[:-1]), np.diff(firsts).astype(np.float64)
        rows, inhabited = layout.chunk(0, layout.size).rows, np.ones(len(sizes), dtype=bool)
        if bounds is None and found.copies is not None:
            sizes = np.add.reduceat(found.copies[rows], starts)
        if found.present is not None:
            inhabited = np.logical_or.reduceat(found.present[rows], starts)
        described = Strata(strata.at(among_members.rows(starts)), sizes, inhabited)
    return Groups("cluster" if names else "row", table, layout, size, names, described, firsts)


def without_idle_clusters(found: Membership, idle: BoolArray) -> Membership:
    """A cluster of rows that move no estimate is no unit, and adds no degree of freedom."""
    rows = np.arange(len(idle)) if found.rows is None else found.rows
    clusters, codes = found.labels["clusters"], np.empty(len(rows), np.intc)
    is_active = np.zeros(number_levels(clusters.keys, codes, 0), dtype=bool)
    is_active[codes[~idle[rows]]] = True
    if is_active.all() or not is_active.any():
        return found
    kept = is_active[codes]
    labels = {"clusters": replace(clusters, keys=clusters.keys[kept])}
    return found._replace(rows=rows[kept], labels=labels)


def blocks_of(table: Table, k: int, n_obs: int, found: Membership) -> Groups:
    """Sizes differ by at most one observation, so an edge may divide a row's copies."""
    if k > n_obs:
        raise ValueError(f"blocks is {k:,}, but there are only {n_obs:,} observations. Use fewer.")
    edges = np.arange(k + 1) * (n_obs // k) + np.minimum(np.arange(k + 1), n_obs % k)
    layout, counts = Layout(table, found.rows, edges), found.copies
    if counts is not None and "freq_weights" in table.fields:
        ends = np.cumsum(counts).astype(np.intp)
        marks = np.union1d(ends, edges)
        rows = np.searchsorted(ends, marks[:-1], side="right")
        layout = Layout(
            table, rows, np.searchsorted(marks, edges), np.diff(marks).astype(np.float64)
        )
    return Groups("block", table, layout, k, Names(np.arange(k), None))
