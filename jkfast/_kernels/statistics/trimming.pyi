from jkfast._types import FloatArray, IntArray

class Runs:
    def __init__(
        self,
        places: IntArray,
        weights: FloatArray,
        bounds: IntArray,
        values: FloatArray,
        middle: int,
    ) -> None: ...

def trimmed_means(
    values: FloatArray,
    whole: Runs,
    units: Runs,
    strata: Runs,
    stratum: IntArray,
    boosts: FloatArray,
    shares: FloatArray,
) -> FloatArray: ...
