import tempfile

import numpy as np

import jkfast as jk

from .common import errors, measured, regression, require


def frame(X, y):
    import pandas as pd

    return pd.DataFrame(X).add_prefix("x").assign(y=y), "y ~ " + "+".join(
        f"x{j}" for j in range(10)
    )


def from_float32(X, y):
    return errors(jk.OLS, X.astype(np.float32), y)


def from_pandas(X, y):
    return errors(jk.OLS, frame(X, y)[0].drop(columns="y"), y)


def from_polars(X, y):
    import polars as pl

    return errors(jk.OLS, pl.DataFrame(X), y)


def from_formula(X, y):
    data, formula = frame(X, y)
    return errors(jk.OLS.from_formula, formula, data)


def from_memory_map(X, y):
    with tempfile.TemporaryFile() as file:
        X.tofile(file)
        return errors(jk.OLS, np.memmap(file, X.dtype, "r", shape=X.shape), y)


def from_chunks(X, y):
    pairs = list(zip(np.split(X, 5), np.split(y, 5), strict=True))
    return errors(jk.OLS.from_chunks, lambda: pairs)


def from_dask(X, y):
    import dask.array as da

    return errors(jk.OLS, *(da.from_array(a, 250_000, name=False).persist() for a in (X, y)))


def from_statsmodels(X, y):
    from statsmodels.discrete.discrete_model import Logit

    return errors(lambda fit: fit, Logit(y > 0, X).fit(disp=0))


def from_pyfixest(X, y):
    require("OLS", "absorb")
    import pyfixest

    data, formula = frame(X, y)
    return errors(lambda fit: fit, pyfixest.feols(formula, data))


SOURCES = {name[5:]: make for name, make in globals().items() if name.startswith("from_")}


@measured
class Sources:
    params = (list(SOURCES),)
    param_names = ("source",)

    def setup(self, source):
        self.call = SOURCES[source](*regression(500_000, 10)[:2])
        self.call()  # The first call imports what the source needs.


@measured
class OnDisk:
    """Its peak memory counts the pages of the scratch files, which the system can take back."""

    params = (["OLS", "Poisson"],)
    param_names = ("model",)

    def setup(self, model):
        import pyarrow.dataset

        X, y, rng = regression(2_000_000, 10)
        data, formula = frame(X, rng.poisson(np.exp(y / 4)))
        user = rng.integers(0, 100_000, len(y))
        data = data.assign(user=user, month=rng.integers(0, 24, len(y)), state=user % 50)
        self.folder = tempfile.TemporaryDirectory()
        data.to_parquet(f"{self.folder.name}/panel.parquet")
        kind, family = (jk.OLS, ()) if model == "OLS" else (jk.GLM, ("poisson",))
        given = f"{formula} | user + month", pyarrow.dataset.dataset(self.folder.name), *family
        try:
            kind.from_formula(*given)
        except TypeError as error:
            raise NotImplementedError("a formula on a dataset") from error
        self.call = errors(kind.from_formula, *given, clusters="state")

    def teardown(self, model):
        self.folder.cleanup()
