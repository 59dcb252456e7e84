"""What a frame that is not in memory must offer."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jkfast._types import Data

BATCH_ROWS = 2**16


class LazyFrame(ABC):
    """`given` is the user's object, and `names` are those of its columns."""

    given: Data
    names: list[str]
    is_lasting = False  # whether a frame is sure to keep its values once the next has been made

    @abstractmethod
    def frames(self, names: Sequence[str]) -> Iterable[Data]:
        """Frames of pandas, polars or Arrow, with at least these columns."""

    def count(self) -> int | None:
        """The number of rows, if that costs next to nothing."""
        return None


class Company(NamedTuple):
    """The deferred formulas of one call, and the frames that have been read, by their source's id.

    A source is read once for all of them, since a second reading may give the rows in a new order.
    """

    formulas: list[Any]
    frames: dict[int, Data]
