"""Noticing that a function reads only a few entries of a wide table.

That is safe only for a function that runs on a `Many`, since it cannot then look at any value to
decide what to read next.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jkfast._inference.user_function import value_of
from jkfast._inference.vectorized import Many, at_once
from jkfast._types import AnyArray, FloatArray, IntArray

LEAST_ENTRIES = 16


class _Sparse(Many):
    """A vector of which some entries are given. Indexing reads only those that it picks."""

    def __init__(self, positions: AnyArray, read: Callable[[AnyArray], AnyArray]) -> None:
        self._positions, self._read = positions, read

    @property
    def _values(self) -> AnyArray:  # type: ignore[override]
        return self._read(self._positions)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._positions.shape

    def __getitem__(self, key: Any) -> Many:
        return _Sparse(np.asarray(self._positions[key]), self._read)

    def reshape(self, *shape: Any) -> Many:
        return _Sparse(self._positions.reshape(*shape), self._read)


@dataclass(eq=False)
class OfSome:
    """A function of all the parameters, as one of those at `places`, which ascend."""

    f: Callable[[Any], Any]
    estimate: FloatArray
    places: IntArray

    def __call__(self, some: Any) -> Any:
        if isinstance(some, Many):
            every = np.arange(len(self.estimate))
            return self.f(_Sparse(every, lambda j: some._values[np.searchsorted(self.places, j)]))
        whole = self.estimate.copy()
        whole[self.places] = some
        return self.f(whole)


def entries_read(f: Callable[[Any], Any], estimate: FloatArray, value: FloatArray) -> OfSome | None:
    if len(estimate) < LEAST_ENTRIES:
        return None
    is_read = np.zeros(len(estimate), dtype=bool)

    def read(positions: AnyArray) -> AnyArray:
        is_read[positions] = True
        return np.asarray(estimate[positions])[..., None]

    every = np.arange(len(estimate))
    found = at_once(lambda _: f(_Sparse(every, read)), estimate[None], len(value))
    if found is None or not 0 < 2 * is_read.sum() <= len(estimate):
        return None
    # A function that asks for its argument's type could read other entries of a plain array.
    try:
        plain = value_of(f, np.where(is_read, estimate, np.nan), len(value))
    except Exception:
        return None
    is_known = np.isfinite(value)
    agree = np.allclose([found[0][is_known], plain[is_known]], value[is_known], 1e-12, 0)
    return OfSome(f, estimate, np.flatnonzero(is_read)) if agree else None
