"""Noticing labels that were split or merged on their way here, as in reading a file."""

import numbers

import numpy as np

from jkfast._errors import show, warn
from jkfast._rows.field import reads_as_number
from jkfast._types import AnyArray


def warn_of_damaged_labels(argument: str, distinct: AnyArray) -> None:
    if distinct.dtype.kind == "f":
        # Past this size floats are whole, and at least two apart. No integer id is past 2⁶⁴.
        exact = 2.0 ** (np.finfo(distinct.dtype).nmant + 1)
        large = distinct[(abs(distinct) > exact) & (abs(distinct) <= np.float64(2**64))]
        if len(large):
            warn(
                f"{argument} holds labels such as {large[0]:.0f} as {distinct.dtype}, which cannot "
                "tell them from their neighbours, so some ids may have merged. Read them as "
                "integers or as text; in pandas, dtype='Int64' allows gaps."
            )
    elif distinct.dtype == object and len(set(map(type, labels := distinct.tolist()))) > 1:
        values = {label for label in labels if isinstance(label, numbers.Real)}
        for text in (label for label in labels if isinstance(label, str) and values):
            if reads_as_number(text) and (int(text) if text.isdecimal() else float(text)) in values:
                warn(
                    f"{argument} holds both the text {show(text)} and that number, which are "
                    "different labels. read_csv does this to a long column with one odd value. If "
                    "they are the same, use .astype(str), or read the column with dtype=str."
                )
                return
