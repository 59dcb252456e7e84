"""The bias, skewness and curvature of an estimate, which second-order inference rests on.

With Uᵤ = (n - 1)(mean replicate - θ₍ᵤ₎), let T(ε) be the estimate under weights 1 + εUᵤ. Then
s² = mean U², γ = mean U³ / s³ and q = T″(0) / s³. Beran's double sum in his (1.5) is that second
derivative, up to O(1/n), so no pairs are needed.
"""

from typing import NamedTuple

import numpy as np

from jkfast._deviations.summary import Summary
from jkfast._methods.replicates import Replicates
from jkfast._models.tilts import Tilts
from jkfast._types import FloatArray


class Shape(NamedTuple):
    b: FloatArray
    s: FloatArray
    gamma: FloatArray
    q: FloatArray


def shape_of(
    replicates: Replicates, summary: Summary, estimate: FloatArray, bias: FloatArray
) -> Shape:
    n = float(summary.counts[0])
    s = np.sqrt(abs(summary.variance("mean")) / summary.factors[0] / n) * (n - 1)
    unit = np.where(s > 0, s, 1)
    tilts = Tilts(
        units=replicates.units,
        run=replicates.run,
        over_units=replicates.reduce,
        transformations=replicates.transformations,
        mean=summary.means[0],
        scale=(1 - n) / unit,
        n=n,
        error=unit / np.sqrt(n),
        estimate=estimate,
    )
    gamma, second = replicates.fit.tilted(tilts)
    return Shape(n * bias, s, gamma, np.where(s > 0, second / unit, 0))
