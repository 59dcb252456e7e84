"""Two-way clusters, after MacKinnon, Nielsen and Webb: V₃ = V_G + V_H - V_I."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from jkfast._inference import intervals, wald
from jkfast._inference.findings import Findings
from jkfast._inference.transform import Carry
from jkfast._inference.wald import WaldTest
from jkfast._models.protocol import Fit
from jkfast._report.table import Report
from jkfast._rows.labels.encoding import as_array
from jkfast._types import AnyArray, BoolArray, Data, FloatArray


@dataclass(eq=False, kw_only=True)
class TwoWay(Findings):
    """`ways` has the first, the second and the cells. The other fields are the first's."""

    ways: list[Findings]

    @classmethod
    def of(cls, ways: list[Findings]) -> "TwoWay":
        return cls(
            ways=ways, **{field.name: getattr(ways[0], field.name) for field in fields(Findings)}
        )

    @property
    def method(self) -> str:
        return next((way.method for way in self.ways if way.method != "full"), "full")

    @property
    def n_units(self) -> int:
        return min(way.n_units for way in self.ways[:2])

    @property
    def df(self) -> int:
        return self.n_units - 1

    @property
    def lost(self) -> BoolArray:
        return np.asarray(np.any([way.lost for way in self.ways], axis=0))

    @property
    def standard_error(self) -> FloatArray:
        """V₃ need not be positive, so it is never taken to be less than either one-way variance."""
        first, second, cells = (way.standard_error**2 for way in self.ways)
        return np.asarray(np.sqrt(np.max([first + second - cells, first, second], axis=0)))

    @property
    def covariance(self) -> FloatArray:
        first, second, cells = (way.covariance for way in self.ways)
        matrix = first + second - cells
        np.fill_diagonal(matrix, self.standard_error**2)
        return matrix

    def covariance_of(self, matrix: FloatArray) -> FloatArray:
        first, second, cells = (way.covariance_of(matrix) for way in self.ways)
        return first + second - cells

    def wald_test(self, R: Data | None, value: Data) -> WaldTest:
        """The smallest statistic among those of the three matrices that are positive definite."""
        matrix, target = wald.restrictions(R, value, self.names, self.lost, self.df)
        excess, tests = self._excess(matrix, target), []
        for part in (self, *self.ways[:2]):
            with contextlib.suppress(wald.SingularError):
                tests.append(wald.wald_test(matrix, excess, part))
        # If none is, the first way's test raises and says so.
        return min(tests) if tests else self.ways[0].wald_test(R, value)

    def transformed(self, carry: Carry, value: FloatArray, names: Sequence[str]) -> "TwoWay":
        return self.of([way.transformed(carry, value, names) for way in self.ways])

    def part(self, k: int) -> "TwoWay":
        return self.of([way.part(k) for way in self.ways])

    def of_fit(self, fit: Fit) -> "TwoWay":
        return self.of([way.of_fit(fit) for way in self.ways])

    def failed_labels(self) -> AnyArray:
        labels = [label for way in self.ways for label in way.failed_labels().tolist()]
        return as_array(labels)

    def one_way(self, asked: str) -> None:
        raise ValueError(
            f"{asked} has no meaning for two-way clusters, which combine three jackknives. "
            "result.ways has each of them: the first, the second and the cells."
        )

    def report(self, as_part: bool = False) -> Report:
        first, second, cells = reports = [way.report(as_part=True) for way in self.ways]
        low, high = self.interval(0.95, "t", "two-sided", False)
        t, pvalue = intervals.t_test(self.estimate, self.standard_error, self.df)
        far = dict.fromkeys(name for report in reports for name in report.far_from_full)
        return replace(
            first,
            method=self.method,
            samples=f"{first.n_units:,} and {second.n_units:,} clusters and their "
            f"{cells.n_units:,} cells left out in turn",
            n_failed=sum(report.n_failed for report in reports),
            n_refitted=sum(report.n_refitted for report in reports),
            remarks=first.remarks + self.first_stage_notes,
            far_from_full=tuple(far),
            df=self.df,
            standard_error=self.standard_error,
            bias=None,
            t=t,
            pvalue=pvalue,
            low=low,
            high=high,
        )
