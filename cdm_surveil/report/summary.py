"""What a whole study means: the first screen of the report and of the terminal."""

from dataclasses import replace
from typing import NamedTuple

from ..cohorts.windows import in_words
from ..results.advice import false_alerts_range, holds_error_rate
from ..results.manifest import LookFacts
from ..results.model import DECISIONS
from ..results.records import Estimate, PooledEstimate, SiteEstimate, SiteShare
from ..results.records.estimates import NOT_CALIBRATED
from ..results.signals import Signal, signals_of
from ..results.unwatched import Reason, count_in_words
from ..words.testing import alert_meaning as alert_meaning
from . import wording
from .far_controls import far_control_words
from .review import InShort, in_short
from .review import about_bounds as about_bounds
from .signals import alerts_in_words
from .signals import status_words as status_words
from .verdicts import Finding, Verdict, advice, failed_checks, interval_lies_above, verdict_of
from .view import View

_MOST_LINES = 8
_WORST_FIRST = [Finding.UNTRUSTED, Finding.UNCALIBRATED, Finding.WITHHELD, Finding.CAUTION, Finding.TRUSTED]
_CROSSED = Finding.ALERT, Finding.SIGNAL


class Headline(NamedTuple):
    """One outcome of interest in the primary analysis. `others` of its `supporting` analyses signal.

    The tests of `unshown` of those are withheld or blinded, so they may signal too.

    It is `raised` where it has no alert, although its corrected interval lies above 1 or the margin.
    """

    exposure: str
    outcome: str
    last: Estimate | PooledEstimate
    verdict: Verdict
    others: int
    supporting: int
    failed: list[str]
    raised: bool
    unshown: int
    why_unshown: str
    signal: Signal | None
    reviewed: InShort | None

    @property
    def support(self) -> str:
        """How many of the other analyses signal."""
        if not self.unshown:
            return f"{self.others} of {self.supporting}"
        if self.unshown == self.supporting:
            return self.why_unshown
        return f"{self.others} of {self.supporting - self.unshown}, and {self.unshown} {self.why_unshown}"


class FlaggedControls(NamedTuple):
    """The controls that a rule flagged, and those that it could test."""

    flagged: int
    tested: int


def _is_unshown(view: View, exposure: str, analysis: str, outcome: str, verdict: Verdict) -> bool:
    is_blinded = any(row.status == "blinded" for row in view.any_series(exposure, analysis, outcome)[-1:])
    is_hidden = verdict.finding is Finding.WITHHELD or (is_blinded and verdict.finding not in _CROSSED)
    return is_hidden and view.variants[analysis].spec.sequential


def _urgency(line: Headline) -> tuple[bool, ...]:
    is_open = line.signal is not None and line.signal.needs_attention
    return is_open, line.verdict.finding in _CROSSED, line.raised, line.verdict.finding is Finding.WEAK, line.others > 0


def signals(view: View) -> list[Signal]:
    """The alerts with their statuses. A withheld report has no statuses, and so cannot call any alert new."""
    return [] if view.facts.withheld else signals_of(view.results)


def _headline(view: View, exposure: str, outcome: str, signal: Signal | None) -> Headline | None:
    primary = view.protocol.primary_for(outcome, exposure).id
    series = view.any_series(exposure, primary, outcome)
    if not series:
        return None
    others = {name: verdict_of(view, exposure, name, outcome) for name in view.analyses_of(exposure, outcome)}
    verdict = others.pop(primary)
    return Headline(
        exposure=exposure,
        outcome=outcome,
        last=series[-1],
        verdict=verdict,
        others=sum(other.finding in _CROSSED for other in others.values()),
        supporting=sum(view.variants[name].spec.sequential for name in others),
        failed=failed_checks(view, exposure, primary, outcome),
        raised=verdict.finding not in _CROSSED and interval_lies_above(view, series[-1]) is not None,
        unshown=sum(_is_unshown(view, exposure, name, outcome, other) for name, other in others.items()),
        why_unshown="withheld" if view.facts.withheld else "blinded",
        signal=signal,
        reviewed=in_short(view, exposure, primary, outcome),
    )


def headlines(view: View) -> list[Headline]:
    """A line for each outcome of interest: open alerts first, then closed ones, raised intervals and weaker flags."""
    raised = {(signal.exposure, signal.outcome): signal for signal in signals(view) if signal.raised}
    pairs = ((exposure, outcome) for exposure in view.exposures for outcome in view.interest)
    lines = (_headline(view, *pair, raised.get(pair)) for pair in pairs)
    return sorted(filter(None, lines), key=_urgency, reverse=True)


def _has_verdicts(line: Headline) -> bool:
    return line.reviewed is not None and bool(line.reviewed.row.reviewed_risk)


def leading(lines: list[Headline]) -> list[Headline]:
    """The lines to spell out: all of a few, or else those that crossed, are raised or were reviewed."""
    if len(lines) <= _MOST_LINES:
        return lines
    urgent = [line for line in lines if line.verdict.finding in _CROSSED or line.raised or _has_verdicts(line)]
    return urgent + [line for line in lines if line.others and line not in urgent][: max(_MOST_LINES - len(urgent), 0)]


def _title_without_alerts(view: View, lines: list[Headline]) -> str:
    """The title of results that were stored before there were alerts."""
    findings = [line.verdict.finding for line in lines]
    if signals := findings.count(Finding.SIGNAL):
        return f"{wording.plural(signals, 'signal')} to review"
    if Finding.WITHHELD in findings:
        return "findings withheld"
    if Finding.LOWER_BOUND in findings:
        return "no signal, but withheld counts can hide a harm"
    if Finding.QUIET not in findings and Finding.WEAK not in findings:
        return "no conclusion yet"
    return f"no {'calibrated ' * (not view.is_network)}signal in the primary analysis"


def _may_hide_a_harm(line: Headline) -> bool:
    """Whether a pool has no alert for it, and a site withheld counts that could have raised one."""
    return isinstance(line.last, Estimate) and line.last.is_lower_bound and line.verdict.finding is not Finding.ALERT


def title(view: View, lines: list[Headline]) -> str:
    """The whole study in a few words, from its headlines."""
    if not view.interest:
        return "negative controls only"
    if not view.results.has_alerts:
        return _title_without_alerts(view, lines)
    pairs = len(view.exposures) * len(view.interest)
    reasons = [pair.reason for pair in view.unwatched.values()]
    withheld = reasons.count(Reason.WITHHELD)
    reasons = [reason for reason in reasons if reason is not Reason.WITHHELD]
    if len(reasons) == pairs:
        by_design = set(reasons) <= {Reason.DESCRIBED_ONLY, Reason.NO_SEQUENTIAL_TEST}
        return "estimates only, with no test" if by_design else "no conclusion, as every outcome is unwatched"
    alerts = sum(line.verdict.finding is Finding.ALERT for line in lines)
    raised = sum(line.raised for line in lines)
    besides = [wording.plural(raised, "raised estimate")] * bool(raised)
    of_all = f"of {pairs:,} {'pairs' if len(view.exposures) > 1 else 'outcomes'}"
    besides += [f"{len(reasons):,} {of_all} unwatched"] * bool(reasons)
    found = "no alert"
    if alerts:
        # A withheld report has no statuses.
        found = (
            wording.plural(alerts, "alert")
            if view.facts.withheld
            else alerts_in_words([line.signal for line in lines if line.signal])
        )
        besides += [f"the findings of {withheld:,} more withheld"] * bool(withheld)
    elif withheld:
        found = "findings withheld" + f" for {withheld:,} {of_all}" * (withheld < pairs)
    classical = sum(bool(view.alert_mark(*pair)) for pair in view.alerts)
    if classical or (view.classical and not alerts):
        found += f" ({f'{classical:,} ' * (classical < alerts)}{NOT_CALIBRATED})"
    may_hide = any(_may_hide_a_harm(line) for line in lines)
    return found + f", with {' and '.join(besides)}" * bool(besides) + "; withheld counts can hide a harm" * may_hide


def remedies(view: View, lines: list[Headline]) -> list[str]:
    """The advice on the diagnostics that fail for these headlines."""
    return advice(view, [(line.exposure, line.last.analysis, line.outcome) for line in lines])


def unwatched(view: View) -> str:
    """The pairs that could not have raised an alert, counted in a sentence; empty where there are none."""
    return count_in_words(list(view.unwatched.values()))


def crossed_unwatched(line: Headline) -> bool:
    """Whether an outcome has crossed the uncalibrated boundary, with no calibration to say if that is an alert."""
    uncalibrated = line.verdict.finding is Finding.UNCALIBRATED
    return uncalibrated and isinstance(line.last, Estimate) and bool(line.last.signal)


def false_alerts(view: View) -> str:
    """The number of false alerts to expect, in words."""
    watched, alpha = view.protocol.alerts_watched, view.protocol.testing.alpha
    low, high = (f"{number:.2g}" for number in false_alerts_range(view.results))
    number = f"up to {low}" if low == high else f"from {low} up to {high}"
    real = " The higher number is what real negative controls show at so strict a level." * (low != high)
    if view.classical:
        real = (
            " Alerts are not calibrated, so the lower number holds only with no bias at all. The higher is what real "
            "negative controls show without calibration, and a database can do worse."
        )
    amended = " That is not guaranteed, as the protocol was amended." * bool(view.facts.lasting_cautions)
    return (
        f"With no real effect, expect {number} false alerts over the whole study: "
        f"{wording.plural(watched, 'outcome')} to test, with a chance of "
        f"{100 * alpha / view.protocol.family_size:.2g}% each.{real}{amended}"
    )


def far_controls(view: View, exposure: str) -> str:
    """The controls that lie far from the rest in the primary analysis, in words; empty where there are none."""
    return far_control_words(view, exposure, [variant.id for variant in view.protocol.of_exposure(exposure).primaries])


def informative_sites(view: View, line: Headline) -> str:
    """How many of a network's sites say something of an outcome at the latest look."""
    keys = {"exposure": line.exposure, "analysis": line.last.analysis, "outcome": line.outcome}
    # The shares are there even where the hierarchical model could not be fitted.
    shares = view.rows(SiteShare, **keys, look=line.last.look)
    pooled = view.pooled_series(line.exposure, line.last.analysis, line.outcome)
    sites = len(shares) if view.results.has_alerts else pooled[-1].sites
    return f"{sites} of {len(view.facts.sites or ())}"


def own_alerts(view: View, line: Headline) -> str:
    """The sites of a network that have an alert of their own for an outcome, and those that do not say."""
    keys = {"exposure": line.exposure, "analysis": line.last.analysis, "outcome": line.outcome}
    rows = view.rows(SiteEstimate, **keys, look=len(view.facts.looks))
    alerted = ", ".join(row.database_id for row in rows if row.alert)
    alerted += view.alert_mark(line.exposure, line.outcome) * bool(alerted)
    unknown = sum(row.alert is None for row in rows)
    if unknown == len(rows):
        return "unwatched or not known"
    return (alerted or "none") + f" ({unknown} unwatched or not known)" * bool(unknown)


def members(look: LookFacts) -> str:
    """Whose data a network's look holds, and up to when."""
    return "; ".join(f"{site.id} {site.covered}" for site in look.sites or ())


def false_signals(view: View, exposure: str, analysis: str) -> dict[str, FlaggedControls]:
    """The negative controls that each rule flagged, by the rule's column."""
    every, counts = [view.any_series(exposure, analysis, outcome) for outcome in view.controls], {}
    for rule in DECISIONS:
        tested = [s for s in every if any(row.status == "ok" and getattr(row, rule, None) is not None for row in s)]
        counts[rule] = FlaggedControls(sum(any(getattr(row, rule) for row in s) for s in tested), len(tested))
    return counts


def _unchecked(view: View, exposure: str, analysis: str) -> Verdict:
    if not view.variants[analysis].spec.sequential:
        why = "This design makes no sequential test, so it flags no control."
    elif view.facts.withheld and view.controls:
        why = "Tests of the controls were withheld, as they rest on small counts."
        return Verdict(Finding.WITHHELD, "Withheld", why)
    elif view.is_network and view.controls and not view.any_series(exposure, analysis, view.controls[0]):
        why = "The controls were not pooled for this analysis."
    elif any(row.bias_mean is not None for row in view.rows(Estimate, exposure=exposure, analysis=analysis)):
        why = "There are enough informative controls to calibrate, but too few to judge each against the others."
    elif view.classical:
        why = "The protocol declares `calibration: none`, and no controls show how large the bias is."
        return Verdict(Finding.UNCALIBRATED, "Not calibrated", why)
    else:
        why = "Too few negative controls are informative, so the results are not calibrated."
        return Verdict(Finding.UNCALIBRATED, "Not calibrated", why)
    return Verdict(Finding.UNCALIBRATED, "Not checked", why)


def trust(view: View, exposure: str, analysis: str) -> Verdict:
    """Whether the controls say to trust the analysis."""
    rates = false_signals(view, exposure, analysis)
    own = view.protocol.of_exposure(exposure)
    decides = analysis in {variant.id for variant in (own.primary, *own.primaries)} and rates["alert"].tested > 0
    hierarchical = view.is_network and not view.results.has_alerts
    flagged, tested = rates["alert" if decides else "bayes_signal" if hierarchical else "calibrated_signal"]
    alpha = view.protocol.testing.alpha / (view.protocol.family_size if decides else 1)
    if tested == 0:
        return _unchecked(view, exposure, analysis)
    names = {
        "signal": "without calibration",
        "calibrated_signal": "with calibration",
        "bayes_signal": "by the Bayesian rule",
    }
    listing = "; ".join(
        f"{wording.share_of(*rates[rule])} {name}" for rule, name in names.items() if rates[rule].tested
    )
    among, aim = "among the negative controls (outcomes believed to be unaffected)", f"The aim is {100 * alpha:.2g}%"
    detail = f"False signals {among}: {listing}. {aim}."
    if decides:
        detail = f"False alerts {among}: {wording.share_of(flagged, tested)}. {aim}. Supporting rules: {listing}."
    if not holds_error_rate(flagged, tested, alpha):
        return Verdict(Finding.UNTRUSTED, f"Too many false {'alerts' if decides else 'signals'}", detail)
    biased = "systematic_error" in failed_checks(view, exposure, analysis, "")
    if biased and decides and view.classical:
        return Verdict(Finding.UNTRUSTED, "Large bias, for which the alert is not calibrated", detail)
    if biased:
        return Verdict(Finding.CAUTION, "Large bias, which calibration absorbs", detail)
    if tested < 20:
        return Verdict(Finding.CAUTION, "Few controls to judge by", detail)
    return Verdict(Finding.TRUSTED, "The controls support it", detail)


def overall_trust(view: View, exposure: str) -> Verdict:
    """The controls' verdict on the primary analysis, in the risk window where it is worst."""
    primaries = view.protocol.of_exposure(exposure).primaries
    verdicts = [trust(view, exposure, variant.id) for variant in primaries]
    worst = min(range(len(verdicts)), key=lambda number: _WORST_FIRST.index(verdicts[number].finding))
    if len(primaries) == 1:
        return verdicts[0]
    which = f"Of {len(primaries)} risk windows, none does worse than {in_words(primaries[worst].risk)}. "
    return replace(verdicts[worst], detail=which + verdicts[worst].detail)


def estimate_words(view: View) -> str:
    """What the estimate beside an alert is."""
    return f"{'not ' * view.classical}corrected for bias"


def primary_windows(view: View, outcome: str) -> str:
    """The risk window of an outcome's alert; or each, where the exposures differ in that."""
    windows = (view.protocol.primary_for(outcome, exposure).risk for exposure in view.exposures)
    return ", or ".join(map(in_words, dict.fromkeys(windows)))


def _primary_for_some(view: View, entry: str) -> str:
    """A primary analysis that is not every exposure's, with those whose it is."""
    protocol = view.protocol
    own = [each for each in protocol.exposures if protocol.of_exposure(each.id).primary.spec.id == entry]
    design = next(variant for variant in protocol.primaries if variant.spec.id == entry).of_all(own).describe_design()
    return f"{design}, for {' and '.join(each.label for each in own)}"


def primary_words(view: View) -> str:
    """The primary analysis."""
    primaries = view.protocol.primaries
    if len(view.protocol.primary_analyses) > 1:
        return "; ".join(_primary_for_some(view, spec.id) for spec in view.protocol.primary_analyses)
    if [variant.id for variant in primaries] == [view.protocol.primary.id]:
        return primaries[0].describe()
    return f"{primaries[0].describe_design()}; each outcome in its own risk window"
