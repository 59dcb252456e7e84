"""Evaluating an expression on more rows, with all that it learnt from the first ones held fixed."""

import copy
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import numpy as np

from jkfast._rows.formula.expressions import Evaluator


class Recorder(Evaluator):
    """Notes on `tape`, for each call, a transform's state, or a summary such as `x.mean()`."""

    def __init__(self, tape: list[Any], index: Any, labelled: bool, names: Mapping[str, Any]):
        super().__init__(index, labelled, names)
        self.tape = tape

    def call(self, owner: Any, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        state: dict[str, Any] = {}

        def emptied() -> dict[str, Any]:
            # A transform is called again, on the complete rows, if gaps spoil its first answer.
            state.clear()
            return state

        result = super().call(owner, _with_state(function, emptied), *arguments, **keywords)
        is_numbers = isinstance(result, int | float | np.generic | np.ndarray)
        is_summary = is_numbers and np.shape(result)[:1] != (len(self.index),)
        self.tape.append((state, result if is_summary else None))
        return result


class Player(Evaluator):
    def __init__(self, tape: list[Any], index: Any, _: bool, names: Mapping[str, Any]) -> None:
        # A series from elsewhere has no values for the new rows, so it must not be aligned.
        super().__init__(index, False, names)
        self.tape = iter(tape)

    def call(self, owner: Any, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        state, summary = next(self.tape)
        if summary is not None:
            return summary
        function = _with_state(function, lambda: copy.deepcopy(state))
        return super().call(owner, function, *arguments, **keywords)


def _with_state(function: Any, state: Callable[[], dict[str, Any]]) -> Any:
    """formulaic's transforms keep what they learn in a dictionary, and reuse one that is given."""
    if not hasattr(function, "__is_stateful_transform__"):
        return function
    return wraps(function)(lambda *given, **named: function(*given, _state=state(), **named))
