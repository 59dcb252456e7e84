"""A fitted statsmodels result as a model.

Classes are matched exactly: a subclass may penalise or reweight, and statsmodels derives its
probit and cloglog links from its logit.
"""

import contextlib
from typing import Any, Protocol

import numpy as np

from jkfast._errors import ConvergenceError, named
from jkfast._interop.likelihoods import likelihood_of
from jkfast._interop.own_scores import SEPARATION, own_scores_of
from jkfast._models.custom.index import IndexMLE
from jkfast._models.protocol import Model
from jkfast._models.regression.glm import GLM
from jkfast._models.regression.loss_forms import LINKS
from jkfast._models.regression.losses import Bisquare, EstimatedScale, Huber
from jkfast._models.regression.ols import OLS
from jkfast._models.regression.robust import RLM
from jkfast._rows.field import from_series, named_field, pandas_index, vector_field
from jkfast._rows.formula.wording import Wording
from jkfast._rows.origin import Origin
from jkfast._rows.table import Table
from jkfast._types import Data, FloatArray, IntArray
from jkfast._units.survey.replicate_columns import SAMPLING_WEIGHTS


class FittedResult(Protocol):
    """What `fit()` returns in statsmodels."""

    @property
    def model(self) -> Any: ...
    @property
    def params(self) -> Any: ...


_DISCRETE = {
    "Logit": ("binomial", "logit"),
    "Probit": ("binomial", "probit"),
    "Poisson": ("poisson", "log"),
}
_LINKS = {"inversepower": "inverse", "inverse_power": "inverse"}
_OTHER_FAMILIES = ("NegativeBinomial", "InverseGaussian", "Tweedie")
_OTHER_LINKS = ("log", "identity", "inverse", "inversesquared")
# Models of independent rows whose score_obs is in the parameters that they report.
_LIKELIHOODS = (
    "BetaModel",
    "GeneralizedPoisson",
    "MNLogit",
    "NegativeBinomial",
    "NegativeBinomialP",
    "OrderedModel",
    "ZeroInflatedGeneralizedPoisson",
    "ZeroInflatedNegativeBinomialP",
    "ZeroInflatedPoisson",
)


def is_statsmodels(value: object) -> bool:
    return any(kind.__module__.startswith("statsmodels.") for kind in type(value).__mro__)


def _name(value: object) -> str:
    """Its class's name; marked, so that it matches nothing, if it is not statsmodels' own."""
    kind = type(value)
    return kind.__name__ + ("" if kind.__module__.startswith("statsmodels.") else " (a subclass)")


_REFIT = (
    "Let the jackknife refit it on each sample of your frame d, with "
    "jk.Statistic(lambda d: fit(d).params, d). Pass its groups as clusters=, or for a quantile "
    "pass delete="
)


def _refuse(what: str, remedy: str = _REFIT) -> ValueError:
    return ValueError(f"jkfast cannot reproduce the estimate of statsmodels' {what}. {remedy}.")


def has_own_scores(result: Any) -> bool:
    return _name(getattr(result, "model", None)) in _LIKELIHOODS


def from_statsmodels(result: Any, own_scores: bool = False) -> tuple[Model, FloatArray]:
    """The model and its estimate. With `own_scores`, a likelihood keeps their derivatives."""
    if not hasattr(result, "model") or not hasattr(result, "params"):
        raise TypeError(
            f"model is a statsmodels {type(result).__name__}. Pass the result of .fit()."
        )
    theirs = result.model
    kind = _name(getattr(result, "_results", result))
    if "Regularized" in kind or kind.startswith("L1") or hasattr(theirs, "penal"):
        raise _refuse(f"penalised fit ({kind})", "Fit without the penalty")
    if hasattr(result, "k_constr"):
        raise _refuse("constrained fit", "Substitute the constraints into the columns")
    if getattr(theirs, "endog", None) is None:
        raise ValueError("The result's data have been removed. Fit again, without remove_data.")
    estimate = np.ravel(np.asarray(result.params, dtype=np.float64), order="F")
    names = _parameter_names(result, len(estimate))
    if not np.isfinite(estimate).all():
        raise ConvergenceError(
            f"The fit's estimate of {named(names, ~np.isfinite(estimate))} is not finite, so "
            f"statsmodels found no solution. {SEPARATION}"
        )
    if has_own_scores(result) and not getattr(result, "mle_retvals", {}).get("converged", True):
        with np.errstate(all="ignore"):
            if not np.isfinite(theirs.loglike(estimate)):
                raise ConvergenceError(
                    "The fit did not converge, and ended outside its likelihood's domain, as with "
                    "a negative alpha for counts without overdispersion. Fit the simpler model."
                )
    if own_scores and has_own_scores(result):
        model: Model = own_scores_of(theirs, estimate, names)
    else:
        model = _convert(result, theirs, names)

    rows = model._rows
    dropped = getattr(theirs.data, "missing_row_idx", [])
    assert isinstance(rows, Table)
    size = rows.size + len(dropped)
    frame: Any = getattr(theirs.data, "frame", None)
    frame = frame if hasattr(frame, "columns") and len(frame) == size else None
    kept = np.delete(np.arange(size), dropped)
    origin = Origin(size, kept, frame, moved=frame is not None and _has_moved(theirs, frame, kept))
    origin.wording = _wording(theirs, names)
    return model._over(rows.taken_from(origin, theirs.data.row_labels)), estimate


def _wording(theirs: Any, names: tuple[str, ...]) -> Wording:
    """The terms are patsy's or formulaic's, and were kept as `design_info` before version 0.15."""
    design = getattr(theirs.data, "model_spec", None) or getattr(theirs.data, "design_info", None)
    slices = getattr(design, "term_name_slices", None) or getattr(design, "term_slices", {})
    columns = list(getattr(design, "column_names", ()))
    response = theirs.endog_names
    # A multinomial model has each column once for each level, as "level: column".
    terms = {
        str(term): [n for n in names if n in columns[own] or n.partition(": ")[2] in columns[own]]
        for term, own in slices.items()
    }
    return Wording(response if isinstance(response, str) else "y", terms)


def _has_moved(theirs: Any, frame: Any, kept: IntArray) -> bool:
    """Whether a formula's frame has been sorted in place since the fit."""
    index = pandas_index(frame)
    labels = theirs.data.row_labels
    if index is not None and labels is not None and not index[kept].equals(labels):
        return True
    fitted = dict(zip(theirs.data.xnames or (), np.asarray(theirs.exog).T, strict=False))
    if isinstance(theirs.data.ynames, str) and np.ndim(theirs.endog) == 1:
        fitted[theirs.data.ynames] = theirs.endog
    for name in fitted.keys() & set(frame.columns):
        with contextlib.suppress(TypeError):
            now = from_series(name, frame[name])[kept, 0]
            if (now != fitted[name]).any() and (np.sort(now) == np.sort(fitted[name])).all():
                return True
    return False


def _parameter_names(result: Any, count: int) -> tuple[str, ...]:
    names = [str(name) for name in result.model.exog_names]
    if np.ndim(result.params) == 2:
        levels = list(result.model._ynames_map.values())[1:]
        names = [f"{level}: {name}" for level in levels for name in names]
    return tuple(names if len(names) == count else [f"theta{j}" for j in range(count)])


def _offset(theirs: Any) -> FloatArray | None:
    """statsmodels keeps the exposure as its logarithm."""
    parts = [getattr(theirs, name, None) for name in ("offset", "exposure")]
    given = [part for part in parts if part is not None]
    return np.zeros(len(theirs.endog)) + sum(given) if given else None


def _unless_ones(weights: Any) -> Any:
    return None if np.all(weights == 1) else weights


def _convert(result: Any, theirs: Any, names: tuple[str, ...]) -> Model:
    name = _name(theirs)
    if name in _LIKELIHOODS:
        return _Likelihood(theirs, names)
    if name not in ("OLS", "WLS", "GLS", "GLM", "RLM", *_DISCRETE):
        raise _refuse(name)
    X = named_field("X", theirs.exog, names)
    y = theirs.endog
    if name in ("OLS", "WLS"):
        return OLS(X, y, weights=_unless_ones(theirs.weights))
    if name == "GLS":
        sigma = theirs.sigma
        if np.ndim(sigma) == 2:
            if np.count_nonzero(sigma) > np.count_nonzero(sigma.diagonal()):
                raise _refuse(
                    "GLS with a full sigma", "Its rows are not independent; use OLS with clusters"
                )
            sigma = sigma.diagonal()
        return OLS(X, y, weights=None if sigma is None else 1 / sigma)
    if name in _DISCRETE:
        family: Any = _DISCRETE[name]
        return GLM(X, y, family[0], link=family[1], offset=_offset(theirs))
    if name == "GLM":
        return _glm(theirs, X, names)
    norm = _name(theirs.M)
    if norm == "LeastSquares":
        return OLS(X, y)
    if norm not in ("HuberT", "TukeyBiweight"):
        raise _refuse(f"RLM with the {norm} norm", "Use HuberT or TukeyBiweight")
    # However statsmodels found its scale, the replicates hold it fixed.
    loss = Huber(theirs.M.t) if norm == "HuberT" else Bisquare(theirs.M.c)
    return RLM(X, y, loss, scale=EstimatedScale(result.scale))


def _glm(theirs: Any, X: Data, names: tuple[str, ...]) -> Model:
    name, link_name = _name(theirs.family), _name(theirs.family.link)
    family: Any = name.lower()
    link: Any = _LINKS.get(link_name.lower(), link_name.lower())
    # A binomial response of successes and failures has become a share of n_trials.
    weights = _unless_ones(theirs.var_weights * theirs.n_trials)
    frequencies = _unless_ones(theirs.freq_weights)
    offset = _offset(theirs)
    if getattr(theirs, "_has_freq_weights", False) and getattr(theirs.data, "missing_row_idx", []):
        frequencies = theirs.freq_weights  # those of any rows that were dropped may not be one
    if link in LINKS.get(family, ()):
        model = GLM(
            X,
            theirs.endog,
            family,
            link=link,
            offset=offset,
            weights=weights,
            freq_weights=frequencies,
        )
        if _unless_ones(theirs.n_trials) is not None:
            assert isinstance(model._rows, Table)
            own = vector_field("var_weights", theirs.var_weights)
            return model._over(model._rows.with_field(SAMPLING_WEIGHTS, own))
        return model
    if name not in _OTHER_FAMILIES or link not in _OTHER_LINKS:
        raise _refuse(f"GLM with the {name} family and the {link_name} link")
    return _Likelihood(theirs, names, weights=weights, freq_weights=frequencies)


class _Likelihood(IndexMLE):
    """One of their likelihoods, under their names for it and for its parameters."""

    def __init__(self, theirs: Any, names: tuple[str, ...], **weights: Any) -> None:
        super().__init__(*likelihood_of(theirs, _offset(theirs)), **weights)
        self._title = _name(theirs)
        self._names = names
