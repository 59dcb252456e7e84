from jkfast._kernels.panel import Panel
from jkfast._types import AnyArray, FloatArray

def changes(
    panel: Panel, terms: FloatArray, places: AnyArray | None, groups: int
) -> FloatArray: ...
