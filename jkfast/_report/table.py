"""The table of a result."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jkfast._errors import listing
from jkfast._types import FloatArray

END = 10  # the rows at each end of a long table


@dataclass(frozen=True, eq=False)
class Report:
    subject: str
    method: str
    center: str
    n_obs: int
    n_omitted: int
    n_units: int
    samples: str  # such as "50 clusters in 3 strata left out in turn"
    most_rows: int  # a longer table shows only its head and its tail
    remarks: tuple[str, ...]
    n_failed: int
    n_refitted: int
    far_from_full: tuple[str, ...]
    dropped: bool
    noun: str
    df: int | FloatArray
    rests_on_few: tuple[str, ...]
    names: Sequence[str]
    estimate: FloatArray
    standard_error: FloatArray
    bias: FloatArray | None
    t: FloatArray
    pvalue: FloatArray
    low: FloatArray
    high: FloatArray
    scale: FloatArray | None = None  # Hansen's

    def heading(self) -> list[str]:
        center = "the estimate" if self.center == "estimate" else "the replicates' mean"
        omitted = f" ({self.n_omitted:,} omitted)" if self.n_omitted else ""
        plural = "s" * (self.n_refitted > 1)
        refits = f" ({self.n_refitted:,} {self.noun}{plural} refitted)" if self.n_refitted else ""
        reference = "t on each one's own df" if self.scale is None else "Hansen's adjusted t"
        reference = reference if np.ndim(self.df) else f"t on {self.df:,} df"
        return [
            f"{self.method.capitalize()} jackknife{refits} of {self.subject}, centred on {center}",
            f"{self.n_obs:,} observations{omitted}; {self.samples}; {reference}",
        ]

    def notes(self) -> list[str]:
        notes, far = list(self.remarks), self.far_from_full
        if len(self.names) > self.most_rows:
            notes.insert(0, f"{len(self.names):,} rows in all; to_frame() has every one.")
        if self.n_failed:
            fate = "Dropped" if self.dropped else "NaN marks what is not determined"
            plural = "s" * (self.n_failed > 1)
            notes.append(
                f"{fate}: {self.n_failed:,} leave-out sample{plural} failed (see failed_units)."
            )
        if far:
            notes.append(
                f"One step is likely to be far from the full jackknife for "
                f"{listing(far, len(far), 4)}; see method='auto'."
            )
        if few := self.rests_on_few:
            notes.append(
                f"Few {self.noun}s hold the information on {listing(few, len(few), 4)}, so t may "
                "mislead; use adjusted()."
            )
        return notes

    def columns(self) -> dict[str, list[str]]:
        """The cells of the rows that are shown, under their titles. The names have none."""
        count = len(self.names)
        is_cut = count > self.most_rows
        shown = [*range(END), *range(count - END, count)] if is_cut else list(range(count))

        def rounded(values: FloatArray) -> list[str]:
            return [
                _to_precision(values[j], self.estimate[j], self.standard_error[j]) for j in shown
            ]

        columns = {"": [self.names[j] for j in shown], "estimate": rounded(self.estimate)}
        columns["std. error"] = rounded(self.standard_error)
        if self.bias is not None:
            columns["bias"] = rounded(self.bias)
        if self.scale is not None:
            columns["scale"] = [f"{a:.3f}" if a < 1e4 else f"{a:.2e}" for a in self.scale[shown]]
        if np.ndim(self.df):
            columns["df"] = [f"{df:.1f}" for df in np.ravel(self.df)[shown]]
        columns |= {
            "t": [f"{t:.2f}" if abs(t) < 1e6 else f"{t:.2e}" for t in self.t[shown]],
            "P>|t|": ["<0.001" if p < 0.001 else f"{p:.3f}" for p in self.pvalue[shown]],
            "2.5%": rounded(self.low),
            "97.5%": rounded(self.high),
        }
        for title, cells in columns.items() if is_cut else ():
            cells.insert(END, "" if title else "...")
        return columns


def as_text(report: Report) -> str:
    figures = report.columns()
    names = figures.pop("")
    width = max(map(len, names))
    columns = [[name.ljust(width) for name in ("", *names)]]
    for title, cells in figures.items():
        aligned = _on_decimal_points(cells)
        width = max(len(title), len(aligned[0]))
        columns.append([cell.rjust(width) for cell in (title, *aligned)])
    header, *body = ("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))
    rule = "-" * max(map(len, (header, *body)))
    return "\n".join([*report.heading(), rule, header, *body, rule, *report.notes()])


def _to_precision(value: float, estimate: float, error: float) -> str:
    """A value down to the third digit of its standard error."""
    if not (error > 1e-14 * abs(estimate) and math.isfinite(value)):
        return f"{value:.6g}"
    decimals = 2 - math.floor(math.log10(error))
    if -6 <= decimals <= 8:
        return f"{value:z.{max(decimals, 0)}f}"
    digits = decimals + math.floor(math.log10(abs(value))) if value else 0
    return f"{value:.{max(digits, 0)}e}"


def _on_decimal_points(cells: list[str]) -> list[str]:
    parts = [cell.partition(".") for cell in cells]
    before = max(len(whole) for whole, _, _ in parts)
    after = max(len(point + rest) for _, point, rest in parts)
    return [whole.rjust(before) + (point + rest).ljust(after) for whole, point, rest in parts]
