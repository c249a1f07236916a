"""A study's results in memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from ..errors import InputError
from ..protocol import Protocol
from ..stats import Profile
from .schema import SERIES, TABLES

RULES = {"calibrated_signal": "calibrated MaxSPRT", "bayes_signal": "Bayesian rule", "signal": "uncalibrated MaxSPRT"}


@dataclass(frozen=True)
class Results:
    """`manifest` says what was run, on what. Each table of docs/results.md is a polars frame: `results["balance"]`."""

    manifest: dict[str, Any]
    tables: dict[str, pl.DataFrame]

    def __getitem__(self, name: str) -> pl.DataFrame:
        """Empty where the study has no such rows."""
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
        return Protocol.model_validate(self.manifest["protocol"])

    def label(self, outcome: str) -> str:
        """An outcome's name."""
        return str(self.manifest["outcome_names"].get(outcome, outcome))

    def profile(self, exposure: str, analysis: str, outcome: str, look: int | None = None) -> Profile:
        """The likelihood profile at a look, by default the latest; flat where there is no estimate."""
        series = self.estimates.filter(exposure=exposure, analysis=analysis, outcome=str(outcome))
        look = series["look"].to_list()[-1] if look is None and len(series) else look
        if look not in series["look"].to_list():
            raise InputError(f"These results have no estimate for {exposure}, {analysis}, {outcome} at look {look}.")
        found = self["profiles"].filter(exposure=exposure, analysis=analysis, outcome=str(outcome), look=look)
        return next(iter(stored_profiles(found).values()), Profile.flat())

    def latest(self) -> pl.DataFrame:
        """The latest row of each series, with the cutoff at which each rule first signalled as `<signal column>_on`."""
        first = [pl.col("cutoff").filter(pl.col(rule)).min().over(SERIES).alias(f"{rule}_on") for rule in RULES]
        return self.estimates.with_columns(first).filter(pl.col("look") == pl.col("look").max().over(SERIES))

    def new_signals(self, after_look: int) -> list[dict[str, Any]]:
        """Outcomes of interest that a calibrated rule first flagged after this look, one entry for each rule."""
        columns = [*SERIES, "look", "cutoff", "observed", "expected", "log_rr", "posterior_median", "p1"]
        return [
            row | {"rule": rule}
            for rule in ("calibrated_signal", "bayes_signal")
            for row in self.estimates.filter(~pl.col("is_control"), rule)
            .filter(pl.col("look") == pl.col("look").min().over(SERIES), pl.col("look") > after_look)
            .select(columns)
            .to_dicts()
        ]

    def false_signals(self) -> pl.DataFrame:
        """For each exposure and analysis: the controls ever estimable, and how many of them each rule has flagged."""
        tested = pl.col("status").eq("ok").any()
        each = (
            self.estimates.filter("is_control")
            .group_by(SERIES, maintain_order=True)
            .agg(tested.alias("controls"), *(pl.col(rule).any() for rule in RULES))
        )
        return each.group_by("exposure", "analysis", maintain_order=True).agg(pl.col("controls", *RULES).sum())


def stored_profiles(frame: pl.DataFrame) -> dict[tuple[str, int], Profile]:
    """Rows of the profiles table for one exposure and analysis, by (outcome, look)."""
    if frame.is_empty():
        return {}
    knots = [frame[name].explode().to_numpy() for name in ("point", "value", "derivative")]
    stops = frame["point"].list.len().cum_sum().to_list()
    return {
        key: Profile.from_grid(*(values[start:stop] for values in knots))
        for key, start, stop in zip(frame.select("outcome", "look").rows(), [0, *stops], stops, strict=False)
    }
