"""What the results mean, in a few words each. The report and the terminal say the same."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..results.advice import false_alerts_expected, holds_error_rate
from ..results.diagnostics import DIAGNOSTICS
from ..results.model import DECISIONS, RULES
from . import wording
from .view import Rows, View, first_signal


@dataclass(frozen=True)
class Verdict:
    """`kind` picks the style, and `mark` says the same without colour."""

    kind: str
    mark: str
    label: str
    detail: str = ""


def _reach(series: Rows, column: str, failed: Sequence[str] | None) -> str | None:
    """What the absence of a crossing rules out; None before any test."""
    reach = next((row[column] for row in reversed(series) if row[column] is not None), None)
    if reach is None:
        return None
    if any(DIAGNOSTICS[name].threatens_validity for name in failed or ()):
        return "This does not rule out an effect, as a failed diagnostic shows that the estimate may be biased."
    if not math.isfinite(reach):
        return "There are too few events so far for any effect to be detected."
    if failed is None:
        return "Without its diagnostics, this does not rule out an effect."
    return f"A rate ratio of about {wording.number(reach, int(reach < 10))} or more would probably have been detected."


def verdict(series: Rows, failed: Sequence[str] | None = None) -> Verdict:
    """Of one outcome in one analysis. In the primary analysis the alert decides, and the other rules only support.

    An uncalibrated crossing alone is never called a signal. `failed` names its failed diagnostics, if they are known.
    """
    if not series:
        return Verdict("none", "\u00b7", "Not analysed")
    last, decides = series[-1], any(row.get("alert") is not None for row in series)
    firsts = {rule: first for rule in DECISIONS if rule in last and (first := first_signal(series, rule))}
    when = "; ".join(
        f"{RULES[r]} on {firsts[r]['cutoff']}" for r in ("calibrated_signal", "bayes_signal") if r in firsts
    )
    if "alert" in firsts:
        return Verdict("alert", "\u25a0", "Alert", f"Raised on {firsts['alert']['cutoff']}.")
    if decides and when:
        detail = f"Supporting rules crossed, as they more often do by chance: {when}."
        return Verdict("bayes", "\u25b3", "No alert", detail)
    if "calibrated_signal" in firsts or ("bayes_signal" in firsts and "calibrated_signal" not in last):
        return Verdict("signal", "\u25b2", "Signal", when)
    if "bayes_signal" in firsts:
        return Verdict("bayes", "\u25b3", "Bayesian signal only", when)
    if last["status"] not in ("ok", "not_calibrated"):
        label = {"not_estimable": "Could not be tested"}.get(
            last["status"], last["status"].replace("_", " ").capitalize()
        )
        return Verdict("none", "\u00b7", label, last.get("reason") or "")
    crossing = f"The uncalibrated test crossed on {firsts['signal']['cutoff']}" if "signal" in firsts else ""
    if last.get("alert" if decides else "calibrated_signal", last["bayes_signal"]) is None:
        if "controls" in last and last["controls"] is None:
            return Verdict("none", "\u00b7", "Tests withheld", "They rest on small counts.")
        detail = (
            f"{crossing}, which bias may or may not explain." if crossing else "The controls do not yet show the bias."
        )
        return Verdict("uncalibrated", "?", "Not calibrated", detail)
    if "detectable_rr" not in last:
        return Verdict(
            "quiet", "\u25cb", "No signal", f"The data allow a rate ratio of up to {wording.ratio(last['mu_high'])}."
        )
    reach = _reach(series, "alert_detectable_rr", failed)
    # Only an outcome of interest has the alert's reach, and not at a look that was stored before there were alerts.
    if reach is None and (not decides or last["is_control"] or last["alpha_target"] is not None):
        reach = _reach(series, "detectable_rr", failed)
    if reach is None:
        return Verdict("none", "\u00b7", "Not tested yet", last["note"] or "")
    detail = reach + (f" {crossing}, which bias can explain." if crossing else "")
    return Verdict("quiet", "\u25cb", "No alert" if decides else "No signal", detail)


def failed_checks(view: View, exposure: str, analysis: str, outcome: str) -> list[str]:
    """The names of the diagnostics that fail at the latest look; in a network, at any site."""
    return [name for name in view.results.failed_diagnostics(exposure, analysis, outcome) if name in DIAGNOSTICS]


def verdict_of(view: View, exposure: str, analysis: str, outcome: str) -> Verdict:
    """The verdict in the light of the diagnostics."""
    failed = None if view.manifest.get("withheld") else failed_checks(view, exposure, analysis, outcome)
    return verdict(view.series(exposure, analysis, outcome), failed)


def labels(names: list[str]) -> str:
    return ", ".join(DIAGNOSTICS[name].label.lower() for name in names)


def advice(names: list[str]) -> list[str]:
    """For each failed diagnostic that threatens validity: what is wrong, and which setting answers it."""
    failed = (DIAGNOSTICS[name] for name in dict.fromkeys(names))
    return [f"{check.label}: {check.advice}" for check in failed if check.threatens_validity]


def headlines(view: View) -> list[dict[str, Any]]:
    """Each outcome of interest in the primary analysis; alerts first, then what supporting evidence flags."""
    primary, rows = view.protocol.primary.id, []
    for exposure in view.exposures:
        for outcome in view.interest:
            kinds = [verdict(view.series(exposure, other, outcome)).kind for other in view.variants if other != primary]
            if series := view.series(exposure, primary, outcome):
                rows.append(
                    {
                        "exposure": exposure,
                        "outcome": outcome,
                        "last": series[-1],
                        "verdict": verdict_of(view, exposure, primary, outcome),
                        "others": kinds.count("signal") + kinds.count("alert"),
                        "failed": failed_checks(view, exposure, primary, outcome),
                    }
                )
    order = {"alert": 0, "signal": 0, "bayes": 1}
    return sorted(rows, key=lambda row: (order.get(row["verdict"].kind, 2), not row["others"]))


def title(view: View, lines: list[dict[str, Any]]) -> str:
    """The whole study in a few words, from its `headlines`."""
    kinds, word = [line["verdict"].kind for line in lines], "alert" if view.results.has_alerts else "signal"
    if not lines:
        return "negative controls only"
    if word in kinds:
        return f"{wording.plural(kinds.count(word), word)} to review"
    if not {"quiet", "bayes"} & set(kinds):
        return "no conclusion yet"
    if view.results.has_alerts:
        untested = sum(kind not in ("quiet", "bayes") for kind in kinds)
        return "no alert" + f", with {wording.plural(untested, 'outcome')} not tested or not shown" * bool(untested)
    return f"no {'calibrated ' * (view.manifest['kind'] != 'network')}signal in the primary analysis"


def false_alerts(view: View) -> str:
    """The number of false alerts to expect, as a sentence."""
    watched, alpha = len(view.exposures) * len(view.interest), view.protocol.testing.alpha
    return (
        f"With no real effect, expect up to {false_alerts_expected(view.results):.2g} false alerts over the whole "
        f"study: {wording.plural(watched, 'outcome')} watched, with a chance of "
        f"{100 * alpha / view.protocol.family_size:.2g}% each."
    )


def false_signals(view: View, exposure: str, analysis: str) -> dict[str, tuple[int, int]]:
    """For each rule: the controls that it flagged, and the controls that it could test."""
    every = [view.series(exposure, analysis, outcome) for outcome in view.controls]
    tested = {
        rule: [s for s in every if any(r["status"] == "ok" and r.get(rule) is not None for r in s)]
        for rule in DECISIONS
    }
    return {rule: (sum(any(row[rule] for row in series) for series in own), len(own)) for rule, own in tested.items()}


def trust(view: View, exposure: str, analysis: str) -> Verdict:
    """Whether the controls say to trust the analysis."""
    rates, alpha = false_signals(view, exposure, analysis), view.protocol.testing.alpha
    pooled = view.manifest["kind"] == "network"
    decides = analysis == view.protocol.primary.id and rates["alert"][1] > 0
    flagged, tested = rates["alert" if decides else "bayes_signal" if pooled else "calibrated_signal"]
    alpha /= view.protocol.family_size if decides else 1
    if tested == 0:
        why = (
            "Tests of the controls were withheld, as they rest on small counts."
            if view.manifest.get("withheld")
            else (
                "The controls were not pooled for this analysis."
                if pooled
                else "Too few negative controls are informative, so the results are not calibrated."
            )
        )
        return Verdict(
            "uncalibrated", "?", "Not checked" if pooled or view.manifest.get("withheld") else "Not calibrated", why
        )
    names = {
        "signal": "without calibration",
        "calibrated_signal": "with calibration",
        "bayes_signal": "by the Bayesian rule",
    }
    listing = "; ".join(f"{wording.share_of(*rates[rule])} {name}" for rule, name in names.items() if rates[rule][1])
    among, aim = "among the negative controls (outcomes believed to be unaffected)", f"The aim is {100 * alpha:.2g}%"
    detail = f"False signals {among}: {listing}. {aim}."
    if decides:
        detail = f"False alerts {among}: {wording.share_of(flagged, tested)}. {aim}. Supporting rules: {listing}."
    if not holds_error_rate(flagged, tested, alpha):
        return Verdict("signal", "!", f"Too many false {'alerts' if decides else 'signals'}", detail)
    if any(
        row["status"] == "FAIL" and row["diagnostic"] == "systematic_error"
        for row in view.checks(exposure, analysis, "")
    ):
        return Verdict("bayes", "!", "Large bias, which calibration absorbs", detail)
    if tested < 20:
        return Verdict("bayes", "!", "Few controls to judge by", detail)
    return Verdict("good", "\u2713", "The controls support it", detail)
