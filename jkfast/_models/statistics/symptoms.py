"""Signs that the jackknife does not suit a user's function, found with a few more calls of it."""

import contextlib
import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jkfast._deviations.deviations import Deviations
from jkfast._errors import named, warn
from jkfast._models.statistics.sample_fit import SampleFit
from jkfast._rows.table import all_rows
from jkfast._types import EPSILON, BoolArray, FloatArray, IntArray
from jkfast._units.units import Units

# The corners of a cube, and the signs of the third mixed difference over them.
CORNERS = np.array(list(itertools.product([0, 1], repeat=3)))
SIGNS = (-1.0) ** CORNERS.sum(axis=1)
# Below this many units, a smooth statistic bends as sharply as a quantile does.
LEAST_UNITS = 24
CUBES = 6


def examine(fit: SampleFit, units: Units, found: Deviations) -> None:
    """Warn if the function does not repeat itself, or behaves like a quantile."""
    if len(found) < 2:
        return
    probe = _Probe(fit, units, found)
    if (erratic := probe.erratic()).any():
        warn(
            f"fn does not repeat itself: on the same data, {named(fit.names, erratic)} came out "
            "differently, and the standard errors count that as variance. Seed any generator "
            "inside fn, and put its values in a fixed order, as by sorting after a group_by."
        )
        return
    if (swapped := probe.reordered()).any():
        warn(
            f"fn's values for {named(fit.names, swapped)} change places when some {units.noun}s "
            "leave, and the standard errors count that as variance. Put them in an order that "
            "does not depend on the rows, as by sorting after a group_by."
        )
        return
    if units.reweighs:
        if (suspect := probe.jerky()).any():
            warn(
                f"{named(fit.names, suspect)} behaves like a quantile: it moves in jumps under "
                "these replicate weights, which each change few rows, and this standard error is "
                "not consistent. Use Quantile; or for another statistic, half-sample weights."
            )
        return
    # A quantile is smooth on the scale of more than √n rows.
    noun, count, at_a_time = units.members
    each = at_a_time / count
    small = fit.n_obs * each <= math.sqrt(fit.n_obs)
    suspect = np.array([probe.has_few_values(j) for j in range(len(fit.names))])
    if small and not suspect.all():
        suspect |= probe.rough(each)
    if any(suspect):
        remedy = f"such as delete={min(round(count**0.75), count - 1)}"
        if units.strata:
            remedy += " without strata and fpc, which as a rule overstates the standard error"
        elif units.uneven:
            remedy += " without weight_by_size"
        elif noun == "cluster":
            remedy += ", with one column of clusters"
        warn(
            f"{named(fit.names, suspect)} behaves like a quantile: it moves in jumps when a "
            f"{units.noun} leaves, and this standard error is not consistent. Use Quantile. For "
            f"another statistic, leave out more than √n {noun}s at a time, {remedy}."
        )


@dataclass(eq=False)
class _Probe:
    fit: SampleFit
    units: Units
    found: Deviations

    def __post_init__(self) -> None:
        self.table = all_rows(self.fit.rows)
        self.copies = self.fit.copies()
        self.spread = self.found.values.std(axis=0)
        self.rounding = 64 * EPSILON * abs(self.fit.estimate)

    @cached_property
    def counts(self) -> FloatArray:
        return self.table.counts()

    def value(self, copies: FloatArray, factors: FloatArray | None = None) -> FloatArray:
        """NaN if the function raises, since the user never asked for these samples."""
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            values = self.fit.value(copies, factors)
            return np.where(np.isfinite(values), values, np.nan)
        return np.full(len(self.fit.names), np.nan)

    def without(self, numbers: IntArray) -> FloatArray:
        return self.value(self.units.copies_without(numbers, self.table, self.copies))

    def erratic(self) -> BoolArray:
        # Two values in a random order agree half of the time, so where calls are cheap, make many.
        repeats = min(max(len(self.found) // 10, 2**21 // self.table.size, 2), 16)
        gaps = [abs(self.value(self.copies) - self.fit.estimate) for _ in range(repeats)]
        return np.asarray(np.fmax.reduce(gaps) > np.maximum(0.05 * self.spread, self.rounding))

    def reordered(self) -> BoolArray:
        """The outputs whose variance comes almost wholly from swapping places with others."""
        estimate, deviations = self.fit.estimate, self.found.values
        in_order = np.sort(estimate + deviations, axis=1) - np.sort(estimate)
        swaps = abs(in_order).max(axis=1) < 0.1 * abs(deviations).max(axis=1)
        squares = np.sum(deviations**2, axis=0)
        calm = np.sum(in_order**2, axis=0)[np.argsort(np.argsort(estimate))]
        return np.asarray(
            (np.sum(deviations[swaps] ** 2, axis=0) > 0.9 * squares) & (squares > 25 * calm)
        )

    def has_few_values(self, j: int) -> bool:
        """Whether output j has few distinct replicates in the way that a quantile does.

        A proportion has few too, but it stays put when units with equal replicates are exchanged.
        """
        deviations, units = self.found.values[:, j], self.units
        if units.members.each > 1:
            return False
        noise, order = 1e-9 * np.ptp(deviations) + self.rounding[j], np.argsort(deviations)
        edges = np.flatnonzero(np.diff(deviations[order]) > noise) + 1
        if len(edges) >= min(16, (len(order) + 1) // 2):
            return False
        copies = np.ones(len(order)) if self.found.counts is None else self.found.counts
        # Only units of one stratum and one weight can stand in for each other.
        owner, rows, taken = units.removals(self.found.numbers)(self.table)
        weights = self.table.totals()[rows] / (
            1 if taken is None else np.maximum(self.counts[rows], 1)
        )
        kinds = [np.searchsorted(edges, np.argsort(order), "right")]
        kinds += [] if self.found.stratum is None else [self.found.stratum]
        kinds += [] if units.are_rows else [np.bincount(owner, weights, len(order))]
        classes = np.unique(np.column_stack(kinds), axis=0, return_inverse=True)[1].ravel()
        members = np.split(np.argsort(classes), np.cumsum(np.bincount(classes))[:-1])
        rng, values = np.random.default_rng(0), []
        for _ in range(8):
            kept = np.zeros(len(order))
            for some in members:
                have = np.minimum(copies[some], 1000).astype(np.intp)
                kept[some] = rng.multivariate_hypergeometric(have, have.sum() // 2)
            each = self.counts[rows] if taken is None else np.minimum(taken, self.counts[rows])
            sample = np.bincount(rows, kept[owner] * each, self.table.size).astype(np.float64)
            values.append(self.value(sample)[j])
        return bool(np.fmax.reduce(values) - np.fmin.reduce(values) > 1e3 * noise)

    def jerky(self) -> BoolArray:
        """Under jackknife weights, the outputs that follow no parabola on the way to a replicate.

        Half-samples and the bootstrap move a quantile over many rows, and so suit it.
        """
        some = self.found.select(slice(None, None, len(self.found) // 12 + 1))
        factors, present = self.units.factors(some.numbers)(self.table), self.counts != 0
        usual = np.median(factors[:, present], axis=1, keepdims=True)
        if np.mean(abs(factors[:, present] - usual) > 0.1) > 0.2:
            return np.zeros(len(self.spread), dtype=bool)

        def moved(share: float) -> FloatArray:
            ends = [self.value(self.copies, 1 + share * (own - 1)) for own in factors]
            return np.array(ends) - self.fit.estimate

        whole, slope = some.values, moved(0.01) / 0.01
        size, bend, miss = (
            np.linalg.norm(x, axis=0)
            for x in (whole, whole - slope, moved(0.5) - (whole + slope) / 4)
        )
        return np.asarray((bend > 0.1 * size) & (miss > 0.15 * bend) & (size > 1e4 * self.rounding))

    def rough(self, each: float) -> BoolArray:
        """The outputs whose third differences rival their first ones, unlike a smooth function's.

        Each corner of a cube leaves out one of two random sets of units along each of three axes,
        so the sample's size hardly changes. `each` is a unit's share of the sample.
        """
        found = self.found.select(self.units.disjoint(self.found.numbers))
        count, rng, thirds = len(found), np.random.default_rng(0), []
        if count < LEAST_UNITS:
            return np.zeros(len(self.spread), dtype=bool)
        # The most extreme units are passed over, since any statistic can bend under them.
        sizes = abs(found.values) / np.where(self.spread > 0, self.spread, np.inf)
        pool = found.numbers[np.argsort(sizes.max(axis=1))[: -2 - count // 20]]
        size = min(count // 8, 24)
        for _ in range(CUBES):
            sides = rng.choice(pool, (2, 3, size), replace=False)
            values = np.array([self.without(sides[c, [0, 1, 2]].ravel()) for c in CORNERS])
            thirds.append(abs(SIGNS @ (values - values[0])))
        first = np.maximum(self.spread * math.sqrt(2 * size), 1e4 * self.rounding)
        # With few units a kink, as in a trimmed mean, shows too. The limit stays clear of that.
        limit = np.clip(20 * each, 0.04, 0.45)
        return np.asarray(np.mean(thirds, axis=0) > limit * first)
