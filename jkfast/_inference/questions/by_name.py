"""A user's function that picks parameters by name, or names its own values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jkfast._inference.questions.lookup import Lookup
from jkfast._inference.vectorized import Many
from jkfast._types import FloatArray


def with_names(
    f: Callable[[Any], Any], estimate: FloatArray, lookup: Lookup
) -> tuple[Callable[[Any], Any], list[str] | None]:
    """f as a function from a vector to a vector, and the names that it gives its values.

    A function that is content with a plain array never gets anything else.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of the parameters, not {type(f).__name__}.")
    with np.errstate(all="ignore"):
        try:
            value = f(estimate.copy())
        except IndexError:
            value = NotImplemented
        if value is NotImplemented:
            f = _TakesNames(f, lookup)
            value = f(estimate.copy())
    if not isinstance(value, Mapping):
        return f, None
    if not value:
        raise ValueError("f returned an empty mapping. Give it at least one entry.")
    names = [
        f"{key}[{j}]" if np.size(own) > 1 else str(key)
        for key, own in value.items()
        for j in range(np.size(own))
    ]
    return _GivesNames(f, tuple(value)), names


@dataclass(eq=False)
class _TakesNames:
    f: Callable[[Any], Any]
    lookup: Lookup

    def __call__(self, parameters: Any) -> Any:
        value = self.f(_named(parameters, self.lookup))
        return _plain(value)


@dataclass(eq=False)
class _GivesNames:
    f: Callable[[Any], Any]
    keys: tuple[Any, ...]

    def __call__(self, parameters: Any) -> Any:
        values = self.f(parameters)
        return np.concatenate([np.ravel(_plain(values[key])) for key in self.keys])


class _Names:
    """Names survive only what works entry by entry, as in np.exp(b)["x"]."""

    _lookup: Lookup | None = None

    def __getitem__(self, key: Any) -> Any:
        if self._lookup and isinstance(key, str):
            key = self._lookup(key)
        elif self._lookup and isinstance(key, list) and any(isinstance(k, str) for k in key):
            key = np.hstack([self._lookup(k) if isinstance(k, str) else k for k in key])
        return _plain(self)[key]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        result = getattr(ufunc, method)(*map(_plain, inputs), **options)
        is_alike = method == "__call__" and not ufunc.signature and ufunc.nout == 1
        if self._lookup and is_alike and result.shape == _plain(self).shape:
            return _named(result, self._lookup)
        return result


class _NamedVector(_Names, np.ndarray):
    pass


class _NamedMany(_Names, Many):
    """It leaves all else to the one that it wraps."""

    def __init__(self, inner: Many) -> None:
        self._inner = inner

    @property
    def _values(self) -> Any:  # type: ignore[override]
        return self._inner._values


def _named(values: Any, lookup: Lookup) -> Any:
    named = _NamedMany(values) if isinstance(values, Many) else values.view(_NamedVector)
    named._lookup = lookup
    return named


def _plain(value: Any) -> Any:
    if isinstance(value, _NamedMany):
        return value._inner
    return value.view(np.ndarray) if isinstance(value, _NamedVector) else value
