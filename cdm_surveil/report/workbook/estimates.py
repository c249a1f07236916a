"""The sheets of findings and estimates, of a site or a network."""

from collections.abc import Callable, Iterator
from datetime import date

from ...cohorts.windows import in_words
from ...results.records import Estimate
from ...results.unwatched import Reason
from .. import summary
from .. import wording as w
from ..changes import latest_changes
from ..view import View
from .model import Column, Content, Sheet, prose
from .series import (
    AnyEstimate,
    Latest,
    analysis_column,
    events,
    expected,
    failed_column,
    latest,
    pair_columns,
    ratio_columns,
    series_of_interest,
    status_words,
)

_INTERVALS = "Intervals do not allow for repeated looks. So the finding decides, and not whether one excludes 1."


def _count_columns(view: View) -> list[Column[Latest]]:
    columns: list[Column[Latest]] = [
        Column("Events", Content.NUMBER, lambda row: events(row.last)),
        Column("Expected", Content.NUMBER, lambda row: expected(row.last)),
    ]
    # In a table of counts, one series can stop before the others.
    if view.from_counts:
        columns.insert(0, Column("Counts up to", Content.DATE, lambda row: row.last.cutoff if row.last else None))
    return columns


def _count_notes(view: View, analyses: set[str]) -> Iterator[str]:
    if not all(view.variants[name].spec.against_history for name in analyses):
        yield (
            "Except against a historical rate, a design shares out the events that happened. So its expected count "
            "rises with an effect, and the rate ratio is more than events over expected."
        )
    if view.is_network and not view.sealed:
        yield "The pool's events are shown only where every site's are."


def _scope(view: View) -> str:
    if view.is_network:
        sites = [site.id for site in view.facts.sites or ()]
        source = "a sealed pool of " * view.sealed + f"{w.plural(len(sites), 'database')} ({', '.join(sites)})"
    else:
        source = "a table of counts" if view.from_counts else f"the database {view.facts.site.id}"
    looks = view.facts.looks
    return (
        f"We followed {w.plural(len(view.interest), 'outcome')} in {source}, from {view.protocol.period.start} to "
        f"{looks[-1].cutoff}, with {w.plural(len(looks), 'look')}. Primary analysis: {summary.primary_words(view)}."
    )


def _news(view: View) -> Iterator[str]:
    changes = latest_changes(view)
    if changes is None:
        return
    for alert in changes.alerts:
        mark = view.alert_mark(alert["exposure"], alert["outcome"])
        yield f"New alert at this look{mark}: {alert['name']} after {view.exposures[alert['exposure']]}."
    if changes.revised:
        yield "The refresh revised the data of earlier looks. The decisions made at those looks stand."
    yield prose(changes.next_look, changes.alpha)


def _trust(view: View, headlines: list[summary.Headline]) -> Iterator[str]:
    if view.results.has_alerts and headlines:
        yield summary.false_alerts(view)
    for exposure, label in view.exposures.items():
        verdict = summary.overall_trust(view, exposure)
        yield f"Negative controls of {label}: " + prose(f"{verdict.label}.", verdict.detail)
        yield summary.far_controls(view, exposure)
    crossing = "An alert" if view.results.has_alerts else "A signal"
    yield f"{crossing} is not proof of cause. It means that {summary.alert_meaning(classical=view.classical)}."
    yield _INTERVALS
    yield from map(prose, summary.remedies(view, headlines))
    yield from view.facts.cautions


def _finding_columns(view: View) -> list[Column[Latest]]:
    def alert_date(row: Latest) -> date | str | None:
        # A dash would read as no alert.
        if pair := view.unwatched.get((row.exposure, row.outcome)):
            return "Withheld" if pair.reason is Reason.WITHHELD else "Unwatched"
        alert = view.alerts.get((row.exposure, row.outcome))
        return alert["cutoff"] if alert else None

    return [
        Column("Finding", Content.NAME, lambda row: row.verdict.label),
        Column("Alert date", Content.DATE, alert_date),
        Column("Explanation", Content.SENTENCES, lambda row: prose(row.verdict.detail)),
    ]


def _support_columns(view: View, headlines: list[summary.Headline]) -> list[Column[Latest]]:
    """What the team, the review, the other analyses and the sites say of each pair."""
    lines = {(line.exposure, line.outcome): line for line in headlines}

    def column(heading: str, read: Callable[[View, summary.Headline], str]) -> Column[Latest]:
        return Column(heading, Content.NAME, lambda row: row.last and read(view, lines[row.exposure, row.outcome]))

    columns = []
    if any(line.signal and line.signal.history for line in headlines):
        columns.append(column("Status", lambda _, line: summary.status_words(line.signal) if line.signal else ""))
    if any(line.reviewed for line in headlines):
        columns.append(column("After chart review", lambda _, line: line.reviewed.words if line.reviewed else ""))
    if view.is_network and not view.sealed:
        columns.append(column("Informative sites", summary.informative_sites))
        columns.append(column("Sites' own alerts", summary.own_alerts))
    if any(line.supporting for line in headlines):
        columns.append(column("Other analyses that signal", lambda _, line: line.support))
    return columns


def summary_sheet(view: View) -> Sheet[Latest]:
    """Every exposure and outcome of interest in its primary analysis, in the page's order: alerts first."""
    headlines = summary.headlines(view)
    pairs = [(line.exposure, line.outcome) for line in headlines]
    # A pair that was never analysed has no headline.
    pairs += [(exposure, outcome) for exposure in view.exposures for outcome in view.interest]
    rows = [
        latest(view, exposure, view.protocol.primary_for(outcome, exposure).id, outcome)
        for exposure, outcome in dict.fromkeys(pairs)
    ]
    columns: list[Column[Latest]] = pair_columns(view)
    if len(view.protocol.primaries) > 1 and not view.from_counts:
        columns.append(
            Column("Risk window", Content.NAME, lambda row: prose(in_words(view.variants[row.analysis].risk)))
        )
    columns += _finding_columns(view)
    columns += _count_columns(view)
    columns += ratio_columns(view, lambda row: row.last)
    columns.append(failed_column(view))
    columns += _support_columns(view, headlines)
    notes = [
        _scope(view),
        *[w.SEALED] * view.sealed,
        *_news(view),
        summary.unwatched(view),
        *[summary.about_bounds(view)] * any(line.reviewed for line in headlines),
        *_trust(view, headlines),
        *_count_notes(view, {row.analysis for row in rows}),
    ]
    return Sheet("Summary", f"{view.protocol.name}: {summary.title(view, headlines)}", columns, rows, notes)


def all_analyses(view: View) -> Sheet[Latest]:
    def role(row: Latest) -> str:
        return "Primary" if row.analysis == view.protocol.primary_for(row.outcome, row.exposure).id else "Supporting"

    def excess(row: Latest) -> str:
        last = row.last
        if not isinstance(last, Estimate) or last.excess_per_million is None:
            return w.NONE
        figures = (w.number(value, 1) for value in (last.excess_per_million, last.excess_low, last.excess_high))
        return "{} ({} to {})".format(*figures)

    rows = [latest(view, *keys) for keys in series_of_interest(view)]
    columns: list[Column[Latest]] = pair_columns(view)
    columns.append(analysis_column(view))
    columns.append(Column("Role", Content.NAME, role))
    columns.append(Column("Finding", Content.NAME, lambda row: row.verdict.label))
    columns += _count_columns(view)
    columns += ratio_columns(view, lambda row: row.last)
    if not view.is_network and not view.from_counts:
        heading = "Excess for a million doses, before correction (95% interval)"
        columns.append(Column(heading, Content.INTERVAL, excess))
    columns.append(failed_column(view))
    notes = [
        "Only the primary analysis raises alerts, and the summary says which pairs it could not watch. Signals of "
        "the others are supporting evidence: among many, a few are likely by chance.",
        _INTERVALS,
        *_count_notes(view, set(view.variants)),
    ]
    return Sheet("All analyses", "Every analysis at the latest look", columns, rows, notes)


def _look_note(view: View, row: AnyEstimate) -> str:
    status = None if row.status == "ok" else f"{status_words(row.status)}."
    if not isinstance(row, Estimate):
        return prose(status)
    alert = view.alerts.get((row.exposure, row.outcome)) if row.alert else None
    raised = None
    if alert and (alert["analysis"], alert["look"]) == (row.analysis, row.look):
        raised = f"Alert raised{view.alert_mark(row.exposure, row.outcome)}."
    withdrawn = f"{row.withdrawn:.0%} of the last look's information was withdrawn." if row.withdrawn else None
    return prose(raised, status, prose(row.note or row.reason), withdrawn)


def each_look(view: View) -> Sheet[AnyEstimate]:
    def count(read: Callable[[Estimate], int | None]) -> Callable[[AnyEstimate], str]:
        return lambda row: w.count(read(row)) if isinstance(row, Estimate) else w.NONE

    rows = [row for keys in series_of_interest(view) for row in view.any_series(*keys)]
    columns: list[Column[AnyEstimate]] = pair_columns(view)
    columns.append(analysis_column(view))
    columns.append(Column("Look", Content.NUMBER, lambda row: str(row.look)))
    columns.append(Column("Cutoff", Content.DATE, lambda row: row.cutoff))
    if not view.is_network and not view.from_counts:
        columns.append(Column("Doses", Content.NUMBER, count(lambda row: row.doses)))
    columns.append(Column("Events", Content.NUMBER, lambda row: events(row)))
    columns.append(Column("Expected", Content.NUMBER, expected))
    columns.append(Column("Events needed for an alert", Content.NUMBER, count(lambda row: row.alert_threshold)))
    columns += ratio_columns(view, lambda row: row)
    columns.append(Column("Note", Content.SENTENCES, lambda row: _look_note(view, row)))
    notes = [
        "Counts are cumulative. These are estimates and not findings: the summary says whether each pair was watched.",
        *_count_notes(view, set(view.variants)),
    ]
    return Sheet("Each look", "The outcomes of interest, look by look", columns, rows, notes)
