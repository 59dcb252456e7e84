from jkfast._kernels.panel import Panel
from jkfast._types import FloatArray

def choose_shift(panel: Panel, anchor: int = -1) -> tuple[int, dict[int, float], FloatArray]: ...
def appraise(
    gram: FloatArray, whitener: FloatArray, shift: FloatArray, anchor: int
) -> tuple[FloatArray, float, float]: ...
