from jkfast._kernels.terms import Terms
from jkfast._types import BoolArray, FloatArray

def row_moves(
    terms: Terms,
    U: FloatArray,
    explained: FloatArray,
    absorbed: FloatArray | None,
    downdate: bool,
    first_stages: bool,
    summed: bool = False,
) -> tuple[FloatArray, BoolArray]: ...
def unit_moves(
    scores: FloatArray,
    hessians: FloatArray,
    U: FloatArray,
    explained: FloatArray,
    first_stages: bool,
) -> tuple[FloatArray, BoolArray]: ...
