"""An alert's life: the statuses that it can be given, which are open, and when a closed one needs another look."""

import math
from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from enum import StrEnum
from typing import NamedTuple

import polars as pl
from scipy.special import rel_entr

from ..protocol.variants import Variant
from .manifest import Json
from .model import Results
from .primary import in_primary_analysis
from .records import Estimate, ReviewedEstimate, StatusChange
from .schema import SERIES, to_records

# About the critical value of a MaxSPRT at a one-sided 0.05.
_STRONG_LLR = 3.0
_FEWEST_NEW_EVENTS = 3
_LEAST_GROWTH = 0.25
_ESTIMATES = "log_rr", "log_ci_low", "log_ci_high", "posterior_median", "posterior_low", "posterior_high"


class Status(StrEnum):
    """Where a team's work on an alert stands. An alert that has been given none is `NEW`."""

    NEW = "new"
    UNDER_REVIEW = "under_review"
    VALIDATED = "validated"
    CONFIRMED = "confirmed"
    REFUTED = "refuted"
    CLOSED = "closed"

    @property
    def is_open(self) -> bool:
        return self not in (Status.REFUTED, Status.CLOSED)

    @property
    def words(self) -> str:
        return self.replace("_", " ")


@dataclass(frozen=True)
class Seen:
    """The evidence that was on view when a status was given: that of this `analysis`, up to this `cutoff`."""

    analysis: str
    cutoff: date
    observed: int | None
    expected: float | None
    comparison_events: int | None
    llr: float | None
    review_supports: bool


def _variant(results: Results, analysis: str) -> Variant:
    return next(variant for variant in results.protocol.variants if variant.id == analysis)


def _margin(results: Results, analysis: str, outcome: str) -> float:
    own = next((each for each in results.protocol.outcomes if each.id == outcome), None)
    return results.protocol.null_rr(_variant(results, analysis), own)


def _shown_rows(results: Results, exposure: str, analysis: str, outcome: str) -> list[Estimate]:
    keys = {"exposure": exposure, "analysis": analysis, "outcome": outcome}
    return to_records(Estimate, results.estimates.filter(**keys, status="ok").sort("look"))


def _review_supports(results: Results, exposure: str, analysis: str, outcome: str) -> bool:
    """Whether both intervals for true events lie above the margin."""
    keys = {"exposure": exposure, "analysis": analysis, "outcome": outcome}
    for row in to_records(ReviewedEstimate, results["review"].filter(**keys, status="ok")):
        lowest = min(low for low in (row.log_ci_low, row.posterior_low) if low is not None)
        return row.basis != "none" and lowest > math.log(_margin(results, analysis, outcome))
    return False


def in_primary_analyses(results: Results) -> pl.DataFrame:
    """The rows of `review` that are of each outcome's primary analysis."""
    return results["review"].filter(in_primary_analysis(results.protocol))


def reviewed_beside_recorded(results: Results) -> list[Json]:
    """Each row of `review` in a primary analysis, with the estimate of the `recorded` events."""
    rows = []
    for row in in_primary_analyses(results).drop("database_id").to_dicts():
        series = results.estimates.filter(**{name: row[name] for name in SERIES}).sort("look")
        rows.append(row | {"recorded": series.select(_ESTIMATES).row(-1, named=True)})
    return rows


def evidence_seen(results: Results, exposure: str, outcome: str) -> Seen:
    """A pair's evidence in its primary analysis, at the latest look that shows any."""
    analysis = results.protocol.primary_for(outcome, exposure).id
    supports = _review_supports(results, exposure, analysis, outcome)
    for row in reversed(_shown_rows(results, exposure, analysis, outcome)):
        return Seen(analysis, row.cutoff, row.observed, row.expected, row.comparison_events, row.llr, supports)
    return Seen(analysis, results.facts.looks[-1].cutoff, 0, 0.0, 0, 0.0, supports)


def _new_events_are_in_excess(seen: Seen, now: Estimate, margin: float, *, against_history: bool) -> bool:
    """Whether the events since are many, and by themselves too many for chance and the mean bias.

    The whole count would not do, as a large early artefact can outweigh a later harm.
    """
    if now.observed is None or now.expected is None or seen.observed is None or seen.expected is None:
        return False
    events = now.observed - seen.observed
    # In a case series, the earlier events' expected count falls as their comparison time grows.
    expected = max(now.expected - seen.expected, 1e-9)
    if events < max(_FEWEST_NEW_EVENTS, _LEAST_GROWTH * seen.observed):
        return False
    null_rr = margin * math.exp(now.bias_mean or 0.0)
    if against_history or now.comparison_events is None or seen.comparison_events is None:
        expected *= null_rr
        return events > expected and float(rel_entr(events, expected)) - events + expected >= _STRONG_LLR
    # Other designs share out the events that happened, so what they expect rises with a harm.
    others = max(now.comparison_events - seen.comparison_events, 0)
    total = events + others
    expected = total * null_rr * expected / (null_rr * expected + max(total - expected, 0))
    return events > expected and float(rel_entr(events, expected) + rel_entr(others, total - expected)) >= _STRONG_LLR


def _llr_has_doubled(seen: Seen, now: Estimate, margin: float) -> bool:
    if now.llr is None or seen.llr is None:
        return False
    bias_explains_it = now.posterior_low is not None and now.posterior_low <= math.log(margin)
    return now.llr >= max(2 * seen.llr, seen.llr + _STRONG_LLR) and not bias_explains_it


def grown_on(results: Results, exposure: str, outcome: str, seen: Seen) -> date | None:
    """The first cutoff by which a pair's evidence has grown much since it was `seen`; None if it has not."""
    analysis = seen.analysis
    if not _shown_rows(results, exposure, analysis, outcome):
        analysis = results.protocol.primary_for(outcome, exposure).id
    margin = _margin(results, analysis, outcome)
    spec = _variant(results, analysis).spec
    for row in _shown_rows(results, exposure, analysis, outcome):
        in_excess = _new_events_are_in_excess(seen, row, margin, against_history=spec.poisson or spec.against_history)
        if row.cutoff >= seen.cutoff and (in_excess or _llr_has_doubled(seen, row, margin)):
            return row.cutoff
    if _review_supports(results, exposure, analysis, outcome) and not seen.review_supports:
        return results.facts.looks[-1].cutoff
    return None


class Signal(NamedTuple):
    """An alert, with the `history` of its statuses. One that a rerun no longer raises has no day it was `raised`."""

    alert_id: str
    exposure: str
    outcome: str
    raised: date | None
    history: list[StatusChange]

    @property
    def status(self) -> Status:
        return Status(self.history[-1].status) if self.history else Status.NEW

    @property
    def grown_on(self) -> date | None:
        return self.history[-1].grown_on if self.history else None

    @property
    def needs_attention(self) -> bool:
        return self.status.is_open or self.grown_on is not None

    def as_json(self) -> Json:
        """What a scheduled run says of it. That output is mailed and logged, so it has no note."""
        last = self.history[-1] if self.history else None
        return {
            "id": self.alert_id,
            "exposure": self.exposure,
            "outcome": self.outcome,
            "raised": self.raised,
            "status": self.status.value,
            "open": self.status.is_open,
            "by": last and last.by,
            "recorded": last and last.recorded,
            "grown_on": self.grown_on,
        }


def signals_of(results: Results) -> list[Signal]:
    """Every alert that is raised or has a status: the new, then those that have grown, the open and the closed."""
    # A pair's latest status also speaks for any alert of it that an earlier run raised under another id.
    histories = defaultdict(list)
    for change in to_records(StatusChange, results["statuses"]):
        histories[change.exposure, change.outcome].append(change)
    signals = [Signal(own[-1].alert_id, *pair, own[-1].raised, own) for pair, own in histories.items()]
    # By pair, since the id of a table's alert rests on a count, which may be masked here.
    followed = {(signal.exposure, signal.outcome) for signal in signals if signal.raised}
    for alert in results.alerts().to_dicts() if results.has_alerts else []:
        if (alert["exposure"], alert["outcome"]) not in followed:
            signals.append(Signal(alert["id"], alert["exposure"], alert["outcome"], alert["cutoff"], []))
    return sorted(signals, key=lambda each: (bool(each.history), each.grown_on is None, not each.status.is_open))
