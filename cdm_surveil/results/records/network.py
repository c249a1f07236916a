"""The records of a network's pooled results."""

from datetime import date
from typing import Annotated, NamedTuple

from .columns import AnalysisId, Cutoff, DatabaseId, ExposureId, IsControl, Look, OutcomeId, count, derived, key, pooled


class PooledEstimate(NamedTuple):
    """From `network`: the alert and its estimate, beside the hierarchical model. A control has a row only in the
    analyses that `--controls` names."""

    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    look: Look
    cutoff: Cutoff
    is_control: IsControl
    status: Annotated[
        str,
        key(
            "`ok`, `not_estimable`, `blinded`, `not_calibrated` (under 5 informative controls in all) or "
            "`not_converged` (of the hierarchical model, on which the alert does not rest). A sealed pool has no such "
            "model, and says `sealed` in place of `ok`."
        ),
    ]
    sites: Annotated[int | None, pooled("Sites with an informative profile; empty in a sealed pool.")]
    fixed_log_rr: Annotated[float | None, pooled("The fixed-effect pool of the profiles, with no bias correction.")] = (
        None
    )
    fixed_low: Annotated[float | None, pooled("Its 95% profile-likelihood interval.")] = None
    fixed_high: Annotated[float | None, pooled("Its 95% profile-likelihood interval.")] = None
    mu_median: Annotated[float | None, pooled("The overall log rate ratio: posterior median.")] = None
    mu_low: Annotated[float | None, pooled("The overall log rate ratio: 95% interval.")] = None
    mu_high: Annotated[float | None, pooled("The overall log rate ratio: 95% interval.")] = None
    tau_median: Annotated[float | None, pooled("The SD of the sites' effects: posterior median.")] = None
    tau_low: Annotated[float | None, pooled("The SD of the sites' effects: 95% interval.")] = None
    tau_high: Annotated[float | None, pooled("The SD of the sites' effects: 95% interval.")] = None
    new_site_median: Annotated[float | None, pooled("The log rate ratio at a new site: posterior median.")] = None
    new_site_low: Annotated[float | None, pooled("The log rate ratio at a new site: 95% interval.")] = None
    new_site_high: Annotated[float | None, pooled("The log rate ratio at a new site: 95% interval.")] = None
    p1: Annotated[
        float | None, pooled("The posterior probability that the overall rate ratio is above the margin.")
    ] = None
    p_above: Annotated[list[float] | None, pooled("The same for each rate ratio in the manifest's `above`.")] = None
    bayes_signal: Annotated[
        bool | None, pooled("P1 has been above the threshold. It is not the decision to act on.")
    ] = None
    effective_draws: Annotated[
        float | None, pooled("The effective number of points at which the shared bias was integrated.")
    ] = None
    alert: Annotated[bool | None, pooled("The decision to act on. Empty outside the primary analysis.", since=2)] = None
    pooled_median: Annotated[
        float | None, pooled("The log rate ratio, pooled and then corrected for bias: posterior median.", since=2)
    ] = None
    pooled_low: Annotated[float | None, pooled("Its 95% interval.", since=2)] = None
    pooled_high: Annotated[float | None, pooled("Its 95% interval.", since=2)] = None


class SiteEstimate(NamedTuple):
    """From `network`: each site's part in the pool, for the outcomes of interest."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    look: Look
    site_cutoff: Annotated[date | None, key("The site's latest look at or before this one; empty if it has none.")]
    status: Annotated[str, key("The site's status at that look, or `absent`.")]
    observed: Annotated[int | None, count("As the site exported it.")] = None
    log_rr: Annotated[float | None, derived("The site's crude estimate.")] = None
    log_ci_low: Annotated[float | None, derived("Its 95% interval.")] = None
    log_ci_high: Annotated[float | None, derived("Its 95% interval.")] = None
    controls: Annotated[int | None, pooled("The site's informative controls.")] = None
    effect_median: Annotated[float | None, pooled("The site's corrected log rate ratio: posterior median.")] = None
    effect_low: Annotated[float | None, pooled("The site's corrected log rate ratio: 95% interval.")] = None
    effect_high: Annotated[float | None, pooled("The site's corrected log rate ratio: 95% interval.")] = None
    bias_median: Annotated[float | None, pooled("The site's bias: posterior median.")] = None
    bias_low: Annotated[float | None, pooled("The site's bias: 95% interval.")] = None
    bias_high: Annotated[float | None, pooled("The site's bias: 95% interval.")] = None
    alert: Annotated[
        bool | None, pooled("The site's own alert; empty where it could not have raised one.", since=2)
    ] = None
    own_median: Annotated[
        float | None, pooled("The site's own corrected log rate ratio: posterior median.", since=2)
    ] = None
    own_low: Annotated[float | None, pooled("Its 95% interval.", since=2)] = None
    own_high: Annotated[float | None, pooled("Its 95% interval.", since=2)] = None


class SiteShare(NamedTuple):
    """From `network`: the sites whose data each pooled estimate holds."""

    database_id: DatabaseId
    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    look: Look
    share: Annotated[float | None, pooled("The site's share of the pool's information.", since=2)]


class PriorSensitivity(NamedTuple):
    """From `network`: the latest look under other priors."""

    exposure: ExposureId
    analysis: AnalysisId
    outcome: OutcomeId
    mu_sd: Annotated[float, key("The SD of the prior on the overall effect.")]
    tau_sd: Annotated[float, key("The scale of the prior on heterogeneity.")]
    mu_median: Annotated[float | None, pooled("The overall log rate ratio.")] = None
    mu_low: Annotated[float | None, pooled("Its 95% interval.")] = None
    mu_high: Annotated[float | None, pooled("Its 95% interval.")] = None
    p1: Annotated[float | None, pooled("P1.")] = None
