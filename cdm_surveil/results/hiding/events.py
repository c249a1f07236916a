"""The ties of what describes an outcome's events: their timing, review, survival curves and co-exposures."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from ..records import CoExposureEstimate, EventsByDay, ReviewAtLook, ReviewedEstimate, SurvivalPoint, TemporalCluster
from ..schema import TABLES
from .scopes import Scope
from .series import Moment, Series, Tally, tie_analyses
from .ties import Bar, Count, Row, Ties, grouped, tie_to_bars

# A bar is one of many, and a reader loses less by it than by a count in a sentence.
_COST_OF_A_SENTENCE = 2.0


def _tie_timing(ties: Ties, latest: Sequence[Tally]) -> None:
    """The bars hold every window's events, and a cluster is one window more."""
    days = grouped(ties.rows(EventsByDay), lambda row: (row.record.exposure, row.record.outcome))
    clusters = grouped(ties.rows(TemporalCluster), lambda row: (row.record.exposure, row.record.outcome))
    for pair, tallies in grouped(latest, lambda tally: (tally.exposure, tally.outcome)).items():
        bars = [Bar(row.record.first_day, row.record.last_day, ties.count(row, "events")) for row in days[pair]]
        windows = [(tally.scope, tally.counted) for tally in tallies]
        for row in clusters[pair]:
            cluster = row.record
            scanned = [
                (Scope((cluster.scanned_from, cluster.scanned_to)), ties.count(row, "total", _COST_OF_A_SENTENCE))
            ]
            if cluster.first_day is not None and cluster.last_day is not None:
                observed = ties.count(row, "observed", _COST_OF_A_SENTENCE)
                scanned.append((Scope((cluster.first_day, cluster.last_day)), observed))
            windows += scanned
            for own, count in scanned:
                for scope, other in windows:
                    if own.holds(scope):
                        ties.within(count, other)
                    if scope.holds(own):
                        ties.within(other, count)
        for scope, count in windows:
            if scope.of_everyone:
                tie_to_bars(ties, count, *scope.days, bars)


def _tie_review(ties: Ties, row: Row[Any], observed: Count | None) -> dict[str, Count | None]:
    """Tie one review's counts to each other and to its estimate's. Returns them by name, with those that they imply."""
    own: dict[str, Count | None] = defaultdict(lambda: None)
    own |= {column: ties.count(row, column, _COST_OF_A_SENTENCE) for column in TABLES[row.table].named("count")}
    unsettled = [own["insufficient"], own["disputed"]]
    ties.nested([observed, own["observed"], own["reviewed_risk"], own["confirmed_risk"], own["true_events"]])
    for parts in ([own["insufficient"]], [own["disputed"]], unsettled):
        ties.add_up(own["observed"], [own["reviewed_risk"], *parts])
    if own["true_events"] and own["confirmed_risk"]:
        fewer, more = sorted((own["true_events"], own["confirmed_risk"]), key=lambda count: count.value)
        ties.add_up(more, [fewer, own["moved"]])
    return own | {
        "unreviewed": ties.add_up(own["observed"], [own["reviewed_risk"]]),
        "rejected_risk": ties.add_up(own["reviewed_risk"], [own["confirmed_risk"]]),
        "rejected_comparison": ties.add_up(own["reviewed_comparison"], [own["confirmed_comparison"]]),
    }


def _reviews(ties: Ties, series: Series) -> Iterator[tuple[Row[Any], Tally]]:
    """Each row that holds a review's counts, with the events of the estimate that was reviewed."""
    latest = {(tally.exposure, tally.analysis, tally.outcome): tally for tally in series.events}
    for row in ties.rows(ReviewedEstimate):
        if tally := latest.get((row.record.exposure, row.record.analysis, row.record.outcome)):
            yield row, tally
    at_look = {(tally.exposure, tally.analysis, tally.outcome, tally.moment.look): tally for tally in series.every_look}
    for past in ties.rows(ReviewAtLook):
        shown = past.record
        tally = at_look.get((shown.exposure, shown.analysis, shown.outcome, shown.look))
        if tally:
            yield past, tally._replace(moment=Moment(shown.look, shown.recorded))


def _tie_reviews(ties: Ties, series: Series) -> None:
    """One review serves every analysis of its outcome, so its counts are parts of each other as the events are."""
    by_name: dict[tuple[str, str, str], list[Tally]] = defaultdict(list)
    for row, tally in _reviews(ties, series):
        for name, count in _tie_review(ties, row, tally.counted).items():
            by_name[tally.exposure, tally.outcome, name].append(tally._replace(counted=count))
    for alike in by_name.values():
        tie_analyses(ties, alike)


def _tie_curves(ties: Ties, latest: Sequence[Tally]) -> None:
    """A curve's height tells its events so far. It leaves out small steps, which its end would give back."""
    exposed = ties.rows(SurvivalPoint, pl.col("arm") == "exposed")
    curves = grouped(exposed, lambda row: (row.record.exposure, row.record.analysis, row.record.outcome))
    for tally in latest:
        points = curves[tally.exposure, tally.analysis, tally.outcome]
        ties.nested([tally.counted, *(ties.count(row, "events") for row in points)])


def _tie_co_exposures(ties: Ties, latest: Sequence[Tally]) -> None:
    """A co-exposure has much the same events in each analysis; and an exposure's, if it is one or is given with one."""
    by_outcome = grouped(latest, lambda tally: tally.outcome)
    sources = {each.id: each.whole.source for each in (*ties.protocol.exposures, *ties.protocol.co_exposures)}
    fitted = grouped(ties.rows(CoExposureEstimate), lambda row: (row.record.outcome, row.record.co_exposure))
    for (outcome, co_exposure), rows in fitted.items():
        ties.nested(ties.count(row, "observed") for row in rows)
        for row in rows:
            for tally in by_outcome[outcome]:
                beside = (tally.exposure, tally.analysis) == (row.record.exposure, row.record.analysis)
                if sources[tally.exposure] == sources.get(co_exposure):
                    ties.nested([tally.counted, ties.count(row, "observed")])
                elif beside:
                    ties.within(tally.counted, ties.count(row, "observed"))


def tie_events(ties: Ties, series: Series) -> None:
    _tie_timing(ties, series.events)
    _tie_reviews(ties, series)
    _tie_curves(ties, series.events)
    _tie_co_exposures(ties, series.events)
