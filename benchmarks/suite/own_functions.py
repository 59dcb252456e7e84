import numpy as np

import jkfast as jk

from .common import errors, measured, regression, require

N = 200_000


@measured
class OwnFunctions:
    params = (["MEstimator", "MLE", "NLS", "IndexMLE"],)
    param_names = ("model",)

    def setup(self, model):
        require(model)
        rng, self.rows = np.random.default_rng(0), 0
        X = rng.standard_normal((N, 3))
        y = 1.0 * rng.poisson(np.exp(X[:, 0] / 2))

        def mean(eta):
            self.rows += len(eta)
            return np.exp(eta)

        def logpdf(y, eta):
            return y * eta - mean(eta)

        self.model = {
            "MEstimator": lambda: jk.MEstimator(
                lambda d, t: d[0] * (d[1] - mean(d[0] @ t))[:, None], (X, y), [0] * 3
            ),
            "MLE": lambda: jk.MLE(lambda d, t: logpdf(d[1], d[0] @ t), (X, y), [0] * 3),
            "NLS": lambda: jk.NLS(lambda x, *b: mean(x @ b), X, y, [0] * 3),
            "IndexMLE": lambda: jk.IndexMLE(logpdf, y, {"mean": X}),
        }[model]()

    def call(self):
        return jk.jackknife(self.model, method="one-step").standard_error

    def track_evaluations(self, model):
        self.call()
        return self.rows / N

    track_evaluations.unit = "evaluations a row"


@measured
class HandedOver:
    params = (["from_predictor", "summed"], ["300,000 × 30", "4,000,000 × 10"])
    param_names = ("entry", "shape")

    def setup(self, entry, shape):
        require("Scores", "from_predictor")
        X, y, _ = regression(*(int(size.replace(",", "")) for size in shape.split("×")))
        gram = X.T @ X + np.eye(X.shape[1])
        b = np.linalg.solve(gram, X.T @ y)
        first, second = X @ b - y, np.ones(len(y))
        self.call = errors(lambda: jk.Scores.from_predictor(b, X, first, second, penalty=1))
        if entry == "summed":
            X *= first[:, None]
            self.call = errors(jk.Scores, b, X, gram)
