"""The forms in which columns reach jkfast."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds

from sweep.data import pick

LABELS = ("a", "b", "by", "cluster", "second", "stratum")
IN_MEMORY = ("numpy", "pandas", "polars", "arrow")
STORED = ("arrow dataset", "polars lazy", "pandas dask frame", "pandas function", "polars function")
FORMULAS = ("pandas formula", "polars formula", *STORED)


def narrowed(frame):
    """Each column in the smallest type that holds these rows."""
    narrow = {
        name: pd.to_numeric(frame[name], downcast="integer") for name in frame.select_dtypes(int)
    }
    return frame.assign(**narrow).astype(dict.fromkeys(LABELS[::2], "category"))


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

    def formula_frame(self):
        """A frame for a formula. One that is read in parts has types that differ between them."""
        if self.kind not in STORED:
            return self.frame()
        frame = self.frame()
        if self.kind == "polars lazy":
            return frame.lazy()
        if self.kind == "pandas dask frame":
            return dd.from_pandas(frame, chunksize=self.rows, sort=False)
        rows = getattr(frame, "iloc", frame)
        parts = [rows[start : start + self.rows] for start in range(0, len(frame), self.rows)]
        if self.kind == "arrow dataset":
            return ds.dataset(parts)
        if self.kind == "pandas function":
            parts = [narrowed(part) for part in parts]
        return lambda: iter(parts)

    def weights(self):
        return {name: self.argument(name) for name in ("weights", "freq_weights") if name in self.d}

    def source(self, regressors, response, absorb=()):
        """Chunks with every column that has been added by the time that they are first read."""

        def chunks():
            for start in range(0, len(self.index), self.rows):
                rows = slice(start, start + self.rows)
                own = {name: values[rows] for name, values in self.d.items()}
                own |= {"absorb": [own[name] for name in absorb]} if absorb else {}
                yield own | {"X": np.column_stack([own[x] for x in regressors]), "y": own[response]}

        return chunks
