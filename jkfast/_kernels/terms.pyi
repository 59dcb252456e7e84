from jkfast._kernels.loss import LossCode
from jkfast._kernels.panel import Panel
from jkfast._types import FloatArray

class Terms:
    panel: Panel
    size: int
    p: int
    def __init__(
        self,
        panel: Panel,
        loss: tuple[LossCode, float, float],
        origin: FloatArray,
        whitener: FloatArray | None = None,
        step: FloatArray | None = None,
    ) -> None: ...
    def extent(self) -> tuple[float, float, float]: ...
