from jkfast._types import BoolArray, FloatArray

THRESHOLD: float
VANISHED: float

def solve_each(
    matrices: FloatArray, vectors: FloatArray, diagonal: float = 0
) -> tuple[FloatArray, BoolArray]: ...
