"""What a whole study means: the first screen of the report and of the terminal."""

from dataclasses import replace
from typing import NamedTuple

from ..cohorts.windows import in_words
from ..results.advice import false_alerts_expected, holds_error_rate
from ..results.manifest import LookFacts
from ..results.model import DECISIONS
from ..results.records import Estimate, PooledEstimate, SiteEstimate
from . import wording
from .verdicts import Finding, Verdict, failed_checks, verdict_of
from .view import View

_MOST_LINES = 8
_WORST_FIRST = [Finding.UNTRUSTED, Finding.UNCALIBRATED, Finding.CAUTION, Finding.TRUSTED]
_CROSSED, _TESTED = (Finding.ALERT, Finding.SIGNAL), (Finding.QUIET, Finding.WEAK)


class Headline(NamedTuple):
    """One outcome of interest in the primary analysis. `others` of its `supporting` analyses signal."""

    exposure: str
    outcome: str
    last: Estimate | PooledEstimate
    verdict: Verdict
    others: int
    supporting: int
    failed: list[str]


class FlaggedControls(NamedTuple):
    """The controls that a rule flagged, and those that it could test."""

    flagged: int
    tested: int


def headlines(view: View) -> list[Headline]:
    """A line for each outcome of interest: alerts first, then what supporting evidence flags."""
    lines = []
    for exposure in view.exposures:
        for outcome in view.interest:
            primary = view.protocol.primary_for(outcome).id
            verdicts = {name: verdict_of(view, exposure, name, outcome) for name in view.analyses_of(outcome)}
            verdict, failed = verdicts.pop(primary), failed_checks(view, exposure, primary, outcome)
            others = sum(other.finding in _CROSSED for other in verdicts.values())
            if series := view.any_series(exposure, primary, outcome):
                testing = sum(view.variants[name].spec.sequential for name in verdicts)
                lines.append(Headline(exposure, outcome, series[-1], verdict, others, testing, failed))
    order = {Finding.ALERT: 0, Finding.SIGNAL: 0, Finding.WEAK: 1}
    return sorted(lines, key=lambda line: (order.get(line.verdict.finding, 2), not line.others))


def leading(lines: list[Headline]) -> list[Headline]:
    """The lines to spell out: all of a few, or else those in which something has crossed. A grid has the rest."""
    if len(lines) <= _MOST_LINES:
        return lines
    alerts = [line for line in lines if line.verdict.finding in _CROSSED]
    return alerts + [line for line in lines if line.others and line not in alerts][: max(_MOST_LINES - len(alerts), 0)]


def title(view: View, lines: list[Headline]) -> str:
    """The whole study in a few words, from its headlines."""
    if not lines:
        return "negative controls only"
    lines = [line for line in lines if line.verdict.finding is not Finding.DESCRIBED]
    findings, has_alerts = [line.verdict.finding for line in lines], view.results.has_alerts
    if not lines:
        return "estimates only, with no test"
    if crossed := findings.count(Finding.ALERT if has_alerts else Finding.SIGNAL):
        return f"{wording.plural(crossed, 'alert' if has_alerts else 'signal')} to review"
    ended = findings.count(Finding.ENDED)
    untested = sum(finding not in _TESTED for finding in findings) - ended
    if untested == len(lines):
        return "no conclusion yet"
    if has_alerts:
        gaps = {"not tested or not shown": untested, "no longer tested": ended}
        listing = " and ".join(f"{wording.plural(count, 'outcome')} {words}" for words, count in gaps.items() if count)
        return "no alert" + f", with {listing}" * bool(listing)
    return f"no {'calibrated ' * (not view.is_network)}signal in the primary analysis"


def false_alerts(view: View) -> str:
    """The number of false alerts to expect, as a sentence."""
    watched, alpha = view.protocol.alerts_watched, view.protocol.testing.alpha
    return (
        f"With no real effect, expect up to {false_alerts_expected(view.results):.2g} false alerts over the whole "
        f"study: {wording.plural(watched, 'outcome')} watched, with a chance of "
        f"{100 * alpha / view.protocol.family_size:.2g}% each."
    )


def informative_sites(view: View, line: Headline) -> str:
    """How many of a network's sites say something of an outcome at the latest look."""
    pooled = view.pooled_series(line.exposure, line.last.analysis, line.outcome)[-1]
    return f"{pooled.sites} of {len(view.facts.sites or ())}"


def own_alerts(view: View, line: Headline) -> str:
    """The sites of a network that have an alert of their own for an outcome, and those that do not say."""
    keys = {"exposure": line.exposure, "analysis": line.last.analysis, "outcome": line.outcome}
    rows = view.rows(SiteEstimate, **keys, look=len(view.facts.looks))
    alerted = ", ".join(row.database_id for row in rows if row.alert)
    unknown = sum(row.alert is None for row in rows)
    if unknown == len(rows):
        return "not known"
    return (alerted or "none") + f" ({unknown} not known)" * bool(unknown)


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
    elif view.facts.withheld:
        why = "Tests of the controls were withheld, as they rest on small counts."
    elif view.is_network and view.controls and not view.any_series(exposure, analysis, view.controls[0]):
        why = "The controls were not pooled for this analysis."
    elif any(row.bias_mean is not None for row in view.rows(Estimate, exposure=exposure, analysis=analysis)):
        why = "There are enough informative controls to calibrate, but too few to judge each against the others."
    else:
        why = "Too few negative controls are informative, so the results are not calibrated."
        return Verdict(Finding.UNCALIBRATED, "Not calibrated", why)
    return Verdict(Finding.UNCALIBRATED, "Not checked", why)


def trust(view: View, exposure: str, analysis: str) -> Verdict:
    """Whether the controls say to trust the analysis."""
    rates = false_signals(view, exposure, analysis)
    decides = view.variants[analysis] in (view.protocol.primary, *view.protocol.primaries) and rates["alert"].tested > 0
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
    if "systematic_error" in failed_checks(view, exposure, analysis, ""):
        return Verdict(Finding.CAUTION, "Large bias, which calibration absorbs", detail)
    if tested < 20:
        return Verdict(Finding.CAUTION, "Few controls to judge by", detail)
    return Verdict(Finding.TRUSTED, "The controls support it", detail)


def overall_trust(view: View, exposure: str) -> Verdict:
    """The controls' verdict on the primary analysis, in the risk window where it is worst."""
    primaries = view.protocol.primaries
    verdicts = [trust(view, exposure, variant.id) for variant in primaries]
    worst = min(range(len(verdicts)), key=lambda number: _WORST_FIRST.index(verdicts[number].finding))
    if len(primaries) == 1:
        return verdicts[0]
    which = f"Of {len(primaries)} risk windows, none does worse than {in_words(primaries[worst].risk)}. "
    return replace(verdicts[worst], detail=which + verdicts[worst].detail)


def primary_words(view: View) -> str:
    """The primary analysis."""
    primaries = view.protocol.primaries
    if primaries == [view.protocol.primary]:
        return primaries[0].describe()
    return f"{primaries[0].spec.describe()}; each outcome in its own risk window"
