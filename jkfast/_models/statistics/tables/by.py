"""Reading `by` as a column of codes, which are floats so that a missing label can be NaN."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jkfast._kernels.units import grouping
from jkfast._rows.columns import Column
from jkfast._rows.field import Field, is_arrow_table, library, pandas_index
from jkfast._rows.labels.encoding import Labels, as_column, encode
from jkfast._rows.labels.several import crossed, number_levels, several_columns
from jkfast._rows.rows import Rows
from jkfast._rows.sources.choice import rows_of
from jkfast._types import AnyArray, Data, NanPolicy
from jkfast._units.census import Categories, Vocabulary, joined


@dataclass(eq=False)
class By:
    """`labels` has each code's label, in the order in which units would be sorted."""

    column: Column
    labels: AnyArray
    titles: tuple[str | None, ...]

    @classmethod
    def of(cls, by: Data, size: int | None) -> "By":
        parts = list(several_columns("by", by, [size]).values())
        if any(isinstance(part, str) for part in parts):
            raise TypeError(f"by={by!r} names a column. Pass the column itself.")
        titles = tuple(n if isinstance(n := getattr(p, "name", 0), str) else None for p in parts)
        titles = tuple(by.column_names) if is_arrow_table(by) else titles
        if any(library(part) == "dask" for part in parts):
            if library(by) != "dask":
                raise TypeError("With Dask, pass several columns for by as one frame.")
            titles = (None,) * len(parts) if hasattr(by, "chunks") else titles
            labels = _lazy_labels(by)
            return cls(Column("by", by, reader=_Coder(labels)), labels, titles)
        codes, labels = _coded(_encoded(parts))
        indexes = [index for index in map(pandas_index, parts) if index is not None]
        field = Field("by", (codes[:, None],), len(codes), index=indexes[0] if indexes else None)
        return cls(Column("by", field), labels, titles)


def with_groups(
    columns: Mapping[str, Column],
    by: Data | None,
    policy: NanPolicy,
    optional: Mapping[str, Data | None],
) -> tuple[Rows, tuple[AnyArray | None, tuple[str | None, ...]]]:
    """A table's rows; and its groups' labels, if it has any, with the titles of their columns."""
    key, first = next(iter(columns.items()))
    groups = None
    if by is not None:
        is_sized = hasattr(first.value, "__len__") and library(first.value) != "dask"
        groups = By.of(by, len(first.value) if is_sized else None)
        columns = {**columns, "by": groups.column}
    rows = rows_of(columns, policy, optional, groups=len(groups.labels) if groups else 1)
    if not rows.fields[key].width:
        raise ValueError(f"{rows.fields[key].argument} has no columns. Pass at least one.")
    return rows, (groups.labels, groups.titles) if groups else (None, ())


def _encoded(parts: list[Data]) -> Labels:
    columns = [as_column("by", part) for part in parts]
    indexes = [index for index in map(pandas_index, columns) if index is not None]
    if len(set(map(len, columns))) > 1 or not all(i.equals(indexes[0]) for i in indexes[1:]):
        raise ValueError("The columns of by differ in length or index. Give all the same rows.")
    return crossed([encode("by", column) for column in columns])


def _coded(labels: Labels) -> tuple[AnyArray, AnyArray]:
    """Each row's code, and each code's label."""
    has_gaps = labels.missing is not None and labels.missing.any()
    rows: Any = np.flatnonzero(~labels.missing) if labels.missing is not None and has_gaps else ...
    known = np.empty(len(labels.keys[rows]), dtype=np.intc)
    count = number_levels(labels.keys[rows], known, 0)
    examples = grouping.examples(known, count)
    codes = np.empty(len(labels.keys), np.float32 if count <= 2**24 else np.float64)
    if has_gaps:
        codes[:] = np.nan
    codes[rows] = known
    return codes, labels.at(rows[examples] if has_gaps else examples)


def _of_partition(part: Data) -> Labels:
    return _encoded(list(several_columns("by", part, [len(part)]).values()))


def _found(part: Data) -> tuple[AnyArray, AnyArray | None]:
    labels = _of_partition(part)
    return _coded(labels)[1], labels.categories


def _lazy_labels(by: Data) -> AnyArray:
    import dask

    from jkfast._rows.sources.dask_parts import partition

    parts = partition({"by": by}, {"by": "by"})["by"]
    found = dask.compute(*map(dask.delayed(_found), parts.recut(parts.edges)))
    if not any(len(own) for own, _ in found):
        return np.empty(0)
    labels = _coded(encode("by", joined([own for own, _ in found if len(own)])))[1]
    declared = sum((Categories([order]) for _, order in found), Categories([]))
    return labels[np.argsort(declared.ranks(Labels(np.arange(len(labels)), labels)))]


class _Coder:
    """Reads one partition of a Dask collection."""

    def __init__(self, labels: AnyArray) -> None:
        self.order = np.arange(len(labels)) if labels.dtype == object else np.argsort(labels)
        self.vocabulary = Vocabulary(labels[self.order])

    def __call__(self, part: Data) -> Field:
        codes = np.full(len(part), np.nan)
        if len(part):
            own, labels = _coded(_of_partition(part))
            known = ~np.isnan(own)
            if len(labels):
                codes[known] = self.order[self.vocabulary.find(labels)][own[known].astype(np.intp)]
        return Field("by", (codes[:, None],), len(codes), index=pandas_index(part))
