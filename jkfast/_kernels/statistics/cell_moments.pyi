from enum import IntEnum
from typing import NamedTuple

from jkfast._kernels.statistics.cells import Cells
from jkfast._types import AnyArray, FloatArray, IntArray

class Mark(IntEnum):
    FRAGILE_UNIT = ...
    EMPTIES_A_GROUP = ...

class Design(NamedTuple):
    bounds: IntArray
    copies: FloatArray
    firsts: IntArray
    boosts: FloatArray
    factors: FloatArray
    places: IntArray
    gains: FloatArray

class Pairing(NamedTuple):
    bases: IntArray
    order: IntArray
    bounds: IntArray
    estimate: FloatArray | None

class Moments(NamedTuple):
    squares: FloatArray
    means: FloatArray
    drift: FloatArray
    between: FloatArray
    gross: FloatArray
    marks: AnyArray
    emptied: AnyArray

def moments(
    cells: Cells, design: Design, totals: FloatArray, pairing: Pairing | None = None
) -> Moments: ...
