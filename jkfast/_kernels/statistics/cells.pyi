from collections.abc import Sequence
from enum import IntEnum

from jkfast._types import AnyArray, FloatArray, Source

class Entry(IntEnum):
    MEAN = ...
    TOTAL = ...
    RATIO = ...

class Cells:
    size: int
    length: int
    def __init__(
        self,
        kind: Entry,
        size: int,
        groups: int,
        y: Sequence[Source],
        x: Sequence[Source],
        codes: Source | None,
        places: AnyArray,
        counts: FloatArray | None,
        weights: FloatArray | None,
        theta: FloatArray | None,
        remainder: FloatArray | None,
    ) -> None: ...
    def totals(self) -> FloatArray: ...
    def row_moments(
        self, totals: FloatArray, surplus: float, copies: FloatArray | None, units: float
    ) -> tuple[FloatArray, FloatArray] | None: ...
    def add_to(self, out: FloatArray, owner: AnyArray) -> None: ...
    def each_row(self) -> tuple[FloatArray, AnyArray]: ...
