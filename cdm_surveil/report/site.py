"""The report of one database."""

from collections import Counter
from collections.abc import Iterator

from ..results.advice import recommendations
from ..results.diagnostics import DIAGNOSTICS
from ..results.records import (
    Accuracy,
    AttritionStep,
    CheckedRecords,
    CohortSize,
    DiagnosticResult,
    OtherVaccineShare,
    SignalRate,
    StratumSize,
)
from . import aftermath, analysis_figures, other_vaccines, outcome_figures, summary, verdicts
from . import wording as w
from .alert_figures import add_alerts
from .arms import arms_items
from .changes import latest_changes
from .far_controls import far_control_words
from .methods import study_methods
from .page import Item, Panels, folded, heading, paragraph, render_page, table
from .review import review_words
from .view import View

# Beyond this many pages, controls get one only for the primary analysis, which keeps the file small.
_MOST_PAGES = 6_000
_MOST_ANALYSES_UNFOLDED = 8


def _checks_table(view: View, exposure: str, analysis: str, outcome: str) -> Item | None:
    rows = [
        (
            DIAGNOSTICS[row.diagnostic].label,
            row.status,
            w.number(row.value) + (f" ({w.number(row.low)} to {w.number(row.high)})" if row.low is not None else ""),
        )
        for row in view.checks(exposure, analysis, outcome)
    ]
    return table(("Diagnostic", "Result", "Value"), rows, "Diagnostics at the latest look")


def _outcome_page(view: View, exposure: str, analysis: str, outcome: str) -> Iterator[Item | None]:
    keys, series = (view, exposure, analysis, outcome), view.series(exposure, analysis, outcome)
    verdict, last = verdicts.verdict_of(*keys), series[-1]
    yield heading(f"{view.results.label(outcome)}: {verdict.label.lower()}")
    yield paragraph(f"{view.variants_of(exposure)[analysis].describe()}.")
    sentences = [verdict.detail[:1].upper() + verdict.detail[1:].rstrip(".") + "."] if verdict.detail else []
    if last.is_control:
        sentences.append(f"A negative control. Rate ratio {w.crude(last)}; corrected {w.corrected(last)}.")
    elif last.excess_per_million is not None:
        excess = [w.number(value, 1) for value in (last.excess_per_million, last.excess_low, last.excess_high)]
        sentences.append(
            "Before bias correction, {} ({} to {}) excess events so far for each million doses.".format(*excess)
        )
    yield paragraph(" ".join(sentences).replace("`", ""))
    yield from (paragraph(text.replace("`", "")) for text in verdicts.advice(view, [(exposure, analysis, outcome)]))
    review = review_words(*keys)
    yield from (
        paragraph(text)
        for text in (review and f"Chart review. {review}", aftermath.cluster_words(view, exposure, outcome))
        if text
    )
    yield other_vaccines.co_exposures_table(view, exposure, analysis=analysis, outcome=outcome)
    yield outcome_figures.llr_path(*keys)
    yield outcome_figures.estimate_path(*keys)
    if not last.is_control:
        for draw in (
            outcome_figures.likelihood,
            outcome_figures.events_by_day,
            outcome_figures.subgroups,
            outcome_figures.survival,
            outcome_figures.background_rates,
        ):
            yield draw(*keys)
        head = (
            "Look",
            "Cutoff",
            "Doses",
            "Events",
            "Expected",
            "Alert from",
            "Rate ratio",
            "Corrected",
            "LLR",
            "Boundary",
            "P1",
            "Note",
        )
        rows = (
            (
                row.look,
                row.cutoff,
                w.count(row.doses),
                w.count(row.observed),
                w.number(row.expected),
                w.count(row.alert_threshold),
                w.crude(row),
                w.corrected(row),
                w.number(row.llr),
                w.number(row.calibrated_critical_value),
                w.probability(row.p1),
                row.note or row.reason or "",
            )
            for row in series
        )
        yield table(head, rows, "Look by look")
    yield _checks_table(*keys)


def _controls_page(view: View, exposure: str, analysis: str) -> Iterator[Item | None]:
    verdict, null = summary.trust(view, exposure, analysis), view.nulls(exposure, analysis)[-1]
    yield paragraph(f"{verdict.label}. {verdict.detail}".replace("`", ""))
    if far := far_control_words(view, exposure, [analysis]):
        yield paragraph(far)
    if null.null_mean is not None:
        rows = (series[-1] for outcome in view.controls if (series := view.series(exposure, analysis, outcome)))
        unseen = sum(row.log_rr in (float("inf"), float("-inf")) for row in rows)
        yield paragraph(
            f"The fitted null has a mean of {null.null_mean:.3f} and an SD of {null.null_sd:.3f} on the log "
            f"scale: a typical bias of {w.ratio(null.null_mean)} times."
            + f" Not drawn, but in the fit: {w.plural(unseen, 'control')} whose events were all, or none, on risk days."
            * bool(unseen)
        )
    yield analysis_figures.funnel(view, exposure, analysis)
    yield analysis_figures.bias_over_time(view, exposure, analysis)


def _comparison_table(view: View, exposure: str) -> Item | None:
    """Each analysis's alert at the latest look, which is what the advice is chosen from."""
    rows = []
    for analysis, variant in view.variants_of(exposure).items():
        keys = {"exposure": exposure, "analysis": analysis, "look": len(view.facts.looks)}
        if by := {row.true_rr: row for row in view.rows(SignalRate, **keys, rule="alert")}:
            power = (w.percent(by[rr].real_power) for rr in (1.5, 2, 4))
            rows.append((analysis, variant.describe(), _rate_and_interval(by[1]), *power))
    head = "Analysis", "Design", "False alerts (95% interval)", "Power at 1.5", "At 2", "At 4"
    item = table(head, rows, "Each analysis's alert, as if it were the primary one")
    return folded(item) if len(rows) > _MOST_ANALYSES_UNFOLDED else item


def _rate_and_interval(rate: SignalRate) -> str:
    return f"{w.percent(rate.signal_rate)} ({w.percent(rate.low)} to {w.percent(rate.high)})"


def _evaluation_page(view: View, exposure: str, analysis: str) -> Iterator[Item | None]:
    keys = {"exposure": exposure, "analysis": analysis, "look": len(view.facts.looks)}
    yield analysis_figures.signal_rates(view, exposure, analysis)
    yield analysis_figures.signal_rates(view, exposure, analysis, 2.0)
    rules: dict[tuple[str, float | None, float | None, str | None], dict[float, SignalRate]] = {}
    for row in view.rows(SignalRate, **keys):
        rules.setdefault((row.rule, row.prior_variance, row.threshold, row.matched_to), {})[row.true_rr] = row
    head = (
        "Rule",
        "Prior variance",
        "Threshold",
        "False signals (95% interval)",
        "Power on shifted controls at 1.5",
        "At 2",
        "At 4",
        "Looks to find 25% at 2",
        "50%",
    )
    real = (
        (w.RULES[rule], w.percent(by[1].signal_rate), *(w.percent(by[rr].real_power) for rr in (1.5, 2, 4)))
        for (rule, *_), by in sorted(rules.items(), key=lambda item: item[0][0])
        if by[2].real_power is not None
    )
    yield folded(table(("Rule", "False rate", "Power at 1.5", "At 2", "At 4"), real, "Power for a real effect"))
    for caption, matched in (
        ("Each rule at the latest look", None),
        ("Thresholds set to hold alpha on these controls", "alpha"),
        ("Thresholds set to the false signals of calibrated MaxSPRT", "calibrated_maxsprt"),
    ):
        rows = [
            (
                w.RULES[rule],
                w.number(variance, 1),
                w.probability(threshold),
                _rate_and_interval(by[1]),
                *(w.percent(by[rr].signal_rate) for rr in (1.5, 2, 4)),
                w.count(by[2].looks_to_25),
                w.count(by[2].looks_to_50),
            )
            for (rule, variance, threshold, to), by in rules.items()
            if to == matched
        ]
        yield folded(table(head, rows, caption))
    accuracy = (
        (
            w.ESTIMATORS[r.estimator],
            w.number(r.prior_variance, 1),
            w.number(r.mse, 3),
            w.percent(r.coverage),
            w.percent(r.not_estimable),
        )
        for r in view.rows(Accuracy, **keys, true_rr=2.0)
    )
    columns = "Estimator", "Prior variance", "Mean squared error", "Coverage", "No finite estimate"
    yield folded(table(columns, accuracy, "Estimates at a rate ratio of 2"))


def _diagnostics_page(view: View, exposure: str, analysis: str) -> Iterator[Item | None]:
    keys = {"exposure": exposure, "analysis": analysis}
    counts = Counter((row.diagnostic, row.status) for row in view.rows(DiagnosticResult, **keys))
    rows = [
        (check.label, *(counts[name, s] for s in ("PASS", "FAIL", "NOT EVALUATED")))
        for name, check in DIAGNOSTICS.items()
    ]
    yield table(
        ("Diagnostic", "Pass", "Fail", "Not evaluated"),
        (row for row in rows if any(row[1:])),
        "Over all outcomes and controls",
    )
    arms = ((row.arm.title(), w.count(row.entered), w.count(row.compared)) for row in view.rows(CohortSize, **keys))
    yield table(("Arm", "Entered", "Compared"), arms, "The cohort")
    yield analysis_figures.balance(view, exposure, analysis)
    yield analysis_figures.overlap(view, exposure, analysis)
    yield from arms_items(view, exposure, analysis)


def site_report(view: View) -> str:
    panels, outcomes = Panels(), view.interest + view.controls
    every_page = view.protocol.analyses_in_all * len(outcomes) <= _MOST_PAGES
    for exposure in view.exposures:
        panels.add("comparison", (exposure,), [_comparison_table(view, exposure)])
        beside = other_vaccines.shares_table(view, exposure), other_vaccines.co_exposures_table(view, exposure)
        panels.add("other vaccines", (exposure,), beside if any(beside) else [paragraph("It has no counted dose.")])
        for analysis in view.variants_of(exposure):
            panels.add("controls", (exposure, analysis), _controls_page(view, exposure, analysis))
            panels.add("evaluation", (exposure, analysis), _evaluation_page(view, exposure, analysis))
            panels.add("diagnostics", (exposure, analysis), _diagnostics_page(view, exposure, analysis))
            for outcome in (
                outcomes
                if every_page or analysis == view.protocol.of_exposure(exposure).primaries[0].id
                else view.interest
            ):
                if view.series(exposure, analysis, outcome):
                    panels.add(
                        "outcome", (exposure, analysis, outcome), _outcome_page(view, exposure, analysis, outcome)
                    )
        for outcome in outcomes:
            panels.add("forest", (exposure, outcome), [outcome_figures.forest(view, exposure, outcome)])
    alerts = add_alerts(view, panels)
    return render_page(
        "site.html",
        view,
        panels,
        attrition=view.rows(AttritionStep),
        record_checks=view.rows(CheckedRecords),
        strata=view.rows(StratumSize),
        has_other_vaccines=bool(view.rows(OtherVaccineShare)),
        methods=study_methods(view),
        changes=latest_changes(view),
        advice=recommendations(view.results),
        alerts=alerts,
    )
