"""What the results mean, in a few words each. The report and the terminal say the same."""

import math
from dataclasses import dataclass
from typing import Any

from ..results.advice import holds_error_rate
from ..results.model import RULES
from . import wording
from .view import Rows, View, first_signal


@dataclass(frozen=True)
class Verdict:
    """`kind` picks the style, and `mark` says the same without colour."""

    kind: str
    mark: str
    label: str
    detail: str = ""


def verdict(series: Rows) -> Verdict:
    """Of one outcome in one analysis. An uncalibrated crossing alone is never called a signal."""
    if not series:
        return Verdict("none", "\u00b7", "Not analysed")
    last = series[-1]
    firsts = {rule: first for rule in RULES if rule in last and (first := first_signal(series, rule))}
    when = "; ".join(f"{RULES[rule]} on {first['cutoff']}" for rule, first in firsts.items() if rule != "signal")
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
    if last.get("calibrated_signal", last["bayes_signal"]) is None:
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
    reach = next((row["detectable_rr"] for row in reversed(series) if row["detectable_rr"] is not None), None)
    if reach is None:
        return Verdict("none", "\u00b7", "Not tested yet", last["note"] or "")
    detail = (
        f"A rate ratio of about {wording.number(reach, int(reach < 10))} or more would probably have been detected."
    )
    detail = detail if math.isfinite(reach) else "There are too few events for any effect to be detected."
    return Verdict(
        "quiet", "\u25cb", "No signal", detail + (f" {crossing}, which bias can explain." if crossing else "")
    )


def failed_checks(view: View, exposure: str, analysis: str, outcome: str) -> list[str]:
    failed = (row["diagnostic"] for row in view.checks(exposure, analysis, outcome) if row["status"] == "FAIL")
    return [wording.DIAGNOSTICS.get(name, name) for name in dict.fromkeys(failed)]


def headlines(view: View) -> list[dict[str, Any]]:
    """Each outcome of interest in the primary analysis; signals first, then those that other analyses flag."""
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
                        "verdict": verdict(series),
                        "others": kinds.count("signal"),
                        "failed": failed_checks(view, exposure, primary, outcome),
                    }
                )
    return sorted(
        rows, key=lambda row: (row["verdict"].kind != "signal", row["verdict"].kind != "bayes", not row["others"])
    )


def false_signals(view: View, exposure: str, analysis: str) -> dict[str, tuple[int, int]]:
    """For each rule: the controls that it flagged, and the controls that it could test."""
    every = [view.series(exposure, analysis, outcome) for outcome in view.controls]
    tested = {
        rule: [s for s in every if any(r["status"] == "ok" and r.get(rule) is not None for r in s)] for rule in RULES
    }
    return {rule: (sum(any(row[rule] for row in series) for series in own), len(own)) for rule, own in tested.items()}


def trust(view: View, exposure: str, analysis: str) -> Verdict:
    """Whether the controls say to trust the analysis."""
    rates, alpha = false_signals(view, exposure, analysis), view.protocol.testing.alpha
    pooled = view.manifest["kind"] == "network"
    flagged, tested = rates["bayes_signal" if pooled else "calibrated_signal"]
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
    detail = (
        f"False signals among the negative controls (outcomes believed to be unaffected): {listing}. The aim is "
        f"{100 * alpha:g}%."
    )
    if not holds_error_rate(flagged, tested, alpha):
        return Verdict("signal", "!", "Too many false signals", detail)
    if any(
        row["status"] == "FAIL" and row["diagnostic"] == "systematic_error"
        for row in view.checks(exposure, analysis, "")
    ):
        return Verdict("bayes", "!", "Large bias, which calibration absorbs", detail)
    if tested < 20:
        return Verdict("bayes", "!", "Few controls to judge by", detail)
    return Verdict("good", "\u2713", "The controls support it", detail)
