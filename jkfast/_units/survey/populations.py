"""Each stratum's population, from a column of finite population corrections."""

import numpy as np

from jkfast._errors import show
from jkfast._rows.chunk import Chunk
from jkfast._rows.field import vector_field
from jkfast._rows.table import Table
from jkfast._types import BoolArray, Data, FloatArray
from jkfast._units.groups import Groups
from jkfast._units.scattered import Scattered
from jkfast._units.units import Units


def populations(groups: Groups, fpc: Data, present: BoolArray | None) -> FloatArray:
    """Each stratum's value of a column that must be constant over its rows in the domain.

    A stratum with no such rows gets its largest value, or NaN if that is missing.
    """
    layout, table = groups.layout, groups.layout.table
    edges = layout.edges(groups.firsts)
    rows = layout.rows(np.arange(edges[-1]))
    values = Chunk(Table({"fpc": vector_field("fpc", fpc)}, False), rows).vector("fpc")
    largest = np.fmax.reduceat(values, edges[:-1])
    if present is not None:
        inside = present[rows]
        edges = np.r_[0, np.cumsum(inside)][edges]
        rows = rows[inside]
        values = values[inside]
    firsts = np.where(np.diff(edges), values[np.minimum(edges[:-1], len(values) - 1)], largest)
    differs = values != np.repeat(firsts, np.diff(edges))
    if differs.any():
        entry = int(differs.argmax())
        h = np.searchsorted(edges, entry, side="right") - 1
        row = table.describe_row(int(rows[entry]))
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


def pooled_populations(units: Scattered) -> FloatArray:
    least, most, present = (units.figures[name] for name in ("least_fpc", "most_fpc", "present"))
    if (varies := (least != most) & (present > 0)).any():
        h = int(varies.argmax())
        where = f"within stratum {show(units.strata.labels[h])}" if units.strata else "between rows"
        raise ValueError(
            f"fpc is missing or varies {where}, from {least[h]:g} to {most[h]:g}. Give each "
            "stratum one population size."
        )
    return np.where(present > 0, least, units.figures["any_fpc"])


def set_population(units: Units, population: Data) -> None:
    strata = units.strata
    counts = np.array([units.size]) if strata is None else strata.counts
    units.population = np.zeros(len(counts)) + population
    if strata is not None:
        # Outside the domain a population may be missing. It only matters there if it is one.
        units.population[~strata.inhabited & ~(units.population >= counts)] = np.inf
    short = ~(units.population >= counts)
    if short.any():
        h = int(short.argmax())
        where = "" if strata is None else f" in stratum {show(strata.labels[h])}"
        raise ValueError(
            f"fpc is {units.population[h]:g}{where}, but the sample has {counts[h]:,.0f} "
            f"{units.noun}s there. Give the population's number of {units.noun}s, not a "
            "sampling fraction."
        )
