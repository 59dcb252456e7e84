"""Finding parameters by their names, or by those of their terms."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jkfast._errors import listing
from jkfast._inference.findings import Findings
from jkfast._types import IntArray

REPEATED = -1


class UnknownNameError(KeyError, ValueError):
    """It is both a failed look-up and a bad argument, so a caller may expect either."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(eq=False)
class Lookup:
    names: Sequence[str]
    terms: Mapping[str, Sequence[str]]

    @classmethod
    def of(cls, findings: Findings) -> "Lookup":
        replicates = findings.replicates
        terms = {} if replicates.transformations else replicates.fit.wording.terms
        return cls(findings.names, terms)

    @cached_property
    def known(self) -> dict[str, int | IntArray]:
        """A parameter's place, or those of a term's parameters."""
        places: dict[str, int] = {}
        for j, name in enumerate(self.names):
            places[name] = REPEATED if name in places else j
        terms = {
            term: np.array([places[name] for name in names if name in places], np.intp)
            for term, names in self.terms.items()
        }
        return {term: own for term, own in terms.items() if len(own)} | places

    @cached_property
    def _unspaced(self) -> dict[str, list[str]]:
        """A formula respaces its terms, as I(x**2) to I(x ** 2), so spaces in calls may vary."""
        found: dict[str, list[str]] = {}
        for name in self.known:
            if "(" in name:
                found.setdefault("".join(name.split()), []).append(name)
        return found

    def spelled(self, name: str) -> str | None:
        if name in self.known:
            return name
        # An interaction's factors may come in any order.
        factors = sorted(name.split(":"))
        alike = self._unspaced.get("".join(name.split())) or [
            term for term in self.terms if term in self.known and sorted(term.split(":")) == factors
        ]
        return alike[0] if len(alike) == 1 else None

    def __call__(self, name: str) -> int | IntArray:
        if (own := self.spelled(name)) is None:
            raise self.unknown(name)
        if np.min(places := self.known[own]) == REPEATED:
            raise UnknownNameError(f"Several parameters are named {name!r}. Use their positions.")
        return places

    def unknown(self, name: str) -> UnknownNameError:
        every = list(self.known)
        ends = [own for own in every if own.endswith(f":{name}") or own == f"C({name})"]
        near = ends or difflib.get_close_matches(name, every[:20_000], 1)
        choice = f"Choose from {listing(self.names, len(self.names))}."
        hint = f"Did you mean {' or '.join(map(repr, near[:3]))}?" if near else choice
        return UnknownNameError(f"No parameter or term is named {name!r}. {hint}")
