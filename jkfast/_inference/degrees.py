"""Each parameter's own degrees of freedom: a survey design's, or Satterthwaite's."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jkfast._inference import contrasts
from jkfast._methods.replicates import Replicates
from jkfast._models.domains import Domains, whole_domain
from jkfast._models.information import Information, PairMoments, Sample
from jkfast._types import BoolArray, FloatArray, IntArray


class Degrees(NamedTuple):
    """A parameter's interval is ± t on `df`, times its standard error over `scale`."""

    df: FloatArray
    scale: FloatArray


@dataclass(eq=False)
class Resting:
    """What a result's parameters rest on. Those that are `lost` get no figures."""

    replicates: Replicates
    failed: IntArray
    count: int  # of the units
    df: int
    lost: BoolArray

    @property
    def sample(self) -> Sample:
        replicates, failed = self.replicates, self.failed
        replicates.check_unchanged()
        if replicates.repairs and not replicates.drop:
            # After `transform`, the summary lists only the units that matter to f.
            failed = replicates.repairs.numbers[replicates.repairs.failed()]
        return Sample(replicates.units, replicates.run, failed, replicates.drop)

    def by_design(self) -> Degrees:
        """A function of the parameters gets the fewest of those that it depends on."""
        replicates = self.replicates
        df = np.full(len(self.lost), float(self.df))
        if not replicates.units.reweighs:
            own = self._design_df(replicates)
            if len(own) > 1 and replicates.transformations:
                pulls = abs(contrasts.gradients(replicates, self._errors(), self.count))
                depends = pulls > 1e-7 * pulls.max(axis=1, keepdims=True)
                own = np.where(depends, own, self.df).min(axis=1)
            df[:] = own
        return Degrees(np.where(self.lost, np.nan, df), np.where(self.lost, np.nan, 1.0))

    def _design_df(self, replicates: Replicates) -> FloatArray:
        """For each of the fit's parameters, or one figure for all."""
        if parts := replicates.method.parts:
            each = (np.broadcast_to(self._design_df(p), len(p.fit.names)) for p in parts)
            return np.concatenate(list(each))
        domains = replicates.fit.domains or Domains(whole_domain, np.ones((1, 1)), 1)
        return domains.design_df(self.sample._replace(units=replicates.units))

    def _errors(self) -> FloatArray:
        """About the standard errors from before any `transform`."""
        return self.replicates.transformations[0].spread(self.count)

    def information(self) -> Information | Domains:
        fit = self.replicates.fit
        if not (found := fit.information or fit.domains):
            raise ValueError(
                "Without a survey design, adjusted() needs a model whose information is a sum over "
                "its rows: OLS, GLM, RLM, Location, Mean, Ratio or Scores.from_predictor. It is "
                f"not offered for {fit.title}."
            )
        return found

    def basis(self, errors: FloatArray) -> FloatArray:
        """Each parameter's working contrast; for a table, the diagonal of that matrix.

        In a table every unit of weight is taken to vary alike, in each column's own units.
        `errors` are the result's standard errors.
        """
        information = self.information()
        if isinstance(information, Information):
            return information.basis
        errors = self._errors() if self.replicates.transformations else np.nan_to_num(errors)
        totals = abs(information.totals)
        squares = totals * errors.reshape(len(totals), -1) ** 2
        variances = np.where(squares.any(axis=0), squares.sum(axis=0), 1)
        return np.sqrt(variances / totals).ravel()

    def by_information(self, errors: FloatArray) -> Degrees:
        """Hansen's K and a."""
        information = self.information()
        (total, spread) = np.full((2, len(self.lost)), np.nan)
        if isinstance(information, Domains) and not self.replicates.transformations:
            total, spread = np.where(self.lost, np.nan, information.own_moments(self.sample))
        else:
            directions = contrasts.of_length_one(self.gradients(errors))
            known = np.flatnonzero(~self.lost & np.isfinite(directions).all(axis=1))
            if len(known):
                asked = known[:1] if self.is_alike else known
                pairs = np.arange(len(asked)).repeat(2).reshape(-1, 2)
                total[known], spread[known] = self.moments(directions[asked], pairs)
        with np.errstate(all="ignore"):
            # Where ρ″ is negative the formula can fall below one, which no true df does.
            return Degrees(np.maximum(2 * total**2 / spread, 1), np.sqrt(total))

    @property
    def is_alike(self) -> bool:
        information = self.information()
        return isinstance(information, Information) and information.alike

    def gradients(self, errors: FloatArray) -> FloatArray:
        if self.is_alike:
            return np.ones((len(self.lost), 1))
        return contrasts.gradients(self.replicates, self.basis(errors), self.count)

    def moments(self, directions: FloatArray, pairs: IntArray) -> PairMoments:
        return self.information().moments(directions, pairs, self.sample)
