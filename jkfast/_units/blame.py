"""Finding which unit made a user's function raise."""

import contextlib
from collections.abc import Callable, Iterator

from jkfast._errors import ChangedFunctionError, listing
from jkfast._types import IntArray
from jkfast._units.units import Units


@contextlib.contextmanager
def naming_the_unit(
    units: Units, numbers: IntArray, attempt: Callable[[slice], object]
) -> Iterator[None]:
    """Let an exception from a user's function pass, with a note of the unit that it came from.

    The work inside is for all of `numbers`. `attempt` does it again for some, to find the one.
    """

    def fails(some: slice, kind: type[Exception]) -> bool:
        try:
            attempt(some)
        except Exception as error:
            return type(error) is kind
        return False

    try:
        yield
    except ChangedFunctionError:
        raise
    except Exception as error:
        low, high = 0, len(numbers)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if fails(slice(low, middle), type(error)) else (middle, high)
        if high and (len(numbers) == 1 or fails(slice(low, high), type(error))):
            error.add_note(
                f"This was raised for the sample {units.preposition} {units.noun} "
                f"{listing(units.labels(numbers[low:high]), 1)}. If the function returned NaN "
                "there, the sample would count as failed, and go to on_failure."
            )
        raise
