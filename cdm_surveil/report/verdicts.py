"""What one outcome's results mean, in a few words. The report and the terminal say the same."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from ..results.diagnostics import DIAGNOSTICS
from ..results.model import RULES
from ..results.records import Estimate, PooledEstimate
from ..results.records.estimates import ALPHA_SPENT, APPROXIMATE, DESCRIBED_ONLY
from . import wording
from .view import View, first_signal


class Finding(Enum):
    """A kind of verdict: its `style` on the page, and a `symbol` that says the same without colour."""

    ALERT = "alert", "\u25a0"
    SIGNAL = "signal", "\u25b2"
    WEAK = "bayes", "\u25b3"
    QUIET = "quiet", "\u25cb"
    UNCALIBRATED = "uncalibrated", "?"
    NO_RESULT = "none", "\u00b7"
    ENDED = "none", "\u25a1"
    DESCRIBED = "none", "\u2013"
    TRUSTED = "good", "\u2713"
    CAUTION = "bayes", "!"
    UNTRUSTED = "signal", "!"

    def __init__(self, style: str, symbol: str) -> None:
        self.style, self.symbol = style, symbol


@dataclass(frozen=True)
class Verdict:
    """A finding, with a label and a sentence for the reader."""

    finding: Finding
    label: str
    detail: str = ""


def _without_estimate(status: str, reason: str | None = None) -> Verdict:
    label = "Could not be tested" if status == "not_estimable" else status.replace("_", " ").capitalize()
    return Verdict(Finding.NO_RESULT, label, reason or "")


def _reach(detectable: Sequence[float | None], failed: Sequence[str] | None) -> str | None:
    """What the absence of a crossing rules out, from each look's detectable rate ratio; None before any test."""
    reach = next((rr for rr in reversed(detectable) if rr is not None), None)
    if reach is None:
        return None
    if any(DIAGNOSTICS[name].threatens_validity for name in failed or ()):
        return "This does not rule out an effect, as a failed diagnostic shows that the estimate may be biased."
    if not math.isfinite(reach):
        return "There are too few events so far for any effect to be detected."
    if failed is None:
        return "Without its diagnostics, this does not rule out an effect."
    return f"A rate ratio of about {wording.number(reach, int(reach < 10))} or more would probably have been detected."


def _crossed(series: Sequence[Estimate], decides: bool) -> Verdict | None:
    """The verdict where the alert or a calibrated rule has crossed. Only the primary analysis `decides`."""
    if alert := first_signal(series, "alert"):
        return Verdict(Finding.ALERT, "Alert", f"Raised on {alert.cutoff}.")
    firsts = {rule: first for rule in ("calibrated_signal", "bayes_signal") if (first := first_signal(series, rule))}
    when = "; ".join(f"{RULES[rule]} on {first.cutoff}" for rule, first in firsts.items())
    if not firsts:
        return None
    if decides:
        return Verdict(Finding.WEAK, "No alert", f"Supporting rules crossed, as they more often do by chance: {when}.")
    if "calibrated_signal" in firsts:
        return Verdict(Finding.SIGNAL, "Signal", when)
    return Verdict(Finding.WEAK, "Bayesian signal only", when)


def _ended(series: Sequence[Estimate]) -> Verdict | None:
    """The verdict where testing stopped with no crossing, and later looks went untested."""
    untested = [ALPHA_SPENT in (row.note or "") and row.alert_detectable_rr is None for row in series]
    if not untested[-1]:
        return None
    first = series[untested.index(True)]
    detail = f"All its alpha was spent before the look of {first.cutoff}. Later events are not tested."
    return Verdict(Finding.ENDED, "Testing ended", detail)


def site_verdict(series: Sequence[Estimate], failed: Sequence[str] | None) -> Verdict:
    """The verdict on one outcome in one analysis, given the names of its `failed` diagnostics if they are known.

    In the primary analysis the alert decides. An uncalibrated crossing alone is never called a signal.
    """
    last, decides = series[-1], any(row.alert is not None for row in series)
    if last.note == DESCRIBED_ONLY:
        return Verdict(Finding.DESCRIBED, "Described only", "The protocol asks for no test.")
    if last.note == APPROXIMATE and last.status == "ok":
        return Verdict(Finding.DESCRIBED, "Estimate only", "This design makes no sequential test.")
    crossed = _crossed(series, decides)
    if crossed and (crossed.finding is Finding.ALERT or not decides):
        return crossed
    # In hindsight, a supporting analysis has the flat test, which goes on.
    if (last.alert is not None if decides else last.alpha_target is not None) and (ended := _ended(series)):
        return ended
    # "No alert" needs the latest look's decision, which a blind may hide.
    if crossed and last.alert is not None:
        return crossed
    if last.status != "ok":
        return _without_estimate(last.status, last.reason)
    plain = first_signal(series, "signal")
    crossing = f"The uncalibrated test crossed on {plain.cutoff}" if plain else ""
    if (last.alert if decides else last.calibrated_signal) is None:
        if last.controls is None:
            return Verdict(Finding.NO_RESULT, "Tests withheld", "They rest on small counts.")
        detail = (
            f"{crossing}, which bias may or may not explain." if plain else "The controls do not yet show the bias."
        )
        return Verdict(Finding.UNCALIBRATED, "Not calibrated", detail)
    reach = _reach([row.alert_detectable_rr for row in series], failed)
    # Only an outcome of interest has the alert's reach, and not at a look that was stored before there were alerts.
    if reach is None and (not decides or last.is_control or last.alpha_target is not None):
        reach = _reach([row.detectable_rr for row in series], failed)
    if reach is None:
        return Verdict(Finding.NO_RESULT, "Not tested yet", last.note or "")
    detail = reach + (f" {crossing}, which bias can explain." if plain else "")
    return Verdict(Finding.QUIET, "No alert" if decides else "No signal", detail)


def network_verdict(series: Sequence[PooledEstimate]) -> Verdict:
    """The hierarchical model's verdict on one outcome, which is all that a network stored in format 1 has."""
    last = series[-1]
    if first := first_signal(series, "bayes_signal"):
        return Verdict(Finding.SIGNAL, "Signal", f"{RULES['bayes_signal']} on {first.cutoff}")
    if last.status not in ("ok", "not_calibrated"):
        return _without_estimate(last.status)
    if last.bayes_signal is None:
        return Verdict(Finding.UNCALIBRATED, "Not calibrated", "The controls do not yet show the bias.")
    return Verdict(Finding.QUIET, "No signal", f"The data allow a rate ratio of up to {wording.ratio(last.mu_high)}.")


def failed_checks(view: View, exposure: str, analysis: str, outcome: str) -> list[str]:
    """The names of the diagnostics that fail at the latest look; in a network, in the pool or at a site."""
    return [name for name in view.results.failed_diagnostics(exposure, analysis, outcome) if name in DIAGNOSTICS]


def verdict_of(view: View, exposure: str, analysis: str, outcome: str) -> Verdict:
    """The verdict on one outcome in one analysis, of a site or a network."""
    keys = exposure, analysis, outcome
    if not view.any_series(*keys):
        return Verdict(Finding.NO_RESULT, "Not analysed")
    if not view.series(*keys):
        return network_verdict(view.pooled_series(*keys))
    return site_verdict(view.series(*keys), None if view.facts.withheld else failed_checks(view, *keys))


def labels(names: list[str]) -> str:
    """Diagnostics as a list in words."""
    return ", ".join(DIAGNOSTICS[name].label.lower() for name in names)


def advice(names: list[str]) -> list[str]:
    """A sentence for each failed diagnostic that threatens validity: what is wrong, and which setting answers it."""
    failed = (DIAGNOSTICS[name] for name in dict.fromkeys(names))
    return [f"{check.label}: {check.advice}" for check in failed if check.threatens_validity]
