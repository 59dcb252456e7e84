"""The protocol by which maketables' ETable reads a result."""

from typing import Any, ClassVar

from jkfast._inference.findings import Findings


class ForMaketables:
    _findings: Findings
    names: Any
    to_frame: Any

    __maketables_default_stat_keys__: ClassVar[list[str]] = ["N", "se_type"]

    @property
    def __maketables_coef_table__(self) -> Any:
        titles = ["b", "se", "t", "p", "ci95l", "ci95u"]
        table = self.to_frame().iloc[:, : len(titles)]
        return table.set_axis(titles, axis=1).set_axis(list(self.names))

    @property
    def __maketables_depvar__(self) -> str:
        replicates = self._findings.replicates
        response = replicates.fit.wording.response
        return response or replicates.described(replicates.fit.title)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._findings.replicates.fit.wording.effects) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": "jackknife", "clustervar": None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_units": "Units left out", "df": "Degrees of freedom"}

    def __maketables_stat__(self, key: str) -> Any:
        findings = self._findings
        units = findings.replicates.units
        noun = "replicate weight" if units.reweighs else units.noun
        ways = "two-way " * hasattr(findings, "ways")
        adjusted = ", adjusted" * hasattr(findings, "degrees")
        return {
            "N": findings.replicates.fit.n_obs,
            "se_type": f"jackknife by {ways}{noun}{adjusted}",
            "n_units": findings.n_units,
            "n_clusters": findings.n_units if units.noun == "cluster" else None,
            "df": None if adjusted else findings.df,
        }.get(key)
