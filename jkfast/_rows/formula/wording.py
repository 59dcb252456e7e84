"""What a model is called in the user's own words, and how its columns were made."""

import importlib
import pickle
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any


@dataclass(eq=False)
class Recipe:
    """A formula, with the variables that it uses and the columns that its keywords name."""

    formula: str
    variables: dict[str, Any]
    named: dict[str, str]
    omits: bool  # incomplete rows

    @classmethod
    def of(
        cls,
        formula: str,
        columns: Collection[str],
        context: Mapping[str, Any],
        extras: Mapping[str, Any],
        omits: bool,
    ) -> "Recipe":
        words = set(re.findall(r"(?<![\w.])\w+", formula)).difference(columns)
        named = {argument: value for argument, value in extras.items() if isinstance(value, str)}
        return cls(
            formula, {word: context[word] for word in words if word in context}, named, omits
        )

    def __getstate__(self) -> dict[str, Any]:
        """A result must pickle even if its formula calls a lambda. Only new rows then miss it."""
        own = {k: _Module(v) if isinstance(v, ModuleType) else v for k, v in self.variables.items()}
        return vars(self) | {"variables": {k: v for k, v in own.items() if _pickles(v)}}


@dataclass
class _Module:
    module: ModuleType

    def __reduce__(self) -> tuple[Any, ...]:
        return importlib.import_module, (self.module.__name__,)


def _pickles(value: object) -> bool:
    try:
        pickle.dumps(value)
    except Exception:
        return False
    return True


@dataclass(frozen=True)
class Wording:
    """`terms` has the names of each term's parameters, and `effects` what is absorbed."""

    response: str = ""
    terms: Mapping[str, Sequence[str]] = field(default_factory=dict)
    effects: tuple[str, ...] = ()
    recipe: Recipe | None = None
