"""The records of estimates, and of what stands beside each."""

from typing import Annotated, NamedTuple

from .columns import AnalysisId, Cutoff, DatabaseId, ExposureId, IsControl, Look, OutcomeId, count, derived, key, pooled

# The `database_id` of a network's pool.
POOL = "(network)"
# That of a sealed pool's count of the sites at which a diagnostic fails.
SOME_SITES = "(sites)"
# What `alert_calibration` can say.
CALIBRATED = "calibrated"
NOT_CALIBRATED = "not calibrated"
# What a `note` can say.
COUNT_FELL = "The count fell since the last look."
BEFORE_START = "Not tested: before the delayed start."
DESCRIBED_ONLY = "Not tested: the protocol only describes it."
APPROXIMATE = "Not tested: this design has no likelihood. Its interval is from a normal approximation."
ALPHA_SPENT = "Not tested: surveillance has ended, as all its alpha is spent."
LOWER_BOUND = "Only a lower bound, as a site withheld its small counts."


class Estimate(NamedTuple):
    """One row for every exposure, analysis, outcome and look. `alert` and each signal column are true from their first
    crossing on. The alert, calibrated and Bayesian columns are empty with fewer than 5 informative controls,
    except for the alert under `calibration: none`. In a network the rows are those of the pool, whose `database_id` is
    `(network)`. Where a site withheld small counts, the `note` says that the pool's estimate is only a lower bound: its
    upper limits are infinite, and it has no finite detectable rate ratio."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    look: Look
    cutoff: Cutoff
    is_control: IsControl
    status: Annotated[str, key("`ok`, `not_estimable`, `blinded` or `withheld`.")]
    reason: Annotated[str | None, key("Why the status is not `ok`.")] = None
    doses: Annotated[int | None, count("Counted doses so far; in a Cox analysis, exposed entries.")] = None
    observed: Annotated[int | None, count("Informative events on risk days.")] = None
    expected: Annotated[float | None, derived("What `observed` would be on average with no effect and no bias.")] = None
    comparison_events: Annotated[
        int | None, count("Informative events in comparison time; for a historical comparator, in the background.")
    ] = None
    log_rr: Annotated[
        float | None,
        derived("The maximum-likelihood log rate ratio; infinite when no event, or every event, was exposed."),
    ] = None
    log_ci_low: Annotated[float | None, derived("Its 95% profile-likelihood interval.")] = None
    log_ci_high: Annotated[float | None, derived("Its 95% profile-likelihood interval.")] = None
    p_upper: Annotated[
        float | None, derived("The one-sided p-value against the margin, with no allowance for bias or repeated looks.")
    ] = None
    llr: Annotated[float | None, derived("The one-sided log likelihood ratio against the margin.")] = None
    mdrr: Annotated[
        float | None, derived("The minimum detectable rate ratio of one two-sided test at 0.05 with power 0.8.")
    ] = None
    excess_per_million: Annotated[
        float | None, derived("Excess events so far for each million doses, before bias correction.")
    ] = None
    excess_low: Annotated[float | None, derived("Its 95% interval.")] = None
    excess_high: Annotated[float | None, derived("Its 95% interval.")] = None
    critical_value: Annotated[
        float | None, pooled("The uncalibrated boundary; empty where this look cannot signal or was not tested.")
    ] = None
    signal: Annotated[bool | None, pooled("The LLR has been above `critical_value`.")] = None
    controls: Annotated[int | None, pooled("Informative controls behind the calibration, less this one.")] = None
    null_mean: Annotated[float | None, pooled("The mean of the fitted null; empty where it has no finite maximum.")] = (
        None
    )
    null_sd: Annotated[float | None, pooled("The SD of the fitted null.")] = None
    bias_mean: Annotated[float | None, pooled("The mean of the predictive distribution of the bias.")] = None
    bias_sd: Annotated[float | None, pooled("Its SD.")] = None
    calibrated_log_rr: Annotated[float | None, pooled("The estimate with the fitted null integrated out.")] = None
    calibrated_log_ci_low: Annotated[float | None, pooled("Its 95% interval.")] = None
    calibrated_log_ci_high: Annotated[float | None, pooled("Its 95% interval.")] = None
    calibrated_p_upper: Annotated[
        float | None, pooled("The one-sided calibrated p-value, with no allowance for repeated looks.")
    ] = None
    calibrated_critical_value: Annotated[float | None, pooled("The boundary under this look's bias distribution.")] = (
        None
    )
    calibrated_signal: Annotated[bool | None, pooled("The LLR has been above `calibrated_critical_value`.")] = None
    detectable_rr: Annotated[
        float | None,
        pooled("About the true rate ratio that would cross this look's calibrated boundary with chance 0.8."),
    ] = None
    posterior_median: Annotated[float | None, pooled("The posterior median of the bias-corrected log rate ratio.")] = (
        None
    )
    posterior_low: Annotated[float | None, pooled("Its equal-tailed 95% interval.")] = None
    posterior_high: Annotated[float | None, pooled("Its equal-tailed 95% interval.")] = None
    p1: Annotated[
        float | None, pooled("The posterior probability that the corrected rate ratio is above the margin.")
    ] = None
    bayes_factor: Annotated[float | None, pooled("P1 / (1 - P1), at most 1e12.")] = None
    bayes_signal: Annotated[bool | None, pooled("P1 has been above the threshold.")] = None
    alpha_target: Annotated[
        float | None, pooled("From `monitor`: the alpha that may have been spent by this look.")
    ] = None
    alpha_spent: Annotated[
        float | None,
        pooled("From `monitor`: the alpha that the calibrated boundary has spent, else the uncalibrated one."),
    ] = None
    note: Annotated[str | None, pooled("Anything unusual about this look's spending test.")] = None
    alert: Annotated[bool | None, pooled("The decision to act on. Empty outside the primary analysis.", since=2)] = None
    would_alert: Annotated[
        bool | None, pooled("The same test in every analysis, as `evaluate` judges it.", since=2)
    ] = None
    alert_threshold: Annotated[
        int | None,
        pooled(
            "For an outcome of interest in the primary analysis: the fewest `observed` events that raise an alert"
            " at this look; empty where none can.",
            since=2,
        ),
    ] = None
    alert_detectable_rr: Annotated[
        float | None,
        pooled(
            "About the true rate ratio that would reach that threshold with chance 0.8; empty where the look was "
            "not tested, or the estimate is only a lower bound.",
            since=2,
        ),
    ] = None
    alert_alpha: Annotated[
        float | None, pooled("The chance of a false alert that is allowed by this look.", since=2)
    ] = None
    information: Annotated[
        float | None,
        derived(
            "The variance of `observed` with no effect and no bias, if each event stood alone: the size of the look.",
            since=2,
        ),
    ] = None
    calibrates: Annotated[bool | None, pooled("Whether this control is in the look's bias fit.", since=2)] = None
    failed_diagnostics: Annotated[
        str | None,
        pooled(
            "From `monitor`, or with blinding or screening: the diagnostics that fail at this look, with commas "
            "between.",
            since=2,
        ),
    ] = None
    withdrawn: Annotated[
        float | None,
        pooled("In a network: the share of the last look's information that came from sites now left out.", since=2),
    ] = None
    design_effect: Annotated[
        float | None,
        derived(
            "How many times more `observed` varies because people have repeat events. The profile is divided by it.",
            since=3,
        ),
    ] = None
    alert_calibration: Annotated[
        str | None,
        pooled(
            "Of `would_alert` and `alert`: `calibrated`, or under `calibration: none`, `not calibrated`. It stays as "
            "it was at the crossing. Formats 1 and 2 leave it empty, and had only calibrated alerts.",
            since=3,
        ),
    ] = None

    @property
    def is_lower_bound(self) -> bool:
        return LOWER_BOUND in (self.note or "")


class ProfileKnots(NamedTuple):
    """The likelihood profile of each `ok` estimate, of each that is blinded only for lack of power, and of each other
    control that `calibrates`, as knots of a cubic. An export has one row for each knot."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    look: Look
    point: Annotated[list[float], derived("The log rate ratio.")]
    value: Annotated[list[float], derived("The log likelihood, less its maximum.")]
    derivative: Annotated[list[float] | None, derived("Its slope.")] = None


class DiagnosticResult(NamedTuple):
    """Checks of each analysis's assumptions at the latest look. In a sealed pool, a row whose `database_id` is
    `(sites)` is a failure at as many sites as its `value`."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    outcome: Annotated[str | None, key("The outcome's id; empty where the check holds for all.")]
    diagnostic: Annotated[str, key("What is checked.")]
    status: Annotated[str, pooled("`PASS`, `FAIL` or `NOT EVALUATED`.")]
    value: Annotated[float | None, pooled("The measure that is judged.")] = None
    low: Annotated[float | None, pooled("Its 95% interval, where that is what is judged.")] = None
    high: Annotated[float | None, pooled("Its 95% interval, where that is what is judged.")] = None


class Revision(NamedTuple):
    """From `monitor`: earlier looks whose counts the latest data would change. The looks themselves stand.

    Under open spending, a database's latest 26 looks are counted again. Counts are cumulative, so a change to older
    data shows in those too.
    """

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    look: Look
    observed: Annotated[int, count("As recorded.")]
    observed_now: Annotated[int, count("As the latest data have it.")]
    expected: Annotated[float | None, derived("As recorded.")] = None
    expected_now: Annotated[float | None, derived("As the latest data have it.")] = None
