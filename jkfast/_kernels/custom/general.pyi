from jkfast._kernels.panel import Panel
from jkfast._types import BoolArray, FloatArray

def row_steps(
    panel: Panel, weights: FloatArray, inverse: FloatArray, advance: FloatArray
) -> tuple[FloatArray, BoolArray]: ...
