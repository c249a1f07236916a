"""Results indexed for a report, which looks up thousands of small pieces."""

from functools import cached_property
from typing import Any

import polars as pl

from ..errors import InputError
from ..protocol.analyses import Variant
from ..results.model import Results, stored_profiles
from ..stats import PredictiveBias, Profile, fit_bias

Rows = list[dict[str, Any]]


class View:
    def __init__(self, results: Results) -> None:
        self.results, self.protocol, self.manifest = results, results.protocol, results.manifest
        self.exposures = {exposure.id: exposure.label for exposure in self.protocol.exposures}
        self.variants: dict[str, Variant] = {variant.id: variant for variant in self.protocol.variants}
        self.interest = [outcome.id for outcome in self.protocol.outcomes]
        self.controls = sorted((str(c.concept) for c in self.protocol.negative_controls), key=results.label)
        self._indexes: dict[tuple[str, ...], dict[tuple[Any, ...], Rows]] = {}
        self._biases: dict[tuple[str, str], PredictiveBias] = {}

    @cached_property
    def synthetic(self) -> bool:
        return any(site.get("synthetic") for site in self.manifest.get("sites") or [self.manifest["database"]])

    def rows(self, table: str, **keys: Any) -> Rows:
        """The table's rows with these values, in stored order."""
        if (table, *keys) not in self._indexes:
            index: dict[tuple[Any, ...], Rows] = {}
            if keys and (table,) not in self._indexes:
                self.rows(table)
            for row in self._indexes[table,][()] if keys else self.results[table].to_dicts():
                index.setdefault(tuple(row[key] for key in keys), []).append(row)
            self._indexes[table, *keys] = index if keys else {(): index.get((), [])}
        return self._indexes[table, *keys].get(tuple(keys.values()), [])

    def series(self, exposure: str, analysis: str, outcome: str) -> Rows:
        table = "network" if self.manifest["kind"] == "network" else "estimates"
        return self.rows(table, exposure=exposure, analysis=analysis, outcome=outcome)

    def check(self, exposure: str, analysis: str | None, outcome: str | None) -> None:
        for name, value, known in (
            ("exposure", exposure, self.exposures),
            ("analysis", analysis, self.variants),
            ("outcome", outcome, self.interest + self.controls),
        ):
            if value is not None and value not in known:
                raise InputError(f"These results have no {name} '{value}'. They have: {', '.join(list(known)[:30])}.")

    def latest_profiles(self, exposure: str, analysis: str) -> dict[str, Profile]:
        last = pl.col("look") == len(self.manifest["looks"])
        found = stored_profiles(self.results["profiles"].filter(last, exposure=exposure, analysis=analysis))
        return {outcome: profile for (outcome, _), profile in found.items()}

    def latest_bias(self, exposure: str, analysis: str) -> PredictiveBias:
        if (exposure, analysis) not in self._biases:
            profiles = self.latest_profiles(exposure, analysis)
            latest = self.rows("estimates", exposure=exposure, analysis=analysis, look=len(self.manifest["looks"]))
            screened = {row["outcome"] for row in latest if row["calibrates"] is False}
            controls = [profiles[name] for name in self.controls if name in profiles and name not in screened]
            self._biases[exposure, analysis] = fit_bias(controls, self.protocol.testing.bias_df)
        return self._biases[exposure, analysis]

    def nulls(self, exposure: str, analysis: str) -> Rows:
        """For each look, a row whose bias was learnt from all the controls; failing that, from all but one."""
        best: dict[int, dict[str, Any]] = {}
        for row in self.rows("estimates", exposure=exposure, analysis=analysis):
            if row["look"] not in best or (row["controls"] or 0) > (best[row["look"]]["controls"] or 0):
                best[row["look"]] = row
        return [best[look] for look in sorted(best)]

    def checks(self, exposure: str, analysis: str, outcome: str) -> Rows:
        keys = {"exposure": exposure, "analysis": analysis}
        return self.rows("diagnostics", **keys, outcome=None) + self.rows("diagnostics", **keys, outcome=outcome)


def first_signal(series: Rows, rule: str) -> dict[str, Any] | None:
    return next((row for row in series if row[rule]), None)
