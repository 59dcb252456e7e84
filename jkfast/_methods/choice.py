"""Which method serves a request. The choice rests on the problem alone, never on timing."""

from typing import Any

from jkfast._methods.base import Method
from jkfast._methods.from_sums import FromSums
from jkfast._methods.one_step import Exact, Linear, OneStep
from jkfast._models.base import EquationFit, EquationModel, Fit, Model
from jkfast._types import MethodName
from jkfast._units.units import Units


def check_request(model: Model, method: MethodName, expanded: bool) -> None:
    """Refuse what makes no sense, before any work is done."""
    if not isinstance(model, EquationModel) and (expanded or method in ("one-step", "linear")):
        asked = "at=" if expanded else f"method={method!r}"
        raise ValueError(
            f"{asked} needs estimating equations, and {type(model).__name__} has none. "
            "Use method='full', without at=."
        )
    if expanded and method == "full":
        raise ValueError(
            "at= is the point that the one-step and linear methods expand about. With "
            "method='full' leave it out, or use method='one-step'."
        )


def choose(fit: Fit, units: Units, method: MethodName, expanded: bool) -> type[Method[Any]]:
    if not isinstance(fit, EquationFit):
        return FromSums
    if method == "linear":
        return Linear
    if method == "one-step" or expanded:
        return OneStep
    return Exact
