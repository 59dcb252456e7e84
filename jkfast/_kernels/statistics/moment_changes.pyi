from enum import IntEnum

from jkfast._kernels.panel import Panel
from jkfast._types import FloatArray, IntArray

class Moment(IntEnum):
    MEAN = 0
    VARIANCE = 1
    RATIO = 2
    CORRELATION = 3

class Moments:
    def __init__(
        self,
        kind: Moment,
        center: FloatArray,
        weight: float,
        squares: float,
        uu: float,
        vv: float,
        value: float,
        ddof: float,
        first_mean: float,
    ) -> None: ...
    def group_sums(self, panel: Panel, bounds: IntArray) -> FloatArray: ...
    def deviations(self, changes: FloatArray) -> FloatArray: ...
    def row_deviations(self, panel: Panel) -> FloatArray: ...
    def row_products(self, panel: Panel) -> FloatArray | None: ...
