from typing import NamedTuple

from jkfast._kernels.loss import LossCode
from jkfast._kernels.panel import Panel
from jkfast._kernels.terms import Terms
from jkfast._types import FloatArray, IntArray

class Unpacked(NamedTuple):
    x: FloatArray
    y: FloatArray
    offset: FloatArray
    weight: FloatArray

class RowTerms(NamedTuple):
    predictor: FloatArray
    first: FloatArray
    second: FloatArray
    norm: FloatArray
    y: FloatArray
    weight: FloatArray
    z: FloatArray

class LossTerms(NamedTuple):
    value: FloatArray
    first: FloatArray
    second: FloatArray
    third: FloatArray

def columns(panel: Panel) -> FloatArray: ...
def unpack(panel: Panel) -> Unpacked: ...
def multiply(panel: Panel, matrix: FloatArray) -> FloatArray: ...
def predictors(
    panel: Panel,
    coefficients: FloatArray,
    moves: FloatArray | None = None,
    bounds: IntArray | None = None,
) -> FloatArray: ...
def row_terms(terms: Terms, with_z: bool = False) -> RowTerms: ...
def absolute_window(
    terms: Terms, low: float, high: float
) -> tuple[float, FloatArray, FloatArray | None]: ...
def loss_derivatives(
    loss: tuple[LossCode, float, float], eta: FloatArray, y: FloatArray
) -> LossTerms: ...
