"""Calling a function of one vector on many vectors at once.

A plain matrix cannot stand in for a vector, since `m.mean()` would then mix its replicates. The
function gets a `Many` instead. That has the shape of one vector and hides the replicates on a last
axis, which no operation can reach. An operation that is not written out here fails, and the caller
then makes one call for each vector.
"""

from collections.abc import Callable, Iterator
from functools import partial, partialmethod
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jkfast._types import AnyArray, FloatArray


class _NeedsOneValue(BaseException):
    """It is no `Exception`, so that a handler inside the user's function does not swallow it."""


def at_once(function: Callable[[Any], Any], points: FloatArray, size: int) -> FloatArray | None:
    """The function's `size` values for each row of points; None unless one call can give them."""
    try:
        with np.errstate(all="ignore"):
            values = _hidden(function(Many(points.T.copy())))
        if values.ndim > 2 or values.size != size * values.shape[-1]:
            return None
        values = np.broadcast_to(values.reshape(size, -1), (size, len(points)))
        return values.astype(np.float64, "C", casting="safe").T
    except (Exception, _NeedsOneValue):
        # A fault of the function's own will show again when it is called on one vector.
        return None


def _hidden(value: Any) -> AnyArray:
    """Any operand with the replicates on a last axis. For a constant, that has length one."""
    if isinstance(value, Many):
        return value._values
    if type(value) is np.ndarray and value.dtype == object:
        return _hidden(value.tolist())
    if isinstance(value, list | tuple):
        parts = [_hidden(part) for part in value]
        if len({part.shape[:-1] for part in parts}) != 1:
            raise _NeedsOneValue
        return np.stack(np.broadcast_arrays(*parts))
    # A series or a masked array has rules of its own.
    if not (type(value) is np.ndarray or isinstance(value, int | float | np.generic)):
        raise _NeedsOneValue
    return np.asarray(value)[..., None]


def _visible(axis: int, ndim: int) -> int:
    """An axis counted from the front, so that -1 does not mean the hidden one."""
    return range(ndim)[axis]


def _reduce(function: Callable[..., Any], a: Any, axis: int | None = None, **options: Any) -> Any:
    if options.keys() - {"ddof"}:
        raise _NeedsOneValue
    values = _hidden(np.ravel(a) if axis is None else a)
    return Many(function(values, axis=_visible(axis or 0, values.ndim - 1), **options))


def _joined(parts: Any, axis: int = 0) -> "Many":
    arrays = [_hidden(part) for part in parts]
    count = max(array.shape[-1] for array in arrays)
    arrays = [np.broadcast_to(array, (*array.shape[:-1], count)) for array in arrays]
    return Many(np.concatenate(arrays, _visible(axis, arrays[0].ndim - 1)))


def _product(a: Any, b: Any) -> "Many":
    """a @ b, for vectors and matrices."""
    left, right = _hidden(a), _hidden(b)
    if left.shape[-2] != len(right):
        raise _NeedsOneValue
    rows, columns = {2: "", 3: "i"}[left.ndim], {2: "", 3: "k"}[right.ndim]
    return Many(np.einsum(f"{rows}j...,j{columns}...->{rows}{columns}...", left, right))


def _elementwise(function: Callable[..., Any], *operands: Any) -> "Many":
    return Many(function(*map(_hidden, operands)))


def _flat(a: Any) -> "Many":
    values = _hidden(a)
    return Many(values.reshape(-1, values.shape[-1]))


class Many(NDArrayOperatorsMixin):
    """An array whose value differs from one replicate to the next."""

    __slots__ = ("_values",)

    def __init__(self, values: AnyArray) -> None:
        self._values = values

    @property
    def shape(self) -> tuple[int, ...]:
        return self._values.shape[:-1]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a number has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator["Many"]:
        return (self[j] for j in range(len(self)))

    def __getitem__(self, key: Any) -> "Many":
        # The added slice keeps the hidden axis from any index, even one after an ellipsis.
        return Many(self._values[(*(key if isinstance(key, tuple) else [key]), slice(None))])

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        # A number is immutable, so for one `total += b[0]` only makes a new total.
        if options.keys() == {"out"} and options["out"][0] is self and not self.shape:
            options = {}
        if method != "__call__" or options or ufunc.nout != 1:
            raise _NeedsOneValue
        if ufunc is np.matmul:
            return _product(*inputs)
        # A list of conditions is summed as numbers, but two of them add as a logical or.
        if ufunc.signature or (ufunc is np.add and all(_hidden(x).dtype == bool for x in inputs)):
            raise _NeedsOneValue
        return _elementwise(ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function not in _FUNCTIONS:
            raise _NeedsOneValue
        return _FUNCTIONS[function](*arguments, **options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> AnyArray:
        """An array of objects, as in `np.array([b[0], b[1]])`.

        NumPy's rules for booleans and for NaN go by the type, so they would not reach into it.
        """
        is_plain = self._values.dtype.kind == "f" and np.isfinite(self._values).all()
        if not is_plain or dtype not in (None, object):
            raise _NeedsOneValue
        objects = np.empty(self.shape, dtype=object)
        objects.ravel()[:] = np.fromiter(_flat(self), dtype=object, count=objects.size)
        return objects

    def _one_value(self, *_: Any) -> NoReturn:
        raise _NeedsOneValue

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)  # NumPy looks for its protocols in this way.
        raise _NeedsOneValue

    __bool__ = __float__ = __int__ = __index__ = __complex__ = __round__ = _one_value
    __format__ = __repr__ = __setitem__ = _one_value

    def reshape(self, *shape: Any) -> "Many":
        return Many(self._values.reshape(*np.ravel(shape), self._values.shape[-1]))

    def _reduced(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        return _reduce(function, self, *arguments, **options)

    dot, ravel = _product, _flat
    sum, prod = partialmethod(_reduced, np.sum), partialmethod(_reduced, np.prod)
    min, max = partialmethod(_reduced, np.min), partialmethod(_reduced, np.max)
    std, var = partialmethod(_reduced, np.std), partialmethod(_reduced, np.var)
    mean, cumsum = partialmethod(_reduced, np.mean), partialmethod(_reduced, np.cumsum)


_REDUCTIONS = np.sum, np.prod, np.min, np.max, np.std, np.var, np.mean, np.cumsum, np.median
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{function: partial(_reduce, function) for function in _REDUCTIONS},
    np.where: lambda condition, a, b: _elementwise(np.where, condition, a, b),
    np.clip: lambda a, low, high: _elementwise(np.clip, a, low, high),
    np.diff: lambda a: a[..., 1:] - a[..., :-1],
    np.dot: _product,
    np.ravel: _flat,
    np.concatenate: _joined,
    np.append: lambda a, b: _joined([_flat(a), _flat(b)]),
    np.stack: lambda parts: Many(_hidden(list(parts))),
}
