from jkfast._types import AnyArray, FloatArray, IntArray

def credits(
    score: FloatArray,
    positive: AnyArray,
    weights: FloatArray | None,
    bounds: IntArray,
    rows: IntArray | None = None,
) -> tuple[FloatArray, FloatArray]: ...
