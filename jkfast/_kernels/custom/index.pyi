from jkfast._kernels.panel import Panel
from jkfast._types import BoolArray, FloatArray, IntArray

def run_sums(
    panel: Panel,
    edges: IntArray,
    first: FloatArray,
    second: FloatArray | None,
    weights: FloatArray,
    bounds: IntArray,
) -> tuple[FloatArray, FloatArray]: ...
def row_steps(
    panel: Panel,
    edges: IntArray,
    first: FloatArray,
    second: FloatArray,
    weights: FloatArray,
    inverse: FloatArray,
    advance: FloatArray,
) -> tuple[FloatArray, BoolArray]: ...
