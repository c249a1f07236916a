"""The ties of a scan's counts: a cluster's days and codes, and the clusters above and below it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import polars as pl

from ..records import ClusterCode, ClusterDays, ScannedConcept, ScannedControl, ScannedDoses
from ..suppression import LAST_RESORT
from .ties import Bar, Count, Row, Ties, grouped, tie_to_bars

_COST_OF_A_CLUSTER = 10.0
# A concept's events on all days are not printed. Its expected count tells them, and goes with them.
_COST_OF_EXPECTED = 20.0
# The chart and codes of the cluster that leads a finding are the ones that are read.
_COST_IN_A_LEAD = 3.0


class _Concept(NamedTuple):
    """The counts of a concept or control that the report lists. Only a cluster has `bars` and `codes`."""

    id: int
    parent: int | None
    window: tuple[int, int] | None
    events: Count | None
    observed: Count | None
    bars: list[Bar]
    codes: dict[int, Count | None]


def _concept(
    ties: Ties,
    row: Row[ScannedConcept] | Row[ScannedControl],
    days: Sequence[Row[ClusterDays]] = (),
    codes: Sequence[Row[ClusterCode]] = (),
) -> _Concept:
    record = row.record
    leads = isinstance(record, ScannedConcept) and record.finding == record.concept_id
    cost = _COST_IN_A_LEAD if leads else 1.0
    return _Concept(
        id=record.concept_id,
        parent=record.parent if isinstance(record, ScannedConcept) else None,
        window=(record.first_day, record.last_day) if record.first_day and record.last_day else None,
        events=ties.count(row, "events", _COST_OF_EXPECTED * cost),
        observed=ties.count(row, "observed", LAST_RESORT if leads else _COST_OF_A_CLUSTER),
        bars=[Bar(each.record.first_day, each.record.last_day, ties.count(each, "events", cost)) for each in days],
        codes={each.record.code_id: ties.count(each, "events", cost) for each in codes},
    )


def _tie_own(ties: Ties, concept: _Concept) -> None:
    ties.nested([concept.events, concept.observed])
    ties.add_up(concept.events, (bar.events for bar in concept.bars))
    if concept.window:
        tie_to_bars(ties, concept.observed, *concept.window, concept.bars)
    ties.add_up(concept.observed, concept.codes.values())
    for code in concept.codes.values():
        ties.nested([concept.observed, code])


def _tie_to_children(ties: Ties, parent: _Concept, children: Sequence[_Concept]) -> None:
    ties.add_up(parent.events, (child.events for child in children))
    ties.add_up(parent.observed, (child.observed for child in children))
    bars = grouped((bar for child in children for bar in child.bars), lambda bar: bar[:2])
    for bar in parent.bars:
        ties.add_up(bar.events, (each.events for each in bars[bar[:2]]))


def _tie_relatives(ties: Ties, relatives: Sequence[_Concept]) -> None:
    """Concepts of which one holds another. Where they hold the same events, each chart fills the other's gaps."""
    ties.nested(each.events for each in relatives)
    ties.nested(each.observed for each in relatives)
    by_days = grouped((bar for each in relatives for bar in each.bars), lambda bar: bar[:2])
    for bars in by_days.values():
        ties.nested(bar.events for bar in bars)
    # A concept with many events is drawn by the day, and one with few by the week.
    weeks = [bar for bars in by_days.values() for bar in bars if bar.first_day < bar.last_day]
    for each in relatives:
        if each.bars and each.bars[0].first_day == each.bars[0].last_day:
            for week in weeks:
                tie_to_bars(ties, week.events, week.first_day, week.last_day, each.bars)


def _lineages(concepts: Mapping[int, _Concept]) -> Iterator[frozenset[int]]:
    """Sets of concepts that are known to share events: by a finding's tree, or by a code."""
    holders: dict[int, set[int]] = defaultdict(set)
    for concept in concepts.values():
        for code in (concept.id, *concept.codes):
            holders[code].add(concept.id)
        line = [concept]
        while line[-1].parent in concepts:
            line.append(concepts[line[-1].parent or 0])
        yield frozenset(each.id for each in line)
    yield from map(frozenset, holders.values())


def _tie_concepts(ties: Ties, concepts: Mapping[int, _Concept]) -> None:
    for concept in concepts.values():
        _tie_own(ties, concept)
    for parent, children in grouped(concepts.values(), lambda concept: concept.parent).items():
        if parent in concepts:
            _tie_to_children(ties, concepts[parent or 0], children)
    for lineage in dict.fromkeys(_lineages(concepts)):
        if len(lineage) > 1:
            _tie_relatives(ties, [concepts[each] for each in sorted(lineage)])
    codes = grouped((pair for concept in concepts.values() for pair in concept.codes.items()), lambda pair: pair[0])
    for code, pairs in codes.items():
        own = concepts[code].observed if code in concepts else None
        ties.nested([own, *(count for _, count in pairs)])


def tie_scan(ties: Ties) -> None:
    is_listed = pl.col("finding").is_not_null() | (pl.col("p") <= ties.protocol.testing.alpha)
    listed = grouped(ties.rows(ScannedConcept, is_listed), lambda row: row.record.exposure)
    controls = grouped(ties.rows(ScannedControl), lambda row: row.record.exposure)
    days = grouped(ties.rows(ClusterDays), lambda row: (row.record.exposure, row.record.concept_id))
    codes = grouped(ties.rows(ClusterCode), lambda row: (row.record.exposure, row.record.concept_id))
    for scanned in ties.rows(ScannedDoses):
        exposure = scanned.record.exposure
        concepts = {}
        for row in listed[exposure]:
            key = exposure, row.record.concept_id
            concepts[row.record.concept_id] = _concept(ties, row, days[key], codes[key])
        _tie_concepts(ties, concepts)
        for control in (_concept(ties, row) for row in controls[exposure]):
            _tie_own(ties, control)
            if control.id in concepts:
                _tie_relatives(ties, [concepts[control.id], control])
        # The broadest concept has nearly every day with a diagnosis.
        for concept in concepts.values():
            ties.nested([ties.count(scanned, "diagnosis_days", _COST_OF_A_CLUSTER), concept.events])
