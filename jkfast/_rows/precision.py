"""Telling from a column's values whether they have been rounded to a narrow float."""

import numpy as np

from jkfast._types import AnyArray


@np.errstate(all="ignore")
def fits_float32(values: AnyArray) -> bool:
    """The values decide and not the type, since float32 is often widened on its way here."""
    return bool(np.array_equal(values.astype(np.float32), values, equal_nan=True))


def uses_every_digit(values: AnyArray) -> bool:
    """Whether some value needs float32's last two bits. Counts and halves do not, and are exact."""
    return bool((values.astype(np.float32).view(np.uint32) & 3).any())
