from jkfast._kernels.panel import Panel
from jkfast._kernels.terms import Terms
from jkfast._types import FloatArray, IntArray

def cross_products(
    panel: Panel, terms: Terms | None = None, with_y: bool = True
) -> tuple[FloatArray, float, float]: ...
def count(panel: Panel) -> float: ...
def sums_at(
    terms: Terms,
    moves: FloatArray,
    factors: FloatArray | None = None,
    value: bool = True,
    hessian: bool = True,
) -> tuple[FloatArray, FloatArray, FloatArray]: ...
def group_sums(terms: Terms, bounds: IntArray, hessian: bool) -> FloatArray: ...
def curvature(terms: Terms, root: FloatArray) -> FloatArray: ...
