"""The advice about fits of statsmodels and pyfixest works when it is followed."""

import warnings
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jkfast as jk
from jkfast import OLS, Statistic, jackknife

from following import (
    REPLICATES,
    X,
    case,
    cases,
    d,
    follow,
    g,
    h,
    if_said,
    number,
    put,
    quietly,
    row,
    t,
    w,
    x,
    y,
)

k, ONE = d.k.to_numpy(), sm.add_constant(x)
norms, families = sm.robust.norms, sm.families


def fit(kind, *data, **options):
    """A fit that is yet to be made."""
    return lambda: quietly(kind(*data, **options), disp=0)


def refitted(fit, **design):
    return case(
        r"jk\.Statistic\(lambda d: fit\(d\)\.params, d\)\. Pass its groups as clusters=",
        lambda: fit(d),
        lambda: jackknife(Statistic(lambda d: fit(d).params, d), **design),
    )


def without_data():
    result = sm.OLS(y, X).fit()
    result.remove_data()
    return result


def dependent(cov_type, **options):
    return sm.OLS(y, X).fit(cov_type=cov_type, cov_kwds=options)


def with_gaps():
    frame = d.assign(x=put(x, 3, np.nan))
    return smf.glm("y ~ x", frame, freq_weights=1 + t).fit()


@cases(
    case(
        r"Pass the result of \.fit", lambda: sm.OLS(y, X), fit(sm.OLS, y, X), same=lambda: OLS(X, y)
    ),
    case(
        "Fit without the penalty",
        lambda: sm.OLS(y, X).fit_regularized(alpha=0.1),
        fit(sm.OLS, y, X),
    ),
    case(
        "Substitute the constraints into the columns",
        lambda: sm.GLM(y, X).fit_constrained("x1 = x2"),
        fit(sm.GLM, y, X.sum(axis=1)),
    ),
    case("Fit again, without remove_data", without_data, fit(sm.OLS, y, X)),
    case(
        "use OLS with clusters",
        fit(sm.GLS, y, X, np.eye(120) + (g[:, None] == g)),
        lambda: jackknife(sm.OLS(y, X).fit(), clusters=g),
    ),
    case(
        "Use HuberT or TukeyBiweight",
        lambda: sm.RLM(y, ONE, norms.Hampel()).fit(),
        lambda: sm.RLM(y, ONE, norms.HuberT()).fit(),
        lambda: sm.RLM(y, ONE, norms.TukeyBiweight()).fit(),
    ),
    refitted(lambda d: sm.GEE(d.y, d[["x"]], d.h).fit(), clusters=d.h),
    refitted(
        lambda d: sm.GLM(d.b, d[["x"]], families.Binomial(families.links.Cauchy())).fit(),
        clusters=d.h,
    ),
    case(
        "for a quantile pass delete=",
        lambda: sm.QuantReg(y, ONE).fit(),
        lambda: jackknife(
            Statistic(lambda d: quietly(sm.QuantReg(d.y, d[["x"]]), p_tol=1e-3).params, d),
            delete=36,
            n_subsets=30,
            rng=0,
        ),
    ),
    [
        case(
            "Pass the same groups as clusters=",
            partial(dependent, "cluster", groups=groups),
            lambda groups=groups: jackknife(dependent("cluster", groups=groups), clusters=groups),
        )
        for groups in (g, np.c_[g, t])
    ],
    case(
        "Pass blocks=",
        lambda: dependent("HAC", maxlags=3),
        lambda: jackknife(dependent("HAC", maxlags=3), blocks=12),
    ),
    case(
        "cov_type='HAC'",
        lambda: jackknife(dependent("HAC", maxlags=3), strata=h),
        if_said(
            "blocks=",
            lambda: jackknife(dependent("HAC", maxlags=3), strata=h, blocks=12),
            lambda: jackknife(dependent("HAC", maxlags=3), strata=h, clusters=row // 10),
        ),
    ),
    case(
        "Fit it again with a tighter tolerance",
        lambda: sm.GLM(k, ONE, families.Poisson()).fit(tol=1000),
        lambda: sm.GLM(k, ONE, families.Poisson()).fit(tol=1e-10),
    ),
    case(
        "as weights=, or var_weights= in statsmodels' GLM",
        lambda: jackknife(sm.GLM(y, X).fit(), replicate_weights=REPLICATES),
        lambda: jackknife(sm.GLM(y, X, var_weights=w).fit(), replicate_weights=REPLICATES),
        lambda: jackknife(sm.WLS(y, X, weights=w).fit(), replicate_weights=REPLICATES),
        same=lambda: jackknife(OLS(X, y, weights=w), clusters=g),
    ),
    case(
        "Build the model with from_formula, or with nan_policy='omit'",
        lambda: jackknife(with_gaps(), strata=h),
        lambda: jackknife(
            OLS.from_formula("y ~ x", d.assign(x=put(x, 3, np.nan)), freq_weights=1 + t), strata=h
        ),
        same=lambda: jackknife(
            OLS(put(x, 3, np.nan), y, intercept=True, freq_weights=1 + t, nan_policy="omit"),
            strata=h,
        ),
    ),
)
def test_statsmodels(advice):
    follow(*advice)


# The first two clusters never give the first answer, and x tells all the answers of BY_X.
ANSWER, BY_X = np.where(g < 2, 1 + row % 2, k % 3), np.digitize(x, [-0.5, 0.5])
SKEWED = np.random.default_rng(0).lognormal(0, 1.3, 400)


@cases(
    case(
        "edge of its domain.*Fit the simpler model, or merge the levels concerned",
        fit(sm.MNLogit, ANSWER, np.c_[ONE, g < 2]),
        fit(sm.MNLogit, ANSWER, ONE),
        fit(sm.MNLogit, ANSWER, np.c_[ONE, g < 8]),
    ),
    case(
        "separation.*Drop or merge those columns or levels, and fit again",
        fit(sm.MNLogit, BY_X, np.c_[ONE, d.z]),
        fit(sm.MNLogit, BY_X, sm.add_constant(d.z)),
    ),
    case(
        "no excess zeros",
        fit(sm.ZeroInflatedPoisson, k + 1, ONE),
        fit(sm.Poisson, k + 1, ONE),
    ),
    case(
        "The errors are skewed",
        lambda: sm.RLM(SKEWED, np.ones(400)).fit(),
        lambda: jk.RLM(np.ones(400), SKEWED, jk.Power(1.5)),
        lambda said: jk.RLM(np.ones(400), SKEWED, scale=number(said, "scale=")),
    ),
)
def test_fits_in_trouble(advice):
    follow(*advice)


# Each of twelve units has ten periods, and a third of them are never treated.
PANEL = d.assign(unit=row // 10, period=1 + row % 10, start=np.array([0, 4, 7])[row // 10 % 3])
PANEL["treated"] = (PANEL.start > 0) & (PANEL.period >= PANEL.start)


def pyfixest(name, *arguments, **options):
    function = getattr(pytest.importorskip("pyfixest"), name)
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments, **options)


def feols(formula, frame=d, **options):
    return pyfixest("feols", formula, frame, **options)


def event_study(estimator, frame):
    return pyfixest("event_study", frame, "y", "unit", "period", "start", estimator=estimator)


def did2s(frame):
    return pyfixest("did2s", frame, "y", "~ 0 | unit + period", "~ treated", "treated", "unit")


HOLED = d.assign(x=put(x, range(5), np.nan))


@cases(
    [
        case(
            r"jk\.Statistic\(lambda d: fit\(d\)\.coef\(\), d\)",
            partial(study, PANEL),
            lambda fit=study: jackknife(
                Statistic(lambda d: fit(d).coef(), PANEL), clusters=PANEL.unit // 4
            ),
        )
        for study in (
            partial(event_study, "did2s"),
            partial(event_study, "saturated"),
            did2s,
        )
    ],
    case(
        "pick one with fetch_model",
        lambda: feols("y + z ~ x | g"),
        lambda: feols("y + z ~ x | g").fetch_model(0, print_fml=False),
        same=lambda: OLS(x, y, absorb=g),
    ),
    [
        case(
            "without lean or store_data=False",
            partial(feols, "y ~ x", **option),
            partial(feols, "y ~ x"),
        )
        for option in ({"lean": True}, {"store_data": False})
    ],
    case(
        "vcov=.*Pass the same groups as clusters=",
        lambda: feols("y ~ x | t", vcov={"CRV1": "g"}),
        lambda: jackknife(feols("y ~ x | t", vcov={"CRV1": "g"}), clusters="g"),
        same=lambda: jackknife(OLS(x, y, absorb=t), clusters=g),
    ),
    case(
        "Pass clusters and strata as columns of your whole frame",
        lambda: jackknife(feols("y ~ x", HOLED), strata="h", clusters="g"),
        lambda: jackknife(feols("y ~ x", HOLED), strata=HOLED.h, clusters=HOLED.g),
        same=lambda: jackknife(OLS.from_formula("y ~ x", HOLED), strata="h", clusters="g"),
    ),
    case(
        r"Pass the column's name, or \.to_numpy",
        lambda: jackknife(feols("y ~ x"), clusters=d.sort_values("x").g),
        lambda: jackknife(feols("y ~ x"), clusters="g"),
        lambda: jackknife(feols("y ~ x"), clusters=d.g.to_numpy()),
        same=lambda: jackknife(OLS(x, y, intercept=True), clusters=g),
    ),
)
def test_pyfixest(advice):
    follow(*advice)
