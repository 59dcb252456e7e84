"""A column that comes in parts, of types that may differ, gathered in a scratch file."""

import contextlib
import mmap
import numbers
from collections import defaultdict
from collections.abc import Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from jkfast._rows.labels.encoding import Labels, as_array, as_column, encode
from jkfast._rows.rows import cuts
from jkfast._rows.stored import scratch
from jkfast._types import AnyArray, BoolArray, Data

CODES = np.dtype(np.int32)


class Part(NamedTuple):
    """Numbers or dates; or if `is_coded`, the places of other values in a vocabulary."""

    values: AnyArray
    missing: BoolArray | None = None
    is_coded: bool = False

    @property
    def is_void(self) -> bool:
        """A part without any value has a type only by chance."""
        if self.missing is not None:
            return bool(self.missing.all())
        is_float = self.values.dtype.kind == "f" and self.values.ndim == 1
        return is_float and bool(np.isnan(self.values[:1]).all() and np.isnan(self.values).all())

    def cut(self, start: int, stop: int) -> "Part":
        missing = None if self.missing is None else self.missing[start:stop]
        return Part(self.values[start:stop], missing, self.is_coded)


class _Written(NamedTuple):
    size: int
    dtype: np.dtype[Any]
    is_coded: bool


class StoredColumn:
    """Parts wait in memory until `joined`, are written, and are mapped once `finished`."""

    def __init__(self, name: str, files: contextlib.ExitStack) -> None:
        self.name = name
        self.files = files
        self.file = files.enter_context(scratch.new_file())
        self.gaps: IO[bytes] | None = None
        self.waiting: list[Part] = []
        self.written: list[_Written] = []
        self.shape: tuple[int, ...] = ()
        self.size = 0
        self.vocabulary: defaultdict[Any, int] = defaultdict()
        self.vocabulary.default_factory = self.vocabulary.__len__
        self.labels: list[Any] = []
        self.types: set[np.dtype[Any]] = set()
        self.kinds: set[str] = set()
        self.declared: list[AnyArray | None] = []  # the levels' order, while all the parts agree

    def add(self, values: Data, is_lasting: bool = False) -> None:
        """Unless they are lasting it keeps a copy, as a source may refill even Arrow's buffer."""
        categories = None
        kinds = set[str]()
        if isinstance(values, np.ndarray) and values.dtype.kind in "biufmM":
            data = np.ma.getdata(values)
            missing = np.ma.getmaskarray(values).copy() if np.ma.is_masked(values) else None
            part = Part(data if is_lasting else data.copy(), missing)
        else:
            labels = encode(self.name, as_column(self.name, values))
            categories = labels.categories
            part = Part(labels.keys.copy(), labels.missing)
            part = part if labels.distinct is None else self._coded(labels)
            kinds = _kinds(labels.distinct) if labels.distinct is not None else kinds
        self.waiting.append(part)
        if not part.is_void:
            self._check_kinds(kinds or _kinds(part.values))
            first = self.declared[0] if self.declared else categories
            agree = first is not None and np.array_equal(first, np.asarray(categories))
            self.declared = [first if agree else None]

    def _check_kinds(self, kinds: set[str]) -> None:
        """The id 7 in one file and "7" in the next would be two labels, and no one would see it."""
        if self.kinds and self.kinds.isdisjoint(kinds):
            raise TypeError(
                f"{self.name} holds {min(self.kinds)} in some parts of the data and {min(kinds)} "
                "in others, which would never match. Give it one type throughout, as with dtype= "
                "when reading."
            )
        self.kinds |= kinds

    def _coded(self, labels: Labels) -> Part:
        assert labels.distinct is not None
        distinct = labels.distinct
        missing = labels.missing if labels.missing is not None and labels.missing.any() else None
        self.types |= {distinct.dtype} if len(distinct) else set()
        plain = list(distinct) if distinct.dtype.kind in "mM" else distinct.tolist()
        if distinct.dtype.kind in "fmM":
            # NaN equals nothing, so each one would become a label.
            plain = [None if label != label else label for label in plain]
        known = len(self.vocabulary)
        codes = np.fromiter(map(self.vocabulary.__getitem__, plain), CODES, len(plain))
        fresh = np.flatnonzero(codes >= known)
        self.labels += [plain[k] for k in fresh[np.unique(codes[fresh], return_index=True)[1]]]
        return Part(np.append(codes, CODES.type(0))[labels.keys], missing, True)

    def _as_one(self, parts: Sequence[Part]) -> Part:
        """In a type that holds them all. Numbers among other values become labels too."""
        if len(parts) == 1:
            return parts[0]
        voids = [part.is_void for part in parts]
        typed = [part for part, void in zip(parts, voids, strict=True) if not void] or parts[:1]
        is_coded = any(part.is_coded for part in typed)
        dtype = CODES if is_coded else self._common([part.values for part in typed])
        size = sum(len(part.values) for part in parts)
        values = np.empty((size, *parts[0].values.shape[1:]), dtype)
        missing = None
        start = 0
        for part, void in zip(parts, voids, strict=True):
            rows = slice(start, start := start + len(part.values))
            if is_coded and not (part.is_coded or void):
                plain = Labels(part.values, None, part.missing)
                part = self._coded(_with_distinct(encode(self.name, plain)))
            values[rows] = np.zeros((), dtype) if void else part.values
            if void or part.missing is not None:
                missing = np.zeros(size, dtype=bool) if missing is None else missing
                missing[rows] = void or part.missing
        return Part(values, missing, is_coded)

    def _common(self, arrays: list[AnyArray]) -> np.dtype[Any]:
        """NumPy would make floats of signed and unsigned integers, and merge large ids."""
        dtype = np.result_type(*{array.dtype for array in arrays})
        if dtype.kind in "mM":
            return self._time_unit(arrays)
        if dtype.kind != "f" or any(array.dtype.kind == "f" for array in arrays):
            return dtype
        if min(int(array.min()) for array in arrays) >= 0:
            return np.dtype(np.uint64)
        return dtype if max(int(array.max()) for array in arrays) >= 2**63 else np.dtype(np.int64)

    def _time_unit(self, arrays: list[AnyArray]) -> np.dtype[Any]:
        """NumPy would take the finest unit, in which a far date overflows without a word."""
        for dtype in sorted({array.dtype for array in arrays}, reverse=True):
            others = (array for array in arrays if array.dtype != dtype)
            if all(np.array_equal(x, x.astype(dtype).astype(x.dtype), True) for x in others):
                return dtype
        raise TypeError(
            f"{self.name} has times in several units, and none of those holds them all. Give it "
            "one unit throughout."
        )

    def joined(self) -> Part:
        self.waiting = [self._as_one(self.waiting)]
        return self.waiting[0]

    def sort_keys(self) -> Labels:
        """Keys that put the waiting rows in their labels' order."""
        values, _, is_coded = self.joined()
        if not is_coded:
            return encode(self.name, values)
        if not self.labels:
            return Labels(values)
        is_used = np.zeros(len(self.labels), dtype=bool)
        is_used[values] = True
        ranks = np.zeros(len(self.labels), CODES)
        ranks[is_used] = self._ranks([self.labels[k] for k in np.flatnonzero(is_used).tolist()])[0]
        return Labels(ranks[values])

    def write(self, order: AnyArray | None) -> None:
        values, missing, is_coded = self.joined()
        scratch.write(self.file, values if order is None else values.take(order, axis=0))
        if missing is not None and self.gaps is None:
            self.gaps = self.files.enter_context(scratch.new_file())
            for start, stop in cuts(self.size, 1):
                scratch.write(self.gaps, np.zeros(stop - start, dtype=bool))
        if self.gaps:
            gaps = np.zeros(len(values), dtype=bool) if missing is None else missing
            scratch.write(self.gaps, gaps if order is None else gaps[order])
        self.written.append(_Written(len(values), values.dtype, is_coded))
        self.shape = values.shape[1:]
        self.size += len(values)
        self.waiting = []

    def finished(self) -> Labels:
        """The values as `keys`; or else codes, with their `distinct` labels in order."""
        raw = _mapped(self.file)
        gaps = None if self.gaps is None else _mapped(self.gaps).view(bool)
        runs = self.written
        if len({run[1:] for run in runs}) == 1:
            runs = [runs[0]._replace(size=self.size)]
        parts = []
        row = byte = 0
        for size, dtype, is_coded in runs:
            length = size * int(np.prod(self.shape)) * dtype.itemsize
            values = raw[byte : (byte := byte + length)].view(dtype).reshape(size, *self.shape)
            parts.append(Part(values, None if gaps is None else gaps[row : row + size], is_coded))
            row += size
        values, missing, is_coded = self._as_one(parts)
        if not is_coded:
            return Labels(values, None, missing)
        ranks, distinct = self._ranks(self.labels)
        for start, stop in cuts(self.size, 4) if len(ranks) else ():
            values[start:stop] = ranks[values[start:stop]]
        return Labels(values, distinct, missing, self.declared[0] if self.declared else None)

    def _ranks(self, labels: list[Any]) -> tuple[AnyArray, AnyArray]:
        """Each label's place, and the labels in order: as declared, or else sorted."""
        order = [k for k, label in enumerate(labels) if label is not None]
        if self.declared and self.declared[0] is not None:
            places = {label: k for k, label in enumerate(self.declared[0])}
            order.sort(key=lambda k: places.get(labels[k], -1))
        else:
            # Labels of mixed types stay in the order they appear.
            with contextlib.suppress(TypeError):
                order = sorted(order, key=labels.__getitem__)
        ranks = np.zeros(len(labels), CODES)
        ranks[order] = np.arange(len(order))
        distinct = as_array([labels[k] for k in order])
        return ranks, distinct.astype(next(iter(self.types))) if len(self.types) == 1 else distinct


def _kinds(values: AnyArray) -> set[str]:
    if values.dtype != object:
        return {{"M": "times", "m": "durations"}.get(values.dtype.kind, "numbers")}
    types = set(map(type, values.tolist())) - {type(None)}
    numeric = {kind for kind in types if issubclass(kind, numbers.Number | np.bool_)}
    others = {
        "text" if issubclass(kind, str) else f"{kind.__name__} values" for kind in types - numeric
    }
    return others | {"numbers"} if numeric else others


def _with_distinct(labels: Labels) -> Labels:
    if labels.distinct is not None:
        return labels
    distinct, keys = np.unique(labels.keys, return_inverse=True)
    return Labels(keys, distinct, labels.missing)


def _mapped(file: IO[bytes]) -> AnyArray:
    size = file.tell()
    return np.frombuffer(mmap.mmap(file.fileno(), size) if size else bytearray(), np.uint8)
