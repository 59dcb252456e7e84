"""The forms in which columns reach jkfast."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from sweep.data import pick

LABELS = ("a", "b", "by", "cluster", "second", "stratum")
IN_MEMORY = ("numpy", "pandas", "polars", "arrow")
FORMULAS = ("pandas formula", "polars formula")


class Container:
    """Its labels may be huge ids or text, and keep their order."""

    def __init__(self, rng, kind, d):
        self.kind, self.d, n = kind, dict(d), len(d["x"])
        self.index, self.rows = rng.permutation(n) + 100, int(rng.integers(n // 4, n))
        style = pick(rng, "small", "huge", "text")
        for name in LABELS:
            if style == "huge":
                self.d[name] = d[name] + 2**60
            elif style == "text" and kind != "dask":
                self.d[name] = np.char.add("id ", np.char.zfill(d[name].astype(str), 3))

    @property
    def takes_names(self):
        return self.kind in (*FORMULAS, "chunks")

    def column(self, name):
        values, library = self.d[name], self.kind.split()[0]
        if library in ("pandas", "statsmodels"):
            return pd.Series(values, self.index, name=name)
        if library == "dask":
            return da.from_array(values, self.rows)
        return {"polars": pl.Series, "arrow": pa.array}.get(library, np.asarray)(values)

    def argument(self, name):
        """A column for one of the verb's keywords: its name, wherever that will do."""
        return name if self.takes_names else self.column(name)

    def frame(self, *names):
        columns, library = {name: self.d[name] for name in names or self.d}, self.kind.split()[0]
        if library in ("pandas", "statsmodels"):
            return pd.DataFrame(columns, self.index)
        if library in ("polars", "arrow"):
            return pl.DataFrame(columns) if library == "polars" else pa.table(columns)
        matrix = np.column_stack(list(columns.values()))
        return da.from_array(matrix, (self.rows, 1)) if library == "dask" else matrix

    def weights(self):
        return {name: self.argument(name) for name in ("weights", "freq_weights") if name in self.d}

    def source(self, regressors, response):
        """Chunks with every column that has been added by the time that they are first read."""

        def chunks():
            for start in range(0, len(self.index), self.rows):
                rows = slice(start, start + self.rows)
                own = {name: values[rows] for name, values in self.d.items()}
                yield own | {"X": np.column_stack([own[x] for x in regressors]), "y": own[response]}

        return chunks
