"""The sheets that say how far to trust the findings: diagnostics, negative controls and the evaluation."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ...results.advice import recommendations
from ...results.diagnostics import DIAGNOSTICS
from ...results.records import DiagnosticResult, SignalRate
from ...results.records.estimates import NOT_CALIBRATED
from .. import summary
from .. import wording as w
from ..members import diagnostic_label
from ..verdicts import Verdict
from ..view import View
from .model import Column, Content, Sheet, interval_columns, prose
from .series import Latest, analysis_column, exposure_column, latest, ratio_columns

_EVALUATED_RULES = "alert", "calibrated_maxsprt", "maxsprt"
_TRUE_RATIOS = 1.5, 2, 4


class Trust(NamedTuple):
    """What the controls say of one analysis. `flagged` is by each rule's column in the estimates."""

    exposure: str
    analysis: str
    flagged: dict[str, summary.FlaggedControls]
    verdict: Verdict


class EvaluatedRule(NamedTuple):
    """One rule in one analysis at the latest look. `rates` are by the true rate ratio."""

    exposure: str
    analysis: str
    rule: str
    rates: dict[float, SignalRate]


def _alert_name(view: View) -> str:
    return f"Alert, {NOT_CALIBRATED}" if view.classical else "Alert"


def diagnostics_of_interest(view: View) -> list[DiagnosticResult]:
    """The diagnostics of whole analyses and of the outcomes of interest."""
    outcomes = {None, *view.interest}
    return [row for row in view.rows(DiagnosticResult) if row.outcome in outcomes and row.analysis in view.variants]


def diagnostic_columns(view: View) -> list[Column[DiagnosticResult]]:
    """The columns that say what was checked."""
    return [
        exposure_column(view),
        Column(
            "Outcome", Content.NAME, lambda row: view.results.label(row.outcome) if row.outcome else "Every outcome"
        ),
        analysis_column(view),
        Column("Diagnostic", Content.SENTENCES, lambda row: diagnostic_label(row.diagnostic)),
    ]


def meanings_of_failures(rows: list[DiagnosticResult]) -> list[str]:
    failed = {row.diagnostic for row in rows if row.status == "FAIL"}
    return [prose(f"{check.label}:", check.meaning) for name, check in DIAGNOSTICS.items() if name in failed]


def diagnostics(view: View) -> Sheet[DiagnosticResult]:
    rows = diagnostics_of_interest(view)
    columns = diagnostic_columns(view)
    columns += [
        Column("Result", Content.NAME, lambda row: row.status.capitalize()),
        Column("Value", Content.NUMBER, lambda row: w.number(row.value)),
        Column("Lower limit", Content.NUMBER, lambda row: w.number(row.low)),
        Column("Upper limit", Content.NUMBER, lambda row: w.number(row.high)),
    ]
    return Sheet("Diagnostics", "Diagnostics at the latest look", columns, rows, meanings_of_failures(rows))


def trust(view: View) -> Sheet[Trust]:
    def flagged_by(rule: str) -> Callable[[Trust], str]:
        return lambda row: w.share_of(*row.flagged[rule])

    rows = [
        Trust(exposure, name, summary.false_signals(view, exposure, name), summary.trust(view, exposure, name))
        for exposure in view.exposures
        for name in view.variants_of(exposure)
        if view.controls
    ]
    columns: list[Column[Trust]] = [
        exposure_column(view),
        analysis_column(view),
        Column(_alert_name(view), Content.NAME, flagged_by("alert")),
        Column("Uncalibrated MaxSPRT", Content.NAME, flagged_by("signal")),
        Column("Calibrated MaxSPRT", Content.NAME, flagged_by("calibrated_signal")),
        Column("Bayesian rule", Content.NAME, flagged_by("bayes_signal")),
        Column("Verdict", Content.NAME, lambda row: row.verdict.label),
        Column("Explanation", Content.SENTENCES, lambda row: prose(row.verdict.detail)),
    ]
    notes = ["The exposure is believed not to cause these outcomes, so each one that a rule flags is a false signal."]
    return Sheet("Controls", "Negative controls that each rule flagged", columns, rows, notes)


def each_control(view: View) -> Sheet[Latest]:
    """The page gives no counts of a control, so neither does this."""
    rows = [
        latest(view, exposure, variant.id, control)
        for exposure in view.exposures
        for variant in view.protocol.of_exposure(exposure).primaries
        for control in view.controls
        if view.any_series(exposure, variant.id, control)
    ]
    columns: list[Column[Latest]] = [
        exposure_column(view),
        Column("Negative control", Content.SENTENCES, lambda row: view.results.label(row.outcome)),
    ]
    if len(view.protocol.primaries) > 1:
        columns.append(analysis_column(view))
    columns.append(Column("Finding", Content.NAME, lambda row: row.verdict.label))
    columns += ratio_columns(view, lambda row: row.last)
    notes = [
        f"Primary analysis: {summary.primary_words(view)}.",
        "An alert here is taken to be false. The rate ratios before correction show the bias of this analysis.",
    ]
    return Sheet("Each control", "Negative controls in the primary analysis, at the latest look", columns, rows, notes)


def _evaluated_rules(view: View) -> list[EvaluatedRule]:
    rows = []
    for exposure in view.exposures:
        for rule in _EVALUATED_RULES:
            for analysis in view.variants:
                keys = {"exposure": exposure, "analysis": analysis, "rule": rule, "look": len(view.facts.looks)}
                if rates := view.rows(SignalRate, **keys, matched_to=None):
                    rows.append(EvaluatedRule(exposure, analysis, rule, {rate.true_rr: rate for rate in rates}))
    return rows


def evaluation(view: View) -> Sheet[EvaluatedRule]:
    def false_rate(row: EvaluatedRule) -> str:
        null = row.rates[1]
        return f"{w.percent(null.signal_rate)} ({w.percent(null.low)} to {w.percent(null.high)})"

    def real_power(ratio: float) -> Column[EvaluatedRule]:
        return Column(f"Power at {ratio}", Content.NUMBER, lambda row: w.percent(row.rates[ratio].real_power))

    def shifted_power(ratio: float) -> Column[EvaluatedRule]:
        heading = f"On controls shifted to {ratio}"
        return Column(heading, Content.NUMBER, lambda row: w.percent(row.rates[ratio].signal_rate))

    columns: list[Column[EvaluatedRule]] = [
        exposure_column(view),
        Column("Rule", Content.NAME, lambda row: _alert_name(view) if row.rule == "alert" else w.RULES[row.rule]),
        analysis_column(view),
        *interval_columns("False alerts or signals", "False rate", false_rate),
        *map(real_power, _TRUE_RATIOS),
        *map(shifted_power, _TRUE_RATIOS),
    ]
    notes = [
        "Each analysis's alert is judged as if it were the primary one. Power is the chance of an alert or a signal at "
        "a true rate ratio. A real effect also adds events, which shifting a control does not."
    ]
    for advice in recommendations(view.results):
        analysis = advice.analysis and f"\u201c{view.analysis_names[advice.analysis]}\u201d"
        notes.append(str(replace(advice, exposure=view.exposures[advice.exposure], analysis=analysis)))
    title = "False alerts and power on the negative controls, by the latest look"
    return Sheet("Evaluation", title, columns, _evaluated_rules(view), notes)
