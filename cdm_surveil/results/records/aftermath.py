"""The records that help to judge an alert. Each is of the primary analysis at the latest look, and decides nothing."""

from typing import Annotated, NamedTuple

from .columns import AnalysisId, DatabaseId, ExposureId, OutcomeId, count, derived, key, pooled

_Interval = Annotated[float | None, pooled("Its 95% interval.")]


class TemporalCluster(NamedTuple):
    """The likeliest cluster of each outcome of interest, in days since a counted dose with whole follow-up."""

    database_id: DatabaseId
    exposure: ExposureId
    outcome: OutcomeId
    scanned_from: Annotated[int, key("The first day that was scanned.")]
    scanned_to: Annotated[int, key("The last.")]
    total: Annotated[int, count("Events on those days.")]
    status: Annotated[str, key("`ok`, or `no_cluster` where no window has two events and more than its share.")]
    first_day: Annotated[int | None, derived("The cluster's first day.")] = None
    last_day: Annotated[int | None, derived("Its last.")] = None
    observed: Annotated[int | None, count("Its events.")] = None
    expected: Annotated[float | None, derived("What it would hold with no cluster.")] = None
    llr: Annotated[float | None, derived("Its log likelihood ratio.")] = None
    p: Annotated[float | None, derived("Its p-value from 999 replicates, which allows for every window tried.")] = None


class CorrectedExcess(NamedTuple):
    """Excess events so far for each million doses, after bias correction, for each calibrated outcome of interest."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    observed: Annotated[int, count("Informative events on risk days.")]
    doses: Annotated[int, count("Counted doses.")]
    excess_per_million: Annotated[float | None, derived("The posterior median.")] = None
    excess_low: Annotated[float | None, derived("Its 95% interval.")] = None
    excess_high: Annotated[float | None, derived("Its 95% interval.")] = None


class SubgroupEstimate(NamedTuple):
    """Exploratory estimates by age, sex and dose, for each outcome of interest that has an alert, a signal of any rule
    in the primary analysis, or a review."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    by: Annotated[str, key("`age`, `sex` or `dose`.")]
    level: Annotated[str, key("The subgroup, in words.")]
    status: Annotated[str, key("`ok` or `not_estimable`.")]
    observed: Annotated[int, count("Informative events on risk days.")]
    log_rr: Annotated[float | None, pooled("The log rate ratio, before bias correction.")] = None
    log_ci_low: _Interval = None
    log_ci_high: _Interval = None
    posterior_median: Annotated[
        float | None, pooled("The posterior median, corrected by the negative controls in this subgroup.")
    ] = None
    posterior_low: _Interval = None
    posterior_high: _Interval = None
    controls: Annotated[
        int | None,
        pooled(
            "The controls that corrected it, in this subgroup; 0 where it is not corrected. Empty in results that "
            "were stored without this column, whose posterior is corrected by the whole population's bias.",
            since=3,
        ),
    ] = None


class ReviewedEstimate(NamedTuple):
    """The estimate for true events, in each analysis of an outcome that has a `review` or a `ppv`."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    basis: Annotated[
        str,
        key(
            "`confirmed`: every event that counts was reviewed. Else where the predictive value is known: `both` kinds "
            "of time, `risk` days alone, `comparison` time alone, or `none`. It is known only where the reviewed "
            "events are a sample of all that this exposure and analysis count there."
        ),
    ]
    status: Annotated[str, key("`ok` or `not_estimable`.")]
    observed: Annotated[int, count("Informative events on risk days, as recorded.")]
    reviewed_risk: Annotated[int, count("Those that were reviewed.")]
    confirmed_risk: Annotated[int, count("Those that were confirmed.")]
    reviewed_comparison: Annotated[
        int, count("Reviewed events that were recorded in comparison time, or that stand for a history.")
    ]
    confirmed_comparison: Annotated[int, count("Those that were confirmed.")]
    moved: Annotated[int, count("Events whose onset date took them from one kind of time to another.")]
    true_events: Annotated[
        int | None, count("Where `basis` is `confirmed`: the confirmed events on risk days, by onset.")
    ]
    unmatched: Annotated[int, count("Reviewed rows that match no event.")]
    with_ppv: Annotated[bool, key("Whether the outcome's `ppv` was used for comparison time too.")]
    log_rr: Annotated[
        float | None,
        pooled(
            "The log rate ratio of true events, with no bias correction. It is one of two bounds, and is right if "
            "the controls' bias is all false or misdated records, which the review has removed."
        ),
    ] = None
    log_ci_low: _Interval = None
    log_ci_high: _Interval = None
    posterior_median: Annotated[
        float | None,
        pooled(
            "The other bound: the posterior median, corrected by the analysis's controls. It is right if the review "
            "has removed none of their bias, and otherwise corrects that part twice."
        ),
    ] = None
    posterior_low: _Interval = None
    posterior_high: _Interval = None
    insufficient: Annotated[
        int | None, count("Events that count, whose charts had too little information for a verdict.", since=3)
    ] = None
    disputed: Annotated[int | None, count("Events that count, on which the reviewers disagree.", since=3)] = None
    last_level: Annotated[
        int | None, pooled("Where the review has Brighton levels: those from 1 to this were taken as cases.", since=3)
    ] = None
    has_unread: Annotated[
        bool | None,
        pooled(
            "Whether the review has not reached some period's events on risk days. The estimate then takes those as "
            "true, and its interval reaches down to their being like the rest.",
            since=3,
        ),
    ] = None
