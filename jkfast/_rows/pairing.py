"""Which rows of several models are the same observations."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jkfast._rows.chunk import whole
from jkfast._rows.domain import padded
from jkfast._rows.field import Field, pandas_index, vector_field
from jkfast._rows.labels.several import combination, combined
from jkfast._rows.origin import (
    by_name,
    index_levels,
    is_equal,
    is_in_place,
    no_such_column,
    shares_memory,
)
from jkfast._rows.reordering import are_reordered
from jkfast._rows.table import Table
from jkfast._types import BoolArray, Data, FloatArray, IntArray

ALL = slice(None)
REMEDY = (
    "Build all the models on one frame, or on arrays of one length, and leave a row out of a model "
    "with NaN or a weight of 0."
)


class Source(NamedTuple):
    """The data that a model was given, with the rows that its formula then dropped."""

    name: str
    table: Table
    size: int
    index: Any
    frame: Data | None
    kept: IntArray | slice = ALL

    @classmethod
    def of(cls, name: str, table: Table) -> "Source":
        if (origin := table.origin) is None:
            return cls(name, table, table.size, table.index, None)
        if origin.moved:
            raise ValueError(
                f"The frame of {name!r} has been sorted in place since the fit, so its rows cannot "
                "be paired with another model's. Fit it again."
            )
        index = table.index if origin.index is None and origin.size == table.size else origin.index
        return cls(name, table, origin.size, index, origin.then, origin.kept)

    @property
    def has_lost_labels(self) -> bool:
        """Whether only the rows that were kept have an index, as when statsmodels drops some."""
        return self.index is None and self.table.index is not None

    def only_kept(self) -> "Source":
        return Source(self.name, self.table, self.table.size, self.table.index, None)

    @property
    def known(self) -> BoolArray:
        """The rows for which the frame has the user's values."""
        origin = self.table.origin
        known = np.full(self.size, not (origin and origin.renumbered))
        known[self.kept] = True
        return known


@dataclass(eq=False)
class Pairing:
    """`places` has, for each source, where its rows are among all `size`; None if in order."""

    sources: list[Source]
    places: list[IntArray | None]
    size: int
    index: Any

    @classmethod
    def of(cls, tables: Mapping[str, Table]) -> "Pairing":
        sources = [Source.of(name, table) for name, table in tables.items()]
        if not all(_labels_agree(a, b) for a, b in combinations(sources, 2)):
            sources = [own.only_kept() if own.has_lost_labels else own for own in sources]
        indexes = [source.index for source in sources if source.index is not None]
        size = max(source.size for source in sources)
        if all(s.size == size for s in sources) and all(i.equals(indexes[0]) for i in indexes):
            found = cls(sources, [None] * len(sources), size, indexes[0] if indexes else None)
        elif len(indexes) == len(sources) and all(index.is_unique for index in indexes):
            longest = max(indexes, key=len)
            union = reduce(lambda a, b: a if b.isin(a).all() else a.union(b), indexes, longest)
            places = [None if i.equals(union) else union.get_indexer(i) for i in indexes]
            found = cls(sources, places, len(union), union)
        else:
            sizes = ", ".join(f"{s.name!r} has {s.size:,}" for s in sources)
            raise ValueError(
                f"The models' rows cannot be paired: {sizes}, and they have neither the same order "
                f"nor each a pandas index without repeats. {REMEDY}"
            )
        for a, b in combinations(range(len(sources)), 2):
            found._check(a, b)
        return found

    def _all_places(self, k: int) -> IntArray:
        places = self.places[k]
        return np.arange(self.size) if places is None else places

    def _check(self, a: int, b: int) -> None:
        """Rows that are paired must look like the same observations."""
        first, second = self.sources[a], self.sources[b]
        shared = []
        if first.frame is not None and second.frame is not None:
            left, right = by_name(first.frame), by_name(second.frame)
            shared = [(first.frame[left[n]], second.frame[right[n]]) for n in left if n in right]
        in_order = self.places[a] is None and self.places[b] is None
        if not shared:
            rows = (self._all_places(k)[self.sources[k].kept] for k in (a, b))
            in_place = in_order and first.table.size == second.table.size == self.size
            if are_reordered(first.table, second.table, None if in_place else tuple(rows)):
                raise _apart(first, second)
        if in_order and all(type(x) is type(y) and is_equal(x, y) for x, y in shared):
            return
        own = self._all_places(a)[first.known], self._all_places(b)[second.known]
        _, i, j = np.intersect1d(own[0], own[1], assume_unique=True, return_indices=True)
        i, j = np.flatnonzero(first.known)[i], np.flatnonzero(second.known)[j]
        # An index that only counts the rows may have been reset, and so proves nothing.
        unlabelled = [s for s in (first, second) if s.index is None or _counts_rows(s.index)]
        if shared and len(i):
            x, y = _frame([x for x, _ in shared], i), _frame([y for _, y in shared], j)
            same = [key for key in x if x[key].equals(y[key])]
            agree = bool(same) and is_in_place(x, y)
            if agree and unlabelled and len(same) < x.shape[1]:
                # A column was overwritten, or else these are other rows of a balanced panel.
                is_one_frame = in_order and any(shares_memory(*pair) for pair in shared)
                agree = is_one_frame or x[same].duplicated().mean() < 0.1
        else:
            is_reset = any(source.size < self.size for source in unlabelled)
            agree = not (len(i) and is_reset) or first.index.equals(second.index)
        if not agree:
            raise _apart(first, second)

    def frequencies(self) -> FloatArray | None:
        """Each row's, which must be the same in all the models that have the row."""
        having = [source for source in self.sources if "freq_weights" in source.table.fields]
        if not having:
            return None
        found = np.full(self.size, np.nan)
        for k, source in enumerate(self.sources):
            origin, own = source.table.origin, np.full(self.size, np.nan)
            if origin and origin.frequencies is not None:
                given = vector_field("freq_weights", origin.frequencies).arrays[0][:, 0]
                own[self._all_places(k)] = given
            else:
                has = "freq_weights" in source.table.fields
                given = whole(source.table).vector("freq_weights") if has else np.ones(1)
                own[self._all_places(k)[source.kept]] = given
            if (abs(own - found) > 0).any():
                raise ValueError(
                    f"{source.name!r} has other freq_weights than the models before it, so their "
                    "observations cannot be paired. Give all the same freq_weights."
                )
            found = np.fmax(found, own)
        return np.where(np.isnan(found), 1.0, found)

    def spread(self, k: int, table: Table, frequencies: FloatArray | None) -> Table:
        """The table of a model on source k, with every model's rows."""
        if self.places[k] is None and table.size == self.size and frequencies is None:
            return table
        places = self._all_places(k)[self.sources[k].kept]
        return padded(table, places, self.size, self.index, frequencies)

    def table(self, frequencies: FloatArray | None, present: BoolArray | None = None) -> Table:
        """Stands for the rows of all the models together."""
        fields = {"X": Field("the models' data", (), self.size, index=self.index)}
        if frequencies is not None:
            fields["freq_weights"] = vector_field("freq_weights", frequencies)
        if present is not None:
            fields["weights"] = vector_field("weights", present.astype(np.float32))
        table = Table(fields, False)
        table.in_scratch = any(source.table.in_scratch for source in self.sources)
        table.source_rows = self.sources[0].table.source_rows
        return table

    def column(self, argument: str, value: Data) -> Data:
        """One of the jackknife's columns, or its name, for all the rows."""
        framed = [k for k, source in enumerate(self.sources) if source.frame is not None]
        if not (isinstance(value, str) and framed):
            return self._aligned(argument, value)
        frames = [(k, self.sources[k].frame, self.sources[k].table.origin) for k in framed]
        names = {
            k: [*by_name(frame), *by_name(origin.frame), *index_levels(frame)]
            for k, frame, origin in frames
            if origin
        }
        every = [name for own in names.values() for name in own]
        if missing := [name for name in combined(value, every) if name not in every]:
            raise no_such_column(argument, missing[0], list(dict.fromkeys(every)))
        parts = [
            self._merged(argument, name, [k for k in framed if name in names[k]])
            for name in combined(value, every)
        ]
        return combination(argument, parts)

    def _aligned(self, argument: str, value: Data) -> Data:
        index = pandas_index(value)
        if all(places is None for places in self.places) or isinstance(value, str):
            return value
        if index is not None and index.is_unique and len(index) == self.size:
            return value.reindex(self.index) if index.isin(self.index).all() else value
        # An array can only be read in the order of a longest frame that all the others keep.
        is_plain = all(p is None or (np.diff(p) > 0).all() for p in self.places)
        if index is None and not (is_plain and any(p is None for p in self.places)):
            raise ValueError(
                f"The models' rows are paired by their pandas indexes, and {argument} has none. "
                "Pass a series, or a column's name."
            )
        return value

    def _merged(self, argument: str, name: str, holders: list[int]) -> Data:
        """A column from each frame that has it. Where two of them have a row, they must agree."""
        import pandas

        from jkfast._rows.formula.series import to_pandas

        columns = {}
        for k in holders:
            origin = self.sources[k].table.origin
            assert origin is not None
            columns[k] = origin.column(argument, name)
        first, *others = columns.values()
        is_whole = all(self.places[k] is None and self.sources[k].known.all() for k in holders)
        if is_whole and all(type(x) is type(first) and is_equal(x, first) for x in others):
            return first
        if len(np.unique(np.concatenate([self._all_places(k) for k in holders]))) < self.size:
            raise ValueError(
                f"{argument}={name!r} is only in frames that lack some other model's rows. Pass "
                "the column itself, as a series."
            )
        stacked = pandas.concat(
            _plain(to_pandas(column, None, True)).set_axis(self._all_places(k)).dropna()
            for k, column in columns.items()
        )
        merged = stacked[~stacked.index.duplicated()]
        if (merged.loc[stacked.index].to_numpy() != stacked.to_numpy()).any():
            raise ValueError(
                f"{argument}={name!r} differs between the models' frames. Pass the column itself."
            )
        merged = merged.reindex(range(self.size))
        return merged.array if self.index is None else merged.set_axis(self.index)


def _apart(first: Source, second: Source) -> ValueError:
    return ValueError(
        f"The rows of {first.name!r} and {second.name!r} cannot be paired, since their data seem "
        f"to have been sorted, filtered or numbered apart. {REMEDY} If columns only share a name, "
        "rename one."
    )


def _labels_agree(a: Source, b: Source) -> bool:
    """Whether an index that covers only the kept rows allows pairing by position."""
    if not (a.has_lost_labels or b.has_lost_labels) or a.table.index is None:
        return True
    if b.table.index is None or a.size != b.size:
        return b.table.index is None
    places = np.arange(a.size)
    _, i, j = np.intersect1d(places[a.kept], places[b.kept], True, return_indices=True)
    return bool(a.table.index[i].equals(b.table.index[j]))


def _counts_rows(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _plain(series: Any) -> Any:
    """Whole numbers in a type that stays exact beside missing values."""
    kind = series.dtype.kind
    return series.astype("UInt64" if kind == "u" else "Int64") if kind in "iu" else series


def _frame(columns: list[Data], rows: IntArray) -> Any:
    """Some rows of some columns, in types that compare equal if the values do."""
    import pandas

    from jkfast._rows.formula.series import to_pandas

    def values(column: Data) -> Any:
        series = to_pandas(column, None).iloc[rows]
        is_number = series.dtype.kind in "biuf"
        return series.to_numpy(np.float64 if is_number else object, na_value=np.nan)

    return pandas.DataFrame({j: values(x) for j, x in enumerate(columns) if len(x.shape) == 1})
