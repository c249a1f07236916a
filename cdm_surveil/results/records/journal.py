"""The records of a folder's journal. They stay at the site, and decide nothing."""

from datetime import date
from typing import Annotated, NamedTuple

from .columns import AnalysisId, Cutoff, ExposureId, Look, OutcomeId, count, key, pooled

_Recorded = Annotated[str, key("When it was recorded, in UTC.")]
_Interval = Annotated[float | None, pooled("Its 95% interval.")]


class StatusChange(NamedTuple):
    """Each status that an alert has been given by `status`, in order. The last is the one that holds."""

    exposure: ExposureId
    outcome: OutcomeId
    alert_id: Annotated[str, key("The alert's `id`.")]
    raised: Annotated[date | None, key("The cutoff that raised it; empty if a rerun no longer does.")]
    status: Annotated[str, key("`under_review`, `validated`, `confirmed`, `refuted` or `closed`.")]
    by: Annotated[str, key("Who gave it.")]
    note: Annotated[str, key("Why. It is free text, which no masking can check.")]
    recorded: _Recorded
    look: Annotated[int, key("The latest look at the time.")]
    cutoff: Cutoff
    grown_on: Annotated[
        date | None,
        key("Of a refuted or closed alert's last row: the first cutoff since by which its evidence has grown much."),
    ] = None


class ReviewAtLook(NamedTuple):
    """From `monitor`: the primary analysis's rows of `review`, each time that a look or a verdict changed them."""

    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    look: Look
    cutoff: Cutoff
    recorded: _Recorded
    basis: Annotated[str, key("As in `review`, like the columns that follow.")]
    observed: Annotated[int, count("Informative events on risk days, as recorded.")]
    reviewed_risk: Annotated[int, count("Those that were reviewed.")]
    confirmed_risk: Annotated[int, count("Those that were confirmed.")]
    reviewed_comparison: Annotated[int, count("Reviewed events that were recorded in comparison time.")]
    confirmed_comparison: Annotated[int, count("Those that were confirmed.")]
    insufficient: Annotated[int | None, count("Events whose charts had too little information.")]
    disputed: Annotated[int | None, count("Events on which the reviewers disagreed.")]
    has_unread: Annotated[bool | None, pooled("Whether some period's events on risk days were taken as true.")]
    log_rr: Annotated[float | None, pooled("The log rate ratio for true events, before bias correction.")]
    log_ci_low: _Interval
    log_ci_high: _Interval
    posterior_median: Annotated[float | None, pooled("The same, corrected by the controls' bias too.")]
    posterior_low: _Interval
    posterior_high: _Interval
