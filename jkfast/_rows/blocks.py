"""Finding out whether a user's function treats each row of a block alone."""

import contextlib
from collections.abc import Callable

import numpy as np

from jkfast._types import FloatArray, IntArray


def mixes_rows(
    values: Callable[[IntArray], FloatArray], size: int, slack: Callable[[FloatArray], FloatArray]
) -> bool:
    """Whether some row's value changes with its company, or with its place among the others.

    `values` calls the function on some of `size` rows. `slack` gives each column's tolerance from
    the values of them all. Every row is then tried in a shuffled part, and a few by themselves.
    """
    together = values(np.arange(size)).reshape(size, -1)
    known = np.isfinite(together)
    allowed = slack(np.where(known, together, 0))
    order = np.random.default_rng(0).permutation(size)
    for rows in filter(len, np.split(order, [1, 2, 3, 3 + size // 3])):
        # A function may fail on a part that lacks some level, say. That shows nothing either way.
        with contextlib.suppress(Exception), np.errstate(invalid="ignore"):
            gaps = abs(values(rows).reshape(len(rows), -1) - together[rows])
            if (known[rows] & ~(gaps <= allowed)).any():
                return True
    return False


def root_mean_square(values: FloatArray) -> FloatArray:
    return np.asarray(np.sqrt(np.mean(values**2, axis=0)))
