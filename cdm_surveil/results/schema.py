"""The results schema, declared once. It drives storage, masking, exports and the docs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import polars as pl

FORMAT_VERSION = 2

# key: names a row. count: masked when small. own: derived from the row's counts. pooled: derived from other rows too.
Kind = Literal["key", "count", "own", "pooled"]
_TYPES: dict[str, pl.DataType] = {
    "text": pl.String(),
    "integer": pl.Int64(),
    "number": pl.Float64(),
    "boolean": pl.Boolean(),
    "date": pl.Date(),
    "numbers": pl.List(pl.Float64),
}


@dataclass(frozen=True)
class Column:
    name: str
    type: str
    kind: Kind
    description: str
    since: int = 1


@dataclass(frozen=True)
class Table:
    description: str
    columns: tuple[Column, ...]

    @property
    def types(self) -> dict[str, pl.DataType]:
        return {column.name: _TYPES[column.type] for column in self.columns}

    def named(self, *kinds: Kind) -> list[str]:
        return [column.name for column in self.columns if column.kind in kinds]

    def complete(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The frame with every column, in order. One that it lacks is null."""
        return frame.select(
            pl.col(name) if name in frame.columns else pl.lit(None, kind).alias(name)
            for name, kind in self.types.items()
        )

    def frame(self, rows: Iterable[Mapping[str, Any]] = ()) -> pl.DataFrame:
        """A value that a row lacks is null."""
        listed = list(rows)
        return pl.DataFrame(
            {name: pl.Series([row.get(name) for row in listed], dtype=kind) for name, kind in self.types.items()}
        )


def _key(name: str, description: str, type: str = "text") -> Column:
    return Column(name, type, "key", description)


def _count(name: str, description: str) -> Column:
    return Column(name, "integer", "count", description)


def _own(name: str, description: str, type: str = "number") -> Column:
    return Column(name, type, "own", description)


def _pooled(name: str, description: str, type: str = "number") -> Column:
    return Column(name, type, "pooled", description)


def _since(version: int, *columns: Column) -> tuple[Column, ...]:
    """Columns that came with this format version."""
    return tuple(replace(column, since=version) for column in columns)


_DATABASE = _key("database_id", "The database.")
_EXPOSURE = _key("exposure", "The exposure's id.")
_ANALYSIS = _key("analysis", "The analysis's id.")
_OUTCOME = _key("outcome", "The outcome's id; a control's is its concept id.")
_LOOK = _key("look", "The look, from 1.", "integer")
_CUTOFF = _key("cutoff", "The look's last day.", "date")
_IS_CONTROL = _key("is_control", "Whether the outcome is a negative control.", "boolean")
_STUDY = (_DATABASE, _EXPOSURE, _ANALYSIS)
_ARM = _key("arm", "`exposed` or `comparator`.")
_RULE = _key("rule", "The decision rule.")
_TRUE_RR = _key("true_rr", "1 for the negative controls, else the rate ratio that they were shifted to.", "number")
_EXPOSED, _COMPARATORS = _count("exposed", "Exposed entries."), _count("comparators", "Comparator entries.")

SERIES = ["exposure", "analysis", "outcome"]
ESTIMATE = [*SERIES, "look"]

TABLES = {
    "estimates": Table(
        "One row for every exposure, analysis, outcome and look. `alert` and each signal column are true from their "
        "first crossing on. The alert, calibrated and Bayesian columns are empty with fewer than 5 informative "
        "controls.",
        (
            *_STUDY,
            _OUTCOME,
            _LOOK,
            _CUTOFF,
            _IS_CONTROL,
            _key("status", "`ok`, `not_estimable`, `blinded` or `withheld`."),
            _key("reason", "Why the status is not `ok`."),
            _count("doses", "Counted doses so far; in a Cox analysis, exposed entries."),
            _count("observed", "Informative events on risk days."),
            _own("expected", "What `observed` would be on average with no effect and no bias."),
            _count(
                "comparison_events",
                "Informative events in comparison time; for a historical comparator, in the background.",
            ),
            _own(
                "log_rr", "The maximum-likelihood log rate ratio; infinite when no event, or every event, was exposed."
            ),
            _own("log_ci_low", "Its 95% profile-likelihood interval."),
            _own("log_ci_high", "Its 95% profile-likelihood interval."),
            _own("p_upper", "The one-sided p-value against the margin, with no allowance for bias or repeated looks."),
            _own("llr", "The one-sided log likelihood ratio against the margin."),
            _own("mdrr", "The minimum detectable rate ratio of one two-sided test at 0.05 with power 0.8."),
            _own("excess_per_million", "Excess events so far for each million doses, before bias correction."),
            _own("excess_low", "Its 95% interval."),
            _own("excess_high", "Its 95% interval."),
            _pooled(
                "critical_value", "The uncalibrated boundary; empty where this look cannot signal or was not tested."
            ),
            _pooled("signal", "The LLR has been above `critical_value`.", "boolean"),
            _pooled("controls", "Informative controls behind the calibration, less this one.", "integer"),
            _pooled("null_mean", "The mean of the fitted null; empty where it has no finite maximum."),
            _pooled("null_sd", "The SD of the fitted null."),
            _pooled("bias_mean", "The mean of the predictive distribution of the bias."),
            _pooled("bias_sd", "Its SD."),
            _pooled("calibrated_log_rr", "The estimate with the fitted null integrated out."),
            _pooled("calibrated_log_ci_low", "Its 95% interval."),
            _pooled("calibrated_log_ci_high", "Its 95% interval."),
            _pooled("calibrated_p_upper", "The one-sided calibrated p-value, with no allowance for repeated looks."),
            _pooled("calibrated_critical_value", "The boundary under this look's bias distribution."),
            _pooled("calibrated_signal", "The LLR has been above `calibrated_critical_value`.", "boolean"),
            _pooled(
                "detectable_rr",
                "About the true rate ratio that would cross this look's calibrated boundary with chance 0.8.",
            ),
            _pooled("posterior_median", "The posterior median of the bias-corrected log rate ratio."),
            _pooled("posterior_low", "Its equal-tailed 95% interval."),
            _pooled("posterior_high", "Its equal-tailed 95% interval."),
            _pooled("p1", "The posterior probability that the corrected rate ratio is above the margin."),
            _pooled("bayes_factor", "P1 / (1 - P1), at most 1e12."),
            _pooled("bayes_signal", "P1 has been above the threshold.", "boolean"),
            _pooled("alpha_target", "From `monitor`: the alpha that may have been spent by this look."),
            _pooled(
                "alpha_spent",
                "From `monitor`: the alpha that the calibrated boundary has spent, else the uncalibrated one.",
            ),
            _pooled("note", "From `monitor`: anything unusual about this look's test.", "text"),
            *_since(
                2,
                _pooled("alert", "The decision to act on. Empty outside the primary analysis.", "boolean"),
                _pooled("would_alert", "The same test in every analysis, as `evaluate` judges it.", "boolean"),
                _pooled(
                    "alert_threshold",
                    "For an outcome of interest in the primary analysis: the fewest `observed` events that raise an "
                    "alert at this look; empty where none can.",
                    "integer",
                ),
                _pooled(
                    "alert_detectable_rr",
                    "About the true rate ratio that would reach that threshold with chance 0.8; empty where the look "
                    "was not tested.",
                ),
                _pooled("alert_alpha", "The chance of a false alert that is allowed by this look."),
                _own("information", "The variance of `observed` with no effect and no bias: the size of the look."),
                _pooled("calibrates", "Whether this control is in the look's bias fit.", "boolean"),
                _pooled(
                    "failed_diagnostics",
                    "From `monitor`, or with blinding or screening: the diagnostics that fail at this look, with "
                    "commas between.",
                    "text",
                ),
            ),
        ),
    ),
    "profiles": Table(
        "The likelihood profile of each `ok` estimate, and of each other control that `calibrates`, as knots of a "
        "cubic. An export has one row for each knot.",
        (
            *_STUDY,
            _OUTCOME,
            _LOOK,
            _own("point", "The log rate ratio.", "numbers"),
            _own("value", "The log likelihood, less its maximum.", "numbers"),
            _own("derivative", "Its slope.", "numbers"),
        ),
    ),
    "diagnostics": Table(
        "Checks of each analysis's assumptions at the latest look.",
        (
            *_STUDY,
            _key("outcome", "The outcome's id; empty where the check holds for all."),
            _key("diagnostic", "What is checked."),
            _pooled("status", "`PASS`, `FAIL` or `NOT EVALUATED`.", "text"),
            _pooled("value", "The measure that is judged."),
            _pooled("low", "Its 95% interval, where that is what is judged."),
            _pooled("high", "Its 95% interval, where that is what is judged."),
        ),
    ),
    "attrition": Table(
        "What each cohort keeps at each step.",
        (
            _DATABASE,
            _key("role", "`population`, `exposure`, `comparator` or `outcome`."),
            _key("cohort", "The cohort's id."),
            _key("step", "From 1.", "integer"),
            _key("description", "What the step keeps."),
            _count("people", "People."),
            _count("records", "Observation periods, doses or events."),
        ),
    ),
    "events_by_day": Table(
        "Events of the outcomes of interest by time since a counted dose.",
        (
            _DATABASE,
            _EXPOSURE,
            _OUTCOME,
            _key("first_day", "The bin's first day since the dose.", "integer"),
            _key("last_day", "Its last.", "integer"),
            _count("events", "Events."),
        ),
    ),
    "background_rates": Table(
        "Historical comparators' backgrounds for the outcomes of interest.",
        (
            *_STUDY,
            _OUTCOME,
            _key("sex", "`female`, `male` or `unknown`."),
            _key("age_band", "The first age of a ten-year band.", "integer"),
            _own("person_years", "Time at risk."),
            _count("events", "Events."),
            _own("rate", "Events for each 100,000 person-years."),
        ),
    ),
    "cohort_sizes": Table(
        "The arms of each Cox analysis.",
        (
            *_STUDY,
            _ARM,
            _count("entered", "Entries."),
            _count("compared", "Those matched, or in a stratum with both arms."),
        ),
    ),
    "survival": Table(
        "Kaplan-Meier curves of the outcomes of interest. Masking leaves out days whose step is a small count.",
        (
            *_STUDY,
            _OUTCOME,
            _ARM,
            _key("day", "Days since entry.", "integer"),
            _count("events", "Events so far."),
            _own("risk", "One less the Kaplan-Meier estimate, with comparators weighted to the exposed strata."),
        ),
    ),
    "balance": Table(
        "Covariate balance in each Cox analysis.",
        (
            *_STUDY,
            _key("covariate", "The covariate."),
            _EXPOSED,
            _COMPARATORS,
            _own("before", "The standardised difference before adjustment."),
            _own("after", "The standardised difference after matching or stratification."),
        ),
    ),
    "overlap": Table(
        "The distribution of the preference score.",
        (*_STUDY, _key("preference", "The middle of a bin 0.05 wide.", "number"), _EXPOSED, _COMPARATORS),
    ),
    "revisions": Table(
        "From `monitor`: earlier looks whose counts the latest data would change. The looks themselves stand.",
        (
            *_STUDY,
            _OUTCOME,
            _LOOK,
            _count("observed", "As recorded."),
            _count("observed_now", "As the latest data have it."),
            _own("expected", "As recorded."),
            _own("expected_now", "As the latest data have it."),
        ),
    ),
    "evaluation": Table(
        "From `evaluate`: how often each rule has signalled on the controls by each look.",
        (
            *_STUDY,
            _RULE,
            _key("prior_variance", "For Bayesian rules.", "number"),
            _key("threshold", "For Bayesian rules; the one found, where `matched_to` is set.", "number"),
            _key("matched_to", "`alpha`, or the rule whose final type 1 error the threshold is set to hold."),
            _TRUE_RR,
            _LOOK,
            _pooled("controls", "Controls that are estimable at some look.", "integer"),
            _pooled("signal_rate", "The type 1 error where `true_rr` is 1, else the power on shifted controls."),
            _pooled("low", "Its Wilson 95% interval."),
            _pooled("high", "Its Wilson 95% interval."),
            _pooled("looks_to_25", "The first look by which a quarter had signalled.", "integer"),
            _pooled("looks_to_50", "The first look by which half had signalled.", "integer"),
            *_since(
                2,
                _pooled(
                    "real_power",
                    "For `alert` and `calibrated_maxsprt`: the power for a real effect of `true_rr`, which adds events "
                    "to a control where a shift does not.",
                ),
            ),
        ),
    ),
    "accuracy": Table(
        "From `evaluate`: how near each estimator comes to the controls' true effect.",
        (
            *_STUDY,
            _key("estimator", "`mle`, `calibrated`, `bayes` or `bayes_corrected`."),
            _key("prior_variance", "For Bayesian estimators.", "number"),
            _TRUE_RR,
            _LOOK,
            _pooled("mse", "The mean squared error of the log rate ratio, over finite estimates."),
            _pooled("coverage", "The share of 95% intervals that hold the truth."),
            _pooled("not_estimable", "The share of controls with no finite estimate."),
        ),
    ),
    "network": Table(
        "From `network`: the pooled results. A control has them only for the analyses whose controls were pooled.",
        (
            _EXPOSURE,
            _ANALYSIS,
            _OUTCOME,
            _LOOK,
            _CUTOFF,
            _IS_CONTROL,
            _key(
                "status",
                "`ok`, `not_estimable`, `not_calibrated` (under 5 informative controls in all) or `not_converged`.",
            ),
            _pooled("sites", "Sites with an informative profile.", "integer"),
            _pooled("fixed_log_rr", "The fixed-effect pool of the profiles, with no bias correction."),
            _pooled("fixed_low", "Its 95% profile-likelihood interval."),
            _pooled("fixed_high", "Its 95% profile-likelihood interval."),
            *(
                _pooled(f"{name}_{part}", f"{meaning}: {detail}.")
                for name, meaning in (
                    ("mu", "The overall log rate ratio"),
                    ("tau", "The SD of the sites' effects"),
                    ("new_site", "The log rate ratio at a new site"),
                )
                for part, detail in (("median", "posterior median"), ("low", "95% interval"), ("high", "95% interval"))
            ),
            _pooled("p1", "The posterior probability that the overall rate ratio is above the margin."),
            _pooled("p_above", "The same for each rate ratio in the manifest's `above`.", "numbers"),
            _pooled("bayes_signal", "P1 has been above the threshold.", "boolean"),
            _pooled("effective_draws", "The effective number of importance draws."),
        ),
    ),
    "network_sites": Table(
        "From `network`: each site's part in the pool, for the outcomes of interest.",
        (
            *_STUDY,
            _OUTCOME,
            _LOOK,
            _key("site_cutoff", "The site's latest look at or before this one; empty if it has none.", "date"),
            _key("status", "The site's status at that look, or `absent`."),
            _count("observed", "As the site exported it."),
            _own("log_rr", "The site's crude estimate."),
            _own("log_ci_low", "Its 95% interval."),
            _own("log_ci_high", "Its 95% interval."),
            _pooled("controls", "The site's informative controls.", "integer"),
            *(
                _pooled(f"{name}_{part}", f"{meaning}: {detail}.")
                for name, meaning in (("effect", "The site's corrected log rate ratio"), ("bias", "The site's bias"))
                for part, detail in (("median", "posterior median"), ("low", "95% interval"), ("high", "95% interval"))
            ),
        ),
    ),
    "network_priors": Table(
        "From `network`: the latest look under other priors.",
        (
            _EXPOSURE,
            _ANALYSIS,
            _OUTCOME,
            _key("mu_sd", "The SD of the prior on the overall effect.", "number"),
            _key("tau_sd", "The scale of the prior on heterogeneity.", "number"),
            _pooled("mu_median", "The overall log rate ratio."),
            _pooled("mu_low", "Its 95% interval."),
            _pooled("mu_high", "Its 95% interval."),
            _pooled("p1", "P1."),
        ),
    ),
}
