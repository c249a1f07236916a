"""A study's results in memory."""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from ..errors import InputError, InputWarning
from ..protocol import Protocol
from ..protocol.counts import CountsProtocol, stored_protocol
from ..stats import PredictiveBias, Profile, fit_bias
from .manifest import Json, Manifest
from .records.estimates import CALIBRATED, POOL, Estimate
from .schema import ESTIMATE, SERIES, TABLES, to_records
from .unwatched import Unwatched, find_unwatched

RULES = {"calibrated_signal": "calibrated MaxSPRT", "bayes_signal": "Bayesian rule", "signal": "uncalibrated MaxSPRT"}
DECISIONS = (*RULES, "alert")
_AT_CROSSING = ("look", "cutoff", "observed", "expected", "log_rr", "posterior_median", "p1")


@dataclass(frozen=True)
class Results:
    """A study's tables, and its `manifest`: what was run, on what, as in manifest.json.

    Each table of docs/results.md is a polars frame, as in `results["balance"]`. Start from `alerts()`,
    `unwatched()` and `latest()`.
    """

    manifest: Json
    tables: dict[str, pl.DataFrame]

    @classmethod
    def of(cls, facts: Manifest, tables: dict[str, pl.DataFrame]) -> Results:
        """The results with this manifest."""
        return cls(facts.as_json(), tables)

    @cached_property
    def facts(self) -> Manifest:
        """The manifest as a typed record, for the package's own use."""
        return Manifest.from_json(self.manifest)

    def __getitem__(self, name: str) -> pl.DataFrame:
        """The table of this name, which is empty where the study has no such rows."""
        if name not in TABLES:
            raise KeyError(f"there is no table '{name}'; the tables are {', '.join(TABLES)}")
        return self.tables[name] if name in self.tables else TABLES[name].frame()

    def __iter__(self) -> Iterator[str]:
        return iter(self.tables)

    @property
    def estimates(self) -> pl.DataFrame:
        return self["estimates"]

    @property
    def diagnostics(self) -> pl.DataFrame:
        return self["diagnostics"]

    @cached_property
    def protocol(self) -> Protocol:
        latest = self.estimates.filter(pl.col("look") == pl.col("look").max())
        return stored_protocol(self.facts.protocol).as_analysed(set(latest["analysis"].unique()))

    def label(self, outcome: str) -> str:
        """An outcome's name."""
        return self.facts.outcome_names.get(outcome, outcome)

    def profile(self, exposure: str, analysis: str, outcome: str, look: int | None = None) -> Profile:
        """The likelihood profile at a look, by default the latest; flat where there is no estimate."""
        series = self.estimates.filter(exposure=exposure, analysis=analysis, outcome=str(outcome))
        look = series["look"].to_list()[-1] if look is None and len(series) else look
        if look not in series["look"].to_list():
            raise InputError(f"These results have no estimate for {exposure}, {analysis}, {outcome} at look {look}.")
        knots = self["profiles"].join(series.filter(look=look, status="ok"), on=ESTIMATE, how="semi")
        return next(iter(stored_profiles(knots).values()), Profile.flat())

    def latest(self) -> pl.DataFrame:
        """The latest row of each series, with the cutoff at which each rule first crossed as `<column>_on`."""
        first = [pl.col("cutoff").filter(pl.col(rule)).min().over(SERIES).alias(f"{rule}_on") for rule in DECISIONS]
        return self.estimates.with_columns(first).filter(pl.col("look") == pl.col("look").max().over(SERIES))

    @property
    def has_alerts(self) -> bool:
        """Whether alerts were tested, as they are not in a `run` or a network that was stored in format 1."""
        return not self.facts.without_alerts

    def alerts(self) -> pl.DataFrame:
        """A row for each exposure and outcome of interest that has an alert, as of the look that first showed it.

        The columns are those of the estimates, with the outcome's `name`. `failed_diagnostics` lists those that fail
        at the latest look. `id` names the alert, and is the same in every run of this study on this database.
        `calibration` is `calibrated`, or `not calibrated` for an alert that was raised under `calibration: none`.
        """
        if not self.has_alerts:
            warnings.warn("No alert was tested in these results, so none is listed.", InputWarning, stacklevel=2)
        first = self.estimates.filter("alert", ~pl.col("is_control")).sort("look", maintain_order=True)
        first = first.unique(["exposure", "outcome"], keep="first", maintain_order=True)
        failed = pl.Series([self.failed_diagnostics(*key) for key in first.select(SERIES).rows()], dtype=pl.List(str))
        name = pl.col("outcome").replace(self.facts.outcome_names).alias("name")
        ids = pl.Series([self._alert_id(row) for row in to_records(Estimate, first)], dtype=pl.String)
        return first.select(
            *SERIES,
            name,
            *_AT_CROSSING,
            "posterior_low",
            "posterior_high",
            failed_diagnostics=failed,
            id=ids,
            calibration=pl.col("alert_calibration").fill_null(CALIBRATED),
        )

    def _alert_id(self, raised: Estimate) -> str:
        """A digest of what no look, amendment or blind can change. Receivers store it, so the recipe must stay."""
        name = self.facts.first_name or self.protocol.name
        database = None if self.facts.kind.pooled else self.facts.site.id
        parts = [name, self.protocol.period.start.isoformat(), database, raised.exposure, raised.outcome]
        if isinstance(self.protocol, CountsProtocol):
            # All such studies have one name, so two on different people differ only in their counts.
            parts.append(f"{raised.cutoff} {raised.observed} {raised.expected:.6g}")
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]

    def unwatched(self) -> list[Unwatched]:
        """Each exposure and outcome of interest that could not have raised an alert at the latest look, and why.

        Only a pair that is neither here nor in `alerts()` was tested and has no alert.
        """
        return find_unwatched(self.facts, self.protocol, self.estimates)

    @cached_property
    def _failures(self) -> dict[tuple[str, str, str | None], list[str]]:
        judged = self.diagnostics
        # Where the pool has a diagnostic of its own, such as power, that stands for the sites'.
        of_pool = judged.filter(database_id=POOL)["diagnostic"].unique().to_list()
        judged = judged.filter((pl.col("database_id") == POOL) | ~pl.col("diagnostic").is_in(of_pool))
        failed = judged.filter(status="FAIL").group_by(SERIES, maintain_order=True)
        return {row[:3]: row[3] for row in failed.agg(pl.col("diagnostic").unique(maintain_order=True)).rows()}

    def failed_diagnostics(self, exposure: str, analysis: str, outcome: str) -> list[str]:
        """The names of those that fail for an estimate at the latest look; in a network, in the pool or at a site."""
        return [name for key in (None, outcome) for name in self._failures.get((exposure, analysis, key), [])]

    def new_signals(self, after_look: int) -> list[Json]:
        """Outcomes of interest that a calibrated rule first flagged after this look, one entry for each rule."""
        return [
            row | {"rule": rule}
            for rule in ("calibrated_signal", "bayes_signal")
            for row in self.estimates.filter(~pl.col("is_control"), rule)
            .filter(pl.col("look") == pl.col("look").min().over(SERIES), pl.col("look") > after_look)
            .select(*SERIES, *_AT_CROSSING)
            .to_dicts()
        ]

    def false_signals(self) -> pl.DataFrame:
        """A row for each exposure and analysis: the controls ever estimable, and how many each rule has flagged.

        `alert` is empty for an analysis that raises none, such as one that is not primary.
        """
        tested = pl.col("status").eq("ok").any()
        each = (
            self.estimates.filter("is_control")
            .group_by(SERIES, maintain_order=True)
            .agg(*(pl.col(rule).any() for rule in DECISIONS), controls=tested, alerts_tested=pl.col("alert").count())
        )
        totals = each.group_by("exposure", "analysis", maintain_order=True).agg(
            pl.col("controls", *DECISIONS, "alerts_tested").sum()
        )
        return totals.with_columns(alert=pl.when(pl.col("alerts_tested") > 0).then("alert")).drop("alerts_tested")


def latest_bias(results: Results, exposure: str, analysis: str) -> PredictiveBias | None:
    """The bias that an analysis's controls show at the latest look; None where it is not calibrated."""
    rows = results.estimates.filter(pl.col("look") == pl.col("look").max(), exposure=exposure, analysis=analysis)
    controls = rows.filter("is_control", pl.col("calibrates").fill_null(True))
    profiles = stored_profiles(results["profiles"].join(controls, on=ESTIMATE, how="semi"))
    calibrated = profiles and rows["bias_mean"].count()
    return fit_bias(profiles.values(), results.protocol.testing.bias_df) if calibrated else None


def stored_profiles(frame: pl.DataFrame) -> dict[tuple[str, int], Profile]:
    """Rows of the profiles table for one exposure and analysis, by (outcome, look)."""
    if frame.is_empty():
        return {}
    knots = np.array([frame[name].explode().to_numpy() for name in ("point", "value", "derivative")])
    stops = frame["point"].list.len().cum_sum().to_list()
    return {
        key: Profile(knots[:, start:stop].copy())
        for key, start, stop in zip(frame.select("outcome", "look").rows(), [0, *stops], stops, strict=False)
    }
