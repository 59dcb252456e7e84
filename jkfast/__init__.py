"""The jackknife at about the cost of one fit.

`jackknife(model)` gives standard errors, bias corrections and confidence intervals.
"""

try:
    import jkfast._kernels.simd as _simd  # noqa: F401
except ModuleNotFoundError as _error:
    raise ImportError(
        f"jkfast's compiled modules are not built in {__path__[0]}. Build them with "
        "`pip install -e .` in the folder that holds pyproject.toml. If jkfast is installed "
        "already, start Python from another folder, so that it does not find the source tree first."
    ) from _error

from jkfast._config import get_include, show_config
from jkfast._edgeworth import edgeworth
from jkfast._errors import ConvergenceError, JackknifeWarning, RankDeficientError, UndeterminedError
from jkfast._inference.edgeworth import EdgeworthResult
from jkfast._inference.intervals import Interval
from jkfast._inference.result import AdjustedResult, JackknifeResult
from jkfast._inference.wald import SingularError, WaldTest
from jkfast._interop.pyfixest import FittedFixest
from jkfast._interop.statsmodels import FittedResult
from jkfast._jackknife import jackknife
from jkfast._models.custom.given.scores import Scores
from jkfast._models.custom.index import IndexMLE
from jkfast._models.custom.model import MLE, MEstimator
from jkfast._models.custom.nls import NLS
from jkfast._models.protocol import Model
from jkfast._models.regression.glm import GLM
from jkfast._models.regression.instruments.iv import IV
from jkfast._models.regression.losses import Bisquare, Huber, Power
from jkfast._models.regression.ols import OLS
from jkfast._models.regression.robust import RLM, Location
from jkfast._models.statistics.auc import AUC
from jkfast._models.statistics.fit_quality import ResidualVariance, RSquared
from jkfast._models.statistics.function import Statistic
from jkfast._models.statistics.moments import Correlation, Variance
from jkfast._models.statistics.tables.means import Mean, Ratio, Total
from jkfast._models.statistics.tables.quantile import Quantile
from jkfast._models.statistics.trimmed import TrimmedMean
from jkfast._models.statistics.u_statistic import UStatistic
from jkfast._public import publish as _publish
from jkfast._units.survey.replicate_weights import ReplicateWeights
from jkfast._version import __version__

__all__ = [
    "AUC",
    "GLM",
    "IV",
    "MLE",
    "NLS",
    "OLS",
    "RLM",
    "Bisquare",
    "ConvergenceError",
    "Correlation",
    "Huber",
    "IndexMLE",
    "JackknifeResult",
    "JackknifeWarning",
    "Location",
    "MEstimator",
    "Mean",
    "Power",
    "Quantile",
    "RSquared",
    "RankDeficientError",
    "Ratio",
    "ReplicateWeights",
    "ResidualVariance",
    "Scores",
    "Statistic",
    "Total",
    "TrimmedMean",
    "UStatistic",
    "Variance",
    "__version__",
    "edgeworth",
    "get_include",
    "jackknife",
    "show_config",
]

# Users meet these as results and in signatures, and pickle finds a class by its module and name.
_MET = (
    AdjustedResult,
    EdgeworthResult,
    FittedFixest,
    FittedResult,
    Interval,
    Model,
    SingularError,
    UndeterminedError,
    WaldTest,
)
for _value in (*map(globals().get, __all__), *_MET):
    _publish(_value)
