from collections.abc import Sequence

from jkfast._types import FloatArray, Source

class Panel:
    size: int
    p: int
    def __init__(
        self,
        size: int,
        x: Sequence[Source],
        y: Source | None = None,
        offset: Source | None = None,
        weights: Source | None = None,
        copies: Source | None = None,
        *,
        intercept: bool = False,
        anchor: int = -1,
        shift: FloatArray | None = None,
        omit: bool = False,
        single: bool = False,
        codes: Source | None = None,
        effects: FloatArray | None = None,
        loads: Source | None = None,
    ) -> None: ...
