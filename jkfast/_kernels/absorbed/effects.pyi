import numpy as np
from numpy.typing import NDArray

from jkfast._kernels.panel import Panel
from jkfast._types import FloatArray, IntArray

def level_sums(panel: Panel, levels: int) -> tuple[FloatArray, FloatArray, float]: ...
def center(
    levels: NDArray[np.intc],
    values: FloatArray,
    weights: FloatArray | None,
    count: int,
    out: FloatArray,
) -> None: ...
def predict(panel: Panel, slopes: FloatArray, effects: FloatArray, out: FloatArray) -> None: ...
def mark_levels(
    codes: NDArray[np.intc], marks: NDArray[np.uint8], levels: int
) -> NDArray[np.uint8]: ...
def lone_rows(
    codes: NDArray[np.intc], copies: FloatArray | None, levels: int
) -> NDArray[np.bool_] | None: ...

class Crossing:
    major: int
    minor: int
    def __init__(
        self,
        codes: NDArray[np.intc],
        order: IntArray | None,
        bounds: IntArray,
        weights: FloatArray | None,
        minor: int,
        leading: int,
        loads: FloatArray | None,
    ) -> None: ...
    def weights_of_levels(self) -> FloatArray: ...
    def table(self) -> tuple[FloatArray, NDArray[np.intc], IntArray]: ...
    def minor_products(self, demeaned: bool) -> FloatArray: ...
    def minor_leverages(self, inverse: FloatArray) -> FloatArray: ...
