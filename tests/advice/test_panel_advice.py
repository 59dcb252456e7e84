"""Event studies, trends and instruments."""

import re

import numpy as np
import pandas as pd

from jkfast import GLM, IV, OLS, jackknife

from following import X, case, cases, d, follow, g, t, x, y

e = d.assign(treat=d.g % 2, v=d.z + np.sin(d.row), twice=2 * d.z, day=pd.to_datetime(d.t))
e["since"] = e.t - e.g % 3
e = e.assign(kind=np.array([*"abc"])[e.g % 3], far=e.z.where(e.row != 7, 1e13))
e["less"] = e.far.clip(upper=1e11)
e["never"] = e.t.where(e.g > 5, -np.inf)
z, v = e.z.to_numpy(), e.v.to_numpy()


def ols(formula):
    return lambda: OLS.from_formula(formula, e)


def iv(formula):
    return lambda: IV.from_formula(formula, e)


def rewritten(formula):
    """The advice is put into the formula as it stands."""

    def remedy(said):
        new, old = re.search(r"Write (i\(.*\)) in place of (.*)\.$", said).groups()
        return (iv if formula.count("~") > 1 else ols)(formula.replace(old, new))()

    return case(r"collinear.*Write i\(", (iv if formula.count("~") > 1 else ols)(formula), remedy)


@cases(
    rewritten("y ~ C(t):treat | g + t"),
    rewritten("y ~ treat:C(t) | g + t"),
    rewritten("y ~ i(t, treat) | g + t"),
    rewritten("y ~ i(since, ref=-1) | g + t"),
    rewritten("y ~ C(h) + C(g)"),
    rewritten("y ~ i(t, kind, ref=0) | g + t"),
    case("over a billion times", ols("y ~ x | g + t[less]"), ols("y ~ x | g + t[z]")),
    case("ref2 is for an x that is text", ols("y ~ i(t, x, ref2=1)"), ols("y ~ i(t, x)")),
    case(
        r"never has infinite values.*write i\(f, x, ref=-np.inf\)",
        ols("y ~ never:treat"),
        ols("y ~ i(never, treat, ref=-np.inf)"),
    ),
    case(
        r"g\[far\] is 1e\+13 at row 7.*set it to NaN",
        ols("y ~ x | g[far]"),
        lambda: OLS.from_formula("y ~ x | g[far]", e.assign(far=e.far.where(e.far < 1e9))),
        lambda: OLS.from_formula("y ~ x | g[far]", e.assign(far=np.log(9 + e.far))),
    ),
    rewritten("y ~ 1 | g | x ~ i(t, treat)"),
    case("collinear.*Drop '(z|twice)'", ols("y ~ z + twice | g"), ols("y ~ z | g")),
    case("ref=7 is not a level of t.*0, 1", ols("y ~ i(t, ref=7)"), ols("y ~ i(t, ref=1)")),
    case("ref='1' is not a level", ols("y ~ i(t, ref='1')"), ols("y ~ i(t, ref=1)")),
    case("ref holds every level", ols("y ~ i(b, ref=[0, 1])"), ols("y ~ i(b, ref=[0])")),
    case(r"write i\(f\), i\(f, x\)", ols("y ~ i(t, base=1)"), ols("y ~ i(t, ref=1)")),
    case("'treat' is absorbed.*do not absorb", ols("y ~ treat | g"), ols("y ~ treat | t")),
    case(r"write firm\[year\]", ols("y ~ x | g[[t]]"), ols("y ~ x | g[t]")),
    case("day holds dates.*Convert", ols("y ~ x | g[day]"), ols("y ~ x | g[t]")),
    case(
        r"only least squares.*x:C\(g\) before",
        lambda: GLM.from_formula("k ~ x | h[z]", e, "poisson"),
        lambda: GLM.from_formula("k ~ x + z:C(h) | h", e, "poisson"),
    ),
    case(
        "clusters='s' is not a column",
        lambda: jackknife(ols("y ~ x")(), clusters="g^s"),
        lambda: jackknife(ols("y ~ x")(), clusters="g^t"),
    ),
    case("Use IV.from_formula", ols("y ~ x | v ~ z"), iv("y ~ x | v ~ z")),
    case("has no instruments", iv("y ~ x | g"), iv("y ~ x | g | v ~ z"), ols("y ~ x | g")),
    case("instruments come last", iv("y ~ x | v ~ z | g"), iv("y ~ x | g | v ~ z")),
    case(
        "Too few instruments: 1 for 'v', 'x'",
        iv("y ~ 1 | v + x ~ z"),
        iv("y ~ 1 | v + x ~ z + k"),
        iv("y ~ x | v ~ z"),
    ),
    case("endogenous has no columns", lambda: IV(x, y, X[:, :0], z), lambda: IV(x, y, v, z)),
    case(
        "The instrument 'treat' is absorbed by the effects of 'g'",
        iv("y ~ x | g | v ~ z + treat"),
        iv("y ~ x | g | v ~ z"),
        iv("y ~ x | v ~ z + treat"),
    ),
    case(
        "The endogenous regressor 'd0' is absorbed",
        lambda: IV(x, y, g % 2, z, absorb=g),
        lambda: IV(x, y, g % 2, z, absorb=t),
    ),
    case(
        "instruments have collinear columns.*Drop 'twice'",
        iv("y ~ z | v ~ x + twice"),
        iv("y ~ z | v ~ x"),
    ),
    case(
        "do not identify 'd0'.*Add an instrument",
        lambda: IV(None, np.arange(8), [0, 1, 0, 1] * 2, [0, 0, 1, 1] * 2, intercept=True),
        lambda: IV(None, y, v, z, intercept=True),
    ),
    case("Too few rows: 2", lambda: IV(x[:2], y[:2], v[:2], z[:2]), lambda: IV(x, y, v, z)),
    case(
        "at= would need the first stages",
        lambda: jackknife(IV(x, y, v, z), at=[0, 0]),
        lambda: IV(x, y, v, z),
    ),
    case(
        r"no leverage.*pseudovalues",
        lambda: jackknife(IV(x, y, v, z)).leverage(),
        lambda: jackknife(IV(x, y, v, z)).pseudovalues(),
    ),
)
def test_panels(advice):
    follow(*advice)
