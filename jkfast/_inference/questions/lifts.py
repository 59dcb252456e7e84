"""A table's groups against their baselines."""

from dataclasses import replace
from typing import Any

import numpy as np

from jkfast._deviations.summary import Summary
from jkfast._deviations.transformation import Contrast
from jkfast._errors import listing, named, refuse_or_warn, show
from jkfast._inference.findings import Findings
from jkfast._inference.transform import suited, typical
from jkfast._methods.replicates import Replicates
from jkfast._models.names import TableNames, spelled
from jkfast._types import BoolArray, IntArray


def contrast(findings: Findings, baseline: Any, column: Any, relative: bool) -> Findings:
    names = findings.names
    if not isinstance(names, TableNames) or names.groups is None:
        raise ValueError(
            "contrast needs a table by group, such as that of Mean(x, by=arm). For other "
            "differences, use transform."
        )
    bases, others = _baselines(names, baseline, _place(names, column))
    table = np.nan_to_num(findings.estimate).reshape(len(bases), -1)
    what = f"{'lifts over' if relative else 'differences from'} {show(baseline)} in"
    lone = (bases[others] < 0).repeat(names.width)
    plain = Contrast(table, bases, others, relative, lone, table.ravel(), what)
    outputs = replace(names, groups=names.groups[others])
    own, base = plain.sides(findings.estimate)
    with np.errstate(all="ignore"):
        value = np.where(lone, np.nan, (own - base) / base if relative else own - base)
    if lone.any():
        problem = f"There is no baseline {show(baseline)} for {named(outputs, lone)}."
        refuse_or_warn(lone, problem, "Merge such groups with others, or leave their rows out.")
    if (void := relative & (base == 0) & ~lone).any():
        problem = f"The baseline is zero for {named(outputs, void)}, so there is no lift."
        refuse_or_warn(void, problem, "Use relative=False.")
        value[void] = np.nan
    plain.undefined = np.isnan(value)

    def carry(
        replicates: Replicates, summary: Summary, unknown: BoolArray | None
    ) -> tuple[Replicates, Summary, BoolArray]:
        own = replace(plain, typical=typical(summary, int(summary.counts.sum())))
        mapped = replicates.mapped(suited(own, replicates, summary) if relative else own)
        inherited = own.undefined if unknown is None else np.logical_or(*own.sides(unknown))
        return mapped, mapped.summary(), own.undefined | inherited

    return findings.transformed(carry, value, outputs)


def _place(names: TableNames, column: Any) -> int:
    titles = names.titles
    if column is None:
        return len(titles) - 1
    if isinstance(column, str) and titles.count(column) == 1:
        return titles.index(column)
    if isinstance(column, int | np.integer) and -len(titles) <= column < len(titles):
        return int(column) % len(titles)
    known = [title for title in titles if title]
    choice = f", or one of {listing(known, len(known))}" if known else ""
    raise ValueError(
        f"column is {show(column)}, but must be a position among the {len(titles)} of by{choice}."
    )


def _baselines(names: TableNames, baseline: Any, place: int) -> tuple[IntArray, IntArray]:
    """Each group's baseline, or -1 if it has none or is one; and the groups that are not one."""
    assert names.groups is not None
    is_single = len(names.titles) == 1
    own = list(names.groups) if is_single else [group[place] for group in names.groups]
    labels = list(dict.fromkeys(own))
    is_label = isinstance(baseline, tuple) or not np.ndim(baseline)
    is_tuple = isinstance(baseline, tuple)
    found = [x for x in labels if is_label and isinstance(x, tuple) == is_tuple and x == baseline]
    if not found and isinstance(baseline, str):
        # A date, above all, is easiest to give as it is printed.
        found = [label for label in labels if spelled(label) == baseline]
    if len(found) != 1 or len(labels) == 1:
        other = "has no other label to compare" if found else "is no label of that column of by"
        raise ValueError(
            f"baseline={show(baseline)} {other}. Its labels are {listing(labels, len(labels))}."
            + " To choose another column, pass column=." * (not is_single)
        )
    if is_single:
        bases = np.full(len(own), own.index(found[0]))
    else:
        rests = [group[:place] + group[place + 1 :] for group in names.groups]
        partners = {rests[k]: k for k, label in enumerate(own) if label == found[0]}
        bases = np.array([partners.get(rest, -1) for rest in rests], np.intp)
    is_base = bases == np.arange(len(bases))
    return np.where(is_base, -1, bases), np.flatnonzero(~is_base)
