from enum import IntEnum

from jkfast._kernels.panel import Panel
from jkfast._kernels.terms import Terms
from jkfast._types import FloatArray

class Monomials(IntEnum):
    TOGETHER = ...

def moments(panel: Panel, p: int, ranks: list[int]) -> tuple[FloatArray, ...]: ...

class Remainder:
    def __init__(
        self,
        quadratic: FloatArray,
        cubic: FloatArray,
        loss: tuple[int, float, float],
        rough: FloatArray,
    ) -> None: ...
    def at(self, panel: Panel) -> FloatArray: ...
    def first_turn(
        self, terms: Terms, advance: FloatArray, root: FloatArray, basis: FloatArray
    ) -> tuple[FloatArray, FloatArray]: ...
