"""The names of a table of parameters, which are spelled out only when they are read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from jkfast._types import AnyArray


@dataclass(eq=False)
class TableNames(Sequence[str]):
    """A name for each group and column, with the groups varying slowest.

    `columns` has the columns' names, or is their number if they are `prefix` and a position.
    `titles` names the columns that the groups' labels come from.
    """

    columns: Sequence[str] | int
    prefix: str = "x"
    groups: AnyArray | None = None
    titles: tuple[str | None, ...] = ()

    @property
    def width(self) -> int:
        return self.columns if isinstance(self.columns, int) else len(self.columns)

    def __len__(self) -> int:
        return self.width * (1 if self.groups is None else len(self.groups))

    def column(self, j: int) -> str:
        return f"{self.prefix}{j}" if isinstance(self.columns, int) else self.columns[j]

    @overload
    def __getitem__(self, place: int) -> str: ...
    @overload
    def __getitem__(self, place: slice) -> tuple[str, ...]: ...
    def __getitem__(self, place: int | slice) -> str | tuple[str, ...]:
        if isinstance(place, slice):
            return tuple(self[k] for k in range(len(self))[place])
        k, j = divmod(range(len(self))[place], self.width)
        if self.groups is None:
            return self.column(j)
        label = spelled(self.groups[k])
        return label if self.width == 1 else f"{label}:{self.column(j)}"

    def __iter__(self) -> Iterator[str]:
        if self.groups is None:
            return map(self.column, range(self.width))
        labels: Iterator[str] = map(spelled, self.groups)
        if self.groups.dtype.kind in "iu":
            labels = map(str, self.groups.tolist())
        columns = list(map(self.column, range(self.width)))
        return labels if self.width == 1 else (f"{a}:{b}" for a in labels for b in columns)

    def as_index(self, pandas: Any) -> Any:
        if self.groups is None:
            return list(self)
        several, columns = len(self.titles) > 1, list(map(self.column, range(self.width)))
        rows = [(*(g if several else [g]), column) for g in self.groups for column in columns]
        titles = [title or "group" + str(k) * several for k, title in enumerate(self.titles)]
        return pandas.MultiIndex.from_tuples(rows, names=[*titles, "column"])


def spelled(label: object) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto"))
    return ", ".join(map(spelled, label)) if isinstance(label, tuple) else str(label)
