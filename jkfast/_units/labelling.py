"""The jackknife's arguments that have a value for each row, for a model that must read them too."""

import copy
import numbers
from collections.abc import Mapping
from typing import NamedTuple

from jkfast._rows.labels.several import several_columns
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.sources.pieces import Pieces
from jkfast._rows.stored.spill import Order
from jkfast._rows.stored.tables import stored_table
from jkfast._rows.table import Table
from jkfast._types import Data
from jkfast._units.survey.replicate_weights import ReplicateWeights


class Labelling(NamedTuple):
    clusters: Data | None = None
    strata: Data | None = None
    fpc: Data | None = None
    replicate_weights: ReplicateWeights | None = None
    sorts: bool = True  # whether rows may be stored in the order of their clusters

    def keywords(self) -> dict[str, Data]:
        return {name: value for name, value in self._asdict().items() if name != "sorts"}

    def columns(self, size: int | None) -> dict[str, Data]:
        """Each column, or its name, under what to call it in messages."""
        given = {} if self.clusters is None else several_columns("clusters", self.clusters, [size])
        given["strata"] = self.strata
        given["fpc"] = None if isinstance(self.fpc, numbers.Real) else self.fpc
        for k, part in enumerate(getattr(self.replicate_weights, "_parts", ())):
            given[f"replicate_weights[{k}]"] = part
        return {argument: value for argument, value in given.items() if value is not None}

    def order(self, size: int | None) -> Order | None:
        if self.clusters is None or not self.sorts:
            return None
        return Order(next(iter(self.columns(size))), None if self.strata is None else "strata")

    def stored_with(
        self, rows: Rows, absorb: Mapping[str, Data], run: Runner
    ) -> tuple[Table, "Labelling", dict[str, Data]]:
        """Rows that come in pieces, these labels and the factors to absorb, in scratch files."""
        assert isinstance(rows, Pieces)
        attached = rows.attach({**self.columns(rows.size), **absorb})
        table, columns, factors = stored_table(attached, self.order(rows.size), run)
        return table, self.with_columns(columns), factors

    def with_columns(self, columns: Mapping[str, Data]) -> "Labelling":
        """The same arguments with other values, which are given as by `columns`."""

        def parts(argument: str) -> list[Data]:
            return [value for name, value in columns.items() if name.startswith(argument)]

        replicates = copy.copy(self.replicate_weights)
        if isinstance(replicates, ReplicateWeights):
            replicates._parts = parts("replicate_weights")
        clusters = parts("clusters")
        return Labelling(
            clusters[0] if len(clusters) == 1 else clusters or None,
            columns.get("strata"),
            columns.get("fpc", self.fpc),
            replicates,
        )
