"""The slips of a package's author who hands over a fit."""

import numpy as np
import pandas as pd

import jkfast as jk

from following import X, case, cases, d, follow, number, put, w, x, y

FULL = np.c_[np.ones(120), X]


def fit(diagonal, weights=1.0):
    return np.linalg.solve(FULL.T * weights @ FULL + np.diag(diagonal), FULL.T * weights @ y)


PLAIN, RIDGE, WHOLE = fit([0, 0, 0]), fit([0, 60, 60]), fit([60, 60, 60])
EARLY = RIDGE + np.array([0.1, -0.1, 0.2])
FAR = np.array([1e4, 0, 0])
WEIGHTED = fit([0, 600, 600], w)


def given(b=RIDGE, times=1, first=None, second=1, columns=X, estimate=None, at=None, **options):
    first = (FULL @ b - y) * times if first is None else first
    options = {"intercept": columns is not FULL, "penalty": 60} | options
    estimate = b if estimate is None else estimate
    return lambda: jk.jackknife(
        jk.Scores.from_predictor(estimate, columns, first, second + 0 * y, **options),
        method="one-step",
        at=at,
    )


def ridge(pattern, bad):
    return case(pattern, bad, given())


@cases(
    ridge("The sign of first is wrong", given(times=-1)),
    ridge("2 times as large.*double that", given(penalty=30)),
    case(
        "0.5 times as large.*double first and second, or halve",
        given(penalty=120),
        given(times=2, second=2, penalty=120),
        given(),
        same=given(),
    ),
    ridge("120 times as large.*multiply the penalty by n", given(penalty=0.5)),
    ridge("do not divide first and second by n", given(times=1 / 120, second=1 / 120)),
    ridge("3600 times as large.*1 / C", given(penalty=1 / 60)),
    case(
        "They fit penalty=60",
        given(penalty=None),
        lambda said: given(penalty=number(said, "penalty="))(),
        same=given(),
    ),
    case("without the penalty. Leave it out", given(PLAIN), given(PLAIN, penalty=None)),
    ridge("intercept last. Put it first", given(estimate=np.roll(RIDGE, -1))),
    case("60 on the intercept as well", given(WHOLE), given(WHOLE, penalty=[60, 60, 60])),
    case(
        "60 that spares 'x0'",
        given(columns=FULL),
        given(columns=FULL, penalty=[0, 60, 60]),
        same=given(),
    ),
    ridge("spares 'Intercept'. Give that parameter 0", given(penalty=60 * np.eye(3))),
    case(
        "spares 'Intercept'. Give that parameter 0",
        given(RIDGE + FAR, first=FULL @ RIDGE - y, penalty=[60, 60, 60]),
        given(RIDGE + FAR, first=FULL @ RIDGE - y, penalty=[0, 60, 60]),
    ),
    case(
        "has the weights in it already",
        given(WEIGHTED, times=w, weights=w, penalty=600),
        given(WEIGHTED, weights=w, penalty=600),
    ),
    case(
        "stopped early.*pass at=estimate",
        given(EARLY),
        given(),
        given(EARLY, at=EARLY),
        same=given(),
    ),
    ridge("second is negative.*negate both", given(times=-1, second=-1)),
    ridge("second is zero in every row", given(second=0)),
    ridge("penalty must be numbers", given(penalty="l2")),
    ridge("halve first instead", given(times=2)),
    case(
        "jacobian has its labels in another order",
        lambda: jk.Scores([0, 0], d[["x", "z"]], pd.DataFrame(np.eye(2), [*"xz"], [*"zx"])),
        lambda: jk.jackknife(
            jk.Scores([0, 0], d[["x", "z"]], pd.DataFrame(np.eye(2), [*"xz"], [*"xz"])),
            method="linear",
            at=[0, 0],
        ),
    ),
    ridge("penalty is negative for 'x0'", given(penalty=-60)),
    case(
        r"penalty has shape \(2,\).*intercept comes first",
        given(penalty=[60, 60]),
        given(penalty=[0, 60, 60]),
        same=given(),
    ),
    case(
        "symmetric and positive semi-definite",
        given(penalty=np.array([[0, 0, 0], [0, 1, -1], [0, 0, 0.0]])),
        given(at=RIDGE, penalty=np.array([[0, 0, 0], [0, 1, -1], [0, -1, 1.0]])),
    ),
    case(
        "Nothing determines 'x0'.*'x1'.*Drop 'x.', or pass the penalty",
        given(columns=np.c_[x, x], penalty=None),
        given(columns=x, estimate=RIDGE[:2], at=RIDGE[:2], penalty=None),
        given(columns=np.c_[x, x], at=RIDGE),
    ),
    ridge(r"estimate has shape \(2,\).*'Intercept'", given(estimate=RIDGE[1:])),
    ridge(
        "estimate has its labels in another order",
        given(
            estimate=pd.Series(RIDGE, ["const", "z", "x"]), columns=pd.DataFrame(X, None, [*"xz"])
        ),
    ),
    case(
        r"second has a missing value \(NaN\) at row 5",
        given(second=put(1, 5, np.nan)),
        given(second=put(1, 5, np.nan), nan_policy="omit", at=RIDGE),
    ),
    ridge("first has an infinite value .* at row 9", given(first=put(y, 9, np.inf))),
    case(
        "do not determine 'theta0'.*jacobian is singular",
        lambda: jk.Scores([0, 0], np.c_[x, x], np.ones((2, 2))),
        lambda: jk.jackknife(jk.Scores([0], x - x.mean(), [[1]]), method="linear"),
    ),
)
def test_a_fit_handed_over(advice):
    follow(*advice)
