"""Checks of scalar arguments and of optional packages."""

import importlib
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from jkfast._errors import listing, show


def check_choice(argument: str, value: object, valid: Collection[str]) -> None:
    if not (isinstance(value, str) and value in valid):
        raise ValueError(
            f"{argument} must be one of {listing(valid, len(valid))}, not {show(value)}."
        )


def check_flag(argument: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{argument} must be True or False, not {show(value)}.")
    return bool(value)


def check_count(argument: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{argument} must be an integer of at least {least}, not {show(value)}.")
    return int(value)


def check_between(argument: str, value: object, low: float, high: float = math.inf) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and low < float(value) < high
    ):
        span = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"{argument} must be a number {span}, not {show(value)}.")
    return float(value)


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install it with `pip install {package}`, or in a "
            f'checkout of jkfast with `pip install ".[{extra}]"`.'
        ) from error
