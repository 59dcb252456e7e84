"""How to say in a formula that some of its columns are to go."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jkfast._errors import listing, show


class Term(NamedTuple):
    """A term's columns. If it has one for each level of a factor, it could be written with i().

    `call` is then that call's first arguments, and `levels` has each level's column, or None.
    """

    text: str
    columns: list[str]
    call: str = ""
    levels: Sequence[tuple[Any, str | None]] = ()


def term_of(text: str, columns: list[str], factors: Mapping[str, tuple[str, list[Any]]]) -> Term:
    """`factors` has, for each of the term's factors, the arguments of its i(), and its levels."""
    coded = [expression for expression, (_, levels) in factors.items() if levels]
    if len(coded) != 1:
        return Term(text, columns)
    arguments, levels = factors[coded[0]]
    others = " * ".join(expression for expression in factors if expression != coded[0])
    if others and "," in arguments:
        return Term(text, columns)
    name = arguments.partition(",")[0].replace("`", "")

    def column(level: Any) -> str | None:
        marks = f":{coded[0]}[{level}]:", f":{coded[0]}[T.{level}]:", f":{name}::{level}:"
        return next((own for own in columns if any(m in f":{own}:" for m in marks)), None)

    pairs = [(level, column(level)) for level in levels] if len(levels) <= 1000 else []
    if sum(own is not None for _, own in pairs) != len(columns):
        return Term(text, columns)
    return Term(text, columns, ", ".join(filter(None, [arguments, others])), pairs)


def how_to_drop(terms: Sequence[Term], unwanted: Collection[str]) -> str:
    sentences = []
    for term in terms:
        gone = [name for name in term.columns if name in unwanted]
        if gone == term.columns and gone:
            sentences.append(f"Drop {term.text!r}")
        elif gone and term.call:
            ref = [_written(level) for level, own in term.levels if own is None or own in gone]
            levels = ref[0] if len(ref) == 1 else f"[{', '.join(ref)}]"
            sentences.append(f"Write i({term.call}, ref={levels}) in place of {term.text}")
        elif gone and (ref2 := _second_levels(term, gone)):
            sentences.append(f"Write {term.text[:-1]}, ref2={ref2}) in place of {term.text}")
        elif gone:
            sentences.append(
                f"Drop or simplify {term.text!r}, which makes {listing(gone, len(gone))}"
            )
    return ". ".join(dict.fromkeys(sentences))


def _second_levels(term: Term, gone: list[str]) -> list[str]:
    """For i(f, x) with a category x: its levels whose columns are just those that are to go."""
    levels = {name: name.split("::")[2:] for name in term.columns}
    unwanted = list(dict.fromkeys(level for name in gone for level in levels[name]))
    is_whole = gone == [name for name, own in levels.items() if own and own[0] in unwanted]
    is_alone = re.fullmatch(r"i\([^:]*\)", term.text) and "ref2" not in term.text
    return unwanted if is_whole and is_alone else []


def _written(level: Any) -> str:
    if isinstance(level, float | np.floating) and np.isinf(level):
        return "-np.inf" if level < 0 else "np.inf"
    return show(level)
