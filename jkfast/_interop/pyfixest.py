"""A fitted pyfixest result as a model.

pyfixest keeps only demeaned regressors. They serve as well as the originals, since they differ
from those by effects, which are absorbed again.
"""

from typing import Any, Protocol

import numpy as np

from jkfast._models.protocol import Model
from jkfast._models.regression.absorbed.factors import Combined
from jkfast._models.regression.glm import GLM
from jkfast._models.regression.instruments.iv import IV
from jkfast._models.regression.ols import OLS
from jkfast._rows.field import named_field
from jkfast._rows.formula.wording import Wording
from jkfast._rows.origin import Origin
from jkfast._rows.table import Table
from jkfast._types import FloatArray

# Each class of result, with the methods that may have made it.
KINDS = {
    "Feols": ("feols", "twfe"),
    "Feiv": ("feols",),
    "Fepois": ("fepois",),
    "Felogit": ("feglm-logit",),
    "Feprobit": ("feglm-probit",),
    "Fegaussian": ("feglm-gaussian",),
}


class FittedFixest(Protocol):
    """What `feols`, `fepois` and `feglm` return in pyfixest."""

    def coef(self) -> Any: ...
    def fixef(self, *arguments: Any, **keywords: Any) -> Any: ...


def is_pyfixest(value: object) -> bool:
    return type(value).__module__.startswith("pyfixest.")


def from_pyfixest(fit: Any) -> tuple[Model, FloatArray]:
    """The model, and its estimate."""
    kind = type(fit).__name__
    if (method := getattr(fit, "_method", "")) in ("did2s", "saturated"):
        raise TypeError(
            f"model is pyfixest's {method!r} event study, which jkfast does not take. Refit it on "
            "each sample of your frame d, with jk.Statistic(lambda d: fit(d).coef(), d), and pass "
            "clusters= a column of d."
        )
    if method not in KINDS.get(kind, ()):
        raise TypeError(
            f"model is a pyfixest {kind}, but jkfast takes one result of feols, fepois or feglm. "
            "From several, pick one with fetch_model. Otherwise refit on each sample of your frame "
            "d, with jk.Statistic(lambda d: fit(d).coef(), d)."
        )
    if not (hasattr(fit, "_data") and hasattr(fit, "_X")):
        raise ValueError(
            "The fit has not kept its data. Fit again without lean or store_data=False."
        )
    frame = fit._data
    options = dict[str, Any]()
    if fit._has_fixef:
        codes = np.asarray(fit._fe).T
        options["absorb"] = Combined(
            {n: [c] for n, c in zip(_factor_names(fit), codes, strict=True)}
        )
    if fit._has_weights:
        name = "freq_weights" if fit._weights_type == "fweights" else "weights"
        options[name] = frame[fit._weights_name].to_numpy()
    names = list(map(str, fit._coefnames))
    model: Model
    estimate = np.ravel(fit._beta_hat)
    # Predictions need the response itself, and not what the effects leave of it.
    y = fit._Y_untransformed.loc[frame.index].to_numpy()
    if kind == "Feols":
        X = named_field("X", fit._Xd[fit._coefnames].to_numpy(), names)
        model = OLS(X, y, **options)
    elif kind == "Feiv":
        endogenous = [name for name in names if name in fit._endogvard.columns]
        exogenous = [name for name in names if name not in endogenous]
        instruments = [str(name) for name in fit._coefnames_z if name not in exogenous]
        columns = fit._Xd[exogenous], fit._Yd, fit._Xd[endogenous], fit._Zd[instruments]
        model = IV(*(part.reset_index(drop=True) for part in columns), **options)
        estimate = estimate[[names.index(name) for name in exogenous + endogenous]]
    else:
        X = named_field("X", fit._X / np.sqrt(fit._weights), names)
        if kind == "Fepois":
            model = GLM(X, y, "poisson", offset=fit._offset, **options)
        elif kind == "Fegaussian":
            model = OLS(X, y, **options)
        else:
            model = GLM(
                X, y, "binomial", link="logit" if kind == "Felogit" else "probit", **options
            )

    # pyfixest numbers its rows afresh, and drops the incomplete, lone and separated ones.
    size = len(frame) + len(fit._na_index) + fit.n_separation_na
    kept = frame.index.to_numpy()
    assert isinstance(model._rows, Table)
    if size > len(kept):
        # NaN in the gaps would turn plain integers into floats, and merge large ids.
        whole = frame.select_dtypes("integer").dtypes.items()
        nullable = {key: "UInt64" if dtype.kind == "u" else "Int64" for key, dtype in whole}
        frame = frame.astype(nullable).reindex(range(size))
    origin = Origin(size, kept, frame, renumbered=True, wording=_wording(fit))
    return model._over(model._rows.taken_from(origin)), estimate


def _wording(fit: Any) -> Wording:
    specs = getattr(fit, "_model_spec", None)
    design = getattr(specs["second_stage"], "rhs", None) if specs else None
    places = getattr(design, "term_indices", {})
    columns = list(getattr(design, "column_names", ()))
    terms = {str(term): [columns[j] for j in own] for term, own in places.items()}
    effects = [term.strip() for term in fit._fixef.split("+")] if fit._has_fixef else []
    return Wording(str(fit._depvar), terms, tuple(effects))


def _factor_names(fit: Any) -> list[str]:
    """In the order of its columns of effects, which need not be the formula's."""
    terms = {term.strip().replace("^", "_"): term.strip() for term in fit._fixef.split("+")}
    inner = (name.removeprefix("__fixed_effect__(").removesuffix(")") for name in fit._k_fe.index)
    return [repr(terms.get(name, name)) for name in inner]
