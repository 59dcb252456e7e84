"""The part of a formula after |, which names the factors to absorb."""

import re


def split_outside(text: str, separators: str) -> list[str]:
    """The parts between separators that are not inside brackets, quotes or backticks."""
    parts, depth, start = [], 0, 0
    for match in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if not depth and len(match[0]) == 1 and match[0] in separators:
            parts.append(text[start : match.start()].strip())
            start = match.end()
    return [*parts, text[start:].strip()]


def split_effects(formula: str) -> tuple[str, dict[str, list[str]]]:
    """The formula without its effects, and for each of those the columns that it combines."""
    main, *rest = split_outside(formula, "|")
    if not rest:
        return formula, {}
    terms = _terms(rest[0])
    if len(rest) > 1 or "~" in rest[0] or "~" not in main:
        raise ValueError(
            f"formula {formula!r} must have one |, with the effects after it, as in "
            "'y ~ x | firm + year'. For instruments, write an MEstimator that stacks both "
            "stages' equations, as delicatessen's ee_2sls does."
        )
    effects = {term: [_unwrapped(part) for part in split_outside(term, "^:")] for term in terms}
    for term, parts in effects.items():
        if not all(parts) or any(map(_is_ambiguous, split_outside(term, "^:"))):
            raise ValueError(
                f"formula {formula!r} cannot absorb {term!r}. After the |, name columns, joined by "
                "+, or by ^ for their combinations. Put arithmetic inside I(). For varying slopes, "
                "add x:C(g) before the |."
            )
    # With the intercept in place, a categorical regressor drops its first level, as it must.
    return f"{main} + 1", effects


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
