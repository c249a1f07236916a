"""The exposures and outcomes that could not have raised an alert at the latest look.

For these the absence of an alert says nothing, so nothing may call them "No alert".
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import takewhile
from typing import NamedTuple

import polars as pl

from ..cohorts.model import Outcome
from ..protocol import Protocol
from ..protocol.counts import CountsProtocol
from ..protocol.variants import Variant
from .manifest import Json, Manifest
from .primary import in_primary_analysis
from .records.estimates import ALPHA_SPENT, BEFORE_START, Estimate
from .schema import to_records


class Reason(StrEnum):
    """Why a pair is unwatched. Schedulers match on these codes, so they never change."""

    DESCRIBED_ONLY = "described_only"
    NO_SEQUENTIAL_TEST = "no_sequential_test"
    OLD_FORMAT = "old_format"
    NOT_ANALYSED = "not_analysed"
    BLINDED = "blinded"
    WITHHELD = "withheld"
    NOT_STARTED = "not_started"
    ENDED = "ended"
    NOT_ESTIMABLE = "not_estimable"
    UNCALIBRATED = "uncalibrated"
    NO_ALPHA = "no_alpha"
    TOO_FEW_EVENTS = "too_few_events"


_COUNTED_AS = {
    Reason.DESCRIBED_ONLY: "described only",
    Reason.NO_SEQUENTIAL_TEST: "with no sequential test",
    Reason.OLD_FORMAT: "stored before there were alerts",
    Reason.NOT_ANALYSED: "not analysed",
    Reason.BLINDED: "blinded",
    Reason.NOT_STARTED: "not tested yet",
    Reason.ENDED: "no longer tested",
    Reason.NOT_ESTIMABLE: "not estimable",
    Reason.UNCALIBRATED: "not calibrated",
    Reason.NO_ALPHA: "with no alpha to spend",
    Reason.TOO_FEW_EVENTS: "with too few events",
}


@dataclass(frozen=True)
class Unwatched:
    """An exposure and an outcome of interest, by their ids, whose alert was not tested or is not shown.

    `reason` is a code for programs, and `detail` a sentence for people.
    """

    exposure: str
    outcome: str
    reason: Reason
    detail: str

    def as_json(self) -> Json:
        return {"exposure": self.exposure, "outcome": self.outcome, "reason": self.reason.value, "detail": self.detail}


class _Why(NamedTuple):
    reason: Reason
    detail: str


def _by_design(facts: Manifest, primary: Variant, outcome: Outcome) -> _Why | None:
    """The reasons that hold at every look, whatever the data."""
    if not outcome.test:
        return _Why(Reason.DESCRIBED_ONLY, "The protocol asks for no test.")
    if not primary.spec.sequential:
        return _Why(Reason.NO_SEQUENTIAL_TEST, "This design makes no sequential test.")
    if facts.without_alerts:
        return _Why(Reason.OLD_FORMAT, "These results were stored before there were alerts.")
    return None


def _hidden(facts: Manifest, last: Estimate) -> _Why | None:
    """The reasons for which a test is not shown. They read the same whatever the test found."""
    if last.status == "blinded":
        return _Why(Reason.BLINDED, "A diagnostic failed, and the protocol asks for blinding.")
    if facts.withheld and last.controls is None:
        return _Why(Reason.WITHHELD, "Whether it has an alert is withheld, as its tests rest on small counts.")
    return None


def _was_tested(row: Estimate) -> bool:
    """Whether a boundary was worked out for the alert. A lower bound can have one, but no detectable rate ratio."""
    return row.alert_detectable_rr is not None or (row.is_lower_bound and row.alert_threshold is not None)


def _is_past_the_end(row: Estimate) -> bool:
    # The note is MaxSPRT's. The alert outlasts it where looks with no calibration left it alpha to spend.
    return ALPHA_SPENT in (row.note or "") and not _was_tested(row)


def testing_ended(series: Sequence[Estimate]) -> str | None:
    """When the testing of these rows stopped, as a sentence; None if the latest look is not past its end."""
    ended = list(takewhile(_is_past_the_end, reversed(series)))
    if not ended:
        return None
    return f"All its alpha was spent before the look of {ended[-1].cutoff}. Later events are not tested."


def _uncalibrated(protocol: Protocol, series: Sequence[Estimate]) -> str:
    """Why there is no bias to test against; and any uncalibrated crossing, which must not go unmentioned."""
    why = "Too few negative controls are informative to show the bias."
    if not protocol.negative_controls:
        why = "There are no negative controls. Add some, or declare `calibration: none` for an uncalibrated alert."
    crossed = next((row.cutoff for row in series if row.signal), None)
    return why + f" The uncalibrated test crossed on {crossed}, which bias may or may not explain." * bool(crossed)


def _untested(protocol: Protocol, series: Sequence[Estimate]) -> _Why | None:
    """The reasons for which the latest look made no test."""
    last = series[-1]
    if BEFORE_START in (last.note or ""):
        return _Why(Reason.NOT_STARTED, f"Testing starts on {protocol.testing.start_testing}.")
    if last.alert is not None and (ended := testing_ended(series)):
        return _Why(Reason.ENDED, ended)
    if last.status != "ok":
        return _Why(Reason.NOT_ESTIMABLE, last.reason or "The data say nothing of its effect.")
    if last.alert is None:
        return _Why(Reason.UNCALIBRATED, _uncalibrated(protocol, series))
    return None


def _out_of_reach(protocol: Protocol, outcome: Outcome, series: Sequence[Estimate]) -> _Why | None:
    """The reasons for which no count could have crossed, at a look that was tested."""
    last = series[-1]
    # At a live look that was stored before there were alerts, calibrated MaxSPRT stands as the alert.
    detectable = last.alert_detectable_rr if _was_tested(last) else last.detectable_rr
    if detectable is None and not _was_tested(last):
        return _Why(Reason.TOO_FEW_EVENTS, last.note or "This look made no test.")
    if detectable is None or math.isfinite(detectable):
        # A person has one first event, so there cannot be more of them than doses.
        if outcome.occurrence == "first" and 0 < (last.doses or 0) < (last.alert_threshold or 0):
            return _Why(Reason.TOO_FEW_EVENTS, "An alert needs more events than there have been doses.")
        # A masked count is minus the threshold. Minus one marks a hidden count, which is not small.
        is_masked = (last.doses or 0) < -1
        if outcome.occurrence == "first" and is_masked and (last.alert_threshold or 0) > 1:
            return _Why(Reason.TOO_FEW_EVENTS, "The doses are masked, and may be fewer than the events that it needs.")
        return None
    earlier = [row.alert_alpha or 0.0 for row in series[:-1] if _was_tested(row)]
    no_new_alpha = (last.alert_alpha or 0.0) <= max(earlier, default=0.0)
    # A Poisson count has no upper limit, so only a lack of alpha can put the alert out of its reach.
    if no_new_alpha or protocol.primary_for(outcome.id, last.exposure).spec.poisson:
        return _Why(Reason.NO_ALPHA, "This look had too little alpha to spend for any count to raise an alert.")
    few = "Too few events were shared" if last.is_lower_bound else "There are too few events"
    return _Why(Reason.TOO_FEW_EVENTS, f"{few} for an alert, even if all had fallen on risk days.")


def _by_data(facts: Manifest, protocol: Protocol, outcome: Outcome, series: Sequence[Estimate]) -> _Why | None:
    """The reasons that the primary analysis's rows give."""
    behind = bool(series and facts.looks) and series[-1].look < facts.looks[-1].look
    if behind and isinstance(protocol, CountsProtocol):
        stale = _Why(Reason.NOT_ANALYSED, f"It had no alert by {series[-1].cutoff}, and has no counts since.")
        return _hidden(facts, series[-1]) or _untested(protocol, series) or stale
    if behind or not series:
        return _Why(Reason.NOT_ANALYSED, "The latest look has no result for it.")
    return _hidden(facts, series[-1]) or _untested(protocol, series) or _out_of_reach(protocol, outcome, series)


def find_unwatched(facts: Manifest, protocol: Protocol, estimates: pl.DataFrame) -> list[Unwatched]:
    """Each unwatched pair with the first reason that holds, in the protocol's order.

    A pair whose alert is on view is never among them, since an alert stands whatever later looks can test.
    """
    interest = estimates.filter(~pl.col("is_control"))
    alerted = set(interest.filter("alert").select("exposure", "outcome").rows())
    series = defaultdict(list)
    for row in to_records(Estimate, interest.filter(in_primary_analysis(protocol)).sort("look")):
        series[row.exposure, row.outcome].append(row)

    found = []
    for exposure in protocol.exposures:
        for outcome in protocol.outcomes:
            pair = exposure.id, outcome.id
            primary = protocol.primary_for(outcome.id, exposure.id)
            why = _by_design(facts, primary, outcome) or _by_data(facts, protocol, outcome, series[pair])
            if why and pair not in alerted:
                found.append(Unwatched(exposure.id, outcome.id, why.reason, why.detail))
    return found


def awaiting_a_look(protocol: Protocol, analysed: Protocol | None) -> list[Unwatched]:
    """The pairs of a live study's `protocol` that its latest look, if any, did not have: that one's is `analysed`."""
    known = {(e.id, o.id) for e in analysed.exposures for o in analysed.outcomes} if analysed else set()
    return [
        Unwatched(exposure.id, outcome.id, Reason.NOT_STARTED, "It has had no look yet.")
        for exposure in protocol.exposures
        for outcome in protocol.outcomes
        if (exposure.id, outcome.id) not in known
    ]


def _pairs(count: int) -> str:
    return f"{count:,} {'pair' if count == 1 else 'pairs'} of exposure and outcome"


def count_in_words(unwatched: Sequence[Unwatched]) -> str:
    """These pairs counted by their reasons; empty where there are none."""
    counts = Counter(pair.reason for pair in unwatched)
    withheld = counts.pop(Reason.WITHHELD, 0)
    sentences = []
    if counts:
        reasons = ", ".join(f"{count:,} {_COUNTED_AS[reason]}" for reason, count in counts.most_common())
        sentences.append(
            f"Unwatched: {_pairs(counts.total())} could not have raised an alert at this look ({reasons})."
        )
    if withheld:
        sentences.append(f"Withheld: the test of {_pairs(withheld)} is not shown, and may have raised an alert.")
    return " ".join(sentences)
