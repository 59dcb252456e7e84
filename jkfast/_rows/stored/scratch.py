"""Scratch files, and the scope in which NumPy's large arrays lie in them.

Within it, the code for data in memory runs unchanged on any number of rows: each array that grows
with them is a mapped file, which the system pages in and out. The files have no names, so they go
with their arrays, however the process ends.
"""

import contextlib
import contextvars
import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from typing import IO, Any, Self

import numpy as np

from jkfast._errors import ConvergenceError
from jkfast._kernels import scratch

# Arrays of LEAST bytes or more stay in memory until together they take BUDGET.
LEAST = 2**16
BUDGET = 160 * 2**20

_EXPLAINED = (KeyboardInterrupt, MemoryError, OSError, TypeError, ValueError, ConvergenceError)

_current: contextvars.ContextVar["Scope | None"] = contextvars.ContextVar("scope", default=None)


class Scope:
    """Nothing changes within it until `begin` is called. One inside another is part of that one."""

    allocator: scratch.Allocator | None = None

    def __init__(self, at_once: bool = False) -> None:
        self.at_once = at_once

    def __enter__(self) -> Self:
        self.token = None if _current.get() else _current.set(self)
        if self.at_once:
            begin()
        return self

    def __exit__(self, _: object, raised: BaseException | None, frames: object) -> None:
        del frames
        if self.token:
            _current.reset(self.token)
        if self.allocator:
            error = self.allocator.error
            scratch.use(self.before)
            self.allocator.close()
            _let_go(raised)
            _let_go(error)
            if error:
                raise error from None

    def begin(self) -> None:
        if not self.allocator:
            self.allocator = scratch.Allocator(_zeros, LEAST, BUDGET)
            self.before = scratch.use(self.allocator.handler())


def begin() -> None:
    """Put large arrays in files, from now until the enclosing `Scope` ends."""
    scope = _current.get()
    assert scope is not None
    scope.begin()


def _let_go(error: BaseException | None) -> None:
    """A notebook keeps the last traceback, whose frames would keep the files.

    So an error that explains itself loses those frames. Any other may be a fault, and keeps them.
    """
    while isinstance(error, _EXPLAINED) and error.__traceback__:
        error.__traceback__ = None
        error = error.__cause__ or error.__context__


def _after_fork() -> None:
    """A child shares its parent's files, so it must not reuse any."""
    if (scope := _current.get()) and scope.allocator:
        scope.allocator.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"Cannot write a scratch file in {tempfile.gettempdir()}: {error.strerror}. These data "
            "take about 8 bytes there for each row and column. Free some space, or set TMPDIR to "
            "a folder that has it before Python starts.",
        ) from error


def new_file() -> IO[bytes]:
    """Only its owner can read it."""
    with _explained():
        return tempfile.TemporaryFile(buffering=0, prefix="jkfast-")


def write(file: IO[bytes], array: Any) -> None:
    """A full disk shows here. Through a mapping, it would kill the process."""
    left = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
    with _explained():
        while len(left):
            left = left[file.write(left) :]


def _zeros(size: int) -> IO[bytes]:
    with _explained():
        # An array that cannot fit must not fill the disk on its way to failing.
        if size > shutil.disk_usage(tempfile.gettempdir()).free:
            raise OSError(errno.ENOSPC, f"There is no room for {size * 1e-9:,.1f} GB more")
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(new_file())
        for start in range(0, size, len(_NOTHING)):
            write(file, _NOTHING[: size - start])
        stack.pop_all()
    return file


_NOTHING = np.zeros(2**22, np.uint8)
