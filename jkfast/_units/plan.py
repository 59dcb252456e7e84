"""From the caller's keywords to units. The keywords are checked before any fit is made."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import get_args

import numpy as np

from jkfast._checks import check_choice, check_count, check_flag
from jkfast._errors import show, warn
from jkfast._rows.domain import with_dropped_rows
from jkfast._rows.field import Field, library, pandas_index
from jkfast._rows.labels.encoding import Labels, as_column, encode, members
from jkfast._rows.labels.several import crossed, several_columns
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.sources.pieces import Pieces
from jkfast._rows.table import Table
from jkfast._types import BoolArray, Data, FloatArray, LonelyStrata
from jkfast._units.each_row import EachRow
from jkfast._units.forming import blocks_of, labelled, without_idle_clusters
from jkfast._units.scattered import Scattered
from jkfast._units.subsets import Subsets
from jkfast._units.survey.lonely import settle_lonely
from jkfast._units.survey.populations import pooled_populations, populations, set_population
from jkfast._units.survey.replicate_weights import ReplicateWeights
from jkfast._units.survey.reweightings import Reweightings
from jkfast._units.uneven import BySize
from jkfast._units.units import Units


@dataclass(eq=False, kw_only=True)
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
    replicate_weights: ReplicateWeights | None = None
    lonely_strata: LonelyStrata = "raise"
    weight_by_size: bool = False
    is_total: bool = False  # whether the model estimates totals, which makes any sample a survey
    idle_rows: Callable[[FloatArray | None], BoolArray | None]
    counted: list[Units] | None = None
    columns: dict[str, Data] = field(default_factory=dict)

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
                raise ValueError(
                    "delete above 1 cannot be combined with strata. Use delete=1; or for a "
                    "quantile use Quantile; or leave out strata and fpc, which as a rule "
                    "overstates the variance."
                )
            try:
                self.seed = int(np.random.default_rng(self.rng).integers(2**63))
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"rng must be a seed or a NumPy Generator, not {show(self.rng)}."
                ) from error
        self._split_clusters()
        if self.weight_by_size is not False:
            self._check_sizes()
        if self.lonely_strata != "raise":
            check_choice("lonely_strata", self.lonely_strata, get_args(LonelyStrata))
        if self.replicate_weights is not None:
            self._check_replicates(self.replicate_weights)

    def read_labels(self) -> None:
        if self.replicate_weights is not None:
            units = Reweightings(self.rows, self.replicate_weights, self.run)
            self.rows = units.rows
            self.counted = [units]
        elif isinstance(self.rows, Pieces):
            self._attach(self.rows)
        elif self.surveyed or self.clusters is not None or self.fpc is not None:
            assert isinstance(self.rows, Table)
            self._align(self.rows)

    def _others(self, *names: str) -> list[str]:
        """Those of some keywords that were given."""
        return [
            n for n in names if (self.delete > 1 if n == "delete" else vars(self)[n] is not None)
        ]

    def _check_replicates(self, given: ReplicateWeights) -> None:
        if not isinstance(given, ReplicateWeights):
            raise TypeError(
                f"replicate_weights must be ReplicateWeights(columns, scale), not "
                f"{type(given).__name__}, since the columns do not say what their scale is."
            )
        if others := self._others("clusters", "strata", "fpc", "blocks", "delete"):
            raise ValueError(
                f"replicate_weights cannot be combined with {' or '.join(others)}, since the "
                "weights hold the whole design. Leave out one or the other."
            )

    def _check_sizes(self) -> None:
        if not check_flag("weight_by_size", self.weight_by_size):
            return
        others = self._others("strata", "fpc", "delete", "replicate_weights")
        others += ["two-way clusters"] * (len(self.ways) > 1)
        others += ["Total, whose variance includes that of the sizes"] * self.is_total
        if others:
            raise ValueError(
                f"weight_by_size cannot be combined with {' or '.join(others)}. Leave it out."
            )
        if not self._others("clusters", "blocks"):
            raise ValueError("weight_by_size needs units that differ in size. Pass clusters too.")

    def _split_clusters(self) -> None:
        """`ways` has, for each one-way jackknife, the columns that combine into its clusters."""
        self.labels: dict[str, Data] = {}
        if self.clusters is not None:
            origin = self.rows.origin
            self.labels = several_columns(
                "clusters", self.clusters, (self.rows.size, origin.size if origin else None)
            )
        names = tuple(self.labels)
        self.ways = [names] if len(names) < 2 else [names[:1], names[1:], names]
        if len(names) > 2:
            raise ValueError(
                f"clusters has {len(names)} columns, but the jackknife is offered for one or two "
                "ways of clustering. Keep the two that matter most. For one cluster for each "
                "combination, pass a list of tuples."
            )
        if len(names) == 2 and (self.strata is not None or self.fpc is not None or self.delete > 1):
            raise ValueError(
                "Two-way clusters cannot be combined with strata, fpc or delete. Pass one column."
            )

    @property
    def surveyed(self) -> bool:
        """Whether there is a survey design, under which rows outside the domain still count."""
        return (
            self.strata is not None or self.is_total or (self.fpc is not None and not self.blocks)
        )

    @property
    def by_row(self) -> bool:
        """Whether the units will be single rows, in their own order."""
        unlabelled = self.clusters is None and self.strata is None and not self.blocks
        return unlabelled and self.delete == 1 and self.replicate_weights is None

    def _given(self) -> dict[str, Data]:
        """The arguments that have a value for each row."""
        column = None if isinstance(self.fpc, numbers.Real) else self.fpc
        given = {**self.labels, "strata": self.strata, "fpc": column}
        return {name: value for name, value in given.items() if value is not None}

    def _attach(self, rows: Pieces) -> None:
        """Attach the labels to the pieces and count them now, so errors come before the fit."""
        if self.blocks or self.delete > 1:
            raise ValueError(
                f"{'blocks' if self.blocks else 'delete'} needs the rows in memory or in a memory "
                "map. For chunks or Dask, give each row its group's label and pass it as clusters."
            )
        extras = {
            name: x if isinstance(x, str) or library(x) == "dask" else as_column(name, x)
            for name, x in self._given().items()
        }
        if list(extras) == ["fpc"]:
            raise ValueError("Without clusters or strata, pass fpc as one number.")
        self.rows = rows.attach(extras)
        if extras:
            self.counted = []
            for way in self.ways:
                units = Scattered(self.rows, way, self.surveyed, self.run)
                population = pooled_populations(units) if "fpc" in extras else self.fpc
                self.counted.append(self._finished(units, population))

    def _align(self, table: Table) -> None:
        """Match each column with the table's rows. A survey gets its dropped rows back instead."""
        origin = table.origin
        given = {name: self._column(name, value) for name, value in self._given().items()}
        self.columns = {name: origin.select(x) if origin else x for name, x in given.items()}
        for name, column in self.columns.items():
            table.check_aligned(name, len(column), pandas_index(column))
        dropped = origin and origin.size > table.size
        by_name = [name for name, value in self._given().items() if isinstance(value, str)]
        if origin and origin.renumbered and dropped and self.surveyed and by_name:
            warn(
                f"The fit has dropped {origin.size - table.size:,} rows with their labels, so a "
                f"design that is given by name lacks them, and any unit that only they are in. "
                f"Pass {' and '.join(by_name)} as columns of your whole frame."
            )
        whole = [x for x in given.values() if origin and len(x) == origin.size]
        # A fit that has lost the caller's index gets it back from a series that is passed.
        passed = [x for name, x in given.items() if name not in by_name]
        if origin and dropped and self.surveyed and len(whole) == len(given):
            indexes = [origin.index, *(pandas_index(x) for x in passed)]
            index = next((index for index in indexes if index is not None), None)
            self.rows = with_dropped_rows(table, index)
            self.columns = given
        elif origin and origin.renumbered:
            indexes = [pandas_index(origin.select(x)) for x in passed]
            index = next((index for index in indexes if index is not None), None)
            self.rows = table.taken_from(origin, index)

    def units(self, n_obs: int) -> list[Units]:
        """One way of leaving out; or for two-way clusters the first, the second and their cells."""
        if self.counted is None:
            encoded = {name: encode(name, x) for name, x in self.columns.items() if name != "fpc"}
            self.counted = [self._units(n_obs, encoded, way) for way in self.ways]
        return self.counted

    def _units(self, n_obs: int, encoded: dict[str, Labels], way: tuple[str, ...]) -> Units:
        if self.by_row and "fpc" not in self.columns:
            size = n_obs
            if self.surveyed and self.rows.weighted:
                size = round(self.rows.reduce(lambda c: float(c.sampled().sum()), self.run, 4))
            return self._finished(EachRow(self.rows, size, size > n_obs), self.fpc)
        table = self.rows
        assert isinstance(table, Table)
        counts = None
        if "freq_weights" in table.fields or n_obs < table.size:
            counts = np.concatenate(table.reduce(lambda c: [c.counts()], self.run, table.width))
        found = members(table, encoded, counts, self.surveyed)
        if self.blocks and self.is_total and found.copies is not None:
            n_obs = round(found.copies.sum())
        if way:
            found.labels["clusters"] = crossed([found.labels[name] for name in way])
            if not self.surveyed and (idle := self.idle_rows(counts)) is not None:
                found = without_idle_clusters(found, idle)
        groups = (
            blocks_of(table, self.blocks, n_obs, found) if self.blocks else labelled(table, found)
        )
        groups.surveyed, population = self.surveyed, self.fpc
        if "fpc" in self.columns:
            population = populations(groups, self.columns["fpc"], found.present)
        if self.by_row:
            return self._finished(EachRow(table, groups.size, groups.size > n_obs), population)
        self._finished(groups, population)
        if self.delete == 1:
            return groups
        return Subsets(groups, self.delete, self.n_subsets, self.seed)

    def _column(self, argument: str, value: Data) -> Data:
        origin = self.rows.origin
        sizes = self.rows.size, origin.size if origin else None
        if argument == "strata" and len(parts := several_columns(argument, value, sizes)) > 1:
            raise ValueError(
                f"strata must hold one label a row, but has shape ({sizes[1] or sizes[0]}, "
                f"{len(parts)}). For a stratum for each "
                "combination, pass a list of tuples, such as list(zip(d.a, d.b))."
            )
        value = origin.column(argument, value) if origin else value
        if isinstance(value, Field):
            return value.arrays[0][:, 0]
        if isinstance(value, str):
            raise TypeError(
                f"{argument}={value!r} names a column, but the model was not built from a formula "
                "or from chunks. Pass the column itself."
            )
        return as_column(argument, value)

    def _finished(self, units: Units, population: Data | None) -> Units:
        strata = units.strata
        if strata is None and units.size < 2:
            raise ValueError(
                f"There is only one {units.noun} with any weight, and leaving it out leaves "
                f"nothing. The jackknife needs at least two {units.noun}s."
            )
        units.is_designed = self.surveyed or population is not None
        if population is not None:
            set_population(units, population)
        settle_lonely(units, self.lonely_strata)
        if self.weight_by_size:
            units.uneven = BySize.of(units.sizes())
        return units
