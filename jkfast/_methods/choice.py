"""Which method serves a request. The choice rests on the problem alone, never on timing."""

from jkfast._methods.full import FULL
from jkfast._methods.linear import LINEAR
from jkfast._methods.method import Method
from jkfast._methods.one_step import ONE_STEP
from jkfast._methods.refinement import CHEAP, refits_within
from jkfast._models.protocol import Fit, No
from jkfast._types import MethodName
from jkfast._units.units import Units

# With this many units or fewer, "auto" refits them all, whatever that costs.
FEW_UNITS = 20

METHODS: dict[str, Method] = {method.name: method for method in (FULL, ONE_STEP, LINEAR)}


def choose(fit: Fit, units: Units, asked: MethodName, given_point: bool) -> Method:
    """`given_point` says that the caller passed `at`, so that there is no estimate to refit."""
    name = _default(fit, units, given_point) if asked == "auto" else asked
    if isinstance(no := METHODS[name].ability(fit), No):
        possible = next(name for name, method in METHODS.items() if method.ability(fit))
        remedy = f"method={possible!r}" + (", without at=" if given_point else "")
        raise ValueError(f"method={name!r} is not possible here. {no.reason} Use {remedy}.")
    return METHODS[name]


def _default(fit: Fit, units: Units, given_point: bool) -> str:
    order = ["one-step", "linear", "full"]
    if given_point:
        order.remove("full")
    elif (equations := fit.equations) and (
        equations.exact or units.size <= max(FEW_UNITS, refits_within(equations, units, CHEAP))
    ):
        order.insert(0, "full")
    return next((name for name in order if METHODS[name].ability(fit)), "one-step")
