"""Generalised linear models."""

from dataclasses import replace
from typing import Literal, Self, TypeAlias

from jkfast._checks import check_choice
from jkfast._models.equations import EquationFit
from jkfast._models.protocol import Request
from jkfast._models.regression.absorbed.factors import Absorbed, without_constant_levels
from jkfast._models.regression.design import Design
from jkfast._models.regression.loss_forms import LINKS, RESPONSES, Loss
from jkfast._models.regression.model import Regression, regression_columns
from jkfast._models.regression.regression_fit import RegressionFit
from jkfast._models.regression.solving.last_pass import LastPass
from jkfast._models.regression.solving.pilots import minimize_from_pilots
from jkfast._models.regression.solving.solver import RegressionSolver, Sums
from jkfast._models.regression.solving.start import plain_start
from jkfast._rows.rows import Rows
from jkfast._rows.runner import Runner
from jkfast._rows.sources.choice import rows_of
from jkfast._rows.sources.stream import Chunks, ChunkSource
from jkfast._rows.table import Table
from jkfast._types import Data, FloatArray, NanPolicy

Family: TypeAlias = Literal["binomial", "poisson", "gamma", "gaussian"]
Link: TypeAlias = Literal["logit", "probit", "cloglog", "log", "inverse", "identity"]


class GLM(Regression):
    """A generalised linear model, by maximum likelihood.

    Parameters
    ----------
    X : array_like or frame, shape (n, p) or (n,)
        The regressors.
    y : array_like, shape (n,)
        The response. For "binomial", 0, 1 or a proportion.
    family : {"binomial", "poisson", "gamma", "gaussian"}
    link : str, optional
        For "binomial": "logit", "probit", "cloglog" or "log". For "poisson": "log" or "identity".
        For "gamma": "log", "inverse" or "identity". For "gaussian": "identity" or "log". The first
        is the default.
    offset : array_like, shape (n,), optional
        Added to the linear predictor.
    intercept, absorb, weights, freq_weights, nan_policy
        As in `OLS`. An absorbed level whose responses are all 0, or for "binomial" all 1, has no
        finite effect and says nothing of the slopes. Its rows are omitted. But if the link puts
        such a level on a bound, as the identity does with zeros, the fit is refused.

    Examples
    --------
    >>> import jkfast as jk
    >>> dose = [0, 0, 1, 1, 2, 2, 3, 3]
    >>> died = [0, 1, 0, 1, 0, 1, 0, 1]
    >>> animals = [18, 2, 14, 6, 8, 12, 3, 17]
    >>> r = jk.jackknife(jk.GLM(dose, died, "binomial", intercept=True, freq_weights=animals))
    >>> r.estimate.round(3), r.standard_error.round(3)
    (array([-2.173,  1.299]), array([0.574, 0.309]))
    """

    def __init__(
        self,
        X: Data,
        y: Data,
        family: Family,
        *,
        link: Link | None = None,
        offset: Data | None = None,
        intercept: bool = False,
        absorb: Data | None = None,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "raise",
    ) -> None:
        check_choice("family", family, LINKS)
        chosen = next(iter(LINKS[family])) if link is None else link
        check_choice(f"link, for the {family} family,", chosen, LINKS[family])
        self._title = f"{family} GLM ({chosen} link)"
        self._loss = Loss(LINKS[family][chosen])
        form = self._loss.form
        optional = {"offset": offset, "weights": weights, "freq_weights": freq_weights}
        columns = regression_columns(X, y, RESPONSES.get(family))
        rows = rows_of(columns, nan_policy, optional, sampled=not form.is_quadratic)
        self._hold(rows, intercept, absorb)

    def _with_factors(self, rows: Table, absorb: Data) -> tuple[Rows, Absorbed]:
        found = super()._with_factors(rows, absorb)
        edges = self._loss.form.edges
        return without_constant_levels(*found, edges) if edges else found

    @classmethod
    def from_chunks(
        cls,
        source: ChunkSource,
        family: Family,
        *,
        link: Link | None = None,
        intercept: bool = False,
        nan_policy: NanPolicy = "raise",
    ) -> Self:
        """Build the model on data that are read a chunk at a time, once for each pass.

        Parameters
        ----------
        source
            As in `OLS.from_chunks`.
        family, link, intercept, nan_policy
            As in the constructor.

        Examples
        --------
        >>> import jkfast as jk
        >>> def source():
        ...     yield [0, 1, 2], [1, 3, 2]
        ...     yield [3, 4, 5], [6, 5, 9]
        >>> jk.jackknife(jk.GLM.from_chunks(source, "poisson", intercept=True)).n_obs
        6
        """
        return cls(
            Chunks(source), None, family, link=link, intercept=intercept, nan_policy=nan_policy
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        frame: Data,
        family: Family,
        *,
        link: Link | None = None,
        offset: Data | None = None,
        weights: Data | None = None,
        freq_weights: Data | None = None,
        nan_policy: NanPolicy = "omit",
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula, frame, weights, freq_weights, nan_policy
            As in `OLS.from_formula`.
        family, link, offset
            As in the constructor. `offset` may name a column.

        Examples
        --------
        >>> import pandas as pd
        >>> import jkfast as jk
        >>> d = pd.DataFrame({"y": [1, 3, 2, 6, 5, 9, None], "x": range(7), "g": list("abababa")})
        >>> r = jk.jackknife(jk.GLM.from_formula("y ~ x + g", d, "poisson"))
        >>> r.names, r.n_obs
        (('Intercept', 'x', 'g[T.b]'), 6)
        """
        given = {"offset": offset, "weights": weights, "freq_weights": freq_weights}
        return cls._of_formula(formula, frame, given, nan_policy, family=family, link=link)

    def _fit(self, request: Request) -> EquationFit:
        if self._factors:
            return self._absorbed(self._title, self._loss, request)
        if self._loss.form.is_quadratic:
            return self._least_squares(self._title, request)
        design, origin = self._design(request, shift_y=False)
        solver, loss, start = self._begin(design, request.run, quick=origin is None)
        if origin is not None:
            return solver.expand(self._title, loss, origin)
        if request.start is not None and loss.form.side and loss.form.shape == "minimum":
            # Such a loss can have several minima, and the user means the one that they found.
            start = design.coefficients(request.start)
        if not (request.by_row and request.method in ("auto", "one-step")):
            return self._solve(solver, loss, start)
        last = LastPass(solver, loss)
        fit = self._solve(solver, loss, start, last.summed)
        return replace(fit, row_sums=last.moments(fit))

    def _begin(
        self, design: Design, run: Runner, quick: bool
    ) -> tuple[RegressionSolver, Loss, FloatArray]:
        solver = RegressionSolver.for_likelihood(design, run, quick)
        return solver, *plain_start(self._loss, solver)

    def _solve(
        self, solver: RegressionSolver, loss: Loss, start: FloatArray, summed: Sums | None = None
    ) -> RegressionFit:
        point = solver.directly(loss, start) or minimize_from_pilots(solver, loss, start, summed)
        if solver.drawn and (point.flat is not None or not point.converged):
            # Whether a direction is flat can only be judged in coordinates that fit all the rows.
            solver, loss, start = self._begin(solver.design, solver.run, quick=False)
            point = solver.minimize(loss, start)
        return solver.fit(self._title, loss, point)
