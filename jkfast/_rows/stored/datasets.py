"""A pyarrow Dataset, read in bounded memory and with files that may differ in their types."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pyarrow
import pyarrow.dataset

from jkfast._rows.stored.lazy import BATCH_ROWS, LazyFrame
from jkfast._types import Data


class ArrowDataset(LazyFrame):
    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset
        self.names = dataset.schema.names
        self.files = getattr(dataset, "files", [])
        self.stamps = self._stamps()

    def _stamps(self) -> list[tuple[int | None, int | None]]:
        found = self.dataset.filesystem.get_file_info(self.files) if self.files else []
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
            return list(self.dataset.get_fragments()) if self.files else None
        except ValueError:
            return None

    def count(self) -> int | None:
        self._check_unchanged()
        is_parquet = isinstance(
            getattr(self.dataset, "format", 0), pyarrow.dataset.ParquetFileFormat
        )
        return self.dataset.count_rows() if is_parquet and self._fragments() else None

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
        if (fragments := self._fragments()) is None:
            yield from self.dataset.to_batches(fragment_readahead=1, **options)
            return
        schema = self._widened(names)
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
        dataset = self.dataset
        schema = dataset.schema
        own = [dataset.format.inspect(path, dataset.filesystem) for path in self.files]
        for name in names:
            place = schema.get_field_index(name)
            field = schema.field(place)
            kinds = [one.field(name).type for one in own if name in one.names]
            # A type that no file has was the user's choice.
            if field.type in kinds:
                schema = schema.set(place, field.with_type(_widest(field.type, set(kinds))))
        return schema


def _widest(first: Any, kinds: set[Any]) -> Any:
    if len(kinds) == 1:
        return first
    plain = (kind.value_type if pyarrow.types.is_dictionary(kind) else kind for kind in kinds)
    schemas = [pyarrow.schema([("column", kind)]) for kind in plain]
    try:
        return pyarrow.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (pyarrow.ArrowTypeError, pyarrow.ArrowInvalid):
        return first
