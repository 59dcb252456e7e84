"""What all given fits have in common."""

import math
from dataclasses import dataclass
from typing import Any

from jkfast._deviations.sums import Extent
from jkfast._models.equations import EquationFit
from jkfast._models.protocol import Additions, Curvature, No, Tilted
from jkfast._rows.runner import Runner

ONE_POINT = No("Scores holds derivatives at one point, and cannot be refitted.")
NO_THIRD = No("It needs the loss's third derivatives, the scores' second, which were not given.")


@dataclass(eq=False, kw_only=True)
class OnePoint(EquationFit):
    """Derivatives at one point allow Newton steps, and nothing that needs another point."""

    no_refit: No = ONE_POINT

    @property
    def refit(self) -> Any:
        return self.no_refit

    @property
    def curvature(self) -> Curvature | No:
        return NO_THIRD

    @property
    def tilted(self) -> Tilted | No:
        return No(f"{NO_THIRD.reason} Use kind='t'.")

    @property
    def additions(self) -> Additions | No:
        return self.no_refit

    def nonlinearity(self, extent: Extent, enough: float, run: Runner) -> float:
        return math.inf


def check_enough(n_obs: float, p: int, least: int) -> int:
    if n_obs < least:
        raise ValueError(
            f"Too few rows: {round(n_obs):,} usable observations for {p:,} parameters. Leaving one "
            f"out needs at least {least:,}."
        )
    return round(n_obs)
