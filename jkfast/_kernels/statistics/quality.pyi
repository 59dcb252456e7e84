from jkfast._kernels.terms import Terms
from jkfast._types import FloatArray

def products(
    terms: Terms, y: FloatArray, level: float, column: int, usual: float
) -> tuple[float, FloatArray]: ...
def row_deviations(
    terms: Terms, y: FloatArray | None, mean: float, weight: float, ratio: float, denominator: float
) -> FloatArray: ...
