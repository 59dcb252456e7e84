"""What a frame that is not in memory must offer."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from jkfast._types import Data

BATCH_ROWS = 2**16


class LazyFrame(ABC):
    """`names` are those of its columns."""

    names: list[str]

    @abstractmethod
    def frames(self, names: Sequence[str]) -> Iterable[Data]:
        """Frames of pandas, polars or Arrow, with at least these columns."""

    def count(self) -> int | None:
        """The number of rows, if that costs next to nothing."""
        return None
