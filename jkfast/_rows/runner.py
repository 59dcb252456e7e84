"""Running a pass: map items to accumulators on threads, and add those in the items' order.

An accumulator is anything with `+`, or a tuple of accumulators. Since neither the items nor the
order of addition depend on the number of threads, the result's bits do not either.
"""

import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from jkfast._rows.cores import default_workers
from jkfast._rows.progress import Progress

Item = TypeVar("Item")
T = TypeVar("T")

# The pass that this thread works for, if any. A pass started inside another runs inline.
_enclosing: contextvars.ContextVar["_Fold[Any, Any] | None"] = contextvars.ContextVar(
    "enclosing", default=None
)
# Whether an outer pass is already showing the progress.
_reported = contextvars.ContextVar("reported", default=False)


def add(left: Any, right: Any) -> Any:
    if isinstance(left, tuple):
        sums = [add(a, b) for a, b in zip(left, right, strict=True)]
        return left._make(sums) if hasattr(left, "_make") else tuple(sums)
    return left + right


@dataclass(frozen=True)
class Runner:
    """The caller's `workers` and `progress`. `headline` marks the pass a bar is wanted for."""

    workers: int | None = None
    progress: bool | None = None
    headline: bool = False

    def fold(
        self,
        task: Callable[[Item], T],
        items: Iterable[Item],
        *,
        nested: bool = False,
        rows: Callable[[Item], int] | None = None,
    ) -> T:
        """Add up `task(item)` over at least one item.

        `nested` says that each task makes passes of its own; with few items, those get the threads.
        `rows` gives an item's number of rows, for the progress bar.
        """
        count = len(items) if isinstance(items, Sized) else None
        if count == 1 and not (self.headline and self.progress):
            _stop_if_cancelled()
            return task(next(iter(items)))
        outer = _enclosing.get()
        workers = 1 if outer else self.workers or default_workers()
        if count is not None and count < workers:
            workers = 1 if nested else count
        total = sum(map(rows, items)) if rows and count else count
        wanted = False if _reported.get() else self.progress
        progress = Progress(wanted, total, self.headline, "row" if rows else "batch")
        token = _reported.set(True)
        try:
            return _Fold(task, iter(items), workers, progress, rows or (lambda _: 1)).run()
        finally:
            _reported.reset(token)
            progress.close()


class _CancelledError(Exception):
    """Ends an inner pass whose outer pass has been interrupted."""


def _stop_if_cancelled() -> None:
    outer = _enclosing.get()
    if outer is not None and outer.cancelled:
        raise _CancelledError


class _Fold(Generic[Item, T]):
    def __init__(
        self,
        task: Callable[[Item], T],
        items: Iterator[Item],
        workers: int,
        progress: Progress,
        size: Callable[[Item], int],
    ) -> None:
        self.size = size
        self.task, self.items, self.workers, self.progress = task, items, workers, progress
        self.turn = threading.Condition()
        self.taking = threading.Lock()
        self.taken = self.merged = 0
        self.waiting: dict[int, tuple[int, T]] = {}
        self.total: list[T] = []
        self.errors: dict[int, BaseException] = {}
        self.cancelled = False

    def run(self) -> T:
        if self.workers == 1:
            for item in self.items:
                _stop_if_cancelled()
                self._merge(self.size(item), self.task(item))
            return self.total[0]
        # Threads are started for each pass, so none is missing after a fork.
        helpers = [
            threading.Thread(target=contextvars.copy_context().run, args=(self._work,), daemon=True)
            for _ in range(self.workers - 1)
        ]
        try:
            for helper in helpers:
                helper.start()
            contextvars.copy_context().run(self._work)
            for helper in helpers:
                helper.join()
        except BaseException:
            self._cancel()
            raise
        if self.errors:
            # Raise the earliest item's error, so that it does not depend on the threads' timing.
            raise self.errors[min(self.errors)]
        return self.total[0]

    def _work(self) -> None:
        _enclosing.set(self)
        while True:
            with self.turn:
                # Results wait for their turn in memory, so no thread may run far ahead.
                self.turn.wait_for(
                    lambda: self._stopped() or self.taken - self.merged < 4 * self.workers
                )
                if self._stopped():
                    return
            number = self.taken
            try:
                with self.taking:
                    number = self.taken
                    taken = [item for _, item in zip((0,), self.items, strict=False)]
                    if not taken:
                        return
                    self.taken += 1
                self._finish(number, (self.size(taken[0]), self.task(taken.pop())))
            except BaseException as error:
                if threading.current_thread() is threading.main_thread() and not isinstance(
                    error, Exception
                ):
                    raise
                with self.turn:
                    self.errors[number] = error
                    self.turn.notify_all()

    def _finish(self, number: int, result: tuple[int, T]) -> None:
        with self.turn:
            self.waiting[number] = result
            while self.merged in self.waiting:
                self._merge(*self.waiting.pop(self.merged))
            self.turn.notify_all()

    def _merge(self, size: int, result: T) -> None:
        self.total = [add(self.total[0], result) if self.total else result]
        self.merged += 1
        self.progress.advance(size)

    def _stopped(self) -> bool:
        return self.cancelled or bool(self.errors)

    def _cancel(self) -> None:
        with self.turn:
            self.cancelled = True
            self.turn.notify_all()
