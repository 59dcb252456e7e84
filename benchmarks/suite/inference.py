import numpy as np

import jkfast as jk

from .common import measured, regression, require

CALLS = {
    "replicates": lambda result: result.replicates(),
    "leverage": lambda result: result.leverage(),
    "transform": lambda result: result.transform(np.exp).standard_error,
    "second-order": lambda result: result.confidence_interval(kind="second-order"),
    "adjusted": lambda result: result.adjusted().confidence_interval(),
}


@measured
class Inference:
    """The jackknife of least squares, and then something from its result."""

    params = (list(CALLS), ["rows", "1,000 clusters"])
    param_names = ("then", "units")

    def setup(self, then, units):
        if then == "adjusted":
            require("JackknifeResult", "adjusted")
        X, y, rng = regression(500_000, 10)
        clusters = None if units == "rows" else rng.integers(0, 1000, len(y))
        self.call = lambda: CALLS[then](jk.jackknife(jk.OLS(X, y), clusters=clusters))


@measured
class Questions:
    params = (["predictions", "cooks_distance", "prediction_interval", "two models", "contrast"],)
    param_names = ("asked",)

    def setup(self, asked):
        require("JackknifeResult", "predictions")
        X, y, rng = regression(1_000_000, 10)
        by = rng.integers(0, [500, 2], (len(y), 2))

        def plain():
            return jk.jackknife(jk.OLS(X, y))

        self.call = {
            "predictions": lambda: plain().predictions(),
            "cooks_distance": lambda: plain().cooks_distance(),
            "prediction_interval": lambda: plain().prediction_interval(X[:10_000]),
            "two models": lambda: jk.jackknife({"a": jk.OLS(X, y), "b": jk.OLS(X, -y)}),
            "contrast": lambda: jk.jackknife(jk.Mean(X, by=by)).contrast(0, relative=True),
        }[asked]
