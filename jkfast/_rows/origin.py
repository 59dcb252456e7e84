"""The frame that a model's rows were taken from."""

import difflib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jkfast._errors import listing
from jkfast._rows.field import is_frame, library, pandas_index, snapshot, with_mask
from jkfast._rows.formula.advice import Term
from jkfast._rows.formula.wording import Wording
from jkfast._rows.labels.encoding import Labels
from jkfast._rows.labels.several import combination, combined
from jkfast._types import Data, IntArray


@dataclass(eq=False)
class Origin:
    """A frame of `size` rows, of which those at `kept` became the model's.

    `frame` is the caller's own and may change, so `then` is a snapshot. `frequencies` covers all
    `size` rows, if known. `moved` says that the frame had changed before the snapshot, and
    `renumbered` that it is a copy that has lost the caller's index, and the dropped rows' values.
    """

    size: int
    kept: IntArray
    frame: Data | None = None
    frequencies: Data | None = None
    moved: bool = False
    renumbered: bool = False
    then: Data = field(init=False)
    terms: list[Term] = field(default_factory=list)  # of the formula, if it was one of ours
    wording: Wording | None = None

    def __post_init__(self) -> None:
        self.then = None if self.frame is None else snapshot(self.frame)

    @property
    def index(self) -> Any:
        return None if self.moved or self.renumbered else pandas_index(self.then)

    def column(self, argument: str, value: Data) -> Data:
        """The column that a string names, in the model's row order; anything else as it is."""
        if self.renumbered and pandas_index(value) is not None:
            for series in [s for _, s in value.items()] if is_frame(value) else [value]:
                self._check_order(argument, series)
        if not isinstance(value, str) or self.frame is None:
            return value
        now, then = by_name(self.frame), by_name(self.then)
        if len(parts := combined(value, [*now, *then])) > 1:
            return combination(argument, [self.column(argument, part) for part in parts])
        if value not in now and value not in then:
            if value not in (levels := index_levels(self.then)):
                raise no_such_column(argument, value, [*now, *levels])
            if not self.moved:
                return index_level(self.then, value)
        if not self.moved:
            if value not in now:
                return self.then[then[value]]
            column = self.frame[now[value]]
            if is_in_place(self.frame, self.then):
                return column
            if value in then and _has_nothing_new(column, self.then[then[value]]):
                return self.then[then[value]]
            if (places := _places(self.frame, self.then)) is not None:
                return column.iloc[places]
        raise ValueError(
            f"{argument}={value!r} cannot be matched with the model's rows, because the frame has "
            "been sorted or filtered in place since the model was built. Build the model again."
        )

    def _check_order(self, argument: str, series: Data) -> None:
        """Without an index, only a column of the same name can show that a series was sorted."""
        name = getattr(series, "name", None)
        sizes = self.size, len(self.kept)
        if not isinstance(name, str) or name not in self.then or len(series) not in sizes:
            return
        given, own = self.select(series), self.then[name].iloc[self.kept]
        if given.to_list() == own.to_list():
            return
        # A series with the fit's own numbering was only recoded, unless it holds the same values.
        if given.index.equals(own.index) and not _has_nothing_new(own, series):
            return
        raise ValueError(
            f"{argument} differs from the column {name!r} of the fit's data, and the fit has no "
            "index to match it by. Pass the column's name, or .to_numpy() to match by position."
        )

    def select(self, column: Data) -> Data:
        """The model's rows of a column that is as long as the frame."""
        if len(column) != self.size or len(self.kept) == self.size:
            return column
        if isinstance(column, Labels):
            missing = None if column.missing is None else column.missing[self.kept]
            return replace(column, keys=column.keys[self.kept], missing=missing)
        if library(column) not in ("pandas", "polars"):
            column = with_mask(column)
        return (column.iloc if hasattr(column, "iloc") else column)[self.kept]


def by_name(frame: Data) -> Mapping[str, Any]:
    """Each column's key by its text. Of the keys 1 and "1", the string wins."""
    return {str(key): key for key in sorted(frame.columns, key=lambda key: isinstance(key, str))}


def index_levels(frame: Data) -> list[str]:
    index = pandas_index(frame)
    return [] if index is None else [name for name in index.names if isinstance(name, str)]


def index_level(frame: Data, name: str) -> Data:
    return frame.index.get_level_values(name).to_series(frame.index)


def is_in_place(now: Data, then: Data) -> bool:
    """Whether the rows are where they were, although columns may have been added or overwritten."""
    index = pandas_index(now)
    if len(now) != len(then) or (index is not None and not index.equals(then.index)):
        return False
    shared = [key for key in then.columns if key in now.columns]
    changed = [key for key in shared if not is_equal(now[key], then[key])]
    # A sort that also resets the index shows as columns whose values have only changed places.
    if not any(_has_nothing_new(now[key], then[key]) for key in changed):
        return True
    return any(_is_distinct(then[key]) for key in shared if key not in changed)


def shares_memory(a: Data, b: Data) -> bool:
    """Whether two columns of numbers are one and the same, as unchanged ones are."""
    kinds = (getattr(column, "dtype", None) for column in (a, b))
    if not all(isinstance(kind, np.dtype) or str(kind) in ("Int64", "Float64") for kind in kinds):
        return False
    first, second = a.to_numpy(), b.to_numpy()
    return bool(first.__array_interface__ == second.__array_interface__)


def is_equal(now: Data, then: Data) -> bool:
    return shares_memory(now, then) or bool(now.equals(then))


def _places(now: Data, then: Data) -> IntArray | None:
    """Where each former row is now, if the index and the values agree on that."""
    index = pandas_index(now)
    if index is None or not (index.is_unique and then.index.is_unique):
        return None
    places: IntArray = index.get_indexer(then.index)
    shared = [key for key in then.columns if key in now.columns]
    if (places < 0).any():
        return None
    found = now.iloc[places]
    changed = (key for key in shared if not found[key].equals(then[key]))
    return None if any(_has_nothing_new(found[key], then[key]) for key in changed) else places


def _frequencies(column: Data) -> Mapping[object, int] | None:
    """How often each value occurs; None if the values cannot be counted."""
    try:
        known = column.dropna() if library(column) == "pandas" else column.drop_nulls()
        return Counter(value for value in known.to_list() if value == value)
    except (TypeError, ValueError, AttributeError):
        return None


def _has_nothing_new(now: Data, then: Data) -> bool:
    """Whether moving and dropping rows could have made one column of the other."""
    have, had = _frequencies(now), _frequencies(then)
    return have is not None and had is not None and all(n <= had[v] for v, n in have.items())


def _is_distinct(column: Data) -> bool:
    return len(_frequencies(column) or ()) == len(column)


def no_such_column(argument: str, name: str, columns: list[str]) -> ValueError:
    near = difflib.get_close_matches(name, columns, 1)
    hint = (
        f"Did you mean {near[0]!r}?" if near else f"Choose from {listing(columns, len(columns))}."
    )
    return ValueError(f"{argument}={name!r} is not a column of the data. {hint}")
