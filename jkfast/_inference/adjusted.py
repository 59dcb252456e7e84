"""Inference on each parameter's own degrees of freedom: Hansen's, or a survey design's."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.linalg import solve_triangular

from jkfast._errors import named, warn
from jkfast._inference import intervals, wald
from jkfast._inference.findings import Findings
from jkfast._inference.intervals import Alternative, Interval
from jkfast._inference.transform import Carry
from jkfast._inference.two_way import TwoWay
from jkfast._inference.wald import WaldTest
from jkfast._report.table import Report
from jkfast._types import Data, FloatArray

# A 5% χ² test warns if it would reject a true hypothesis more often than this.
MOST_SIZE = 0.075


def adjust(plain: Findings) -> "Adjusted":
    found = _adjusted(plain)
    noun = plain.replicates.units.noun
    if (unknown := np.isnan(found.degrees + found.scale) & ~plain.lost).any():
        warn(
            f"The adjustment for {named(plain.names, unknown)} is NaN: there is no gradient at the "
            f"estimate, or one {noun} holds all but a trace of the information, as an outlier can. "
            "See plot('influence'). A loss that curves down, or a very weak penalty, can do so too."
        )
    if (single := found.degrees == 0).any():
        warn(
            f"There is no interval for {named(plain.names, single)}: no stratum has two {noun}s "
            "with weight in it, which leaves no degrees of freedom. Merge groups, or strata."
        )
    return found


def _adjusted(plain: Findings) -> "Adjusted":
    """Refuse, with the reason, whatever the adjustment does not cover."""
    plain.one_way("adjusted()")
    own = {field.name: getattr(plain, field.name) for field in fields(Findings)}
    units = plain.replicates.units
    if units.is_designed:
        df, scale = plain.resting.by_design()
        return Adjusted(**own, degrees=df, scale=scale)
    if not units.is_simple:
        raise ValueError(
            "adjusted() cannot be used with delete or weight_by_size. Leave that out, or use the "
            "plain t interval."
        )
    if plain.resting.information() and plain.method == "linear":
        raise ValueError(
            "adjusted() rests on each unit's leverage, which method='linear' ignores. Run the "
            "jackknife with another method."
        )
    df, scale = plain.resting.by_information(plain.standard_error)
    own["center"] = "estimate"
    return Hansen(**own, degrees=df, scale=scale)


@dataclass(eq=False, kw_only=True)
class Adjusted(Findings):
    """As it stands, this is a survey's: the standard errors stay, and each `scale` is one."""

    degrees: FloatArray
    scale: FloatArray

    @property
    def reference(self) -> tuple[FloatArray, FloatArray]:
        return self.standard_error / self.scale, np.where(self.degrees > 0, self.degrees, np.nan)

    def interval(
        self, level: float, kind: intervals.IntervalKind, side: Alternative, corrected: bool
    ) -> Interval:
        if kind == "second-order":
            raise ValueError(
                "An interval is adjusted or second-order, not both. Ask the result from before "
                "adjusted() for kind='second-order'."
            )
        return super().interval(level, kind, side, corrected)

    def wald_test(self, R: Data | None, value: Data) -> WaldTest:
        """Korn and Graubard's F test, which is Hotelling's on η degrees of freedom."""
        from scipy import special

        matrix, target = wald.restrictions(R, value, self.names, self.lost, self.df)
        q = len(matrix)
        noun = self.replicates.units.noun
        statistic, eta = self.hotelling(matrix, self._excess(matrix, target))
        if np.isnan(eta):
            raise ValueError(
                f"There is no test, because one {noun} holds all but a trace of some information, "
                "and the adjustment is NaN. See plot('influence')."
            )
        if eta <= q - 1:
            raise ValueError(
                f"There is no test of these {q} restrictions together: they rest on too few "
                f"{noun}s ({eta:.3g} degrees of freedom). Test fewer at a time."
            )
        df = float(max(eta, 1) - q + 1)
        f = float(statistic * df / (max(eta, 1) * q))
        return WaldTest(f, (q, df), float(special.fdtrc(q, df, f)))

    def hotelling(self, matrix: FloatArray, excess: FloatArray) -> tuple[float, float]:
        """The statistic, and the degrees of freedom η of its covariance."""
        eta = float(self.degrees[matrix.any(axis=0)].min(initial=self.df))
        return wald.wald_test(matrix, excess, self).statistic if eta >= len(matrix) else 0, eta

    def transformed(self, carry: Carry, value: FloatArray, names: Sequence[str]) -> "Adjusted":
        return adjust(super().transformed(carry, value, names))

    def report(self, as_part: bool = False) -> Report:
        plain = super().report(as_part=True)
        return replace(plain, df=self.degrees, remarks=plain.remarks + self.first_stage_notes)


class Hansen(Adjusted):
    """Satterthwaite's moments of the jackknife's variance. `degrees` is his K, `scale` his a."""

    @property
    def _inflation(self) -> float:
        """His variance is without the factor (G - 1) / G."""
        return 1 / float(self.summary.factors[0])

    @property
    def covariance(self) -> FloatArray:
        return super().covariance * self._inflation

    @property
    def standard_error(self) -> FloatArray:
        return np.asarray(super().standard_error * np.sqrt(self._inflation))

    def covariance_of(self, matrix: FloatArray) -> FloatArray:
        return super().covariance_of(matrix) * self._inflation

    def hotelling(self, matrix: FloatArray, excess: FloatArray) -> tuple[float, float]:
        """This extends Pustejovsky and Tipton's (2018) HTZ."""
        statistic = wald.wald_test(matrix, excess, self).statistic
        if not self.resting.is_alike:
            return self._joint(matrix, excess)
        j = int(self.lost.argmin())
        return statistic * self.scale[j] ** 2, self.degrees[j]

    def _joint(self, matrix: FloatArray, excess: FloatArray) -> tuple[float, float]:
        """Q, and the degrees of freedom η of its covariance."""
        q = len(matrix)
        used = matrix.any(axis=0)
        gradients = self.resting.gradients(self.standard_error)
        working = matrix * gradients if gradients.ndim == 1 else matrix[:, used] @ gradients[used]
        lengths = np.linalg.norm(working, axis=1)
        directions, upper = np.linalg.qr((working / np.where(lengths > 0, lengths, 1)[:, None]).T)
        if len(upper) < q or not abs(upper.diagonal()).min() > 1e-13:
            raise wald.SingularError(
                "To first order, some of these restrictions repeat others. Remove those rows of R."
            )
        turn = solve_triangular(upper.T, np.diag(1 / lengths), lower=True)
        pairs = np.column_stack(np.tril_indices(q))
        omega = np.zeros((q, q))
        omega[np.tril_indices(q)] = self.resting.moments(directions.T, pairs).total
        if not (np.isfinite(omega).all() and np.linalg.eigvalsh(omega)[0] > 0):
            return np.nan, np.nan
        values, vectors = np.linalg.eigh(omega)
        spread = self.resting.moments((directions @ vectors / np.sqrt(values)).T, pairs).spread
        eta = q * (q + 1) / (spread @ np.where(pairs[:, 0] == pairs[:, 1], 1, 2))
        stretched = (vectors * np.sqrt(values)) @ vectors.T @ (turn @ excess)
        return wald.wald_test(turn @ matrix, stretched, self).statistic, float(eta)

    def report(self, as_part: bool = False) -> Report:
        return replace(super().report(), scale=self.scale)


def warn_if_f_differs(plain: Findings, R: Data | None) -> None:
    """For the χ² test of a survey or a table. It is judged by how often it would reject a truth."""
    from scipy import special

    def size(eta: float) -> float:
        df = eta - q + 1
        return float(
            special.fdtrc(q, df, special.chdtri(q, 0.05) * df / (eta * q)) if df > 0 else 1
        )

    is_table = plain.replicates.fit.is_separable
    if isinstance(plain, Adjusted | TwoWay) or not (is_table or plain.replicates.units.is_designed):
        return
    if plain.own_degrees is None:
        return
    matrix = wald.restrictions(R, 0, plain.names, plain.lost, plain.df)[0]
    q = len(matrix)
    eta = float(plain.own_degrees.df[matrix.any(axis=0)].min())
    # Groups pool their degrees of freedom, so the fewest are only a bound. Many are slow to pool.
    if size(eta) > MOST_SIZE and q <= 100:
        eta = _adjusted(plain).hotelling(matrix, np.zeros(q))[1]
    if size(eta) > MOST_SIZE:
        warn(
            f"This χ² test rests on {eta:.3g} degrees of freedom, so at the 5% level it would "
            f"reject a true hypothesis about {size(eta):.0%} of the time. Use "
            f"adjusted().wald_test(){', on fewer restrictions' * (eta <= q - 1)}."
        )
