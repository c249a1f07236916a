"""An analysis run again at the last cutoff, and what it gives as a row."""

from dataclasses import replace
from typing import NamedTuple

import polars as pl

from ... import designs
from ...designs.shared.data import Data
from ...designs.shared.findings import Findings
from ...protocol import Protocol
from ...protocol.variants import Variant
from ...stats import PredictiveBias, Profile, correct_bias

# The columns that name one event of an outcome.
EVENT = ["person_id", "day"]


class Estimated(NamedTuple):
    """The columns with which a row of the aftermath ends."""

    log_rr: float | None = None
    log_ci_low: float | None = None
    log_ci_high: float | None = None
    posterior_median: float | None = None
    posterior_low: float | None = None
    posterior_high: float | None = None

    @classmethod
    def of(cls, profile: Profile, bias: PredictiveBias | None, prior_sd: float) -> "Estimated":
        if not profile.informative:
            return cls()
        crude = profile.mle, *profile.interval()
        if bias is None:
            return cls(*crude)
        posterior = correct_bias(profile, bias, prior_sd)
        return cls(*crude, posterior.median, *posterior.interval())

    @property
    def status(self) -> str:
        return "not_estimable" if self.log_rr is None else "ok"


def without_controls(protocol: Protocol) -> Protocol:
    return Protocol.model_validate(protocol.as_json() | {"negative_controls": []})


def with_controls_at_the_end(data: Data) -> Data:
    """The data of the last look, with its diagnostics only where they screen the controls."""
    diagnosed = range(1 if data.protocol.diagnostics.screen_controls else 0)
    return replace(data, cutoffs=data.cutoffs[-1:], diagnosed_looks=diagnosed)


def at_the_end(data: Data, protocol: Protocol) -> Data:
    """The data of the last look, for a `protocol` that has the same outcomes of interest and no controls."""
    cases = data.cases.of_events(data.cases.events.filter(pl.col("outcome") < len(protocol.outcomes)))
    return replace(data, protocol=protocol, cases=cases, cutoffs=data.cutoffs[-1:], diagnosed_looks=range(0))


def by_event(data: Data, variant: Variant) -> Findings:
    """The analysis from the cases' own events, which says what it counted each one as."""
    return designs.analyse(replace(data, by_event=True), variant)
