"""Each model, with its slow and obvious twin: the estimate for any weights, or NaN."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import statsmodels.formula.api as smf
from scipy import special, stats
from statsmodels.genmod import families

import jkfast as jk

import oracle
import separation
from sweep.containers import FORMULAS, IN_MEMORY
from sweep.data import pick


@dataclass
class Twin:
    """`weights` are zero for the rows that the model omits."""

    title: str
    containers: tuple[str, ...]
    build: Callable
    fit: Callable
    weights: np.ndarray
    methods: tuple[str, ...] = ("auto",)
    step: Callable | None = None  # one Newton step, for new weights and a method's name
    absorbed: tuple[np.ndarray, ...] = ()
    refusals: tuple[str, ...] = ()  # patterns of the errors that it merits
    is_total: bool = False
    is_penalised: bool = False
    domains: np.ndarray | None = None  # for a table: a column of each parameter's rows
    tolerance: float = 1e-6
    is_exact: bool = False  # whether one step is the full jackknife, although jkfast cannot know
    # For new weights: each row's mean, NaN where they do not determine it.
    predict: Callable | None = None
    # For a table by group: the label of each parameter's group.
    groups: np.ndarray | None = None
    parts: tuple["Twin", ...] = ()  # if it is several models
    # A quantile's `fit` is the share below. This gives it and its slope, from the errors and df.
    woodruff: Callable | None = None


def complete(o, *names):
    return o["weights"] * np.isfinite(sum(o[name] for name in names))


def constant_levels(factors, y, w, is_binary):
    """The rows of levels without a finite effect, which a GLM omits."""
    gone = w == 0
    while True:
        before = gone.copy()
        for f in factors:
            for level in np.unique(f[~gone]):
                own = y[(f == level) & ~gone]
                gone |= (f == level) & (not own.any() or (is_binary and own.min() == 1))
        if (gone == before).all():
            return gone


def regression(rng, o):
    family = pick(rng, "gaussian", "gaussian", "binomial", "poisson")
    response = {"gaussian": "y", "binomial": "event", "poisson": "count"}[family]
    absorb, is_binary = pick(rng, (), (), ("a",), ("a", "b")), family == "binomial"
    factors, y, w = tuple(o[f] for f in absorb), np.nan_to_num(o[response]), complete(o, response)
    if absorb and family != "gaussian":
        w = w * ~constant_levels(factors, y, w, is_binary)
    columns = np.column_stack([o["x"], o["z"]])
    X = np.c_[columns, separation.dummies(*factors)] if absorb else np.c_[np.ones(len(y)), columns]
    p, extra = 2 if absorb else 3, () if family == "gaussian" else (family,)

    def fit(weights):
        if family == "gaussian":
            return separation.least_squares(X, y, weights)[:p]
        found = separation.likelihood(X, y, weights, is_binary)
        if found.curvature < 1e-6:
            raise Undecided
        return found.estimate[:p]

    def step(new, method):
        if family == "gaussian":
            basis = separation.span(X * np.sqrt(w)[:, None])[0]
            mean = X @ basis @ (basis.T @ (X.T @ (w * y)))
            curvature = np.ones(len(y))
        else:
            mean = separation.likelihood(X, y, w, is_binary).means
            curvature = mean * (1 - mean * is_binary)
        own = (w if method == "linear" else new) * curvature
        basis, known = separation.span(X * np.sqrt(own)[:, None])
        return np.where(known, basis @ (basis.T @ (X.T @ (new * (y - mean)))), np.nan)[:p]

    def predict(weights):
        if family != "gaussian":
            if np.isnan(fit(weights)).any():
                raise Undecided
            eta = X @ fit(weights)
            return special.expit(eta) if is_binary else np.exp(eta)
        basis, middle = separation.span(X * np.sqrt(weights)[:, None])[0], y[w > 0].mean()
        weighed = (X @ basis @ basis.T @ X.T) * weights
        is_known = abs(weighed @ X - X).max(axis=1) < 1e-7
        return np.where(is_known, middle + weighed @ (y - middle), np.nan)

    def build(c):
        kind, options = jk.GLM if extra else jk.OLS, {"nan_policy": "omit"}
        if c.kind == "statsmodels":
            return fitted_by_statsmodels(c, response, family)
        if c.kind == "chunks":
            return kind.from_chunks(
                c.source("xz", response, absorb), *extra, intercept=True, **options
            )
        if c.kind in FORMULAS:
            formula = f"{response} ~ x + z" + (" | " + " + ".join(absorb) if absorb else "")
            return kind.from_formula(formula, c.formula_frame(), *extra, **c.weights())
        options |= c.weights() | ({"absorb": c.frame(*absorb)} if absorb else {})
        return kind(c.frame("x", "z"), c.column(response), *extra, intercept=True, **options)

    containers = (*IN_MEMORY, *FORMULAS, "chunks", "dask")
    if not absorb and "freq_weights" not in o:
        containers += ("statsmodels",)
    methods = ("auto", "auto", "full", "one-step", "linear")
    title = family + " | " * bool(absorb) + " + ".join(absorb)
    twin = Twin(title, containers, build, fit, w, methods, step, factors)
    twin.predict = predict if family == "gaussian" or not absorb else None
    return twin


class Undecided(Exception):
    """A sample is so near separation that an estimate and a refusal are both right."""


def fitted_by_statsmodels(c, response, family):
    frame, formula = c.frame().astype({"z": float}), f"{response} ~ x + z"
    weights = frame.get("weights", 0 * frame.x + 1.0)
    with warnings.catch_warnings(action="ignore"):
        if family == "gaussian":
            return smf.wls(formula, frame, weights=weights).fit()
        own = families.Binomial() if family == "binomial" else families.Poisson()
        return smf.glm(formula, frame, family=own, var_weights=weights).fit(tol=1e-12)


def table(rng, o):
    kind, grouped = pick(rng, jk.Mean, jk.Total, jk.Ratio), rng.random() < 0.8
    names, policy = pick(rng, ("y",), ("y", "event")), pick(rng, "omit", "by-column")
    values = np.column_stack([o[name] for name in names])
    below = o["count"][:, None] if kind is jk.Ratio else np.ones((len(values), 1))
    known = np.isfinite(values + below)
    w = o["weights"] * (known.all(axis=1) if policy == "omit" else known.any(axis=1))
    groups = [o["by"] == label for label in np.unique(o["by"][w > 0])] if grouped else [w == w]
    domains = np.hstack([known & rows[:, None] for rows in groups])
    above, below = (
        np.where(domains, np.tile(x + 0 * values, len(groups)), 0) for x in (values, below)
    )

    def fit(weights):
        return weights @ above / (1 if kind is jk.Total else weights @ below)

    def build(c):
        data = [c.frame(*names)] + [c.column("count")] * (kind is jk.Ratio)
        return kind(*data, by=c.column("by") if grouped else None, nan_policy=policy, **c.weights())

    title = f"{kind.__name__}{' by' * grouped}, {policy}"
    is_table = grouped or (len(names) > 1 and (kind is not jk.Mean or policy != "omit"))
    return Twin(
        title,
        (*IN_MEMORY, "dask"),
        build,
        fit,
        w,
        is_total=kind is jk.Total,
        domains=domains if is_table else None,
        groups=np.unique(o["by"][w > 0]).repeat(len(names)) if grouped else None,
    )


def moment(rng, o):
    kind, w = pick(rng, jk.Variance, jk.Correlation), complete(o, "y")

    def fit(weights):
        if np.count_nonzero(weights) < 3:
            raise Undecided
        spread = np.cov(np.nan_to_num(o["y"]), o["x"], aweights=weights, ddof=0)
        return (
            spread[0, :1]
            if kind is jk.Variance
            else spread[0, 1:] / np.sqrt(np.prod(spread.diagonal()))
        )

    def build(c):
        data = [c.column("y")] + [c.column("x")] * (kind is jk.Correlation)
        return kind(*data, nan_policy="omit", **c.weights())

    return Twin(kind.__name__, (*IN_MEMORY, "dask"), build, fit, w)


def statistic(rng, o):
    """The function never reads its first column, which may have gaps."""

    def means(_, x, z, weights):
        x, rare = np.asarray(x, dtype=float), np.asarray(z) == 1
        with np.errstate(all="ignore"):
            return np.array([weights @ x / weights.sum(), weights @ (x * rare) / (weights @ rare)])

    def build(c):
        data = map(c.column, "yxz")
        return jk.Statistic(means, *data, weighted=True, nan_policy="propagate", **c.weights())

    def fit(weights):
        return means(None, o["x"], o["z"], weights)

    return Twin("Statistic", ("numpy", "pandas", "polars"), build, fit, o["weights"])


def robust(rng, o):
    X, y, w = np.c_[np.ones(len(o["x"])), o["x"]], np.nan_to_num(o["y"]), complete(o, "y")

    def fit(weights):
        b = separation.least_squares(X, y, weights)
        for _ in range(5000):
            if np.isnan(b).any():
                raise Undecided
            own = weights * 2.69 / np.maximum(abs(y - X @ b), 2.69)
            step = separation.least_squares(X, y - X @ b, own)
            b = b + step
            if abs(step).max() < 1e-11:
                return b
        raise Undecided

    def build(c):
        options = {"scale": 2.0, "intercept": True, "nan_policy": "omit"}
        if c.kind == "chunks":
            return jk.RLM.from_chunks(c.source("x", "y"), **options)
        return jk.RLM(c.column("x"), c.column("y"), **options, **c.weights())

    return Twin("RLM", (*IN_MEMORY, "chunks", "dask"), build, fit, w, ("auto", "full"))


def bounded_link(rng, o):
    """A link whose predictor must keep its sign. A fit that reaches the bound has no estimate."""
    family, link, response, side = pick(
        rng, ("binomial", "log", "event", -1), ("poisson", "identity", "count", 1)
    )
    X, y = np.c_[np.ones(len(o["x"])), o["x"]], np.nan_to_num(o[response])

    def fit(weights):
        rows = weights > 0
        if np.linalg.matrix_rank(X[rows]) < 2 or not y[rows].any():
            raise Undecided
        b = barrier_fit(side * X[rows], y[rows], weights[rows] / weights.max(), family)
        room = (side * X[rows] @ b).min()
        if 1e-8 < room < 1e-3 or abs(b).max() > 15:
            raise Undecided
        return b if room > 1e-8 else np.full(2, np.nan)

    def build(c):
        options = {"link": link, "intercept": True, "nan_policy": "omit"}
        if c.kind == "chunks":
            return jk.GLM.from_chunks(c.source("x", response), family, **options)
        return jk.GLM(c.column("x"), c.column(response), family, **options, **c.weights())

    containers, w = (*IN_MEMORY, "chunks", "dask"), complete(o, response)
    return Twin(f"{family}, {link}", containers, build, fit, w, ("auto", "full"))


def barrier_fit(A, y, w, family):
    """Minimise the loss where A @ b is positive, behind a barrier that fades away."""
    b = np.array([A[0, 0], 0.0])
    for barrier in 10.0 ** np.arange(0, -14, -1):
        for _ in range(60):
            t = A @ b
            if family == "poisson":
                first, second = 1 - y / t, y / t**2
            else:
                odds = 1 / np.expm1(t)
                first, second = y - (1 - y) * odds, (1 - y) * odds * (1 + odds)
            curvature = (A.T * (w * second + barrier / t**2)) @ A
            if not np.isfinite(curvature).all():
                raise Undecided  # This oracle's own step has landed on the bound.
            step = -np.linalg.lstsq(curvature, A.T @ (w * first - barrier / t), rcond=1e-18)[0]
            change = A @ step / t
            b = b + step / max(1, -2 * change.min())
            if abs(change).max() < 1e-6:
                break
    return b


def own_function(rng, o):
    """A logit, written in each of the ways that a user can write one."""
    X, y = np.c_[np.ones(len(o["x"])), o["x"], o["z"]], np.nan_to_num(o["event"])
    kind = pick(rng, jk.MLE, jk.MEstimator, jk.IndexMLE)

    def logpdf(y, eta):
        return np.asarray(y) * eta - np.logaddexp(0, eta)

    def of_rows(rows, theta):
        X = np.asarray(rows[0], dtype=float)
        eta = theta[0] + X @ theta[1:]
        if kind is jk.MLE:
            return logpdf(rows[1], eta)
        return np.c_[np.ones(len(X)), X] * (np.asarray(rows[1]) - special.expit(eta))[:, None]

    def fit(weights):
        found = separation.likelihood(X, y, weights, True)
        if found.curvature < 1e-4:
            raise Undecided
        return found.estimate

    def build(c):
        data, options = (c.frame("x", "z"), c.column("event")), {"nan_policy": "omit"} | c.weights()
        if kind is jk.IndexMLE:
            return kind(logpdf, data[1], {"eta": data[0]}, intercept=True, **options)
        return kind(of_rows, data, np.zeros(3), **options)

    containers, methods = ("numpy", "numpy", "pandas"), ("auto", "full")
    return Twin(
        kind.__name__, containers, build, fit, complete(o, "event"), methods, tolerance=1e-4
    )


def given(rng, o):
    """Another package's penalised fit, by its derivatives; or by its scores and their sum."""
    is_binary, is_summed = rng.random() < 0.4, rng.random() < 0.15
    response = "event" if is_binary else "y"
    X, y = np.c_[np.ones(len(o["x"])), o["x"], o["z"]], np.nan_to_num(o[response])
    w, tied = complete(o, response), np.array([[0, 1, -1.0]])
    penalty = pick(rng, None, 1e-3, 3.0, 1e4, [0.5, 2, 0], 5 * tied.T @ tied)
    P = np.diag([0, 1, 1]) * (penalty or 0) if not np.ndim(penalty) else np.asarray(penalty)
    P = (np.diag(P) if P.ndim == 1 else P) * (not is_summed)
    values, vectors = np.linalg.eigh(P)
    root = (vectors * np.sqrt(values * (values > 1e-9))).T

    def derivatives(X, y, b):
        mean = special.expit(X @ b) if is_binary else X @ b
        return mean - y, mean * (1 - mean) if is_binary else np.ones(len(y))

    def newton(b, for_score, for_hessian):
        first, second = derivatives(X, y, b)
        basis, known = separation.span(np.r_[X * np.sqrt(for_hessian * second)[:, None], root])
        return -basis @ (basis.T @ (X.T @ (for_score * first) + P @ b)), known

    def fit(weights):
        b = np.zeros(3)
        for _ in range(40):
            move, known = newton(b, weights, weights)
            b = b + move
            if is_binary and abs(X @ b).max() > 25:
                break
            if abs(move).max() < 1e-10:
                return np.where(known, b, np.nan)
        raise Undecided

    def step(new, method):
        move, known = newton(fit(w), new, w if method == "linear" else new)
        return np.where(known, move, np.nan)

    def build(c):
        b = fit(w) if w.any() else np.zeros(3)
        b, own = np.nan_to_num(b), np.c_[np.ones(len(c.d["x"])), c.d["x"], c.d["z"]]
        c.d["first"], c.d["second derivative"] = derivatives(own, c.d[response], b)
        options = {"nan_policy": "omit"} | c.weights()
        if is_summed:
            jacobian = X.T * (w * derivatives(X, y, b)[1]) @ X
            return jk.Scores(b, own * c.d["first"][:, None], jacobian, **options)
        parts = c.frame("x", "z"), c.column("first"), c.column("second derivative")
        return jk.Scores.from_predictor(b, *parts, intercept=True, penalty=penalty, **options)

    if is_summed:
        return Twin("summed Scores", ("numpy",), build, fit, w, ("linear", "linear"), step)
    methods = ("one-step", "one-step", "linear") + ("auto",) * (not is_binary)
    title = f"from_predictor, {response}, penalty {P.tolist()}"
    return Twin(
        title,
        (*IN_MEMORY, "dask"),
        build,
        fit,
        w,
        methods,
        step,
        is_exact=not is_binary,
        is_penalised=P.any(),
    )


def panel(rng, o):
    """Slopes by level, instruments, or both."""
    y, w = np.nan_to_num(o["y"]), complete(o, "y")
    stages = pick(rng, (), ("d", "z"), ("d", "z", "v"), ("d", "e", "z", "v"), ("z", "z", "v"))
    terms = pick(rng, ["a[t]"], ["a[t]", "b"], ["a", "b[t]"], ["a[t]", "b[t]"], ["a[t, v]"])
    if stages:
        terms = pick(rng, [], [], ["a"], ["a", "b"], ["a[t]", "b"], ["a", "b[t]"])
    count = 1 + (len(stages) == 4)
    endogenous, instruments = list(stages[:count]), list(stages[count:])
    exogenous = ["x"] if stages else ["x", "z"]
    effects = [] if terms else [np.ones((len(y), 1))]
    for term in terms:
        dummies = separation.dummies(o[term[0]])
        effects += [dummies] + [dummies * o[v][:, None] for v in "tv" if v in term[1:]]
    X, Z = (np.column_stack([o[n] for n in exogenous + own]) for own in (endogenous, instruments))
    X, Z = (np.column_stack([own, *effects] if terms else [*effects, own]) for own in (X, Z))
    p = len(exogenous) + len(endogenous) + (not terms)

    def fit(weights):
        fitted = X
        if stages:
            basis = separation.span(Z * np.sqrt(weights)[:, None])[0]
            fitted = Z @ basis @ (basis.T @ (Z.T * weights) @ X)
            fitted = np.where(abs(fitted) < 1e-11, 0, fitted)
        scaled = fitted * np.sqrt(weights)[:, None]
        values = np.linalg.svd(scaled / np.maximum(np.linalg.norm(scaled, axis=0), 1e-300))[1]
        if ((values > 1e-13) & (values < 1e-4)).any():
            raise Undecided
        return separation.least_squares(fitted, y - y.mean() * bool(terms), weights)[:p]

    parts = ["y ~ " + " + ".join(exogenous), " + ".join(terms)]
    parts += [f"{' + '.join(endogenous)} ~ {' + '.join(instruments)}"] if stages else []
    formula = " | ".join(filter(None, parts))

    def build(c):
        if c.kind in FORMULAS:
            kind = jk.IV if stages else jk.OLS
            return kind.from_formula(formula, c.formula_frame(), **c.weights())
        options = {"absorb": c.frame(*terms)} if terms else {}
        columns = c.frame("x"), c.column("y"), c.frame(*endogenous), c.frame(*instruments)
        return jk.IV(*columns, intercept=True, nan_policy="omit", **options, **c.weights())

    containers = FORMULAS + (() if "[" in formula else (*IN_MEMORY, "dask"))
    twin = Twin(formula, containers, build, fit, w, ("auto", "full"))
    twin.absorbed = tuple(o[term[0]] for term in terms)
    first = len(exogenous) + (not terms)
    if not separation.span(Z * np.sqrt(w)[:, None])[1][first : first + len(instruments)].all():
        twin.refusals = ("instruments have collinear", "instrument .* is absorbed")
    return twin


def auc(rng, o):
    w, positive = complete(o, "event", "y"), o["event"] == 1
    scores = np.array([o["x"], np.nan_to_num(o["y"]).round()])
    wins = (1 + np.sign(scores[:, positive, None] - scores[:, None, ~positive])) / 2

    def fit(weights):
        a, b = weights[positive], weights[~positive]
        return wins @ b @ a / (a.sum() * b.sum())

    def build(c):
        c.d["rounded"] = c.d["y"].round()
        return jk.AUC(c.frame("x", "rounded"), c.column("event"), nan_policy="omit", **c.weights())

    return Twin("AUC", IN_MEMORY, build, fit, w)


def quantile(rng, o):
    q, grouped = pick(rng, [0.5], [0.3, 0.5], [0.8]), rng.random() < 0.5
    name = pick(rng, "y", "y", "x", "count")
    x, w = o[name], complete(o, name)
    labels = np.unique(o["by"][w > 0]) if grouped else [0]
    domains = np.array([(o["by"] == k) | (not grouped) for k in labels for _ in q]).reshape(
        -1, len(x)
    )
    shares = np.resize(q, len(domains))

    def inverse(rows, share):
        return oracle.quantile(x[rows & (w > 0)], w[rows & (w > 0)], share)

    estimate = np.array(list(map(inverse, domains, shares)) if w.any() else [])
    below = domains & (x <= estimate[:, None]) if w.any() else domains

    def fit(weights):
        return below @ weights / (domains @ weights)

    def woodruff(errors, df):
        slopes, reaches = [], stats.t.ppf(0.975, max(df, 1)) * errors
        for rows, share, F, reach in zip(domains, shares, fit(w), reaches, strict=True):
            ends = [inverse(rows, p) for p in (F - reach, F + reach, share - reach, share + reach)]
            has_slope = 1e-9 < reach < min(F, 1 - F) and ends[2] < ends[3]
            has_slope &= F - share <= reach or ends[1] - ends[0] <= 5 * (ends[3] - ends[2])
            slopes.append((ends[1] - ends[0]) / (2 * reach) if has_slope else np.nan)
        return estimate, np.array(slopes)

    def build(c):
        by = c.column("by") if grouped else None
        return jk.Quantile(c.column(name), q, by=by, nan_policy="omit", **c.weights())

    twin = Twin(f"Quantile of {name}", (*IN_MEMORY, "dask"), build, fit, w, woodruff=woodruff)
    twin.domains, twin.groups = domains.T, np.repeat(labels, len(q)) if grouped else None
    return twin


def several(rng, o):
    """Two models, which may omit different rows."""
    kinds = regression, regression, regression, panel, table, moment, robust, statistic, given, auc
    while True:
        parts = [pick(rng, *kinds)(rng, o) for _ in range(2)]
        a, b = parts
        containers = tuple(kind for kind in a.containers if kind in b.containers)
        methods = tuple(method for method in a.methods if method in b.methods)
        # A total's design scales all weights up, which a penalty would notice in the oracle.
        clash = (a.is_total and b.is_penalised) or (b.is_total and a.is_penalised)
        if containers and methods and not clash:
            break
    w = np.maximum(a.weights, b.weights)

    def own(part, weights):
        return weights * (part.weights > 0)

    def fit(weights):
        return np.concatenate([fit_of(part, own(part, weights)) for part in parts])

    def fit_of(part, weights):
        if weights.any() or part.is_total or part.is_penalised:
            return part.fit(weights)
        raise Undecided

    def step(new, method):
        return np.concatenate([part.step(own(part, new), method) for part in parts])

    return Twin(
        f"{a.title} with {b.title}",
        containers,
        lambda c: {"a": a.build(c), "b": b.build(c)},
        fit,
        w,
        methods,
        step,
        refusals=a.refusals + b.refusals,
        is_total=a.is_total or b.is_total,
        is_penalised=a.is_penalised or b.is_penalised,
        is_exact=a.is_exact and b.is_exact,
        parts=(a, b),
    )


DRAWS = {
    regression: 0.2,
    quantile: 0.06,
    auc: 0.04,
    several: 0.1,
    panel: 0.12,
    given: 0.08,
    table: 0.14,
    bounded_link: 0.05,
    moment: 0.05,
    statistic: 0.05,
    robust: 0.06,
    own_function: 0.05,
}


def draw(rng, o):
    return list(DRAWS)[rng.choice(len(DRAWS), p=list(DRAWS.values()))](rng, o)
