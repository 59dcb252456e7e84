"""A pyarrow Dataset, read in bounded memory and with files that may differ in their types."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow
import pyarrow.dataset

from jkfast._rows.stored.lazy import BATCH_ROWS, LazyFrame
from jkfast._types import Data


class ArrowDataset(LazyFrame):
    def __init__(self, dataset: Any) -> None:
        self.given = dataset
        self.names = dataset.schema.names
        self.files = getattr(dataset, "files", [])
        self.is_lasting = bool(self.files)
        self.stamps = self._stamps()

    def _stamps(self) -> list[tuple[int | None, int | None]]:
        found = self.given.filesystem.get_file_info(self.files) if self.files else []
        return [(info.size, info.mtime_ns) for info in found]

    def _check_unchanged(self) -> None:
        for path, then, now in zip(self.files, self.stamps, self._stamps(), strict=True):
            if now != then or now[0] is None:
                raise ValueError(
                    f"The file {path!r} has {'vanished' if now[0] is None else 'changed'} since "
                    "the model was built. Open the dataset and build the model again, and do not "
                    "write to the files meanwhile."
                )

    def _fragments(self) -> list[Any] | None:
        """None if the dataset has a filter, which its fragments would not apply."""
        try:
            return list(self.given.get_fragments()) if self.files else None
        except ValueError:
            return None

    def count(self) -> int | None:
        self._check_unchanged()
        is_parquet = isinstance(getattr(self.given, "format", 0), pyarrow.dataset.ParquetFileFormat)
        return self.given.count_rows() if is_parquet and self._fragments() else None

    def frames(self, names: Sequence[str]) -> Iterable[Data]:
        self._check_unchanged()
        try:
            yield from self._batches(list(names))
        except Exception:
            self._check_unchanged()
            raise
        self._check_unchanged()

    def _batches(self, names: list[str]) -> Iterator[Data]:
        options = {"columns": names, "batch_size": BATCH_ROWS}
        schema = self._widened(names)
        if (fragments := self._fragments()) is None:
            own = self.given.schema.field
            if narrow := [n for n in names if _plain(schema.field(n).type) != _plain(own(n).type)]:
                raise TypeError(
                    f"{narrow[0]} needs the type {schema.field(narrow[0]).type} in some files, but "
                    "a dataset with a filter keeps its first file's. Open it with schema=."
                )
            yield from self.given.to_batches(fragment_readahead=1, **options)
            return
        # A scanner reads ahead without bound if its reader is slow, so each has little to read.
        for fragment in fragments:
            has_groups = hasattr(fragment, "split_by_row_group")
            try:
                for part in fragment.split_by_row_group() if has_groups else [fragment]:
                    yield from part.to_batches(schema=schema, **options)
            except pyarrow.ArrowInvalid as error:
                raise ValueError(
                    f"The file {fragment.path!r} cannot be read: {error}. If its types differ from "
                    "the first file's, open the dataset with schema=."
                ) from error

    def _widened(self, names: list[str]) -> Any:
        """A dataset takes its types from its first file, and a later one may need wider ones."""
        schema = self.given.schema
        own = [self.given.format.inspect(path, self.given.filesystem) for path in self.files]
        for name in names:
            place = schema.get_field_index(name)
            field = schema.field(place)
            kinds = {
                one.field(name).type: path
                for one, path in zip(own, self.files, strict=True)
                if name in one.names
            }
            # Another type than the first file's was the user's choice.
            if len(kinds) < 2 or field.type != next(iter(kinds)):
                continue
            if (widest := _widest(list(kinds))) is not None:
                schema = schema.set(place, field.with_type(widest))
            # A text file is parsed as the type that is asked for, but any other would be cast.
            elif not isinstance(self.given.format, pyarrow.dataset.CsvFileFormat):
                found = ", ".join(f"{kind} in {path!r}" for kind, path in kinds.items())
                raise TypeError(
                    f"{name} has types that do not match: {found}. Open the dataset with schema= "
                    "for a later file's type. For the first's, pass its function to_batches."
                )
        return schema


def _plain(kind: Any) -> Any:
    """A type without its encoding."""
    kind = kind.value_type if pyarrow.types.is_dictionary(kind) else kind
    return pyarrow.large_string() if str(kind) in ("string", "string_view") else kind


def _widest(kinds: list[Any]) -> Any:
    """A type that holds the values of all these, or None."""
    types = pyarrow.types
    plain = list(map(_plain, kinds))
    if any(map(types.is_timestamp, plain)):
        plain = [kind for kind in plain if not types.is_date(kind)]
    if any(types.is_integer(kind) or types.is_floating(kind) for kind in plain):
        plain = [kind for kind in plain if not types.is_boolean(kind)]
    schemas = [pyarrow.schema([("column", kind)]) for kind in plain]
    try:
        return pyarrow.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (pyarrow.ArrowTypeError, pyarrow.ArrowInvalid):
        return None
