from jkfast._kernels.panel import Panel
from jkfast._types import FloatArray

def choose_shift(panel: Panel) -> tuple[int, int, FloatArray]: ...
def appraise(
    gram: FloatArray, whitener: FloatArray, shift: FloatArray, anchor: int
) -> tuple[FloatArray, float, float]: ...
