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
from jkfast._errors import ConvergenceError, JackknifeWarning, RankDeficientError
from jkfast._inference.result import JackknifeResult
from jkfast._jackknife import jackknife
from jkfast._models.fit_quality import ResidualVariance, RSquared
from jkfast._models.glm import GLM
from jkfast._models.losses import Bisquare, Huber, Power
from jkfast._models.moments import Correlation, Mean, Ratio, Variance
from jkfast._models.nonlinear import NLS
from jkfast._models.ols import OLS
from jkfast._models.robust import RLM, Location
from jkfast._models.scores import Scores
from jkfast._models.statistic import Statistic
from jkfast._models.trimmed import TrimmedMean
from jkfast._models.u_statistic import UStatistic
from jkfast._models.user_models import MLE, MEstimator
from jkfast._version import __version__

__all__ = [
    "GLM",
    "MLE",
    "NLS",
    "OLS",
    "RLM",
    "Bisquare",
    "ConvergenceError",
    "Correlation",
    "Huber",
    "JackknifeResult",
    "JackknifeWarning",
    "Location",
    "MEstimator",
    "Mean",
    "Power",
    "RSquared",
    "RankDeficientError",
    "Ratio",
    "ResidualVariance",
    "Scores",
    "Statistic",
    "TrimmedMean",
    "UStatistic",
    "Variance",
    "__version__",
    "edgeworth",
    "get_include",
    "jackknife",
    "show_config",
]
