"""The diagnostics that a protocol's analyses get, and when each passes."""

from collections.abc import Iterator

from ..protocol import Protocol
from ..protocol.analyses import Cox, Design, HistoricalComparator, SelfControlled, Stratified
from ..protocol.settings import Diagnostics
from ..results.diagnostics import DIAGNOSTICS
from .phrases import Entry, Passage, figure, paragraph, percent


def _either_way(limit: float) -> str:
    return f"{1 / limit:.3g} to {figure(limit)}"


def pass_marks(limits: Diagnostics) -> dict[str, str]:
    """When each diagnostic passes, by its name."""
    after_event = (
        f"the interval of the odds ratio against the controls' cases reaches down to {figure(limits.after_event)}."
    )
    return {
        "systematic_error": f"The controls' expected absolute systematic error is under {figure(limits.ease)}.",
        "power": f"The minimum detectable rate ratio is under {figure(limits.mdrr)}.",
        "background_drift": (
            "Outside risk windows, the interval of the rate now over the rate in the history comes within "
            f"{figure(limits.drift)} of 1."
        ),
        "background_strata": "Strata with no time in the history hold at most 5% of the risk days.",
        "background_events": f"The history has at least {figure(limits.background_events)} times the expected events.",
        "exposed_background": (
            f"At most {percent(limits.exposed_background)} of the background's days are risk days of earlier doses."
        ),
        "unmatched_days": "On at least 90% of risk days, someone of that age and sex is not yet exposed.",
        "uncompared_events": "At most a tenth of the events on risk days lack comparison time in their stratum.",
        "given_together": "At least a fifth of the information on the exposure is left once co-exposures are fitted.",
        "pre_exposure": (
            f"The interval of the rate ratio on days -30 to -1 overlaps {_either_way(limits.pre_exposure)}."
        ),
        "only_after_doses": (
            "A failure of the drift, the pre-exposure rate ratio or the outcome's rarity is also seen on the days "
            "before any dose. If it is not, it may be a lasting effect, and does not blind."
        ),
        "event_dependent_end": (
            "The interval of the rate ratio in the last 30 observed days overlaps "
            f"{_either_way(limits.event_dependent_end)}."
        ),
        "end_after_event": f"For observation ending within 30 days of the event, {after_event}",
        "mostly_fatal": "At most half of the cases on risk days die within 30 days.",
        "doses_withheld": f"For no further dose after the event, {after_event}",
        "co_doses_withheld": (
            "The interval of the rate ratio in the 30 days before a co-exposure's doses reaches up to "
            f"{1 / limits.pre_exposure:.3g}."
        ),
        "rare_outcome": (
            "The interval of the share of exposed people with a first event outside risk days reaches down to "
            f"{percent(limits.rare_outcome)}."
        ),
        "refill_gaps": "Risk days outlast the treatment by at least the longest gap that it can bridge.",
        "lost_at_switch": "In each arm, a change of drug takes out no more cases than chance would, at a p of 0.025.",
        "repeat_events": "Repeated events of one person raise the count's variance at most 1.5 times.",
        "late_records": "In live surveillance, earlier looks gain late events as the protocol expects, to within 5%.",
        "covariate_balance": f"Every standardised difference between the arms is at most {figure(limits.balance)}.",
        "equipoise": f"At least {percent(limits.equipoise)} of people have a preference score of 0.3 to 0.7.",
        "proportional_hazards": "The test for a trend of the hazard ratio over time has a p of 0.05 or more.",
    }


def _of_history(spec: HistoricalComparator) -> Iterator[str]:
    if not spec.against_history:
        yield "unmatched_days"
        return
    yield from ("background_drift", "exposed_background", "only_after_doses")
    if spec.has_strata:
        yield "background_strata"
    if spec.poisson:
        yield "background_events"
    elif spec.has_strata:
        yield "uncompared_events"


def _of_case_series(spec: SelfControlled) -> Iterator[str]:
    yield from ("rare_outcome", "only_after_doses")
    if not spec.sequential:
        return
    yield from ("pre_exposure", "event_dependent_end", "end_after_event", "doses_withheld")
    if spec.control_after_dose and spec.follow_up == "observed":
        yield "mostly_fatal"
    if spec.co_exposures:
        yield from ("given_together", "co_doses_withheld")


def _of_design(spec: Design) -> Iterator[str]:
    if isinstance(spec, HistoricalComparator):
        yield from _of_history(spec)
    if isinstance(spec, SelfControlled):
        yield from _of_case_series(spec)
    if isinstance(spec, Stratified) and spec.strata and not spec.poisson:
        yield "uncompared_events"
    if isinstance(spec, Cox):
        yield from ("covariate_balance", "proportional_hazards")
    if isinstance(spec, Cox) and spec.adjust == "propensity":
        yield "equipoise"


def diagnostics_of(protocol: Protocol) -> list[str]:
    """The names of those that some analysis of the protocol can have."""
    names = {"systematic_error", "power", "late_records"}
    names.update(name for spec in protocol.analyses for name in _of_design(spec))
    if protocol.comparators:
        names.add("lost_at_switch")
    if any(outcome.occurrence == "episodes" for outcome in protocol.outcomes):
        names.add("repeat_events")
    if any(
        each.days_that_need_a_refill(exposure) is not None
        for each in protocol.variants
        for exposure in protocol.exposures
    ):
        names.add("refill_gaps")
    return [name for name in DIAGNOSTICS if name in names]


def _consequences(limits: Diagnostics) -> Iterator[str]:
    yield "Each of these diagnostics is given with what it needs to pass. A failure is shown beside the estimate."
    if limits.blind:
        yield "A failure that blinds hides an outcome of interest's estimates, signals and alert at that look."
    else:
        yield "No failure hides a result."
    if limits.screen_controls:
        yield "A control with a failure that screens is kept out of the bias fit at that look."


def _entry(name: str, passes: str, limits: Diagnostics) -> Entry:
    diagnostic = DIAGNOSTICS[name]
    sentences = [passes]
    if limits.blind and diagnostic.blinds:
        sentences.append("A failure blinds.")
    if limits.screen_controls and diagnostic.screens:
        sentences.append("A failure screens.")
    return Entry(diagnostic.label, paragraph(sentences))


def diagnostics(protocol: Protocol) -> Passage:
    limits = protocol.diagnostics
    marks = pass_marks(limits)
    entries = [_entry(name, marks[name], limits) for name in diagnostics_of(protocol)]
    return Passage("Diagnostics", [paragraph(_consequences(limits))], entries)
