"""What follows an alert, in words: the excess, the cluster, the review, and what remains unknown."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..results.advice import co_exposures_in
from ..results.diagnostics import DIAGNOSTICS
from ..results.records import (
    CorrectedExcess,
    DiagnosticResult,
    Estimate,
    ReviewAtLook,
    ReviewedEstimate,
    SubgroupEstimate,
    TemporalCluster,
)
from ..results.records.estimates import POOL
from . import other_vaccines, summary, verdicts
from . import wording as w
from .members import Member, members_of, membership_notes, place_of
from .review import review_words
from .signals import history_words
from .view import View, first_signal

# More would not fit on the page.
_MOST_ANALYSES = 6
_MOST_SITES = 8
_MOST_ANALYSES_AND_SITES = 10
_MOST_PLACES = 4


class OtherAnalysis(NamedTuple):
    """A supporting analysis of an alert's outcome."""

    name: str
    last: Estimate
    verdict: verdicts.Verdict
    failed: list[str]


class AlertPage(NamedTuple):
    """All that one alert's page says. `more` supporting analyses did not fit.

    A network's has its largest `sites`, beside which `more_sites` did not fit, and says what stays `at_the_sites`.
    """

    exposure: str
    analysis: str
    outcome: str
    raised: Estimate
    last: Estimate
    excess: str
    others: list[OtherAnalysis]
    more: int
    cluster: str
    subgroups: str
    diagnostics: list[str]
    review: str
    unknown: list[str]
    status: str | None
    sites: list[Member]
    more_sites: int
    site_notes: list[str]
    at_the_sites: str


def _excess(view: View, last: Estimate) -> str:
    corrected = view.rows(CorrectedExcess, exposure=last.exposure, outcome=last.outcome)
    has_crude = view.classical and last.doses and last.status == "ok"
    rows: Sequence[Estimate | CorrectedExcess] = [last] if has_crude else corrected
    for row in rows:
        if row.excess_per_million is None:
            return "masked, as it rests on a small count"
        return "{} ({} to {})".format(
            *(w.number(v, 1) for v in (row.excess_per_million, row.excess_low, row.excess_high))
        )
    return "not available"


def cluster_words(view: View, exposure: str, outcome: str) -> str | None:
    """The temporal scan's finding; None where none is stored."""
    for row in view.rows(TemporalCluster, exposure=exposure, outcome=outcome):
        scanned = f"days {row.scanned_from} to {row.scanned_to}"
        if row.status != "ok":
            return f"No cluster among {w.the(row.total, 'events')} on {scanned} after doses that were followed so long."
        if row.p is None:
            return f"The likeliest cluster on {scanned} is masked, as it rests on a small count."
        against = "" if row.expected is None else f", against {w.number(row.expected, 1)} expected"
        return (
            f"The likeliest cluster is on days {row.first_day} to {row.last_day}: {w.many(row.observed)} of "
            f"{w.the(row.total, 'events')} on {scanned}{against} "
            f"(p {'≤' if row.p <= 0.001 else '='} {row.p:.3f}{', which chance readily explains' * (row.p > 0.05)})."
        )
    return None


def shown_subgroups(view: View, **keys: str) -> list[SubgroupEstimate]:
    """These subgroups, each with no correction but that of its own controls.

    Results that were stored without `controls` were corrected by the whole population's bias, which can hide a harm.
    """
    return [
        row if row.controls else row._replace(posterior_median=None, posterior_low=None, posterior_high=None)
        for row in view.rows(SubgroupEstimate, **keys)
    ]


def correction_words(view: View, rows: Sequence[SubgroupEstimate]) -> str:
    """How these subgroups, as they are stored, are corrected for bias; empty where the study has no controls."""
    if any(row.controls is None and row.posterior_median is not None for row in rows):
        return "They are shown uncorrected, as these results lack each subgroup's own negative controls."
    if not view.controls:
        return ""
    if any(row.controls == 0 and row.status == "ok" for row in rows):
        return "Each is corrected by its own negative controls, or shown uncorrected where it has too few."
    return "Each is corrected by its own negative controls."


def _subgroup_words(view: View, exposure: str, outcome: str) -> str:
    rows = view.rows(SubgroupEstimate, exposure=exposure, outcome=outcome)
    if not rows:
        return "No subgroups are shown."
    return (
        "Subgroups, with their events in brackets, are exploratory: "
        f"among so many, some differ by chance. {correction_words(view, rows)}"
    ).rstrip()


def _some(names: Sequence[str]) -> str:
    unnamed = len(names[_MOST_PLACES:])
    return ", ".join(names[:_MOST_PLACES]) + f" and {unnamed:,} more" * bool(unnamed)


def _deciding_checks(view: View, keys: tuple[str, str, str]) -> list[DiagnosticResult]:
    """An estimate's diagnostics. Where a pool has one of its own, such as power, that stands for the sites'."""
    checks = [row for row in view.checks(*keys) if row.diagnostic in DIAGNOSTICS]
    of_pool = {row.diagnostic for row in checks if row.database_id == POOL}
    return [row for row in checks if row.database_id == POOL or row.diagnostic not in of_pool]


def _pooled_bias(view: View, last: Estimate) -> str:
    """The bias that a network's controls show. No other part of its report has that."""
    if not view.is_network or last.bias_mean is None or last.bias_sd is None:
        return ""
    controls = w.plural(last.controls or 0, "informative control")
    return (
        f"The {controls} of the {'pool' if view.sealed else 'same sites'} show a typical bias of "
        f"{w.ratio(last.bias_mean)} times for this outcome, with an SD of {last.bias_sd:.2f} on the log scale."
    )


def _unfailed(view: View, checks: Sequence[DiagnosticResult]) -> Iterator[str]:
    """The diagnostics that fail nowhere. Each site of a network has rows of its own, and each name is given once."""
    said = {row.diagnostic for row in checks if row.status == "FAIL"}
    passed = [row for row in checks if row.status == "PASS"]
    groups = {
        "Passed in the pool": [row for row in passed if row.database_id == POOL],
        "Passed at every site that checked" if view.is_network else "Passed": passed,
        "Not evaluated": [row for row in checks if row.status == "NOT EVALUATED"],
    }
    for words, rows in groups.items():
        if names := [*dict.fromkeys(row.diagnostic for row in rows if row.diagnostic not in said)]:
            yield f"{words}: {verdicts.labels(names)}."
        said.update(names)
    if view.sealed:
        yield "Of the sites' own diagnostics, only failures are known."
    if view.sites_without_diagnostics:
        yield f"Those of {_some(view.sites_without_diagnostics)} are withheld, and may fail."


def _diagnostics(view: View, keys: tuple[str, str, str]) -> Iterator[str]:
    checks = _deciding_checks(view, keys)
    for name in verdicts.failed_checks(view, *keys):
        check = DIAGNOSTICS[name]
        places = [place_of(row) for row in checks if (row.diagnostic, row.status) == (name, "FAIL")]
        where = f" at {_some(places)}" * view.is_network
        yield f"Failed{where}: {check.label.lower()}. {check.meaning.split('. ')[0].rstrip('.')}."
    yield " ".join(_unfailed(view, checks))
    trust = summary.trust(view, *keys[:2])
    bias = _pooled_bias(view, view.series(*keys)[-1])
    yield f"{trust.detail.split(' Supporting rules')[0]} {trust.label}. {bias}".rstrip()


def _at_the_sites(view: View, exposure: str, analysis: str) -> str:
    """The parts of a site's page that a network's cannot have."""
    if not view.is_network:
        return ""
    own = "The pool is sealed, so each site's share, estimate and own alert are unknown. " * view.sealed
    fitted = "the co-exposures' estimates, " * bool(co_exposures_in(view.protocol, exposure, analysis))
    return own + (
        f"Time to onset, subgroups, other vaccines, {fitted}excess cases and chart review stay at the sites. Ask each "
        "site for them. A site lists its events for review with `cdm-surveil cases`."
    )


def _unknown(view: View, last: Estimate, others: list[OtherAnalysis]) -> Iterator[str]:
    reviews = view.rows(ReviewedEstimate, exposure=last.exposure, analysis=last.analysis, outcome=last.outcome)
    if not reviews or reviews[0].basis != "confirmed":
        yield "Whether all the events are true cases, and began when they were recorded."
    if view.alert_mark(last.exposure, last.outcome):
        yield "Whether bias explains it, such as confounding or closer attention after a dose. It is not calibrated."
    else:
        yield "Whether this outcome has a bias that the negative controls lack, such as closer attention after a dose."
    if doubt := other_vaccines.doubt_of_alert(view, last.exposure, last.analysis):
        yield doubt
    if not any(other.last.status == "ok" for other in others):
        yield "Whether another design would agree: none has an estimate."
    if last.is_lower_bound:
        yield "How large it is. A site withheld its small counts, so the estimate is only a lower bound."
    if view.sealed:
        yield "Whether it comes from one site or from all, and how severe or lasting the events are."
    elif len(view.facts.sites or ()) > 1:
        yield "Whether the effect is the same at every site, and how severe or lasting the events are."
    else:
        yield "Whether other databases find the same, and how severe or lasting the events are."
    if view.facts.status != "ended":
        yield "What the rest of the surveillance will show. An estimate at the first crossing tends to be too high."
    yield f"Whether it is chance. {summary.false_alerts(view)}"


def _others(view: View, exposure: str, primary: str, outcome: str) -> list[OtherAnalysis]:
    """The supporting analyses, with one of each design ahead of the rest."""
    names = [
        name for name in view.analyses_of(exposure, outcome) if name != primary and view.series(exposure, name, outcome)
    ]
    designs = [view.variants[name].spec.design for name in names]
    return [
        OtherAnalysis(
            view.analysis_names[name],
            view.series(exposure, name, outcome)[-1],
            verdicts.verdict_of(view, exposure, name, outcome),
            verdicts.failed_checks(view, exposure, name, outcome),
        )
        for _, name in sorted((designs[:place].count(designs[place]), name) for place, name in enumerate(names))
    ]


def _no_review(view: View, last: Estimate) -> str:
    if view.facts.withheld or last.status == "blinded":
        return "Any review is not shown."
    if view.rows(ReviewAtLook, exposure=last.exposure, outcome=last.outcome):
        return "None was used at this look. The record has the earlier ones."
    return "None yet. `cdm-surveil cases` lists the events for chart review."


def alert_pages(view: View) -> Iterator[AlertPage]:
    for line in summary.headlines(view):
        keys = line.exposure, line.last.analysis, line.outcome
        series = view.series(*keys)
        if raised := first_signal(series, "alert"):
            others = _others(view, *keys)
            sites = sorted(members_of(view, *keys), key=lambda site: -(site.share or 0))
            room = min(_MOST_SITES, _MOST_ANALYSES_AND_SITES - len(others[:_MOST_ANALYSES]))
            yield AlertPage(
                *keys,
                raised=raised,
                last=series[-1],
                excess=_excess(view, series[-1]),
                others=others[:_MOST_ANALYSES],
                more=len(others[_MOST_ANALYSES:]),
                cluster=cluster_words(view, line.exposure, line.outcome) or "No scan is stored or shown for this look.",
                subgroups=_subgroup_words(view, line.exposure, line.outcome),
                diagnostics=list(_diagnostics(view, keys)),
                review=review_words(view, *keys) or _no_review(view, series[-1]),
                unknown=list(_unknown(view, series[-1], others)),
                status=history_words(line.signal) if line.signal and line.signal.history else None,
                sites=sites[:room],
                more_sites=len(sites[room:]),
                site_notes=list(membership_notes(view, raised, sites)),
                at_the_sites=_at_the_sites(view, line.exposure, line.last.analysis),
            )
