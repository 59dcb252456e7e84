"""The progress bar of one pass."""

import contextlib
import sys
import time
from typing import Any

from jkfast._checks import require

PATIENCE = 2.0  # seconds before a bar appears unasked


class Progress:
    def __init__(
        self, wanted: bool | None, total: int | None, at_once: bool, unit: str = "row"
    ) -> None:
        self.unit = unit
        self.wanted, self.total, self.done = wanted, total, 0
        self.bar: Any = None
        self.due = None if wanted is False else time.monotonic() + PATIENCE
        if wanted and at_once:
            self._open()

    def advance(self, count: int) -> None:
        self.done += count
        if self.bar is not None:
            self.bar.update(count)
        elif self.due is not None and time.monotonic() > self.due:
            self.due = None
            if self.wanted or _watched():
                with contextlib.suppress(ImportError):
                    self._open()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def _open(self) -> None:
        tqdm = require("tqdm.auto", "progress", "progress=True").tqdm
        self.bar = tqdm(
            total=self.total,
            initial=self.done,
            desc="jackknife",
            unit=self.unit,
            unit_scale=True,
            leave=False,
        )


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
