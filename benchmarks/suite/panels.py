import numpy as np

import jkfast as jk

from .common import errors, measured, regression, require


@measured
class Panels:
    """25,000 firms for 20 years."""

    params = (["OLS", "Poisson"], ["state", "firm", "across"])
    param_names = ("model", "clusters")

    def setup(self, model, clusters):
        require("OLS", "absorb")
        (X, y, rng), (firm, year) = regression(500_000, 10), np.divmod(np.arange(500_000), 20)
        labels = {"state": firm % 50, "firm": firm, "across": rng.integers(0, 30, len(y))}
        counts = rng.poisson(np.exp(y / 2))
        models = {
            "OLS": lambda: jk.OLS(X, y, absorb=[firm, year]),
            "Poisson": lambda: jk.GLM(X, counts, "poisson", absorb=[firm, year]),
        }
        self.call = errors(models[model], clusters=labels[clusters])


@measured
class Economics:
    params = (["IV by row", "IV with effects", "trends", "gravity, one step", "gravity"],)
    param_names = ("case",)

    def setup(self, case):
        require("IV")
        import pandas as pd

        (X, y, rng), (firm, year) = regression(500_000, 10), np.divmod(np.arange(500_000), 20)
        stages = X[:, :7], y, X[:, 7] + X[:, 8] + X[:, 9], X[:, 8:]
        panel = pd.DataFrame({"y": y, "x": X[:, 0], "firm": firm, "year": year})
        trade = pd.DataFrame(np.indices((40, 40, 10)).reshape(3, -1).T, columns=[*"odt"])
        trade["x"] = X[: len(trade), 0]
        trade["y"] = rng.poisson(
            np.exp(2 + np.sin(trade.o) + np.cos(trade.d) + y[: len(trade)] / 2)
        )
        gravity = jk.GLM.from_formula, "y ~ x | o^t + d^t + o^d", trade, "poisson"
        self.call = {
            "IV by row": errors(jk.IV, *stages),
            "IV with effects": errors(
                lambda: jk.IV(*stages, absorb=[firm, year]), clusters=firm % 50
            ),
            "trends": errors(
                jk.OLS.from_formula, "y ~ x | firm[year] + year", panel, clusters=firm % 50
            ),
            "gravity, one step": errors(*gravity, clusters="o^d", method="one-step"),
            "gravity": errors(*gravity, clusters="o^d"),
        }[case]
