"""Several fits to the same rows, as one. Their replicates are each fit's own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jkfast._errors import listing
from jkfast._models.protocol import Fit, No
from jkfast._rows.formula.wording import Wording
from jkfast._rows.rows import Rows


@dataclass(eq=False, kw_only=True)
class Stack(Fit):
    models: tuple[str, ...]

    @classmethod
    def of(cls, fits: Mapping[str, Fit], rows: Rows, n_obs: int) -> "Stack":
        terms = {}
        notes = []
        for model, fit in fits.items():
            terms[model] = [f"{model}:{name}" for name in fit.names]
            for term, names in fit.wording.terms.items():
                terms[f"{model}:{term}"] = [f"{model}:{name}" for name in names]
            notes.append(f"{model!r} is {fit.title}, on {fit.n_obs:,} observations.")
            notes += [f"{model!r}: {note}" for note in fit.notes]
        effects = [f"{name} in {model}" for model, f in fits.items() for name in f.wording.effects]
        responses = {fit.wording.response for fit in fits.values()}
        return cls(
            rows=rows,
            title=f"the model{'s' * (len(fits) > 1)} {listing(fits, len(fits))}",
            names=tuple(f"{model}:{name}" for model, fit in fits.items() for name in fit.names),
            estimate=np.concatenate([fit.estimate for fit in fits.values()]),
            n_obs=n_obs,
            notes=tuple(notes),
            wording=Wording(responses.pop() if len(responses) == 1 else "", terms, tuple(effects)),
            models=tuple(fits),
        )

    @property
    def refit(self) -> Any:
        return self._no("refit")

    def _no(self, what: str, remedy: str = "") -> No:
        return No(f"A result of several models has no {what}. Jackknife each by itself for that.")
