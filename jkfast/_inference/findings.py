"""What a result knows: the replicates, their moments, and the figures that follow from them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.summary import Summary
from jkfast._deviations.weighing import NARROW
from jkfast._inference import contrasts, intervals, wald
from jkfast._inference.degrees import Degrees, Resting
from jkfast._inference.few_units import own_degrees, rests_on_few
from jkfast._inference.intervals import Alternative, Interval
from jkfast._inference.shape import Shape
from jkfast._inference.strength import first_stage_notes
from jkfast._inference.transform import Carry
from jkfast._inference.wald import WaldTest
from jkfast._methods import failures
from jkfast._methods.bias import estimate_bias
from jkfast._methods.refinement import far_from_full
from jkfast._methods.replicates import Replicates
from jkfast._models.names import TableNames
from jkfast._models.protocol import Fit, needed
from jkfast._report.table import Report
from jkfast._rows.columns import MOST_COLUMNS
from jkfast._rows.cores import usable_memory
from jkfast._solvers.matrices import sum_runs
from jkfast._solvers.outcome import Cause
from jkfast._types import AnyArray, BoolArray, Center, Data, FloatArray, IntArray, OnFailure
from jkfast._units.batch import Batch, Footprint
from jkfast._units.changes import Summand


@dataclass(eq=False, kw_only=True)
class Findings:
    """`JackknifeResult` checks the user's arguments, and asks this for the figures."""

    replicates: Replicates
    summary: Summary
    estimate: FloatArray
    names: Sequence[str]
    center: Center
    on_failure: OnFailure
    unchecked: bool = False  # whether these are Newton steps that nothing has compared with refits
    unknown: BoolArray | None = None  # parameters without a standard error, whatever the samples

    @property
    def method(self) -> str:
        return self.replicates.method.name

    def one_way(self, asked: str) -> None:
        """Refuse what is asked, unless these are the findings of one jackknife."""

    @property
    def n_units(self) -> int:
        return int(self.summary.counts.sum())

    @property
    def df(self) -> int:
        return self.replicates.units.degrees_of_freedom(self.summary.counts)

    @property
    def lost(self) -> BoolArray:
        """The parameters whose figures are NaN, as when some sample does not determine them."""
        return self._lost_in(self.summary)

    def _lost_in(self, summary: Summary) -> BoolArray:
        lost = summary.lost & (not self.replicates.drop)
        return lost if self.unknown is None else lost | self.unknown

    @property
    def covariance(self) -> FloatArray:
        lost = self.lost
        matrix = self._whole.about(self.center)
        # What does not vary has no covariance, whatever the other parameters' rounding adds.
        if (still := self.summary.variance(self.center) <= 0).any():
            matrix = np.where(still | still[:, None], 0, matrix)
        return np.where(lost | lost[:, None], np.nan, matrix) if lost.any() else matrix

    @cached_property
    def _whole(self) -> Summary:
        """The summary with all of its covariance, which takes a pass if it was not added up."""
        if self.summary.within.ndim == 2:
            return self.summary
        p, replicates = len(self.names), self.replicates
        remedy = "Pick some first, as with transform(lambda m: m[:100]), or use standard_error."
        if p > MOST_COLUMNS:
            raise ValueError(
                f"There are {p:,} parameters, and the limit for their covariance is "
                f"{MOST_COLUMNS:,}: it would take {8e-9 * p * p:,.1f} GB. {remedy}"
            )
        # A function's is added up from batches of all the fit's deviations, in several matrices.
        needed = 8 * p * (4 * p + len(replicates.fit.names)) * bool(replicates.transformations)
        if needed > 1e8 and needed > usable_memory():
            raise ValueError(
                f"The covariance of these {p:,} values would take {needed / 1e9:,.1f} GB. {remedy}"
            )
        return self.replicates.summary(whole=p)

    @property
    def standard_error(self) -> FloatArray:
        errors = np.sqrt(abs(self.summary.variance(self.center)))
        if len(self.summary.failed) or self.unknown is not None:
            errors[self.lost] = np.nan
        return errors

    @property
    def reference(self) -> tuple[FloatArray, int | FloatArray]:
        """What divides an estimate's error to give a t, and that t's degrees of freedom."""
        return self.standard_error, self.df

    def _check_replicates(self, asked: str) -> None:
        if self.replicates.is_linearised:
            raise ValueError(
                f"{asked} is not defined for a Quantile: Woodruff's method jackknifes the share "
                "below it, and not the quantile itself. Use estimate and standard_error."
            )
        self.replicates.units.check_leaves(asked)

    @cached_property
    def bias(self) -> FloatArray:
        self.one_way("The bias")
        self._check_replicates("The bias")
        bias, summary = estimate_bias(self.replicates, self.summary)
        if not np.array_equal(summary.failed, self.summary.failed) or self.method == "linear":
            failures.report(summary, self.replicates.units, self.names, self.on_failure, "biases")
        return np.where(self._lost_in(summary), np.nan, bias)

    @cached_property
    def shape(self) -> Shape:
        self.one_way("A second-order interval")
        intervals.check_simple(self.replicates.units)
        if self.replicates.is_linearised:
            needed(self.replicates.fit.tilted, "A second-order interval")
        shape = intervals.second_order_shape(
            self.replicates,
            self.summary,
            np.nan_to_num(self.estimate),
            self.bias,
            self.standard_error,
            self.names,
        )
        return Shape(*(np.where(self.lost, np.nan, part) for part in shape))

    def interval(
        self, level: float, kind: intervals.IntervalKind, side: Alternative, corrected: bool
    ) -> Interval:
        errors, df = self.reference
        critical = intervals.critical_value(level, side, None if kind == "normal" else df)
        center = self.estimate - self.bias if corrected else self.estimate
        if kind != "second-order":
            return intervals.interval(center - critical * errors, center + critical * errors, side)
        low, high = (
            center - errors * intervals.studentized_quantile(z, self.shape, self.n_units)
            for z in (critical, -critical)
        )
        return intervals.interval(low, high, side)

    def covariance_of(self, matrix: FloatArray) -> FloatArray:
        """The covariance of matrix @ θ̂."""
        size, replicates = len(self.names), self.replicates
        is_wide = self.summary.within.ndim == 1 and size > NARROW
        if replicates.fit.is_separable and not replicates.transformations and size <= MOST_COLUMNS:
            # A table's whole covariance is quicker than many of its entries' deviations.
            is_wide = is_wide and bool(matrix.any(axis=0).sum() <= NARROW)
        known = None if is_wide else self._whole.about(self.center)
        return self.replicates.covariance_of(matrix, known, self.center)

    def wald_test(self, R: Data | None, value: Data) -> WaldTest:
        matrix, target = wald.restrictions(R, value, self.names, self.lost, self.df)
        return wald.wald_test(matrix, self._excess(matrix, target), self)

    def _excess(self, matrix: FloatArray, target: FloatArray) -> FloatArray:
        """An estimate that is NaN has only zeros in the matrix."""
        return matrix @ np.nan_to_num(self.estimate) - target

    def transformed(self, carry: Carry, value: FloatArray, names: Sequence[str]) -> "Findings":
        """The findings for a function of the parameters, whose `value` is that at the estimate."""
        replicates, summary, unknown = carry(self.replicates, self.summary, self.unknown)
        spares_others = isinstance(names, TableNames) and summary.partial
        if spares_others and replicates.drop:
            # As in any table, a unit is not dropped from all the entries for the sake of one.
            kept = replace(self.replicates, drop=False)
            warning = replace(self, replicates=kept, summary=kept.summary(), on_failure="warn")
            return Findings.transformed(warning, carry, value, names)
        if Cause.UNDEFINED in summary.causes:
            instead = failures.MERGE if spares_others else ""
            failures.report(summary, replicates.units, names, self.on_failure, instead=instead)
        if replicates.drop:
            summary = replace(summary, failed=np.union1d(summary.failed, self.summary.failed))
        return replace(
            self,
            replicates=replicates,
            summary=summary,
            estimate=value,
            names=names,
            unknown=unknown if unknown.any() else None,
        )

    def of_fit(self, fit: Fit) -> "Findings":
        """The same jackknife of another fit to these rows."""
        own = self.replicates
        replicates, summary = Replicates.compute(own.method, fit, own.units, own.run, own.drop)
        return Findings(
            replicates=replicates,
            summary=summary,
            estimate=fit.estimate,
            names=fit.names,
            center=self.center,
            on_failure=self.on_failure,
        )

    def part(self, k: int) -> "Findings":
        """Those of one among several models."""
        own = self.replicates.method.parts[k]
        return Findings(
            replicates=own,
            summary=own.summary(),
            estimate=own.fit.estimate,
            names=own.fit.names,
            center=self.center,
            on_failure=self.on_failure,
        )

    def _parts(self) -> Iterator[tuple[int, str, Replicates]]:
        models = getattr(self.replicates.fit, "models", ())
        return zip(range(len(models)), models, self.replicates.method.parts, strict=True)

    @cached_property
    def first_stage_notes(self) -> tuple[str, ...]:
        if stages := self.replicates.fit.first_stages:
            return first_stage_notes(self, stages)
        try:
            staged = [(name, self.part(k)) for k, name, p in self._parts() if p.fit.first_stages]
        except ValueError:
            return ()  # The data have changed, and the table must still print.
        return tuple(f"{name!r}: {note}" for name, own in staged for note in own.first_stage_notes)

    def each_replicate(self) -> FloatArray:
        self.one_way("replicates()")
        # Without a slope, a quantile's replicates would all stay at its estimate.
        estimate = np.where(self.lost & self.replicates.is_linearised, np.nan, self.estimate)
        return self.replicates.each(estimate, self.like(len(self.names)))

    def pseudovalues(self) -> FloatArray:
        self.one_way("pseudovalues()")
        self._check_replicates("pseudovalues()")
        units = self.replicates.units
        inflation = units.inflation(self.summary.counts)
        uneven = units.uneven

        def pseudovalues(found: Deviations) -> FloatArray:
            factor = inflation if found.stratum is None else inflation[found.stratum, None]
            factor = uneven.weights(found.numbers).stretch[:, None] if uneven else factor
            return self.estimate - factor * found.with_nan()

        return self.replicates.collect(pseudovalues, self.like(len(self.names)))

    def leverage(self) -> FloatArray:
        self.one_way("leverage()")
        self.replicates.units.check_leaves("leverage()")
        fit = self.replicates.fit
        leverage = needed(fit.leverage, "leverage()")
        summand = Summand(
            lambda chunk, bounds: sum_runs(leverage(chunk)[:, None], bounds), 1, fit.width + 8
        )
        sums = self.replicates.units.sums(summand, self.replicates.run)
        return self.by_unit(lambda batch: sums(batch)[:, 0], self.like())

    def partial_leverage(self, chosen: IntArray | slice) -> FloatArray:
        self.one_way("partial_leverage()")
        self.replicates.units.check_leaves("partial_leverage()")
        replicates = self.replicates
        information = needed(replicates.fit.information, "partial_leverage()")
        size = len(self.names)
        directions = contrasts.directions(replicates, information, self.n_units, size)[chosen]
        shares = information.shares(directions, replicates.units, replicates.run)
        return self.by_unit(shares, self.like(len(directions)))

    def numbers(self) -> IntArray:
        self.one_way("units")
        return self.by_unit(Batch.numbers, np.broadcast_to(np.intp(0), self.n_units))

    def labels(self) -> AnyArray:
        return self.replicates.units.labels(self.numbers())

    def failed_labels(self) -> AnyArray:
        units, failed = self.replicates.units, self.summary.failed
        return units.labels(failed[np.argsort(units.ranks(failed))])

    def like(self, *columns: int) -> FloatArray:
        """Stands for an array with a row for each unit, for a source that makes it lazily."""
        return np.broadcast_to(0.0, (self.n_units, *columns))

    def by_unit(self, values: Callable[[Batch], AnyArray], like: AnyArray) -> AnyArray:
        """What a function gives for each batch, for the units that count, in the user's order."""
        replicates = self.replicates
        replicates.check_unchanged()
        dropped = self.summary.failed if replicates.drop else self.summary.failed[:0]

        def task(batch: Batch) -> tuple[IntArray, AnyArray]:
            counts = batch.counts()
            numbers = batch.numbers()
            if counts is None and not len(dropped):
                return numbers, values(batch)
            keep = np.isin(numbers, dropped, invert=True) & (counts is None or counts != 0)
            return numbers[keep], values(batch)[keep]

        footprint = Footprint(replicates.fit.width + 8, 1)
        return replicates.units.collect(task, replicates.run, footprint, like)

    def report(self, as_part: bool = False) -> Report:
        """`as_part` is for one of two ways, which adjusted() cannot serve together."""
        low, high = self.interval(0.95, "t", "two-sided", False)
        t, pvalue = intervals.t_test(self.estimate, *self.reference)
        replicates, fit = self.replicates, self.replicates.fit
        units = replicates.units
        every = replicates.method.parts or (replicates,)
        has_free_bias = replicates.method.name == "full" and not any(r.fit.smoothed for r in every)
        return Report(
            subject=replicates.described(fit.title),
            method=replicates.method.name,
            center=self.center,
            n_obs=fit.n_obs,
            n_omitted=fit.rows.omitted(fit.n_obs),
            n_units=self.n_units,
            samples=units.described(self.n_units),
            remarks=fit.notes
            + (() if as_part else self.first_stage_notes)
            + (units.strata.notes(units.noun) if units.strata else ()),
            most_rows=500 if fit.leverage and not replicates.transformations else 60,
            n_failed=len(self.summary.failed),
            n_refitted=len(np.unique(np.concatenate([own.refitted for own in every]))),
            far_from_full=self._far_from_full,
            dropped=replicates.drop,
            noun=replicates.units.noun,
            df=self.reference[1],
            rests_on_few=() if as_part else self.rests_on_few,
            names=self.names,
            estimate=self.estimate,
            standard_error=self.standard_error,
            bias=self.bias
            if has_free_bias and not (units.reweighs or self.replicates.is_linearised)
            else None,
            t=t,
            pvalue=pvalue,
            low=low,
            high=high,
        )

    @cached_property
    def _far_from_full(self) -> tuple[str, ...]:
        if not self.unchecked:
            return ()

        def far(own: Replicates, summary: Summary | None = None) -> BoolArray:
            if own.method.parts and not own.transformations:
                return np.concatenate([far(part) for part in own.method.parts])
            if own.equations.exact:
                return np.zeros(len(own.fit.names), dtype=bool)
            return far_from_full(own, summary or own.summary(), self.center)

        return self._flagged(lambda: far(self.replicates, self.summary))

    @cached_property
    def rests_on_few(self) -> tuple[str, ...]:
        return self._flagged(lambda: rests_on_few(self.resting, self.own_degrees))

    @property
    def resting(self) -> Resting:
        return Resting(self.replicates, self.summary.failed, self.n_units, self.df, self.lost)

    @cached_property
    def own_degrees(self) -> Degrees | None:
        return own_degrees(self.resting, self.standard_error)

    def _flagged(self, check: Callable[[], BoolArray]) -> tuple[str, ...]:
        try:
            with np.errstate(all="ignore"):
                return tuple(compress(self.names, check()))
        except Exception:
            # The table must print even if the data have changed, or a refit upsets a function.
            return ()
