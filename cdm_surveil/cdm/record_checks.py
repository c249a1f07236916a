"""Record checks: how many of a cohort's records break the CDM's rules or common sense, and what to do about them.

A rule settles some kinds, and those are only counted. The data cannot settle the others, so they get a warning once
they touch over 1% of the records. `sql/parts/record_checks.sql` counts them all.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import polars as pl

from ..cohorts.definition import Definition
from ..cohorts.domains import LONGEST_SUPPLY
from ..cohorts.model import Exposure
from ..inputs.text import some
from .record_questions import CLOSE_DAYS, KINDS, Kind, Questions, ResultRule

_WARN_ABOVE = 0.01


class _Wording(NamedTuple):
    """A check in words: so many of the `total` have this `fault`."""

    total: Kind
    fault: str


_TOTALS = {
    Kind.BIRTHS: "people born in the years analysed",
    Kind.DOSES: "doses",
    Kind.OWN_DOSES: "doses",
    Kind.DISPENSINGS: "drug records",
    Kind.TESTS: "records",
    Kind.VALUES: "values",
}
_WORDING = {
    Kind.BEFORE_BIRTH: _Wording(Kind.BIRTHS, "are observed before birth"),
    Kind.VAGUE_BIRTH: _Wording(Kind.BIRTHS, "may be counted before a birth whose month or day is missing"),
    Kind.REPEAT_RECORDS: _Wording(Kind.DOSES, "are recorded on several days"),
    Kind.CLOSE_DOSES: _Wording(Kind.DOSES, f"are followed by another within {CLOSE_DAYS - 1} days"),
    Kind.CHAINED_DOSES: _Wording(Kind.DOSES, "take in a record that is `min_gap_days` or more after them"),
    Kind.TWO_BRANDS: _Wording(Kind.OWN_DOSES, "are also recorded as another exposure within the series"),
    Kind.REVERSALS: _Wording(Kind.DISPENSINGS, "have a negative `days_supply`"),
    Kind.END_BEFORE_START: _Wording(Kind.DISPENSINGS, "end before they start"),
    Kind.ABSURD_SUPPLY: _Wording(Kind.DISPENSINGS, f"have a `days_supply` of over {LONGEST_SUPPLY:,}"),
    Kind.END_AGAINST_SUPPLY: _Wording(Kind.DISPENSINGS, "have an end date that contradicts their `days_supply`"),
    Kind.LONG_RECORD: _Wording(Kind.DISPENSINGS, "claim to last over a year"),
    Kind.NO_LENGTH: _Wording(Kind.DISPENSINGS, "have neither a usable `days_supply` nor a later end date"),
    Kind.NO_VALUE: _Wording(Kind.TESTS, "have no value"),
    Kind.NO_RESULT: _Wording(Kind.TESTS, "have no result in `value_as_concept_id`"),
    Kind.MIXED_UNITS: _Wording(Kind.VALUES, "are not in the commonest unit"),
    Kind.OTHER_UNITS: _Wording(Kind.VALUES, "are in units that the cohort does not list"),
}


class _Handling(NamedTuple):
    """What becomes of such records. Unless that has `settled` them, it also says what the user can do."""

    words: str
    settled: bool = False


_REVERSED = _Handling(
    "Each is taken as a reversal and left out, but the record that it undoes still counts. At loading, leave out "
    "both; or blank the supply, if it only means unknown."
)


class RecordCheck(NamedTuple):
    """So many `records` of those `checked` are of one kind. `concept` tells apart a cohort's tests.

    A count under `least_shown` is masked where it is shared.
    """

    role: str
    cohort: str
    kind: Kind
    concept: int | None
    records: int
    checked: int
    handling: str
    settled: bool
    least_shown: int

    @property
    def description(self) -> str:
        total, fault = _WORDING[self.kind]
        return f"{_TOTALS[total].capitalize()}{self._of_concept} that {fault}"

    @property
    def _of_concept(self) -> str:
        return f" of concept {self.concept}" if self.concept else ""

    @property
    def warns(self) -> bool:
        """A masked count is taken at its most, or the warning would give it away."""
        at_most = max(self.records, self.least_shown - 1) if self.records else 0
        return not self.settled and at_most > _WARN_ABOVE * self.checked

    @property
    def finding(self) -> str:
        total, fault = _WORDING[self.kind]
        amount = "some" if self.records < self.least_shown else f"over {_WARN_ABOVE:.0%}"
        return f"{amount} of the {_TOTALS[total]}{self._of_concept} {fault}"


def _of_population() -> Iterator[tuple[Kind, _Handling]]:
    yield Kind.BEFORE_BIRTH, _Handling("Days before birth are not eligible.", settled=True)
    advice = (
        "Their time counts from the earliest possible birthday, and days before the real one make the risk days look "
        "worse. Load `month_of_birth` and `day_of_birth`, or leave out age 0 with `population`."
    )
    yield Kind.VAGUE_BIRTH, _Handling(advice)


def _of_doses(exposure: Exposure) -> Iterator[tuple[Kind, _Handling]]:
    yield Kind.REPEAT_RECORDS, _Handling("Each is one dose, dated by its first record.", settled=True)
    if exposure.min_gap_days == 1:
        yield Kind.CLOSE_DOSES, _Handling("The protocol says that every date is a dose.", settled=True)
    else:
        advice = (
            "Each counts as a dose, so a repeat record can pass for the next dose and hide the real one. Set "
            f"`min_gap_days: {CLOSE_DAYS}` and `min_gap_from: dose`; or `min_gap_days: 1` if they are real doses or "
            "refills."
        )
        yield Kind.CLOSE_DOSES, _Handling(advice)
    advice = "A repeat record between them has joined the two, which can hide a real dose. Set `min_gap_from: dose`."
    yield Kind.CHAINED_DOSES, _Handling(advice)
    advice = (
        "They count for both, which shares one brand's effect with the other. Correct the records, or name the other "
        "brands under `without`, with `days` that reach as far as `min_gap_days`."
    )
    yield Kind.TWO_BRANDS, _Handling(advice)


def _of_lengths(exposure: Exposure) -> Iterator[tuple[Kind, _Handling]]:
    """The checks of how long a record lasts, for a list of concepts."""
    yield Kind.END_BEFORE_START, _Handling("The end date is ignored.", settled=True)
    yield Kind.ABSURD_SUPPLY, _Handling("The supply is ignored.", settled=True)
    if exposure.ends_by == "supply":
        yield Kind.END_AGAINST_SUPPLY, _Handling("The supply decides, as the protocol says.", settled=True)
    else:
        advice = (
            "The end date decides, and one that only copies the start leaves no time on treatment. If the supply is "
            "right, set `ends_by: supply`."
        )
        yield Kind.END_AGAINST_SUPPLY, _Handling(advice)
    advice = (
        "They last for one day, so time on treatment is lost. Load `days_supply`, or set `era_gap_days` to a usual "
        "supply and end `risk` as many days after `end`."
    )
    yield Kind.NO_LENGTH, _Handling(advice)


def _of_dispensings(exposure: Exposure, definition: Definition) -> Iterator[tuple[Kind, _Handling]]:
    if not definition.exit:
        yield Kind.REVERSALS, _REVERSED
        yield from _of_lengths(exposure)
    else:
        as_in_atlas = "An ATLAS definition takes them as they are. Correct them, or list the concepts in the protocol."
        yield Kind.REVERSALS, _Handling(as_in_atlas)
        if not definition.exit.uses_record_ends:
            return
        for kind in (Kind.END_BEFORE_START, Kind.ABSURD_SUPPLY, Kind.END_AGAINST_SUPPLY, Kind.NO_LENGTH):
            yield kind, _Handling(as_in_atlas)
    if exposure.max_record_days:
        yield Kind.LONG_RECORD, _Handling(f"They are cut to {exposure.max_record_days} days.", settled=True)
    else:
        advice = "If they did not, their idle days dilute an effect. Set `max_record_days` to the longest real supply."
        yield Kind.LONG_RECORD, _Handling(advice)


def _unit_check(rule: ResultRule, by_unit: Counter[int]) -> tuple[Kind, int, _Handling]:
    """The values whose unit is in doubt, from the number in each unit. Unit 0 is none."""
    taken = rule.units or {unit for unit, _ in by_unit.most_common(1)}
    doubtful = sum(count for unit, count in by_unit.items() if unit not in taken)
    found = some(unit or "none" for unit in sorted(+by_unit))
    remedy = (
        f"The unit concepts are {found}. List under `units` all that are on the scale of `value`, and convert the rest "
        "at loading, or give each a criterion in an ATLAS definition."
    )
    if rule.units:
        return Kind.OTHER_UNITS, doubtful, _Handling(f"They are left out, so their events are missed. {remedy}")
    return Kind.MIXED_UNITS, doubtful, _Handling(f"All are held to the same limits, whatever their scale. {remedy}")


def record_checks(rows: pl.DataFrame, questions: Questions) -> list[RecordCheck]:
    """Every check that had any records to look at, from the rows of sql/parts/record_checks.sql."""
    counts: dict[tuple[int, Kind], Counter[int]] = defaultdict(Counter)
    for subject, kind, item, records in rows.rows():
        counts[subject, KINDS[kind]][item] = records
    checks = []

    def add(role: str, cohort: str, subject: int, kind: Kind, handling: _Handling, concept: int | None = None) -> None:
        checked = counts[subject, _WORDING[kind].total].total()
        if checked and counts[subject, kind]:
            records = counts[subject, kind].total()
            least_shown = questions.protocol.min_cell_count
            checks.append(RecordCheck(role, cohort, kind, concept, records, checked, *handling, least_shown))

    for kind, handling in _of_population():
        add("population", "population", 0, kind, handling)
    for number, (exposure, definition) in enumerate(questions.exposures):
        of_drugs = _of_dispensings(exposure, definition) if isinstance(definition, Definition) else ()
        for kind, handling in (*_of_doses(exposure), *of_drugs):
            add(questions.role(exposure), exposure.id, number, kind, handling)
    for number, (role, cohort, _) in enumerate(questions.others, len(questions.exposures)):
        add(role, cohort, number, Kind.REVERSALS, _REVERSED)
    for number, rule in enumerate(questions.tests):
        unmet = "They cannot meet the rule, so their events are missed. If the result is in"
        handlings = {
            Kind.NO_VALUE: _Handling(f"{unmet} `value_as_concept_id`, use `value_concepts`."),
            Kind.NO_RESULT: _Handling(f"{unmet} `value_as_number`, use `value`."),
        }
        if rule.by_value and rule.has_unit:
            kind, doubtful, handling = _unit_check(rule, counts[number, Kind.VALUES])
            handlings[kind] = handling
            counts[number, kind][0] = doubtful
        for kind, handling in handlings.items():
            add(rule.role, rule.cohort, number, kind, handling, rule.concept)
    return checks


def record_cautions(checks: Sequence[RecordCheck]) -> list[str]:
    """The warnings. They hold no counts, so they can be shared. Cohorts with the same finding share one."""
    cohorts: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for check in checks:
        if check.warns:
            cohorts[check.finding, check.handling][check.cohort] = None
    return [f"In {some(names)}, {finding}. {handling}" for (finding, handling), names in cohorts.items()]
