"""The parts of a formula after a |: the factors to absorb, and the instruments."""

import re
from typing import NamedTuple

_NAME = r"(?:\w+|`[^`]*`|C\(\w+\))"
_SLOPED = re.compile(rf"({_NAME}(?:\s*\^\s*{_NAME})*)\s*\[([^\[\]]+)\]")


def split_outside(text: str, separators: str) -> list[str]:
    """The parts between separators that are not inside brackets, quotes or backticks."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if not depth and len(match[0]) == 1 and match[0] in separators:
            parts.append(text[start : match.start()].strip())
            start = match.end()
    return [*parts, text[start:].strip()]


class Parts(NamedTuple):
    """A formula taken apart at its bars."""

    main: str
    effects: dict[str, list[str]]  # for each factor, the columns that it combines
    slopes: dict[str, tuple[str, str]]  # for each term such as firm[year], its factor and variable
    stages: list[str]  # the endogenous columns and the instruments, or nothing

    @property
    def after_the_bar(self) -> list[str]:
        """The names and expressions that the effects use."""
        labels = [name for parts in self.effects.values() for name in parts]
        return labels + [variable for _, variable in self.slopes.values()]


def split(formula: str) -> Parts:
    main, *rest = split_outside(formula, "|")
    if not rest:
        return Parts(formula, {}, {}, [])
    stages = split_outside(rest[-1], "~")
    rest, stages = (rest[:-1], stages) if len(stages) > 1 else (rest, [])
    is_misplaced = len(rest) > 1 or any("~" in part for part in rest) or "~" not in main
    if is_misplaced or len(stages) > 2 or not all(stages):
        raise ValueError(
            f"formula {formula!r} must have one |, with the effects after it, as in "
            "'y ~ x | firm + year'. With IV, instruments come last: 'y ~ x | firm | d ~ z'."
        )
    effects = {}
    slopes = {}
    for term in _terms(rest[0]) if rest else ():
        if sloped := _SLOPED.fullmatch(term):
            term = sloped[1]
            for variable in split_outside(sloped[2], ","):
                slopes[f"{term}[{variable}]"] = term, _unwrapped(variable)
        parts = split_outside(term, "^:")
        if not all(parts) or any(map(_is_ambiguous, parts)):
            raise ValueError(
                f"formula {formula!r} cannot absorb {term!r}. After the |, name columns, joined by "
                "+, or by ^ for their combinations. Put arithmetic inside I(). For a slope in each "
                "level, write firm[year]."
            )
        effects[term] = list(map(_unwrapped, parts))
    # With the intercept in place, a categorical regressor drops its first level, as it must.
    return Parts(f"{main} + 1" if effects else main, effects, slopes, stages)


def _terms(text: str) -> list[str]:
    """The terms of a sum, from which brackets that only group them are taken."""
    terms = []
    for term in split_outside(text, "+"):
        # In (a)^(b), the first bracket closes before the end.
        is_whole = len(split_outside(term, "^:*/-%&@")) == 1
        is_grouped = is_whole and term.startswith("(") and term.endswith(")")
        terms += _terms(term[1:-1]) if is_grouped else [term]
    return terms


def _is_ambiguous(part: str) -> bool:
    """Whether a formula's operators would be read as arithmetic here, or slopes as an index."""
    has_operator = len(split_outside(part, "*/-%&@")) > 1
    return has_operator or part.startswith("(") or bool(re.fullmatch(r"\w+\[.*\]", part))


def _unwrapped(part: str) -> str:
    match = re.fullmatch(r"C\((`[^`]*`|\w+)\)|(.*)", part, re.DOTALL)
    assert match is not None
    name = match[1] or match[2]
    return name[1:-1] if re.fullmatch(r"`[^`]*`", name) else name
