from jkfast._kernels.terms import Terms
from jkfast._types import BoolArray, FloatArray

def newton(
    terms: Terms,
    starts: FloatArray,
    factors: FloatArray | None,
    longest: float,
    absolute: float,
    relative: float,
) -> tuple[FloatArray, FloatArray, FloatArray, BoolArray]: ...
def least_squares(
    gram: FloatArray, magnitude: float, least_left: float
) -> tuple[FloatArray, FloatArray] | None: ...
