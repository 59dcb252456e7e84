"""Type aliases."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.intp]
BoolArray: TypeAlias = NDArray[np.bool_]
AnyArray: TypeAlias = NDArray[Any]

# An array, a list, a frame or a series. Frames cannot be named without importing their packages.
Data: TypeAlias = Any

# What a panel reads: a matrix of floats, and the rows to take from it or None for all.
Source: TypeAlias = tuple[AnyArray, IntArray | None]

NanPolicy: TypeAlias = Literal["raise", "omit"]
TableNanPolicy: TypeAlias = Literal[NanPolicy, "by-column"]
FunctionNanPolicy: TypeAlias = Literal[NanPolicy, "propagate"]
MethodName: TypeAlias = Literal["auto", "full", "one-step", "linear"]
Center: TypeAlias = Literal["mean", "estimate"]
OnFailure: TypeAlias = Literal["warn", "drop", "raise"]
LonelyStrata: TypeAlias = Literal["raise", "certainty", "average", "adjust"]

EPSILON = float(np.finfo(np.float64).eps)
