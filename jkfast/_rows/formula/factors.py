"""A formula's factors: evaluated on all the rows, then cut down to the rows that are kept."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas
from formulaic.materializers.types import FactorValues
from formulaic.transforms import C
from formulaic.utils.cast import as_columns

from jkfast._rows.field import from_series, numeric, with_mask
from jkfast._rows.formula.expressions import Evaluator
from jkfast._rows.formula.series import quoted
from jkfast._rows.labels.damage import warn_of_damaged_labels
from jkfast._types import BoolArray, FloatArray, IntArray

# formulaic takes a column called 1 for the intercept, and drops a level that starts with two
# underscores. Such names get this character in front, until the columns have been made.
SHIELD = "\ue000"
_NUMERIC = ("integer", "floating", "mixed-integer-float", "integer-na")


@dataclass(eq=False)
class Numbers:
    """One column under the key None, or several under their names."""

    columns: dict[Any, FloatArray]
    metadata: Any
    is_safe = False  # whether the caller cannot change the values, so that they need no copy

    def missing(self) -> BoolArray | None:
        # A maximum is NaN if any value is, and takes a fraction of the time.
        gapped = [np.isnan(x) for x in self.columns.values() if np.isnan(x.max(initial=0))]
        return np.asarray(np.logical_or.reduce(gapped)) if gapped else None

    def as_call(self) -> tuple[str, list[Any]]:
        return "", []

    def select(self, rows: IntArray | slice) -> tuple[Any, int]:
        """The factor on some rows, and the fewest columns that it makes."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        if isinstance(rows, slice) and not self.is_safe:
            columns = {name: values.copy() for name, values in columns.items()}
        values = columns.get(None, columns)
        factor = FactorValues(values, self.metadata) if self.metadata else values
        return factor, max(len(columns) - 1, 1)


@dataclass(eq=False)
class Levels:
    name: str
    labels: Any
    metadata: Any
    found: list[Any] = field(default_factory=list)  # the levels that were kept, for messages
    is_safe = False

    def missing(self) -> BoolArray:
        return np.asarray(self.labels.isna())

    def as_call(self) -> tuple[str, list[Any]]:
        """The arguments that i() would take for this factor, and its levels."""
        plain = re.fullmatch(r"C\((`[^`]*`|[^,]*)(,.*)?\)", self.name)
        return plain[1] if plain else quoted(self.name), self.found

    def kept(self, rows: IntArray | slice) -> Any:
        """Some rows' labels as categories. A level that none of them has is gone."""
        labels = self.labels.iloc[rows].reset_index(drop=True).astype("category")
        labels = labels.cat.remove_unused_categories()
        warn_of_damaged_labels(self.name, np.asarray(labels.cat.categories))
        self.found = list(labels.cat.categories) if len(labels.cat.categories) <= 1000 else []
        return labels

    def select(self, rows: IntArray | slice) -> tuple[Any, int]:
        """As `Numbers.select`."""
        labels = self.kept(rows)
        metadata = self.metadata or C(labels).__formulaic_metadata__

        def encoder(*arguments: Any, **keywords: Any) -> Any:
            dummies = as_columns(metadata.encoder(*arguments, **keywords))
            own = dummies.__formulaic_metadata__
            columns = {_shielded(level): column for level, column in dummies.items()}
            return FactorValues(columns, own, drop_field=_shielded(own.drop_field))

        factor = FactorValues(labels, metadata, encoder=metadata.encoder and encoder)
        return factor, max(len(labels.cat.categories) - 1, 1)


def _shielded(level: Any) -> Any:
    return SHIELD + level if isinstance(level, str) and level.startswith("__") else level


def as_factor(name: str, value: Any, rows: Evaluator) -> Numbers | Levels:
    metadata = getattr(value, "__formulaic_metadata__", None)
    if metadata and metadata.kind.value == "categorical":
        return Levels(name, as_series(name, value.__wrapped__, rows), metadata)
    value = as_columns(rows.aligned(value))
    value = value.__wrapped__ if isinstance(value, FactorValues) else value
    if isinstance(value, dict):
        parts = {k: v for k, v in value.items() if not (isinstance(k, str) and k.startswith("__"))}
        return Numbers(
            {k: _floats(name, as_series(name, v, rows)) for k, v in parts.items()}, metadata
        )
    series = as_series(name, value, rows)
    if isinstance(value, np.ndarray) and value.dtype == object:
        series = series.infer_objects() if series.map(type).eq(str).any() else series.astype(float)
    elif series.dtype == object and pandas.api.types.infer_dtype(series) in _NUMERIC:
        # Arithmetic on booleans with gaps leaves numbers as objects, and they are no levels.
        series = pandas.to_numeric(series)
    if series.dtype.kind in "OSU":
        return Levels(name, series, None)
    return Numbers({None: _floats(name, series)}, None)


def as_series(name: str, value: Any, rows: Evaluator) -> Any:
    if not isinstance(value, pandas.Series | pandas.api.extensions.ExtensionArray | list):
        array = with_mask(value)
        if isinstance(array, np.ma.MaskedArray):
            value = pandas.Series(array.data).mask(np.ma.getmaskarray(array)).array
        else:
            value = array if array.ndim else np.full(len(rows.index), array[()])
    if isinstance(value, pandas.Series):
        return rows.aligned(value)
    if len(value) != len(rows.index):
        raise ValueError(f"{name} has {len(value):,} values for {len(rows.index):,} rows.")
    return pandas.Series(value, rows.index, copy=False)


def _floats(name: str, series: Any) -> FloatArray:
    return np.asarray(numeric(name, from_series(name, series))[:, 0], dtype=np.float64)
