from typing import NamedTuple

from jkfast._kernels.terms import Terms
from jkfast._types import BoolArray, FloatArray, IntArray

class PairSums(NamedTuple):
    total: FloatArray
    own: FloatArray
    products: FloatArray
    heavy: BoolArray

def shares(terms: Terms, bounds: IntArray | None, contrasts: FloatArray) -> FloatArray: ...
def row_sums(
    terms: Terms,
    counts: FloatArray,
    contrasts: FloatArray,
    pairs: IntArray,
    limit: float,
    root: FloatArray | None = None,
) -> PairSums: ...
def unit_sums(
    hessians: FloatArray,
    counts: FloatArray,
    contrasts: FloatArray,
    pairs: IntArray,
    limit: float,
    root: FloatArray | None = None,
) -> PairSums: ...
