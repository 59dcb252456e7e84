"""The frame that a model's rows were taken from."""

import difflib
from dataclasses import dataclass

import numpy as np

from jkfast._errors import listing
from jkfast._rows.field import library
from jkfast._types import Data, IntArray


@dataclass(eq=False)
class Origin:
    """Of `size` rows, those at `kept` became the model's."""

    size: int
    kept: IntArray
    frame: Data | None = None

    def column(self, argument: str, value: Data) -> Data:
        """The frame's column that a string names; anything else as it is."""
        if not isinstance(value, str) or self.frame is None:
            return value
        if value not in self.frame.columns:
            raise no_such_column(argument, value, list(map(str, self.frame.columns)))
        return self.frame[value]

    def select(self, column: Data) -> Data:
        """The model's rows of a column that is as long as the frame."""
        if len(column) != self.size or len(self.kept) == self.size:
            return column
        if library(column) in ("numpy", "pandas", "polars"):
            return (column.iloc if hasattr(column, "iloc") else column)[self.kept]
        return np.asarray(column)[self.kept]


def no_such_column(argument: str, name: str, columns: list[str]) -> ValueError:
    near = difflib.get_close_matches(name, columns, 1)
    hint = (
        f"Did you mean {near[0]!r}?" if near else f"Choose from {listing(columns, len(columns))}."
    )
    return ValueError(f"{argument}={name!r} is not a column of the data. {hint}")
