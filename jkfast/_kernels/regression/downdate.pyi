from typing import NamedTuple

from jkfast._kernels.terms import Terms
from jkfast._types import AnyArray, BoolArray, FloatArray, IntArray

class RaisedStrata(NamedTuple):
    stratum: IntArray
    boosts: FloatArray
    scores: FloatArray
    hessians: FloatArray
    inverses: FloatArray

def row_moments(
    terms: Terms, downdate: bool, sizes: FloatArray | None = None
) -> tuple[float, FloatArray, FloatArray, list[int]]: ...
def moments_and_sums(
    terms: Terms,
) -> tuple[float, FloatArray, FloatArray, FloatArray, FloatArray, float, float]: ...
def moments_together(
    parts: list[Terms], downdates: AnyArray
) -> tuple[float, FloatArray, FloatArray] | None: ...
def own_changes(terms: Terms, downdate: bool) -> FloatArray: ...
def row_deviations(
    terms: Terms,
    downdate: bool,
    basis: FloatArray,
    base: FloatArray | None = None,
    target: FloatArray | None = None,
) -> tuple[FloatArray, FloatArray | None, BoolArray]: ...
def group_deviations(
    terms: Terms,
    bounds: IntArray,
    strata: RaisedStrata | None = None,
) -> tuple[FloatArray, BoolArray]: ...
