"""One case. It must agree with the oracle, be NaN with a warning, or be rightly refused."""

import contextlib
import copy
import re
import warnings
from dataclasses import dataclass
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

import jkfast as jk

from sweep import data, models, ways
from sweep.containers import FORMULAS, STORED, Container
from sweep.data import pick

# NaN passes through each of these to just the values that depend on it.
TRANSFORMS = {
    "none": None,
    "first less mean": lambda m: m[0] - m[len(m) // 2 :].mean(),
    "shares": lambda m: (1 + m**2) / (1 + m**2).sum(),
    "root and last": lambda m: [np.sqrt(m[0] + 1), m[-1]],
    "ratio of two": lambda m: (2 + m[-1] ** 2) / (2 + m[0] ** 2) + m[0] / 9,
    "largest": lambda m: np.array([m.max(), np.tanh(m[0] / 9)]),
    "sorted": lambda m: np.sort(m)[0] + 0 * float(sum(m)),
}
CONTRASTS = ("difference", "lift")
NO_ESTIMATE = (
    "collinear|absorbed by|diverges|separation|Too few rows|do not determine|constant responses|"
    "is undefined|has no values|NaN or an infinity|cannot reproduce|No row of the frame|"
    "may reach|Every response|Nothing determines|do not identify|needs both classes"
)
FAILED_SAMPLE = r"The sample (without|of)"


def move(twin, factors):
    """It is NaN for what the other rows say nothing of, and not where they are only separated."""
    weights, estimate = twin.weights * factors, twin.fit(twin.weights)
    if not (weights.any() or twin.is_total or twin.is_penalised):
        return np.nan * estimate
    return twin.step(weights, "one-step") if twin.step else twin.fit(weights) - estimate


def contrasted(is_baseline, kind, m):
    own, base = m[~is_baseline].reshape(-1, is_baseline.sum()), m[is_baseline]
    return np.ravel(own / base - 1 if kind == "lift" else own - base)


class WrongError(AssertionError):
    pass


@dataclass
class Expected:
    """`errors` and `df` are None if too few samples count."""

    estimate: np.ndarray
    errors: np.ndarray | None
    df: int | None
    failed: bool


class Case:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        d = data.draw(rng)
        self.o = data.observations(d)
        self.twin = models.draw(rng, self.o)
        self.way = ways.draw(rng, d, self.o, self.twin)
        self.container = Container(rng, pick(rng, *self.twin.containers), d)
        self.method, self.center = pick(rng, *self.twin.methods), pick(rng, "mean", "estimate")
        self.on_failure = pick(rng, "warn", "warn", "drop", "drop", "raise")
        self.transform = pick(rng, "none", "none", "none", *TRANSFORMS)
        # With little counted as cheap, and small chunks, small data take the paths of large data.
        self.as_if_large = rng.random() < 0.4
        if self.twin.woodruff and self.transform in ("shares", "first less mean"):
            self.transform = "none"  # Of one quantile these are constants, even if it has no slope.
        self.f, self.baseline = TRANSFORMS[self.transform], None
        if self.twin.groups is not None and len(set(self.twin.groups)) > 1 and rng.random() < 0.5:
            self.baseline, self.transform = pick(rng, *self.twin.groups), pick(rng, *CONTRASTS)
            self.f = partial(contrasted, self.twin.groups == self.baseline, self.transform)
        self.title = (
            f"seed {seed}: {self.twin.title}; {self.way.title}; {self.container.kind}; "
            f"{self.method}; about the {self.center}; {self.on_failure}; transform {self.transform}"
        )

    def call(self, container):
        options = {"method": self.method, "center": self.center, "on_failure": self.on_failure}
        options |= self.way.options(container)
        plain = jk.jackknife(self.twin.build(container), **options)
        if self.baseline is not None:
            label = container.d["by"][self.o["row"][self.o["by"] == self.baseline][0]]
            return plain, plain.contrast(label, relative=self.transform == "lift")
        return plain, plain.transform(self.f) if self.f else plain

    def sample(self, factors, estimate):
        weights = self.twin.weights * factors
        if (
            not weights.any()
            and not (self.twin.is_total or self.twin.is_penalised)
            and self.method != "linear"
        ):
            return np.nan * estimate
        if self.method in ("one-step", "linear"):
            return estimate + self.twin.step(weights, self.method)
        return self.twin.fit(weights)

    def one_way(self, samples, estimate):
        twin, f = self.twin, self.f or (lambda m: m)

        def finite(values):
            return np.where(np.isfinite(values), values, np.nan)

        replicates = finite(np.array([self.sample(row, estimate) for row in samples.factors]))
        replicates = replicates.reshape(-1, len(estimate))
        slopes = np.ones(len(estimate))
        if twin.woodruff and len(every := np.ones(len(replicates), dtype=bool)):
            errors = np.sqrt(samples.variance(replicates, estimate, every, self.center))
            moves = estimate - replicates
            estimate, slopes = twin.woodruff(errors, samples.degrees(every))
            replicates = estimate + np.nan_to_num(slopes) * moves
        lost = np.isnan(replicates) & np.isfinite(estimate)
        drop = self.on_failure == "drop"
        start = 0
        for part in twin.parts or [twin]:
            own = lost[:, start : (start := start + len(part.fit(part.weights)))]
            if part.domains is not None and len(own) and not part.is_total:
                # A group without an estimate can be left without rows too.
                held = 1.0 * part.domains * (part.weights > 0)[:, None]
                own = own | ((samples.factors != 0) @ held == 0) & held.any(axis=0)
            drop &= part.domains is None or own[own.any(axis=1)].all()
        kept = ~lost.any(axis=1) | (not drop)
        value, known = finite(np.ravel(f(estimate))), estimate + 0 * slopes
        mapped = finite(np.array([np.ravel(f(r)) for r in replicates])).reshape(-1, len(value))
        if twin.woodruff and self.f and self.way.title in ("replicate weights", "delete-2"):
            raise models.Undecided  # Its functions are then of the first order, as a test shows.
        undefined = (np.isnan(mapped) & np.isfinite(value)).any(axis=1)
        if self.baseline is not None and np.isfinite(mapped[undefined & kept]).any():
            # A contrast is a table too, and drops no unit for the sake of some entries.
            drop, kept = False, np.ones_like(kept)
        failed, left = bool(lost.any() or undefined.any()), kept & ~(undefined & drop)
        if samples.degrees(left) < 1:
            return Expected(value, None, None, failed)

        # A parameter that only dropped or averaged units bear on has no standard error.
        still = samples.variance(replicates, estimate, kept, "estimate") <= 1e-24 * (
            1 + estimate**2
        )
        known[still & lost.any(axis=0)] = np.nan
        if samples.averaged is not None:
            moves = np.concatenate([move(part, ~samples.averaged) for part in twin.parts or [twin]])
            known[np.isnan(moves) | (still & (abs(moves) > 1e-6))] = np.nan
        variances = samples.variance(mapped, value, left, self.center)
        # Of one parameter these two are constants, and do not depend on it.
        is_constant = len(known) == 1 and self.transform in ("shares", "first less mean")
        errors = np.sqrt(variances) + (0 if is_constant else 0 * np.ravel(f(known)))
        return Expected(value, errors, samples.degrees(left), failed)

    @np.errstate(all="ignore")
    def expected(self):
        """None if a regression has no estimate."""
        if not all(part.weights.any() for part in self.twin.parts or [self.twin]):
            return None
        estimate = self.twin.fit(self.twin.weights)
        estimate = np.where(np.isfinite(estimate), estimate, np.nan)
        self.is_incomplete = np.isnan(estimate).any()
        for part in self.twin.parts or [self.twin]:
            unknown = ~np.isfinite(part.fit(part.weights))
            if unknown.all() or (unknown.any() and len(part.methods) > 1):
                return None
        first, *others = parts = [self.one_way(part, estimate) for part in self.way.parts]
        failed = any(part.failed for part in parts)
        if not others or any(part.errors is None for part in parts):
            return first if not others else Expected(first.estimate, None, None, failed)
        a, b, cells = (part.errors**2 for part in parts)
        errors = np.sqrt(np.max([a + b - cells, a, b], axis=0))
        return Expected(first.estimate, errors, min(first.df, others[0].df), failed)

    def merited(self, expected):
        """Patterns for the errors whose causes are true of this case."""
        patterns = [*self.way.refusals, *self.twin.refusals]
        if expected is None:
            # A formula leaves out a column that the effects absorb, and may then lose another.
            absorbs = any(part.absorbed for part in (self.twin, *self.twin.parts))
            goes_on = self.container.kind in FORMULAS and absorbs
            return [*patterns, NO_ESTIMATE, "only one", *[FAILED_SAMPLE] * bool(goes_on)]
        if expected.errors is None:
            patterns += ["only one", "Too few", FAILED_SAMPLE]
        # A group without an estimate can be left without rows too.
        if (expected.failed or self.is_incomplete) and self.on_failure == "raise":
            patterns.append(FAILED_SAMPLE)
        if np.isnan(expected.estimate).all():
            patterns.append("f is not finite|The baseline is zero")
        if min(np.count_nonzero(part.weights) for part in (self.twin, *self.twin.parts)) < 5:
            patterns.append("Too few rows")
        return patterns

    def compare(self, result, expected, messages):
        errors, tolerance = result.standard_error, self.twin.tolerance
        if expected is None and "Absorbed by the effects, and left out" in str(result):
            return "a column that has no estimate was left out"
        if expected is None or expected.errors is None:
            if expected is None or (errors > 0).any() or not messages:
                raise WrongError(f"there is no answer, but it gave {result.estimate} ± {errors}")
            return "NaN with a warning"
        known = np.isfinite(errors)
        if not known.all() and not messages:
            raise WrongError(f"{errors} has NaN without a warning")
        # The default method promises 1% for the model's own parameters.
        if is_rough := result.method != "full" and self.method == "auto" and not self.twin.is_exact:
            tolerance = 0.01 if self.transform == "none" else np.inf
            tolerance = np.inf if any("more than 1%" in m for m in messages) else tolerance
        floor = 1e-9 * (1 + abs(expected.estimate))
        with np.errstate(invalid="ignore"):
            apart = ~(abs(errors - expected.errors) <= tolerance * (expected.errors + 1e-9) + floor)
        moved = ~(abs(result.estimate - expected.estimate) <= 1e-5 * expected.errors + 100 * floor)
        if is_rough and self.transform != "none" and self.on_failure == "drop":
            apart = moved = np.zeros_like(known)
        elif known.any() and result.df != expected.df:
            raise WrongError(f"df is {result.df}, and not {expected.df}")
        if (known & (apart | moved)).any():
            raise WrongError(
                f"it gave {result.estimate} ± {errors}, not {expected.estimate} ± {expected.errors}"
            )
        if known.all():
            return "agrees"
        return "NaN with a warning" + " where the oracle has a number" * bool(
            (~known & np.isfinite(expected.errors)).any()
        )

    def compare_with_memory(self, plain):
        """Rows that went through scratch files give what the same rows give in memory."""
        if not plain._findings.replicates.fit.rows.in_scratch or self.twin.tolerance > 1e-6:
            return
        twin = copy.copy(self.container)
        twin.kind = "pandas formula" if twin.kind in STORED else "numpy"
        other = self.call(twin)[0]
        errors = other.standard_error
        for ours, theirs in (plain.estimate, other.estimate), (plain.standard_error, errors):
            apart = abs(ours - theirs) > 1e-9 * errors + 1e-11 * (1 + abs(other.estimate))
            if apart.any() or (np.isnan(ours) != np.isnan(theirs)).any():
                raise WrongError(f"it gave {ours}, but {theirs} in memory")

    def compare_predictions(self, plain):
        """Each row's mean without its unit; and from those, the jackknife+ at the same rows."""
        twin, (samples, *others), o = self.twin, self.way.parts, self.o
        kind = self.way.title.split(",")[0]
        is_refused = bool(others) or kind in ("delete-2", "replicate weights")
        is_refused |= kind == "blocks" and "freq_weights" in o
        is_refused |= kind == "strata" and bool(twin.absorbed or len(samples.alone))
        if twin.predict is None or is_refused or plain.method != "full" or len(o["x"]) > 200:
            return
        if "Absorbed by the effects" in str(plain):
            return
        each = np.array([twin.predict(twin.weights * factors) for factors in samples.factors])
        leaves = (samples.factors == 0) & (twin.weights > 0)
        # A row that is in no unit, as a lone level's or a certain stratum's, is not compared.
        rows = np.flatnonzero(leaves.any(axis=0))
        expected, found = each[leaves.argmax(axis=0)[rows], rows], plain.predictions()
        omitted = np.delete(found, o["row"][twin.weights > 0])
        agree = np.isclose(found[o["row"][rows]], expected, 1e-6, 1e-6, equal_nan=True)
        if not (agree.all() and np.isnan(omitted).all()):
            raise WrongError(f"it predicted {found[o['row'][rows]]}, and not {expected}")
        is_weighted = {"weights", "freq_weights"} & set(self.container.d)
        if is_weighted or twin.absorbed or kind == "strata" or len(plain.failed_units):
            return
        y = o[{"gaussian": "y", "binomial": "event", "poisson": "count"}[twin.title]]
        means, residuals = each[leaves.argmax(axis=0)[rows]], abs(y[rows] - expected)[:, None]
        k = -(-8 * (len(rows) + 1) // 10)
        ends = np.sort(means - residuals, axis=0)[-k], np.sort(means + residuals, axis=0)[k - 1]
        X = pd.DataFrame({name: self.container.d[name] for name in "xz"})
        X = X if self.container.kind in FORMULAS else X.astype(float)
        if not np.allclose(found := plain.prediction_interval(X, 0.8), ends, 1e-6, 1e-6):
            raise WrongError(f"its intervals are {found}, and not {ends}")

    def compare_covariance(self, plain):
        """A table's, from its cells, is that of its whole deviations."""
        if self.twin.domains is None or self.on_failure == "drop":
            return
        known = np.flatnonzero(np.isfinite(plain.standard_error))
        if len(known):
            whole = plain.transform(lambda m: (m + 0)[known])
            scale = np.outer(*[whole.standard_error + 1e-9 * (1 + abs(whole.estimate))] * 2)
            found = plain.covariance[np.ix_(known, known)]
            if not (abs(found - whole.covariance) <= 1e-6 * scale).all():
                raise WrongError(f"its covariance is {found}, and not {whole.covariance}")

    def compare_degrees(self, plain):
        """Under a design, a table's entry has the units with weight in it, less their strata."""
        (samples, *others), domains = self.way.parts, self.twin.domains
        if others or domains is None or samples.members is None or len(plain.failed_units):
            return
        holds = samples.members @ (1.0 * domains * (self.twin.weights > 0)[:, None]) > 0
        df = np.array([own.sum() - len(set(samples.strata[own])) for own in holds.T])
        if (np.isfinite(plain.standard_error) & (plain.adjusted().df != df)).any():
            raise WrongError(f"the adjusted df are {plain.adjusted().df}, and not {df}")


def judge(seed):
    """What became of a case. It raises if the case went wrong."""
    case = Case(seed)
    try:
        expected = case.expected()
    except models.Undecided:
        return "too near separation to judge"
    limits = {
        "_rows.rows.CHUNK_NUMBERS": 2048,
        "_rows.stored.spill.WINDOW": 64,
        "_rows.stored.scratch.LEAST": 256,
        "_rows.stored.scratch.BUDGET": 0,
        "_units.scattered.MOST_SHARED": 0,
        "_models.regression.absorbed.projection.QUICK": 0,
        "_models.regression.design.SMALL": 0,
        "_inference.questions.few_entries.LEAST_ENTRIES": 0,
        "_models.statistics.tables.few_cells.SPARSE": 0,
        "_methods.choice.CHEAP": 0,
        "_methods.refinement.CHEAP": 0,
    }
    with contextlib.ExitStack() as stack:
        caught = stack.enter_context(warnings.catch_warnings(record=True, action="error"))
        warnings.simplefilter("always", jk.JackknifeWarning)
        for name, value in limits.items() if case.as_if_large else ():
            stack.enter_context(mock.patch(f"jkfast.{name}", value))
        try:
            try:
                plain, result = case.call(case.container)
            except (ValueError, jk.ConvergenceError) as error:
                if any(re.search(pattern, str(error)) for pattern in case.merited(expected)):
                    return "refused for a true cause"
                raise
            verdict = case.compare(result, expected, [str(w.message) for w in caught])
            case.compare_degrees(plain)
            case.compare_covariance(plain)
            case.compare_with_memory(plain)
            with contextlib.suppress(models.Undecided):
                case.compare_predictions(plain)
            return verdict
        except Exception as error:
            error.add_note(case.title)
            raise
