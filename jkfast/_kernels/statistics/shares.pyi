from jkfast._types import FloatArray, IntArray

def histograms(
    x: FloatArray,
    codes: FloatArray | None,
    weights: FloatArray | None,
    firsts: IntArray,
    windows: FloatArray,
    bins: int,
) -> FloatArray: ...
def indicators(
    x: FloatArray, codes: FloatArray | None, cuts: FloatArray, heights: FloatArray
) -> FloatArray: ...
