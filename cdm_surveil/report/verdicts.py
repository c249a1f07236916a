"""What one outcome's results mean, in a few words. The report and the terminal say the same."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

from ..cohorts.model import OtherVaccine
from ..protocol.analyses import HistoricalComparator
from ..results.advice import co_exposures_in
from ..results.diagnostics import DIAGNOSTICS
from ..results.model import RULES
from ..results.records import CoExposureEstimate, Estimate, PooledEstimate
from ..results.records.estimates import APPROXIMATE, BEFORE_START, DESCRIBED_ONLY, NOT_CALIBRATED
from ..results.remedies import Subject, in_words, remedies_for
from ..results.unwatched import Reason, testing_ended
from . import wording
from .view import View, first_signal


class Finding(Enum):
    """A kind of verdict: its `style` on the page, and a `symbol` that says the same without colour."""

    ALERT = "alert", "\u25a0"
    SIGNAL = "signal", "\u25b2"
    WEAK = "bayes", "\u25b3"
    RAISED = "bayes", "\u2191"
    QUIET = "quiet", "\u25cb"
    LOWER_BOUND = "uncalibrated", "\u2265"
    UNCALIBRATED = "uncalibrated", "?"
    NO_RESULT = "none", "\u00b7"
    WITHHELD = "none", "\u00d7"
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


_UNWATCHED = {
    Reason.DESCRIBED_ONLY: (Finding.DESCRIBED, "Described only"),
    Reason.NO_SEQUENTIAL_TEST: (Finding.DESCRIBED, "Estimate only"),
    Reason.NOT_ANALYSED: (Finding.NO_RESULT, "Not analysed"),
    Reason.BLINDED: (Finding.NO_RESULT, "Blinded"),
    Reason.WITHHELD: (Finding.WITHHELD, "Withheld"),
    Reason.NOT_STARTED: (Finding.NO_RESULT, "Not tested yet"),
    Reason.ENDED: (Finding.ENDED, "Testing ended"),
    Reason.NOT_ESTIMABLE: (Finding.NO_RESULT, "Could not be tested"),
    Reason.UNCALIBRATED: (Finding.UNCALIBRATED, "Not calibrated"),
    Reason.NO_ALPHA: (Finding.NO_RESULT, "No alpha to spend"),
    Reason.TOO_FEW_EVENTS: (Finding.NO_RESULT, "Too few events"),
}
# The chance that a 95% interval lies wholly above the truth.
_INTERVAL_TAIL = 0.025
_ONLY_A_LOWER_BOUND = (
    "This does not rule out an effect. A site withheld its small counts and its diagnostics, so the estimate is only a "
    "lower bound, and the test's power is not known."
)


def _sentences(*parts: str | None) -> str:
    return " ".join(filter(None, parts))


def _without_estimate(status: str, reason: str | None = None) -> Verdict:
    label = "Could not be tested" if status == "not_estimable" else status.replace("_", " ").capitalize()
    return Verdict(Finding.NO_RESULT, label, reason or "")


def _lower_bound(label: str, *more: str | None) -> Verdict:
    return Verdict(Finding.LOWER_BOUND, f"{label}, but counts withheld", _sentences(_ONLY_A_LOWER_BOUND, *more))


def _reach(view: View, last: Estimate, detectable: float) -> str:
    """What the absence of a crossing rules out, given the rate ratio that the test detects with chance 0.8."""
    failed = failed_checks(view, last.exposure, last.analysis, last.outcome)
    if any(DIAGNOSTICS[name].threatens_validity for name in failed):
        return "This does not rule out an effect, as a failed diagnostic shows that the estimate may be biased."
    if "given_together" in failed:
        return "This does not rule out an effect, as one could hardly be told from a co-exposure's."
    if not math.isfinite(detectable):
        return "There are too few events so far for any effect to be detected."
    if view.is_network and co_exposures_in(view.protocol, last.exposure, last.analysis):
        return (
            "This does not rule out an effect, as one can go to a co-exposure, and the co-exposures' own estimates "
            "stay at the sites."
        )
    if view.facts.withheld:
        return "Without its diagnostics, this does not rule out an effect."
    # Rounded up, since with many events the power falls steeply just below it.
    digits = int(detectable < 10)
    enough = wording.number(math.ceil(detectable * 10**digits) / 10**digits, digits)
    unbiased = ", if there is no bias" * view.classical
    return f"A rate ratio of about {enough} or more would probably have been detected{unbiased}." + _unseen(view, last)


def _unseen(view: View, last: Estimate) -> str:
    """What another vaccine in the analysis can have kept from its test, as sentences that each follow a space."""
    spec = view.variants[last.analysis].spec
    if isinstance(spec, HistoricalComparator) and isinstance(spec.anchor, OtherVaccine):
        return f" A harm that {spec.anchor.label} shares would not."
    # With few events, `co_doses_withheld` passes whatever an event does to those doses.
    fitted = " or ".join(each.label for each in co_exposures_in(view.protocol, last.exposure, last.analysis))
    assumed = f" That assumes that an event does not delay or cancel a dose of {fitted}." * bool(fitted)
    rows = view.rows(CoExposureEstimate, exposure=last.exposure, analysis=last.analysis, outcome=last.outcome)
    raised = dict.fromkeys(row.co_exposure for row in rows if (row.log_ci_low or 0) > 0)
    above = (f" The interval of the co-exposure {name}, which is not tested, lies above 1." for name in raised)
    return assumed + "".join(above)


def _margin(view: View, row: Estimate) -> float:
    outcome = next((outcome for outcome in view.protocol.outcomes if outcome.id == row.outcome), None)
    return view.protocol.null_rr(view.variants[row.analysis], outcome)


def _is_uncorrected(view: View, row: Estimate) -> bool:
    """Whether a row is judged by its crude interval. Without calibration it is, unless the corrected one is higher."""
    return view.classical and (row.posterior_low is None or row.posterior_low <= (row.log_ci_low or 0))


def interval_lies_above(view: View, row: Estimate | PooledEstimate) -> float | None:
    """The higher of the margin and 1 that the whole interval lies above; None if it lies above neither."""
    if not isinstance(row, Estimate):
        return None
    low = row.log_ci_low if _is_uncorrected(view, row) else row.posterior_low
    return max((rr for rr in (1.0, _margin(view, row)) if low is not None and low > math.log(rr)), default=None)


def _interval_words(view: View, row: Estimate) -> str | None:
    above = interval_lies_above(view, row)
    return f"The {'un' * _is_uncorrected(view, row)}corrected interval lies above {above:g}." if above else None


def _why_no_alert(view: View, last: Estimate, above: float) -> str:
    """Why a test that was made has not crossed, although the interval lies `above` this rate ratio."""
    protocol = view.protocol
    margin = _margin(view, last)
    if above < margin:
        return f"The alert tests for a rate ratio above the margin of {margin:g}, which the interval does not clear."
    if protocol.testing.min_events > 1 and last.alert_threshold == protocol.testing.min_events:
        return f"An alert needs {protocol.testing.min_events:,} events on risk days, which is the protocol's minimum."
    if view.classical and not _is_uncorrected(view, last):
        return "The controls show a downward bias, which an alert that is not calibrated does not allow for."
    allowances = ["repeated looks"] * (len(protocol.cutoffs) > 1 or len(view.facts.looks) > 1)
    allowances += [f"an alpha that {protocol.family_size:,} tests share"] * (protocol.family_size > 1)
    if allowances:
        why = f"The alert allows for {' and for '.join(allowances)}, and the interval does not."
    elif protocol.testing.alpha < _INTERVAL_TAIL:
        why = "The alert's alpha is stricter than the interval's."
    else:
        why = "The alert is an exact test of a whole count, which can be stricter than the interval."
    if last.alert_threshold is None or last.alert_alpha is None:
        return why
    return (
        f"{why} With an alpha of {100 * last.alert_alpha:.2g}% so far, it needed "
        f"{wording.plural(last.alert_threshold, 'event')} on risk days."
    )


def _crossings(series: Sequence[Estimate]) -> dict[str, str]:
    """Each calibrated rule that has crossed, with when in words."""
    firsts = {rule: first_signal(series, rule) for rule in ("calibrated_signal", "bayes_signal")}
    return {rule: f"{RULES[rule]} on {first.cutoff}" for rule, first in firsts.items() if first}


def _plain_crossing(series: Sequence[Estimate], *, calibrated: bool) -> str | None:
    """An uncalibrated crossing in words. Alone, it is never called a signal."""
    if not (plain := first_signal(series, "signal")):
        return None
    explains = "can explain" if calibrated else "may or may not explain"
    return f"The uncalibrated test crossed on {plain.cutoff}, which bias {explains}."


def _no_alert(view: View, series: Sequence[Estimate]) -> Verdict:
    """The verdict where the latest look tested the alert, and it has not crossed."""
    last = series[-1]
    if not last.is_control and (above := interval_lies_above(view, last)):
        detail = _sentences(_interval_words(view, last), _why_no_alert(view, last, above))
        return Verdict(Finding.RAISED, f"No alert, but above {above:g}", detail)
    if crossings := _crossings(series):
        when = "; ".join(crossings.values())
        return Verdict(Finding.WEAK, "No alert", f"Supporting rules crossed, which is weaker evidence: {when}.")
    # At a live look that was stored before there were alerts, calibrated MaxSPRT stands as the alert.
    detectable = last.alert_detectable_rr or last.detectable_rr
    # The power of a control's alert is not worked out.
    reach = _reach(view, last, detectable) if detectable and not last.is_control else None
    crossing = _plain_crossing(series, calibrated=True)
    if view.classical and (plain := first_signal(series, "signal")):
        crossing = f"Uncalibrated MaxSPRT, a supporting rule with another boundary, crossed on {plain.cutoff}."
        return Verdict(Finding.WEAK, "No alert", crossing)
    if last.is_lower_bound and not last.is_control:
        return _lower_bound("No alert", crossing)
    return Verdict(Finding.QUIET, "No alert", _sentences(reach, crossing))


def _primary_verdict(view: View, exposure: str, analysis: str, outcome: str) -> Verdict:
    """The verdict on an outcome of interest in its primary analysis: it has an alert, is unwatched, or has none."""
    series = view.series(exposure, analysis, outcome)
    if alert := view.alerts.get((exposure, outcome)):
        elsewhere = f", when {alert['analysis']} was the primary analysis" * (alert["analysis"] != analysis)
        return Verdict(
            Finding.ALERT, f"Alert{view.alert_mark(exposure, outcome)}", f"Raised on {alert['cutoff']}{elsewhere}."
        )
    if not (unwatched := view.unwatched.get((exposure, outcome))):
        return _no_alert(view, series)
    finding, label = _UNWATCHED[unwatched.reason]
    interval = _interval_words(view, series[-1]) if series else None
    return Verdict(finding, label, _sentences(unwatched.detail, interval))


def _supporting_verdict(view: View, series: Sequence[Estimate]) -> Verdict:
    """The verdict on a negative control, or on an outcome of interest in an analysis that raises no alerts."""
    last = series[-1]
    if alert := first_signal(series, "alert"):
        mark = f", {NOT_CALIBRATED}" * (alert.alert_calibration == NOT_CALIBRATED)
        return Verdict(Finding.ALERT, f"Alert{mark}", f"Raised on {alert.cutoff}.")
    if view.facts.withheld and last.controls is None and last.status != "blinded":
        return Verdict(Finding.WITHHELD, "Withheld", "Its tests rest on small counts.")
    if DESCRIBED_ONLY in (last.note or ""):
        return Verdict(Finding.DESCRIBED, "Described only", "The protocol asks for no test.")
    if APPROXIMATE in (last.note or "") and last.status == "ok":
        return Verdict(Finding.DESCRIBED, "Estimate only", "This design makes no sequential test.")
    tests_alert = last.alert is not None
    crossings = _crossings(series)
    if crossings and not tests_alert:
        when = "; ".join(crossings.values())
        if "calibrated_signal" in crossings:
            return Verdict(Finding.SIGNAL, "Signal", when)
        return Verdict(Finding.WEAK, "Bayesian signal only", when)
    # Where controls show the bias, a supporting analysis is judged by them even so.
    unaided = view.classical and not tests_alert and last.calibrated_signal is None
    if unaided and (plain := first_signal(series, "signal")):
        return Verdict(Finding.SIGNAL, f"Signal, {NOT_CALIBRATED}", f"{RULES['signal']} on {plain.cutoff}")
    # In hindsight, MaxSPRT has the flat boundary, which has no delayed start and goes on.
    spends_alpha = tests_alert or last.alpha_target is not None
    if spends_alpha and (ended := testing_ended(series)):
        return Verdict(Finding.ENDED, "Testing ended", ended)
    if last.status != "ok":
        return _without_estimate(last.status, last.reason)
    if spends_alpha and BEFORE_START in (last.note or ""):
        return Verdict(Finding.NO_RESULT, "Not tested yet", BEFORE_START)
    if tests_alert:
        return _no_alert(view, series)
    if unaided and last.is_lower_bound:
        return _lower_bound(f"No signal, {NOT_CALIBRATED}", _interval_words(view, last))
    if unaided:
        return Verdict(Finding.QUIET, f"No signal, {NOT_CALIBRATED}", _interval_words(view, last) or "")
    if last.calibrated_signal is None:
        detail = _plain_crossing(series, calibrated=False) or "The controls do not yet show the bias."
        return Verdict(Finding.UNCALIBRATED, "Not calibrated", detail)
    # A lower bound has no detectable rate ratio, so its boundary shows that it was tested.
    if last.is_lower_bound and (last.calibrated_critical_value is not None or last.detectable_rr is not None):
        return _lower_bound("No signal", _interval_words(view, last), _plain_crossing(series, calibrated=True))
    if last.detectable_rr is None:
        return Verdict(Finding.NO_RESULT, "Not tested", last.note or "")
    reach = _interval_words(view, last) or _reach(view, last, last.detectable_rr)
    return Verdict(Finding.QUIET, "No signal", _sentences(reach, _plain_crossing(series, calibrated=True)))


def network_verdict(series: Sequence[PooledEstimate]) -> Verdict:
    """The hierarchical model's verdict on one outcome, which is all that a network stored in format 1 has."""
    last = series[-1]
    if first := first_signal(series, "bayes_signal"):
        return Verdict(Finding.SIGNAL, "Signal", f"{RULES['bayes_signal']} on {first.cutoff}")
    if last.status not in ("ok", "not_calibrated"):
        return _without_estimate(last.status)
    if last.bayes_signal is None:
        return Verdict(Finding.UNCALIBRATED, "Not calibrated", "The controls do not yet show the bias.")
    if last.mu_high == math.inf:
        return _lower_bound("No signal")
    return Verdict(Finding.QUIET, "No signal", f"The data allow a rate ratio of up to {wording.ratio(last.mu_high)}.")


def failed_checks(view: View, exposure: str, analysis: str, outcome: str) -> list[str]:
    """The names of the diagnostics that fail at the latest look; in a network, in the pool or at a site."""
    return [name for name in view.results.failed_diagnostics(exposure, analysis, outcome) if name in DIAGNOSTICS]


def verdict_of(view: View, exposure: str, analysis: str, outcome: str) -> Verdict:
    """The verdict on one outcome in one analysis, of a site or a network."""
    keys = exposure, analysis, outcome
    if (
        view.results.has_alerts
        and outcome in view.interest
        and analysis == view.protocol.primary_for(outcome, exposure).id
    ):
        return _primary_verdict(view, *keys)
    if not view.any_series(*keys):
        return Verdict(Finding.NO_RESULT, "Not analysed")
    if not view.series(*keys):
        return network_verdict(view.pooled_series(*keys))
    return _supporting_verdict(view, view.series(*keys))


def labels(names: list[str]) -> str:
    """Diagnostics as a list in words."""
    return ", ".join(DIAGNOSTICS[name].label.lower() for name in names)


def _remedies(view: View, diagnostic: str, exposure: str, analysis: str, outcome: str) -> str:
    protocol = view.protocol
    subject = Subject(
        protocol,
        exposure=next(each for each in protocol.exposures if each.id == exposure),
        variant=view.variants_of(exposure)[analysis],
        outcome=next((each for each in protocol.outcomes if each.id == outcome), None),
    )
    return in_words(remedies_for(diagnostic, subject), live=view.facts.kind.live)


def advice(view: View, estimates: Iterable[tuple[str, str, str]]) -> list[str]:
    """What each failed diagnostic of these estimates means, and what answers it in their analyses.

    An estimate is an exposure, an analysis and an outcome. They are named where their advice differs.
    """
    answers: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for exposure, analysis, outcome in estimates:
        pair = view.results.label(outcome) + f" after {exposure}" * (len(view.exposures) > 1)
        for name in failed_checks(view, exposure, analysis, outcome):
            remedies = _remedies(view, name, exposure, analysis, outcome)
            if remedies or DIAGNOSTICS[name].threatens_validity:
                answers[name][remedies].append(pair)
    texts = []
    for name, by_remedies in answers.items():
        for remedies, pairs in by_remedies.items():
            whose = f" ({'; '.join(pairs)})" if len(by_remedies) > 1 else ""
            texts.append(_sentences(f"{DIAGNOSTICS[name].label}{whose}:", DIAGNOSTICS[name].meaning, remedies))
    return texts
