"""What is asked of a result: predictions, intervals, several models and lifts."""

from functools import partial

import numpy as np

import jkfast as jk

from problems import linear_data, metrics_data
from timing import cost, heading, peak_memory, race, report_memory

N = 1_000_000


def against_mapie():
    from mapie.regression import CrossConformalRegressor
    from sklearn.linear_model import LinearRegression
    from sklearn.model_selection import LeaveOneOut

    (X, y), new = linear_data(2000, 10), linear_data(200, 10, seed=1)[0]

    def theirs():
        model = LinearRegression(fit_intercept=False)
        plus = CrossConformalRegressor(model, 0.9, method="plus", cv=LeaveOneOut())
        return plus.fit_conformalize(X, y).predict_interval(new)[1][..., 0].T

    def ours():
        return jk.jackknife(jk.OLS(X, y)).prediction_interval(new)

    race("jackknife+, 2,000 × 10, 200 new rows", ours, "MAPIE", theirs, 500)


def predictions():
    (X, y), new = linear_data(N, 10), linear_data(10_000, 10, seed=1)[0]

    def plain():
        return jk.jackknife(jk.OLS(X, y))

    for name, call, at_most in [
        ("predictions()", lambda: plain().predictions(), 2.5),
        ("cooks_distance()", lambda: plain().cooks_distance(), 2.5),
        ("intervals for 10,000 new rows", lambda: plain().prediction_interval(new), 20),
    ]:
        cost(name, call, "the plain call", lambda: plain().standard_error, at_most)
    before, peak = peak_memory(
        f"(X, y), new = linear_data({N}, 10), linear_data(10_000, 10, seed=1)[0]",
        "jk.jackknife(jk.OLS(X, y)).prediction_interval(new)",
    )
    report_memory("those intervals", peak - before, 100)


def several():
    data = {"a": linear_data(N, 10), "b": linear_data(N, 10, seed=1)}
    for name, clusters in [("rows", None), ("1,000 clusters", np.arange(N) * 7919 % 1000)]:
        call = partial(jk.jackknife, clusters=clusters)
        cost(
            f"two models, {name}",
            lambda call=call: call({k: jk.OLS(*own) for k, own in data.items()}).standard_error,
            "the two apart",
            lambda call=call: [call(jk.OLS(*own)).standard_error for own in data.values()],
            1.5,
        )


def lifts():
    x, group, _ = metrics_data(N)
    for name, by in [("500 segments × 2 arms", [group // 2, group % 2]), ("1,000 arms", group)]:

        def table(by=by):
            return jk.jackknife(jk.Mean(x, by=by))

        made = table()
        cost(
            f"lifts of 20 metrics, {name}",
            lambda made=made: made.contrast(0, relative=True).standard_error,
            "their table",
            lambda table=table: table().standard_error,
            2,
        )


def run():
    heading(f"Questions to a result, {N:,} × 10")
    predictions()
    against_mapie()
    several()
    lifts()
