"""The records that `evaluate` adds."""

from typing import Annotated, NamedTuple

from .columns import AnalysisId, DatabaseId, ExposureId, Look, key, pooled


class SignalRate(NamedTuple):
    """From `evaluate`: how often each rule has signalled on the controls by each look."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    rule: Annotated[str, key("The decision rule.")]
    prior_variance: Annotated[float | None, key("For Bayesian rules.")]
    threshold: Annotated[float | None, key("For Bayesian rules; the one found, where `matched_to` is set.")]
    matched_to: Annotated[
        str | None, key("`alpha`, or the rule whose final type 1 error the threshold is set to hold.")
    ]
    true_rr: Annotated[float, key("1 for the negative controls, else the rate ratio that they were shifted to.")]
    look: Look
    controls: Annotated[int, pooled("Controls that are estimable at some look.")]
    signal_rate: Annotated[float, pooled("The type 1 error where `true_rr` is 1, else the power on shifted controls.")]
    low: Annotated[float, pooled("Its Wilson 95% interval.")]
    high: Annotated[float, pooled("Its Wilson 95% interval.")]
    looks_to_25: Annotated[int | None, pooled("The first look by which a quarter had signalled.")] = None
    looks_to_50: Annotated[int | None, pooled("The first look by which half had signalled.")] = None
    real_power: Annotated[
        float | None,
        pooled(
            "For `alert` and `calibrated_maxsprt`: the power for a real effect of `true_rr`, which adds events to"
            " a control where a shift does not.",
            since=2,
        ),
    ] = None


class Accuracy(NamedTuple):
    """From `evaluate`: how near each estimator comes to the controls' true effect."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    estimator: Annotated[str, key("`mle`, `calibrated`, `bayes` or `bayes_corrected`.")]
    prior_variance: Annotated[float | None, key("For Bayesian estimators.")]
    true_rr: Annotated[float, key("1 for the negative controls, else the rate ratio that they were shifted to.")]
    look: Look
    mse: Annotated[float | None, pooled("The mean squared error of the log rate ratio, over finite estimates.")] = None
    coverage: Annotated[float | None, pooled("The share of 95% intervals that hold the truth.")] = None
    not_estimable: Annotated[float | None, pooled("The share of controls with no finite estimate.")] = None
