"""All the replicates of one jackknife, as a recipe that any later pass can run again."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._deviations.leave_out import LeaveOut, Pending
from jkfast._deviations.summary import Summary
from jkfast._deviations.sums import DeviationSums, Extent, cancelled
from jkfast._deviations.transformation import ChangeOfBasis, Pick, Transformation
from jkfast._deviations.weighing import NARROW, Weighing
from jkfast._methods.forecast import forecast, forecast_pass
from jkfast._methods.method import Method
from jkfast._models.equations import EquationFit
from jkfast._models.protocol import Fit, needed
from jkfast._rows.rows import CHUNK_NUMBERS
from jkfast._rows.runner import Runner
from jkfast._types import AnyArray, BoolArray, FloatArray, IntArray
from jkfast._units.batch import Batch, Footprint
from jkfast._units.blame import naming_the_unit
from jkfast._units.units import Units

T = TypeVar("T")


@dataclass(eq=False)
class Replicates:
    """Deviations are recomputed on demand, except the costly pending ones, kept in `repairs`.

    `refitted` lists the repairs that are solved in full although the method is one-step.
    """

    method: Method
    fit: Fit
    units: Units
    run: Runner
    drop: bool
    fingerprint: int
    repairs: Deviations | None = None
    transformations: tuple[Transformation, ...] = ()
    extent: Extent = field(default_factory=Extent)
    refitted: IntArray = field(default_factory=lambda: np.empty(0, np.intp))

    @classmethod
    def untried(
        cls, method: Method, fit: Fit, units: Units, run: Runner, drop: bool
    ) -> "Replicates":
        """They are only right if no unit turns out to be pending."""
        fit = fit.prepared(method.name, units, run)
        return cls(method, fit, units, run, drop, fit.rows.fingerprint())

    @classmethod
    def compute(
        cls, method: Method, fit: Fit, units: Units, run: Runner, drop: bool
    ) -> tuple["Replicates", Summary]:
        replicates = cls.untried(method, fit, units, run, drop)
        leave_out = method.leave_out(
            replicates.fit, units, Runner(run.workers, run.progress, bool(run.progress))
        )
        leave_out.weighing = Weighing.of(units, None, drop, replicates.most)
        forecast_pass(replicates.fit, leave_out.toil)
        sums, pending = leave_out.first_pass()
        if pending:
            found = Deviations.join([part.found for part in pending])
            null = {number: null for part in pending for number, null in part.null.items()}
            found = found.select(np.argsort(found.numbers))

            def resolved(some: Deviations) -> Deviations:
                return leave_out.resolve(
                    Pending(some, {k: null[k] for k in null.keys() & some.numbers.tolist()})
                )

            forecast(replicates.fit, units, found, resolved)
            repairs = leave_out.resolve(Pending(found, null))
            replicates.repairs = repairs
            sums = sums and sums + DeviationSums.of(repairs, leave_out.weighing)
        else:
            replicates.extent = leave_out.extent
        return replicates, replicates.summary(sums)

    def again(self, method: Method, fit: Fit) -> tuple["Replicates", Summary]:
        """The same units and transformations, with another method or fit."""
        plain, summary = self.compute(method, fit, self.units, self.run, self.drop)
        mapped = replace(plain, transformations=self.transformations)
        return mapped, mapped.summary() if self.transformations else summary

    def with_refits(self, refits: Deviations) -> "Replicates":
        """These replicates, with some units solved in full."""
        kept = self.repairs and self.repairs.select(~np.isin(self.repairs.numbers, refits.numbers))
        repairs = Deviations.join([kept, refits]) if kept else refits
        return replace(
            self,
            repairs=repairs.select(np.argsort(repairs.numbers)),
            refitted=np.union1d(self.refitted, refits.numbers),
        )

    def mapped(self, transformation: Transformation) -> "Replicates":
        # A user's function runs on one thread unless more were asked for.
        run = self.run
        run = replace(run, workers=run.workers or 1) if transformation.calls_user else run
        return replace(self, transformations=(*self.transformations, transformation), run=run)

    def picked(self, places: IntArray, typical: FloatArray) -> "Replicates":
        """Those of some parameters. They are picked before any steps that allow it."""
        last = self.transformations[-1] if self.transformations else None
        if last and (narrowed := last.narrowed(places)):
            before = replace(self, transformations=self.transformations[:-1])
            own = before.picked(narrowed[0], last.spread(1))
            return replace(own, transformations=(*own.transformations, *narrowed[1]))
        return self.mapped(Pick(places, typical))

    def described(self, subject: str) -> str:
        """What is estimated, if the fit estimates `subject`."""
        steps = (transformation.described for transformation in self.transformations[::-1])
        return " ".join([*filter(None, dict.fromkeys(steps)), subject])

    @property
    def most(self) -> float:
        """The most parameters whose covariance is added up unasked. Newton steps need it all."""
        takes_steps = self.fit.equations or self.method.name != "full"
        return math.inf if takes_steps and not self.transformations else NARROW

    @property
    def is_linearised(self) -> bool:
        return any(own.fit.is_linearised for own in self.method.parts or [self])

    @property
    def equations(self) -> EquationFit:
        """Those that these replicates are Newton steps of."""
        return needed(self.fit.equations or self.fit.scores, "A Newton step")

    def summary(self, sums: DeviationSums | None = None, whole: int = 0) -> Summary:
        """`whole` is the number of parameters, if their covariance is wanted however many."""
        summary = Summary.of(sums or self._sums(None, whole), self.units)
        strata = self.units.strata
        if strata is not None and not np.array_equal(summary.counts, strata.counts):
            # The strata's factors follow from the counts that are left.
            return Summary.of(self._sums(summary.counts, whole), self.units)
        return summary

    def covariance_of(
        self, matrix: FloatArray, known: FloatArray | None, center: str
    ) -> FloatArray:
        """matrix @ known @ matrix.T; from the deviations without it, or if that would cancel."""
        if known is not None and not cancelled(product := matrix @ known @ matrix.T, matrix, known):
            return product
        own, used = self, np.flatnonzero(matrix.any(axis=0))
        if 0 < 2 * len(used) < matrix.shape[1]:
            own, matrix = self.picked(used, np.zeros(matrix.shape[1])), matrix[:, used]
        return own.mapped(ChangeOfBasis(matrix)).summary(whole=len(matrix)).about(center)

    def reduce(self, task: Callable[[Batch, Deviations], T], extra: int = 0) -> T:
        """Add up a task over each batch and its deviations. It needs `extra` numbers a unit."""
        finished, footprint = self._finished()
        return self.units.reduce(lambda b: task(b, finished(b)), self.run, footprint.plus(extra))

    def collect(self, values: Callable[[Deviations], AnyArray], like: AnyArray) -> AnyArray:
        """One row of values for each unit that counts."""
        finished, footprint = self._finished()

        def task(batch: Batch) -> tuple[IntArray, AnyArray]:
            found = finished(batch).sound() if self.drop else finished(batch)
            return found.numbers, values(found)

        return self.units.collect(task, self.run, footprint, like)

    def each(self, estimate: FloatArray, like: AnyArray) -> AnyArray:
        """The replicates. Where unit i is row i, they are written straight into their places."""
        rows, repairs = self.fit.rows, self.repairs
        is_plain = self.units.by_row and rows.in_memory and len(like) == rows.size
        is_plain = is_plain and not (repairs and len(repairs) == len(like))
        if not is_plain or "freq_weights" in rows.fields or self.transformations:
            return self.collect(lambda found: estimate + found.with_nan(), like)
        leave_out = self.leave_out()
        out = np.empty(like.shape, order="F")

        def task(batch: Batch) -> int:
            leave_out.write(batch, estimate, out[batch.ids[0] : batch.ids[-1] + 1])
            return 0

        self.units.reduce(task, self.run, leave_out.footprint)
        if repairs:
            out[repairs.numbers] = estimate + repairs.with_nan()
        return out

    def check_unchanged(self) -> None:
        if self.fit.rows.fingerprint() != self.fingerprint:
            raise ValueError(
                "The model's data have been changed since the jackknife, and a result reads them "
                "again for this. Give the model a copy, or run the jackknife again."
            )

    def leave_out(self) -> LeaveOut:
        self.check_unchanged()
        return self.method.leave_out(self.fit, self.units, self.run)

    def repaired(self, leave_out: LeaveOut, batch: Batch) -> tuple[Deviations, BoolArray]:
        """A deviation of the fit's own parameters for each unit, and which are still pending."""
        if (repairs := self.repairs) is None:
            return leave_out.deviations(batch)
        inside, places = repairs.places_of(batch.numbers())
        settled = np.zeros(batch.size, dtype=bool)
        if len(inside) == batch.size:
            return repairs.select(places), settled
        return leave_out.deviations(batch)[0].patched(inside, repairs.select(places)), settled

    def _finished(self) -> tuple[Callable[[Batch], Deviations], Footprint]:
        leave_out = self.leave_out()
        own, transformations, drop, units = self, self.transformations, self.drop, self.units
        room = 2 * len(self.fit.names)
        if transformations and not drop and (narrow := leave_out.narrowed(transformations[0])):
            own = replace(self, repairs=self.repairs and transformations[0].apply(self.repairs))
            leave_out, transformations, room = narrow, transformations[1:], 0

        def applied(transformation: Transformation, found: Deviations) -> Deviations:
            with naming_the_unit(
                units, found.numbers, lambda k: transformation.apply(found.select(k))
            ):
                return transformation.apply(found)

        def finished(batch: Batch) -> Deviations:
            found = own.repaired(leave_out, batch)[0].present()
            for transformation in transformations:
                # Drop failed units first, or a transformation could make them look sound.
                found = applied(transformation, found.sound() if drop else found)
            return found

        return finished, leave_out.footprint.plus(room)

    def _sums(self, counts: FloatArray | None, whole: int) -> DeviationSums:
        weighing = Weighing.of(self.units, counts, self.drop, max(self.most, whole))
        steps = self.transformations
        if len(steps) == (0 if whole else 1) and (sums := self._quick_sums(weighing, *steps)):
            return sums
        finished, footprint = self._finished()
        if whole > NARROW:
            # Each batch makes a large matrix, so there must be few batches.
            footprint = Footprint(1, min(footprint.unit, 4 * CHUNK_NUMBERS // whole))
        return self.units.reduce(
            lambda batch: DeviationSums.of(finished(batch), weighing), self.run, footprint
        )

    def _quick_sums(
        self, weighing: Weighing, step: Transformation | None = None
    ) -> DeviationSums | None:
        if not self.fit.is_separable or (step and step.calls_user):
            return None
        leave_out, repairs = self.leave_out(), self.repairs
        leave_out.weighing = weighing
        sums = leave_out.sums_of(step, repairs.numbers if repairs else np.empty(0, np.intp))
        if sums and repairs:
            sums += DeviationSums.of(step.apply(repairs) if step else repairs, leave_out.weighing)
        return sums
