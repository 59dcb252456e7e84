"""A survey's own replicate weights, as the user gives them."""

import copy
import numbers
from collections.abc import Callable
from itertools import islice
from typing import Literal

import numpy as np

from jkfast._checks import check_between, check_choice, check_count
from jkfast._rows.field import as_array, finite_array, is_frame, library, snapshot
from jkfast._types import Data, FloatArray

NAMED: dict[str, Callable[[float], float]] = {
    "jk1": lambda count: (count - 1) / count,
    "jk2": lambda count: 1.0,
    "brr": lambda count: 1 / count,
    "sdr": lambda count: 4 / count,
}


class ReplicateWeights:
    """A survey's own columns of replicate weights, for `jackknife`'s `replicate_weights`.

    The covariance is Σᵣ scaleᵣ (θᵣ - c)(θᵣ - c)ᵀ, where θᵣ is the estimate under column r. Most
    agencies take c to be the estimate, which is ``center="estimate"``.

    Parameters
    ----------
    columns : array_like or frame, shape (n, R), or a list of columns
        Full weights, which replace the model's `weights`. They may be negative, and are read in
        place. For a model from a formula or from chunks, the list may hold names. A row whose own
        weight is zero is outside the domain, and so is out of every replicate too.
    scale : {"jk1", "jk2", "brr", "sdr"}, float, or array_like, shape (R,)
        The names stand for (R - 1)/R, 1, 1/R and 4/R. Take it from the survey's documentation.
    df : int, optional
        The degrees of freedom for t; by default R - 1.

    Examples
    --------
    >>> import numpy as np
    >>> import jkfast as jk
    >>> w = np.array([10.0, 20.0, 30.0])
    >>> given = jk.ReplicateWeights(1.5 * w[:, None] * (1 - np.eye(3)), "jk1")
    >>> r = jk.jackknife(jk.Total([1, 2, 6], weights=w), replicate_weights=given)
    >>> r.estimate, r.standard_error.round(1)
    (array([230.]), array([157.2]))
    """

    def __init__(
        self,
        columns: Data,
        scale: Literal["jk1", "jk2", "brr", "sdr"] | float | Data,
        *,
        df: int | None = None,
    ) -> None:
        if isinstance(columns, str):
            raise TypeError(
                f"columns={columns!r} is one name or a pattern. Pass a list of all the names."
            )
        self._df = None if df is None else check_count("df", df, 1)
        self._named = None
        self._scale = np.ones(())
        if isinstance(scale, str):
            check_choice("scale", scale, NAMED)
            self._named = scale
        elif isinstance(scale, numbers.Real) or scale is None:
            self._scale = np.array(check_between("scale", scale, 0))
        else:
            self._scale = finite_array("scale", scale)
            if (self._scale < 0).any() or not self._scale.any():
                raise ValueError("scale must not be negative, or zero for every replicate.")
        self._parts = _parts(columns)
        self._names = tuple(self._parts) if all(isinstance(p, str) for p in self._parts) else ()
        self._count = sum(_width(part) for part in self._parts)
        if self._count < 2:
            raise ValueError(
                f"columns has {self._count} column, and a variance needs at least two. Pass a "
                "row for each observation, and a column for each replicate."
            )
        if self._scale.shape not in ((), (self._count,)):
            raise ValueError(
                f"scale has shape {self._scale.shape}, but there are {self._count:,} replicate "
                "weights. Give one number, or one for each."
            )

    def _without_columns(self) -> "ReplicateWeights":
        bare = copy.copy(self)
        bare._parts = []
        return bare

    def _scales(self) -> FloatArray:
        return np.zeros(self._count) + self._scale

    def _factor(self, count: float) -> float:
        """What a named scale is for the replicates that count."""
        return NAMED[self._named](max(count, 1)) if self._named else 1.0

    def __repr__(self) -> str:
        return f"<jkfast.ReplicateWeights: {self._count:,} columns>"


def _parts(columns: Data) -> list[Data]:
    """Names, columns or matrices that stand side by side. A list of lists is a list of rows."""
    if getattr(columns, "ndim", 0) == 1 and library(columns) != "dask":
        names = list(islice(columns, 2))
        # A pandas index of names is such a vector.
        columns = list(columns) if all(isinstance(name, str) for name in names) else columns
    if isinstance(columns, list | tuple):
        if all(isinstance(part, str) or getattr(part, "shape", ()) for part in columns):
            return list(columns)
        return [as_array("columns", columns)]
    if not hasattr(columns, "shape"):
        raise TypeError(
            f"columns must be an array, a frame or a list of columns, not {type(columns).__name__}."
        )
    return [snapshot(columns) if is_frame(columns) else columns]


def _width(part: Data) -> int:
    shape: tuple[int, ...] = getattr(part, "shape", ())
    return int(shape[1]) if len(shape) > 1 else 1
