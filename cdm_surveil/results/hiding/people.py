"""The ties of the counts of people, doses and records: attrition, record checks, strata, arms and other vaccines."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from ..records import AttritionStep, CheckedRecords, CohortSize, OtherVaccineShare, Overlap, StratumSize
from .series import Series, Tally
from .ties import Count, Row, Ties, grouped

# The last step is the cohort that is analysed.
_COST_OF_THE_LAST_STEP = 3.0
_COST_OF_AN_ARM = 3.0
_BINS_OF_ARM = {"exposed": "exposed", "comparator": "comparators"}


class _Cohort(NamedTuple):
    """What a cohort keeps at each step."""

    people: list[Count | None]
    records: list[Count | None]


_Cohorts = Mapping[tuple[str, str], _Cohort]


def _tie_attrition(ties: Ties) -> _Cohorts:
    """Two steps differ by those whom a rule removed, and a step's records exceed its people by the repeats."""
    cohorts = {}
    for key, steps in grouped(ties.rows(AttritionStep), lambda row: (row.record.role, row.record.cohort)).items():
        costs = [1.0] * (len(steps) - 1) + [_COST_OF_THE_LAST_STEP]
        people = [ties.count(row, "people", cost) for row, cost in zip(steps, costs, strict=True)]
        records = [ties.count(row, "records", cost) for row, cost in zip(steps, costs, strict=True)]
        for counts in (people, records, *zip(people, records, strict=True)):
            ties.nested(counts)
        cohorts[key] = _Cohort(people, records)
    return cohorts


def _tie_record_checks(ties: Ties, cohorts: _Cohorts) -> None:
    """A check looks at the people or records of some step, and may find just those that the next step removes."""
    for key, rows in grouped(ties.rows(CheckedRecords), lambda row: (row.record.role, row.record.cohort)).items():
        # A check that found nothing is not printed.
        printed = [row for row in rows if row.record.records]
        looked_at = [ties.count(row, "checked") for row in printed]
        for row in printed:
            ties.nested([ties.count(row, "records"), ties.count(row, "checked")])
        ties.nested(looked_at)
        for steps in cohorts.get(key, ()):
            ties.nested([*steps, *looked_at])
            for before, after in pairwise(filter(None, steps)):
                for row in printed:
                    if before.value - after.value == row.record.records:
                        ties.add_up(before, [after, ties.count(row, "records")])


def _tie_strata(ties: Ties, cohorts: _Cohorts) -> None:
    rows = ties.rows(StratumSize)
    population = [count for (role, _), cohort in cohorts.items() if role == "population" for count in cohort.people]
    ties.nested([*population, *(ties.count(row, "people", _COST_OF_THE_LAST_STEP) for row in rows)])
    for row in rows:
        for part in ("unknown", "members"):
            ties.nested([ties.count(row, "people"), ties.count(row, part)])


def _tie_arms(ties: Ties, doses: Sequence[Tally]) -> None:
    """The chart of overlap has shares of the bins that it draws, which tell their counts."""
    bins = grouped(ties.rows(Overlap), lambda row: (row.record.exposure, row.record.analysis))
    counted = grouped(doses, lambda tally: (tally.exposure, tally.analysis))
    for key, arms in grouped(ties.rows(CohortSize), lambda row: (row.record.exposure, row.record.analysis)).items():
        for row in arms:
            sizes = [ties.count(row, column, _COST_OF_AN_ARM) for column in ("entered", "compared")]
            ties.nested(sizes + [tally.counted for tally in counted[key] if row.record.arm == "exposed"])
            for size in sizes:
                ties.add_up(size, [ties.count(each, _BINS_OF_ARM[row.record.arm]) for each in bins[key]])
        # Matching makes the arms alike.
        ties.nested(ties.count(row, "compared") for row in arms)
    for arms in grouped(ties.rows(CohortSize), lambda row: (row.record.exposure, row.record.arm)).values():
        ties.nested(ties.count(row, column) for row in arms for column in ("entered", "compared"))


def _tie_other_vaccines(ties: Ties, rows: Sequence[Row[OtherVaccineShare]], doses: list[Count | None]) -> None:
    """Of one exposure. A share tells all the counted doses, and the row of any vaccine holds each of the others."""
    ties.nested([*doses, *(ties.count(row, "counted", _COST_OF_THE_LAST_STEP) for row in rows)])
    for row in rows:
        ties.nested(ties.count(row, column) for column in ("counted", "doses", "same_day"))
    kinds = grouped(rows, lambda row: row.record.kind)
    named = kinds["exposure"] + kinds["co_exposure"]
    for column in ("doses", "same_day"):
        for whole in kinds["any"]:
            for parts in (kinds["concept"], named, *([row] for row in named + kinds["concept"])):
                ties.add_up(ties.count(whole, column), [ties.count(row, column) for row in parts])
        # A cohort of the protocol is made of some of the concepts, or is another under a second name.
        for whole in named:
            for parts in (kinds["concept"], *([row] for row in named + kinds["concept"] if row is not whole)):
                ties.add_up(ties.count(whole, column), [ties.count(row, column) for row in parts])
    for whole in kinds["any"]:
        ties.add_up(ties.count(whole, "counted"), [ties.count(row, "doses") for row in (whole, *kinds["before"])])


def tie_people(ties: Ties, series: Series) -> None:
    cohorts = _tie_attrition(ties)
    _tie_record_checks(ties, cohorts)
    _tie_strata(ties, cohorts)
    _tie_arms(ties, series.doses)
    for tally in series.events:
        if cohort := cohorts.get(("outcome", tally.outcome)):
            ties.within(cohort.records[-1], tally.counted)
    others = grouped(ties.rows(OtherVaccineShare), lambda row: row.record.exposure)
    for exposure in ties.protocol.exposures:
        doses = [tally.counted for tally in series.doses if tally.exposure == exposure.id]
        if cohort := cohorts.get(("exposure", exposure.id)):
            doses += cohort.records
        _tie_other_vaccines(ties, others[exposure.id], doses)
