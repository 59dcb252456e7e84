"""Our exact jackknife with absorbed effects, against pyfixest's fit with CRV1."""

import warnings

import numpy as np
import pyfixest

import jkfast as jk

from problems import GRAVITY, gravity_data, panel_data
from timing import agree, cost, heading, paired, peak_memory, report, report_cost, report_memory

CASES = {
    "state": "absorbed, clusters by state",
    "firm": "absorbed, clusters by firm",
    "across": "absorbed, clusters across firms",
}


def ours(d, right, clusters, **options):
    result = jk.jackknife(jk.OLS.from_formula(f"y ~ {right}", d), clusters=clusters, **options)
    return result.estimate, result.standard_error


def against_the_fit(d, right):
    for clusters, at_least in [("state", 8), ("firm", 5), ("across", 3)]:

        def theirs(clusters=clusters):
            return pyfixest.feols(f"y ~ {right}", d, vcov={"CRV1": clusters})

        agree(ours(d, right, clusters)[0], theirs().coef(), 1e-6)
        times = paired(lambda c=clusters: ours(d, right, c), theirs, 7)
        report(CASES[clusters], times[0], "pyfixest's fit", times[1], at_least)

    def poisson():
        return jk.jackknife(jk.GLM.from_formula(f"count ~ {right}", d, "poisson"), clusters="state")

    def fepois():
        return pyfixest.fepois(f"count ~ {right}", d, vcov={"CRV1": "state"})

    agree(poisson().estimate, fepois().coef(), 1e-5)
    times = paired(poisson, fepois, 7)
    report("absorbed Poisson, by state", times[0], "pyfixest's fepois", times[1], 4)


def against_crv3():
    (d, right), plain = panel_data(1000), pyfixest.ssc(k_adj=False, G_adj=False)
    found = []

    def theirs():
        found.append(pyfixest.feols(f"y ~ {right}", d, vcov={"CRV3": "firm"}, ssc=plain).se())

    times = paired(lambda: ours(d, right, "firm"), theirs, 3)
    agree(ours(d, right, "firm", center="estimate")[1] * np.sqrt(1000 / 999), found[0], 1e-5)
    report("absorbed, 1,000 firms", times[0], "pyfixest's CRV3", times[1], 1000)


def growth(d, right):
    small = panel_data(5000)[0]
    times = paired(lambda: ours(d, right, "state"), lambda: ours(small, right, "state"))
    report_cost("ten times the rows and firms", times[0], "the smaller panel", times[1], 13)
    for clusters in ("state", "firm", "across"):
        before, peak = peak_memory(
            "d, right = panel_data(50_000); import formulaic, scipy.sparse",
            f"jk.jackknife(jk.OLS.from_formula('y ~ ' + right, d), clusters={clusters!r})",
        )
        report_memory(CASES[clusters], peak - before, 88)


def two_way(d, right):
    model = jk.OLS(d.filter(like="x"), d.y, intercept=True)
    cells = 30 * d.state + d.across
    times = paired(
        lambda: jk.jackknife(model, clusters=[d.state, d.across]).standard_error,
        lambda: [
            jk.jackknife(model, clusters=g).standard_error for g in (d.state, d.across, cells)
        ],
    )
    report_cost("two-way clusters", times[0], "its three parts", times[1], 1.2)


def gravity():
    d = gravity_data()

    def run(method):
        model = jk.GLM.from_formula(GRAVITY, d, "poisson")
        return jk.jackknife(model, clusters="pair", method=method)

    def theirs():
        return pyfixest.fepois(GRAVITY, d, vcov={"CRV1": "pair"})

    agree(run("auto").estimate, theirs().coef(), 1e-5)
    cost("gravity, one step", lambda: run("one-step"), "pyfixest's fit", theirs, 2)
    cost("gravity, the default", lambda: run("auto"), "pyfixest's fit", theirs, 5)
    cost("gravity, the default with its bias", lambda: run("auto").bias, "pyfixest's fit", theirs)


def instruments_and_trends(d, right):
    """Nine exogenous columns, one endogenous, and two instruments."""
    X, (z1, z2) = d.filter(like="x"), np.random.default_rng(1).standard_normal((2, len(d)))
    d = d.assign(z1=z1, z2=z2, price=X.iloc[:, -1] + z1 + z2 / 2)
    formula = f"y ~ {' + '.join(X.columns[:-1])} | firm + year | price ~ z1 + z2"

    def panel():
        return jk.jackknife(jk.IV.from_formula(formula, d), clusters="state")

    def theirs():
        return pyfixest.feols(formula, d, vcov={"CRV1": "state"})

    agree(panel().estimate, theirs().coef(), 1e-6)
    times = paired(panel, theirs, 7)
    report("absorbed IV, by state", times[0], "pyfixest's fit", times[1], 5)
    cost(
        "firm trends, by state",
        lambda: ours(d, right.replace("firm", "firm[year]"), "state"),
        "the call without them",
        lambda: ours(d, right, "state"),
        2,
    )
    wide, y = np.c_[X.iloc[:, :-1], z1, z2, d.price], d.y.to_numpy()
    parts = [wide[:, cut].copy() for cut in (slice(9), slice(11, 12), slice(9, 11))]
    cost(
        "IV by row, 1,000,000 × 12",
        lambda: jk.jackknife(jk.IV(parts[0], y, *parts[1:], intercept=True)).standard_error,
        "least squares on those columns",
        lambda: jk.jackknife(jk.OLS(wide, y, intercept=True)).standard_error,
        2.5,
    )


def run():
    heading("Panels: 1,000,000 × 10, with 50,000 firms and 20 years")
    d, right = panel_data(50_000)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        against_the_fit(d, right)
        against_crv3()
        instruments_and_trends(d, right)
        gravity()
    growth(d, right)
    two_way(d, right)
