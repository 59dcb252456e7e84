"""Arrays that share their rows, which a chunk is a view of."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jkfast._errors import show
from jkfast._rows.field import PACKED, Field
from jkfast._types import IntArray

if TYPE_CHECKING:
    from jkfast._rows.origin import Origin

# The name of an index that holds the rows' positions in a source, and no labels of the user's.
PLACES = "jkfast's places"


def has_places(index: Any) -> bool:
    return bool(getattr(index, "name", None) == PLACES)


def row_number(index: Any, position: int) -> int:
    """Where the user has the row that lies at a position in a frame."""
    return int(index[position]) if has_places(index) else position


class Store:
    """Fields of one length. `offset` is the first row's position in a larger source."""

    origin: "Origin | None" = None
    places: IntArray | None = None  # the rows' positions, if they were gathered from a source
    source_rows: IntArray | None = None  # where the user has each row, if they have been sorted

    def __init__(self, fields: Mapping[str, Field], omit: bool, offset: int = 0) -> None:
        self.fields, self.omit, self.offset = fields, omit, offset
        self.extras: dict[str, Any] = {}  # labels and the like, in a source's tables
        self.leader = next(iter(fields.values()))
        self.size = self.leader.size
        indexed = next((field for field in fields.values() if field.index is not None), self.leader)
        self.index, self.indexed = indexed.index, indexed.argument
        self.converted = 0  # columns that a chunk must copy before a panel can read them
        for field in fields.values():
            self.check_aligned(field.argument, field.size, field.index)
            for array in field.arrays:
                self.converted += 0 if array.dtype in PACKED else array.shape[1]

    @property
    def weighted(self) -> bool:
        return is_weighted(self.fields, self.omit)

    def check_aligned(self, argument: str, size: int, index: Any) -> None:
        if size != self.size:
            own = f"{self.size:,}" + (
                f" of its frame's {self.origin.size:,}" if self.origin else ""
            )
            raise ValueError(
                f"{argument} has {size:,} rows but {self.leader.argument} has {own}. "
                "Give both the same length."
            )
        if index is not None and self.index is not None and not index.equals(self.index):
            raise ValueError(
                f"{argument} and {self.indexed} have different pandas indexes, so their "
                "rows may not match. Align them with .reindex, or pass .to_numpy() to match "
                "them by position."
            )

    def held(self, width: int) -> int:
        """A task's width, or the numbers that are converted for each row if those are more."""
        return max(width, self.converted)

    def describe_row(self, position: int) -> str:
        if self.source_rows is not None:
            return f"row {self.source_rows[position]}"
        if has_places(self.index):
            return f"row {self.index[position]}"
        row = int(self.origin.kept[position]) if self.origin else position
        label = str(row) if self.index is None else show(self.index[position - self.offset])
        return f"row {row}" + ("" if label == str(row) else f" (index {label})")


def is_weighted(fields: Mapping[str, Field], omit: bool) -> bool:
    """Whether a row can count for other than one observation of weight one."""
    return omit or "weights" in fields or "freq_weights" in fields
