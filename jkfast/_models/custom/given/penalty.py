"""A quadratic penalty ½θᵀPθ, held as a root R with RᵀR = P."""

import numpy as np

from jkfast._errors import named
from jkfast._rows.field import finite_array
from jkfast._solvers.matrices import square_root
from jkfast._types import Data, FloatArray


def penalty_root(penalty: Data | None, names: tuple[str, ...], intercept: bool) -> FloatArray:
    """A row for each direction that is penalised."""
    p = len(names)
    if isinstance(penalty, str):
        raise TypeError(f"penalty must be numbers, not {penalty!r}. Pass P in ½θᵀPθ.")
    given = finite_array("penalty", 0.0 if penalty is None else penalty)
    if given.shape not in ((), (p,), (p, p)):
        first = " The intercept comes first; give it 0 unless it was penalised." * intercept
        raise ValueError(
            f"penalty has shape {given.shape}, but must be one number, a diagonal of shape {(p,)} "
            f"or a matrix of shape {(p, p)}.{first}"
        )
    diagonal = given.diagonal() if given.ndim == 2 else given
    if not given.ndim:
        diagonal = given * (np.arange(p) >= intercept)
    if (diagonal < 0).any():
        raise ValueError(
            f"penalty is negative for {named(names, diagonal < 0)}. It is added to a loss, so pass "
            "the negative of one that is added to a log-likelihood."
        )
    if given.ndim < 2:
        return np.diag(np.sqrt(diagonal))[diagonal > 0]
    root = square_root((given + given.T) / 2)[0].T
    # The allowance is for a matrix that was made in float32.
    if (abs(root.T @ root - given) > 1e-5 * np.sqrt(np.outer(diagonal, diagonal))).any():
        raise ValueError(
            "penalty must be symmetric and positive semi-definite: it is P in ½θᵀPθ. For a penalty "
            "of ½‖Dθ‖², pass D.T @ D."
        )
    return np.ascontiguousarray(root)
