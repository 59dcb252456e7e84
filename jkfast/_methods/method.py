"""What the three methods have in common."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from jkfast._deviations.leave_out import LeaveOut
from jkfast._models.protocol import Fit
from jkfast._rows.runner import Runner
from jkfast._types import FloatArray, MethodName
from jkfast._units.units import Units

if TYPE_CHECKING:
    from jkfast._methods.replicates import Replicates


class Method(ABC):
    """A formula for the deviations θ₍u₎ - θ̂."""

    name: MethodName
    parts: tuple["Replicates", ...] = ()  # each model's own, if there are several

    @abstractmethod
    def ability(self, fit: Fit) -> object:
        """What this method needs of a fit, which may be a `No`."""

    @abstractmethod
    def leave_out(self, fit: Fit, units: Units, run: Runner) -> LeaveOut: ...

    def center(self, fit: Fit) -> FloatArray:
        """The estimate that the deviations are taken from."""
        return fit.estimate
