"""The exceptions, and the phrases that messages share."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from itertools import islice

import numpy as np
from numpy.typing import NDArray


class JackknifeWarning(UserWarning):
    """Some leave-out samples failed, or the jackknife suits the statistic poorly.

    Examples
    --------
    >>> import warnings
    >>> import jkfast as jk
    >>> model = jk.OLS([0, 0, 0, 1], [1.0, 2.0, 4.0, 9.0], intercept=True)
    >>> with warnings.catch_warnings(action="ignore", category=jk.JackknifeWarning):
    ...     jk.jackknife(model).standard_error.round(3)
    array([0.935,   nan])
    """


class ChangedFunctionError(ValueError):
    """A user's function no longer is what it was. No one unit is to blame."""


class RankDeficientError(ValueError):
    """The data do not determine every parameter. The message names those concerned.

    Examples
    --------
    >>> import jkfast as jk
    >>> try:
    ...     jk.jackknife(jk.OLS([[1, 2], [2, 4], [3, 6]], [1.0, 3.0, 2.0]))
    ... except jk.RankDeficientError as error:
    ...     print(error)
    X has collinear columns: 'x0', 'x1'. Drop ...
    """


class ConvergenceError(RuntimeError):
    """An iterative fit found no solution. The message gives the likely cause.

    Examples
    --------
    >>> import jkfast as jk
    >>> try:
    ...     jk.jackknife(jk.GLM([1, 2, 3, 4], [0, 0, 1, 1], "binomial", intercept=True))
    ... except jk.ConvergenceError as error:
    ...     print(error)
    The binomial GLM (logit link) fit diverges in 'Intercept', 'x0'. The likely cause ...
    """


_subject = ContextVar("subject", default="")


@contextlib.contextmanager
def about(model: str) -> Iterator[None]:
    """Begin any warning or error with the name of one among several models."""
    prefix = f"Model {model!r}: "
    token = _subject.set(prefix)
    try:
        yield
    except (TypeError, ValueError, ConvergenceError) as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (prefix + error.args[0],)
        raise
    finally:
        _subject.reset(token)


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") == "functools"
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(_subject.get() + message, JackknifeWarning, stacklevel=level)


def refuse_or_warn(affected: NDArray[np.bool_], problem: str, remedy: str) -> None:
    """Some parameters' trouble is an error only if it leaves no other."""
    if affected.all():
        raise ValueError(f"{problem} {remedy}")
    warn(f"{problem} Those figures are NaN; the others are unaffected. {remedy}")


def show(value: object) -> str:
    """A value as the user would write it."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return str(value)
    if isinstance(value, np.ndarray):
        return f"({listing(value, len(value), most=4)})"
    if isinstance(value, tuple):
        return f"({listing(value, len(value))})"
    return repr(value.item() if isinstance(value, np.generic) else value)


def listing(items: Iterable[object], total: int, most: int = 8) -> str:
    shown = ", ".join(show(item) for item in islice(items, most))
    return shown if total <= most else f"{shown} and {total - most:,} more"


def named(names: Iterable[str], chosen: Iterable[object]) -> str:
    picked = [name for name, take in zip(names, chosen, strict=True) if take]
    return listing(picked, len(picked), most=20)


class UndeterminedError(RankDeficientError, ConvergenceError):
    """A singular Λ: redundant parameters and a fit that has run away look the same."""
