"""The ties among the estimates' counts: between looks, analyses, exposures and sites."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import polars as pl

from ...cohorts.model import Exposure
from ..records import Estimate, Revision, SiteEstimate, SiteShare, SubgroupEstimate
from ..records.estimates import POOL
from ..suppression import LAST_RESORT
from .scopes import Scope, Split, scope_of_analysis, scope_of_subgroup, splits
from .ties import Count, Row, Ties, grouped

# What a reader would miss most is the last to be hidden. Any other count costs 1.
_COST_OF_THE_LATEST_LOOK = 3.0
_COST_OF_THE_PRIMARY = 2.0
_COST_OF_A_CROSSING = 3.0
_COST_OF_A_HEADLINE = 1_000.0
# A few people have two brands, so every brand together has a little fewer doses than the sum of each.
_NEARLY = 0.02
_OfSeries = Estimate | Revision | SiteEstimate | SiteShare | SubgroupEstimate


class Moment(NamedTuple):
    """A look, and which `version` of its counts, where it has several."""

    look: int
    version: str = "as recorded"


class Tally(NamedTuple):
    """One of a series' counts. `entry` is the id in the protocol of its analysis, which its variants share."""

    database_id: str
    exposure: str
    analysis: str
    outcome: str
    moment: Moment
    entry: str
    scope: Scope
    counted: Count | None


class Series(NamedTuple):
    """The counts that other tables are tied to: each series' latest `events` and `doses`, and its `every_look`."""

    events: list[Tally]
    doses: list[Tally]
    every_look: list[Tally]


class _Tallies:
    def __init__(self, ties: Ties) -> None:
        self._ties = ties
        self._variants = {variant.id: variant for variant in ties.protocol.variants}
        self._scopes = {name: scope_of_analysis(variant) for name, variant in self._variants.items()}
        interest = [outcome.id for outcome in ties.protocol.outcomes]
        # A report prints no count of a negative control.
        self._printed = pl.col("outcome").is_in(interest) & pl.col("analysis").is_in(list(self._variants))
        self._estimates = ties.rows(Estimate, self._printed)
        self.last_look = {self._series(row.record): row.record.look for row in self._estimates}
        alerted = [row.record for row in reversed(self._estimates) if row.record.alert]
        self._crossing = {(record.exposure, record.outcome): record.look for record in alerted}

    @staticmethod
    def _series(record: _OfSeries) -> tuple[str, str, str]:
        return record.exposure, record.analysis, record.outcome

    def _tally(self, record: _OfSeries, moment: Moment, count: Count | None) -> Tally:
        return Tally(
            database_id=record.database_id,
            exposure=record.exposure,
            analysis=record.analysis,
            outcome=record.outcome,
            moment=moment,
            entry=self._variants[record.analysis].spec.id,
            scope=self._scopes[record.analysis],
            counted=count,
        )

    def _cost(self, record: Estimate | SiteEstimate, of_an_alert: float) -> float:
        is_latest = record.look == self.last_look.get(self._series(record))
        if record.analysis != self._ties.protocol.primary_for(record.outcome, record.exposure).id:
            return _COST_OF_THE_LATEST_LOOK if is_latest else 1.0
        crossing = self._crossing.get((record.exposure, record.outcome))
        if is_latest:
            return of_an_alert if crossing else _COST_OF_A_HEADLINE
        return _COST_OF_A_CROSSING if record.look == crossing else _COST_OF_THE_PRIMARY

    def events(self) -> Iterator[Tally]:
        for row in self._estimates:
            count = self._ties.count(row, "observed", self._cost(row.record, LAST_RESORT))
            yield self._tally(row.record, Moment(row.record.look), count)

    def doses(self) -> Iterator[Tally]:
        for row in self._estimates:
            record = row.record
            if record.database_id != POOL:
                # With so few doses, the verdict is that no alert was possible. It must not change.
                is_latest = record.look == self.last_look[self._series(record)]
                stays = is_latest and (record.doses or 0) < (record.alert_threshold or 0)
                count = self._ties.count(row, "doses", None if stays else self._cost(record, _COST_OF_A_HEADLINE))
                yield self._tally(record, Moment(record.look), count)._replace(scope=self._of_doses(record))

    def _of_doses(self, record: Estimate) -> Scope:
        """The same doses are counted, whatever the risk window."""
        return self._scopes[record.analysis]._replace(days=(0, 0))

    def subgroups(self) -> Iterator[Tally]:
        for row in self._ties.rows(SubgroupEstimate, self._printed):
            look = self.last_look[self._series(row.record)]
            tally = self._tally(row.record, Moment(look), self._ties.count(row, "observed"))
            yield tally._replace(scope=scope_of_subgroup(row.record, tally.scope))

    def revised(self, events: Sequence[Tally]) -> Iterator[Tally]:
        """Every count of a look that has a revision, as the latest data have it."""
        rows = self._ties.rows(Revision, self._printed)
        now = {(*self._series(row.record), row.record.look): row for row in rows}
        looks = {(row.record.outcome, row.record.look) for row in rows}
        for tally in events:
            if (tally.outcome, tally.moment.look) in looks:
                count = tally.counted
                if row := now.get((tally.exposure, tally.analysis, tally.outcome, tally.moment.look)):
                    self._ties.nested([count, self._ties.count(row, "observed")])
                    count = self._ties.count(row, "observed_now")
                yield tally._replace(moment=Moment(tally.moment.look, "revised"), counted=count)

    def of_sites(self, events: Sequence[Tally]) -> Iterator[Tally]:
        """Each site's events at the latest look, which are tied to the pool's."""
        latest = self._printed & (pl.col("look") == pl.col("look").max())
        pooled = {(row.record.database_id, self._series(row.record)) for row in self._ties.rows(SiteShare, latest)}
        parts: dict[tuple[str, str, str, Moment], list[Count | None]] = defaultdict(list)
        for row in self._ties.rows(SiteEstimate, latest):
            record = row.record
            # A pool's events go with any site's, so those of a site cost as much.
            count = self._ties.count(row, "observed", self._cost(record, LAST_RESORT))
            if (record.database_id, self._series(record)) in pooled:
                parts[*self._series(record), Moment(record.look)].append(count)
            yield self._tally(record, Moment(record.look), count)
        for pool in events:
            self._ties.add_up(pool.counted, parts[pool.exposure, pool.analysis, pool.outcome, pool.moment])


def _of_entry(tallies: Sequence[Tally], entry: str) -> Tally:
    return next((tally for tally in tallies if tally.entry == entry), tallies[0])


def _leader(tally: Tally) -> Count | None:
    return tally.counted and tally.counted.leader()


def _tie_splits(ties: Ties, moments: Sequence[Mapping[Scope, list[Tally]]]) -> None:
    """Tie each whole to its parts, at each moment."""
    # Most looks add no event, and one sum then serves them all.
    add_up = cache(ties.add_up)
    rests: dict[tuple[str, Split], list[Count | None]] = defaultdict(list)
    for by_scope in moments:
        for split in splits(tuple(by_scope)):
            for whole in by_scope[split.whole]:
                parts = [_of_entry(by_scope[part], whole.entry) for part in split.parts]
                counts = tuple(_leader(part) for part in parts)
                rest = add_up(_leader(whole), counts, by_chance=not split.is_a_partition)
                if all(part.entry == whole.entry for part in parts):
                    rests[whole.analysis, split].append(rest)
                if len(parts) == 1:
                    for part in by_scope[split.parts[0]]:
                        ties.within(whole.counted, part.counted)
    # What some parts leave at each look, such as the men's events beside the women's, is a series too.
    for series in rests.values():
        ties.nested(series)


def tie_analyses(ties: Ties, tallies: Sequence[Tally]) -> None:
    """Tie the counts of one exposure and outcome: each series' looks, and at each look the wholes and their parts."""
    for series in grouped(tallies, lambda tally: (tally.analysis, tally.scope)).values():
        ties.nested(tally.counted for tally in series)
    by_moment = grouped(tallies, lambda tally: tally.moment)
    moments = [grouped(by_moment[moment], lambda tally: tally.scope) for moment in sorted(by_moment)]
    for by_scope in moments:
        for alike in by_scope.values():
            ties.nested(tally.counted for tally in alike)
    _tie_splits(ties, moments)


def _counts_some_doses_of(part: Exposure, whole: Exposure) -> bool:
    numbers = set(part.dose_numbers)
    within = not whole.dose_numbers or (bool(numbers) and numbers <= set(whole.dose_numbers))
    narrower = part.subset[: len(whole.subset)] == whole.subset
    return part.whole.source == whole.whole.source and narrower and within


def _exposures_within(ties: Ties, doses: Mapping[str, int]) -> Iterator[tuple[str, list[str]]]:
    """Each exposure that holds others, with some that share no dose.

    The results do not say which concepts are in which cohort. So brands are known by their doses, which add up.
    """
    exposures = sorted(ties.protocol.exposures, key=lambda exposure: -doses.get(exposure.id, 0))
    for whole in exposures:
        others = [each for each in exposures if each is not whole]
        numbered = [each for each in others if _counts_some_doses_of(each, whole)]
        yield from ((whole.id, [each.id]) for each in numbered)
        yield whole.id, [each.id for each in numbered if len(each.dose_numbers) == 1 and each.subset == whole.subset]
        left = total = doses.get(whole.id, 0)
        brands = []
        for each in others:
            if each.source != whole.source and abs(left - doses.get(each.id, 0)) < abs(left):
                left -= doses[each.id]
                brands.append(each.id)
        if abs(left) < max(ties.least, _NEARLY * total * (len(brands) > 1)):
            yield from ((whole.id, parts) for parts in (brands, *([brand] for brand in brands)))


def _tie_exposures(ties: Ties, tallies: Iterable[Tally], within: Sequence[tuple[str, list[str]]]) -> None:
    if not within:
        return
    for series in grouped(tallies, lambda t: (t.database_id, t.analysis, t.outcome, t.scope)).values():
        moments = grouped(series, lambda tally: tally.moment).values()
        by_exposure = [{tally.exposure: tally.counted for tally in at_once} for at_once in moments]
        for whole, parts in within:
            ties.nested([ties.add_up(counts.get(whole), map(counts.get, parts)) for counts in by_exposure])


def _tie_pairs(ties: Ties, tallies: Iterable[Tally]) -> None:
    """Tie the counts of exposures that are one cohort, but have different analyses."""
    protocol = ties.protocol
    if not any(spec.exposures for spec in protocol.analyses):
        return
    cohort = {each.id: (each.whole.source, each.dose_numbers) for each in protocol.exposures}
    for alike in grouped(tallies, lambda t: (t.database_id, cohort[t.exposure], t.outcome, t.scope, t.moment)).values():
        ties.nested(tally.counted for tally in alike)


def _most_doses(rows: Iterable[Row[Estimate]]) -> dict[str, int]:
    by_exposure = grouped((row.record for row in rows), lambda record: record.exposure)
    return {exposure: max(record.doses or 0 for record in records) for exposure, records in by_exposure.items()}


def tie_series(ties: Ties) -> Series:
    """Tie the events and doses of the estimates, the subgroups, the revisions and a network's sites."""
    tallies = _Tallies(ties)
    events = list(tallies.events())
    doses = list(tallies.doses())
    every_event = [*events, *tallies.subgroups(), *tallies.revised(events), *tallies.of_sites(events)]
    latest = ties.rows(Estimate, ~pl.col("is_control"), pl.col("look") == pl.col("look").max())
    within = [(whole, parts) for whole, parts in _exposures_within(ties, _most_doses(latest)) if parts]
    for own in grouped(every_event, lambda tally: (tally.database_id, tally.exposure, tally.outcome)).values():
        tie_analyses(ties, own)
    # Every outcome follows the same doses.
    for own in grouped(doses, lambda tally: tally.exposure).values():
        tie_analyses(ties, own)
    _tie_exposures(ties, every_event, within)
    _tie_exposures(ties, doses, within)
    _tie_pairs(ties, every_event)
    _tie_pairs(ties, doses)

    def is_latest(tally: Tally) -> bool:
        return tally.moment.look == tallies.last_look[tally.exposure, tally.analysis, tally.outcome]

    return Series(events=list(filter(is_latest, events)), doses=list(filter(is_latest, doses)), every_look=events)
