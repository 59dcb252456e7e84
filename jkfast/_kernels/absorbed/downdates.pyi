from jkfast._kernels.absorbed.effects import Crossing
from jkfast._types import AnyArray, BoolArray, FloatArray, IntArray

class Downdates:
    def __init__(
        self,
        crossing: Crossing,
        inverse: FloatArray,
        reach: float,
        rows: IntArray,
        bounds: IntArray,
        z: FloatArray,
        norm: FloatArray,
        taken: FloatArray,
    ) -> None: ...
    def moves(self, residuals: FloatArray, floor: float) -> tuple[FloatArray, BoolArray, float]: ...
    def residuals_without(self, residuals: FloatArray, floor: float) -> FloatArray: ...
    def influences(self, contrast: FloatArray) -> FloatArray: ...
    def products(self, columns: FloatArray) -> tuple[FloatArray, BoolArray]: ...
    def add_spread(
        self, residuals: FloatArray, floor: float, counted: AnyArray, out: FloatArray
    ) -> FloatArray: ...
