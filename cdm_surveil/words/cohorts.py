"""The definitions of exposures, outcomes and other cohorts."""

from collections.abc import Iterator, Mapping, Sequence

from ..cohorts.model import Cohort, CohortTable, Control, Exposure, OtherCohort, OtherVaccine, Outcome, Subset
from ..cohorts.selection import Neighbour, Selection
from ..cohorts.subgroups import Subgroup
from ..cohorts.windows import in_words
from ..protocol.population import Membership
from .phrases import capitalised, few_or_marked, figure, listed, mark, paragraph, percent, plural


def name_and_id(cohort: Cohort) -> str:
    """Its name, with the id that it has in the results where that differs."""
    return cohort.id if cohort.label == cohort.id else f"{cohort.label} ({cohort.id})"


def visits_in_words(kinds: Sequence[str | int]) -> str:
    return listed((kind if isinstance(kind, str) else f"concept {kind}" for kind in kinds), "or")


def subgroups_in_words(subgroups: Sequence[Subgroup]) -> str:
    return listed(f"{subgroup.in_words()} ({subgroup.id})" for subgroup in subgroups)


def completeness_in_words(curve: Mapping[int, float]) -> str:
    return listed(f"{percent(share)} after {plural(days, 'day')}" for days, share in curve.items())


def _concepts(selection: Selection, concepts: Sequence[int]) -> str:
    """One of a selection's two lists of standard concepts."""
    words = few_or_marked(concepts, "concept")
    alone = set(concepts) & set(selection.exact)
    if not selection.descendants or alone == set(concepts):
        return f"{words} without descendants"
    if alone:
        return f"{words} with descendants (but not those of {few_or_marked(alone, 'concept')})"
    return f"{words} with descendants"


def _matches(selection: Selection) -> Iterator[str]:
    if selection.concepts:
        yield _concepts(selection, selection.concepts)
    if selection.source_concepts:
        yield few_or_marked(selection.source_concepts, "source concept")
    if selection.codes:
        yield few_or_marked([f"{name} {code}" for name, codes in selection.codes.items() for code in codes], "code")


def _limits(selection: Selection) -> Iterator[str]:
    low, high = selection.value or (None, None)
    if low is not None:
        yield f"at least {figure(low)}"
    if high is not None:
        yield f"at most {figure(high)}"


def _conditions(selection: Selection) -> Iterator[str]:
    if selection.exclude_concepts:
        yield f"less {_concepts(selection, selection.exclude_concepts)}"
    if selection.visits and selection.domain == "visit" and not selection.names_concepts:
        yield f"of the kind {visits_in_words(selection.visits)}"
    elif selection.visits:
        yield f"dated within a visit ({visits_in_words(selection.visits)})"
    if selection.position == "primary":
        yield "in the primary position"
    if selection.value:
        yield f"with a value of {listed(_limits(selection))}"
    if selection.units:
        yield f"with a unit among {few_or_marked(selection.units, 'concept')}"
    if selection.value_concepts:
        yield f"with a result among {few_or_marked(selection.value_concepts, 'concept')}"


def _records(selection: Selection) -> str:
    records = f"{listed(selection.domains, 'or')} records".strip()
    if selection.names_concepts:
        records += f" of {', or of '.join(_matches(selection))}"
    return ", ".join([records, *_conditions(selection)])


def _rule(rule: Neighbour, amount: str) -> str:
    first, last = rule.days
    return f"A record is kept only if days {first} to {last} from it have {amount} of these: {_records(rule)}."


def _table(table: CohortTable) -> str:
    place = f"{table.schema_name}.{table.table}" if table.schema_name else table.table
    return f"The entries of cohort {table.cohort_id} in the table {place}, which is filled outside this protocol."


def _of_entry(subset: Subset) -> Iterator[str]:
    if subset.sex:
        yield f"the person is {subset.sex}"
    if subset.age:
        yield f"its year less the year of birth is {subset.age[0]} to {subset.age[1]}"
    first, last = subset.dates
    if first:
        yield f"it starts on or after {first}"
    if last:
        yield f"it starts on or before {last}"
    if subset.prior_days:
        yield f"it has {plural(subset.prior_days, 'day')} of observation before it"
    if subset.follow_up_days:
        yield f"it has {plural(subset.follow_up_days, 'day')} of observation after its start"


def _found(other: OtherCohort) -> str:
    windows = ("starts", other.starts, other.starts_from), ("ends", other.ends, other.ends_from)
    timing = [f"{verb} on days {days[0]} to {days[1]} from this one's {day}" for verb, days, day in windows if days]
    return f'entry of "{name_and_id(other)}" that ' + (listed(timing) or "covers this one's first day")


def _subset(subset: Subset, first: bool) -> Iterator[str]:
    conditions = list(_of_entry(subset))
    conditions += [f"the person has an {_found(other)}" for other in subset.in_all]
    if subset.in_any:
        conditions.append(f"the person has an {', or an '.join(map(_found, subset.in_any))}")
    conditions += [f"the person has no {_found(other)}" for other in subset.in_none]
    if conditions:
        yield f"{'An' if first else 'Of those left, an'} entry is kept only if {'; and if '.join(conditions)}."
    if subset.entry != "all":
        yield f"Only each person's {subset.entry} {'' if first and not conditions else 'remaining '}entry is kept."
    for other in subset.cohorts:
        records = cohort_definition(other)
        yield f'("{other.label}" is {records[0].lower()}{records[1:]})'


def _source(cohort: Cohort) -> Iterator[str]:
    if cohort.cohort_table:
        yield _table(cohort.cohort_table)
    elif cohort.atlas is not None:
        yield f"The entries of an ATLAS definition (definition {mark(cohort.atlas)})."
    elif cohort.inpatient:
        yield f"{capitalised(_records(cohort))}, dated within a visit (inpatient)."
    else:
        yield f"{capitalised(_records(cohort))}."
    yield from (_rule(rule, "at least one") for rule in cohort.with_)
    yield from (_rule(rule, "none") for rule in cohort.without)
    for place, subset in enumerate(cohort.subset):
        yield from _subset(subset, first=place == 0)


def cohort_definition(cohort: Cohort) -> str:
    """The records that any cohort selects."""
    return paragraph(_source(cohort))


def membership_definition(cohort: Membership) -> str:
    """A cohort that people are in for a time."""
    lasting = "A person is in it from each record's start to its end"
    if cohort.days:
        lasting += f", and for at least {plural(cohort.days, 'day')} after the start"
    return f"{cohort_definition(cohort)} {lasting}."


def _repeats(vaccine: Exposure | OtherVaccine) -> Iterator[str]:
    if vaccine.min_gap_days > 1:
        since = "the record before it" if vaccine.min_gap_from == "record" else "a dose's first record"
        yield f"A record under {vaccine.min_gap_days:,} days after {since} belongs to the same dose."


def other_vaccine_definition(vaccine: OtherVaccine) -> str:
    """An anchor or a co-exposure."""
    return paragraph([*_source(vaccine), *_repeats(vaccine)])


def _doses(exposure: Exposure) -> Iterator[str]:
    numbers = exposure.dose_numbers
    numbering = "over a person's whole record" if exposure.number_from == "ever" else "from the study's start"
    if not numbers:
        counted = "every dose counts"
    elif len(numbers) == 1:
        counted = f"only dose {numbers[0]} counts"
    else:
        counted = f"only doses {listed(numbers)} count"
    yield f"Doses are numbered {numbering}, and {counted}."
    if exposure.new_user_days:
        earlier = "the exposure or its series" if exposure.numbered_by else "the exposure"
        yield f"A dose counts only with no record of {earlier} in the {plural(exposure.new_user_days, 'day')} before."
    if exposure.until_next_dose:
        yield "A dose's windows end on the day before the next dose."


def _time_on_treatment(exposure: Exposure) -> Iterator[str]:
    if exposure.ends_by == "supply":
        yield "For time on treatment, a record's supply is believed before its end date."
    if exposure.max_record_days:
        yield f"For time on treatment, a record lasts at most {plural(exposure.max_record_days, 'day')}."
    if exposure.era_gap_days:
        yield f"Time on treatment runs on across gaps of up to {plural(exposure.era_gap_days, 'day')}."


def _series(exposure: Exposure) -> Iterator[str]:
    if exposure.series:
        yield f"The series {exposure.series.label} numbers the doses too, and its other doses never count."
        records = cohort_definition(exposure.series)
        yield f"That series is {records[0].lower()}{records[1:]}"
    elif exposure.numbered_by:
        yield "A record that is not kept still takes a dose's number."
    if exposure.subset:
        yield "A dose outside the subset never counts, but takes a number, and lengthens time on treatment."


def exposure_definition(exposure: Exposure) -> str:
    """An exposure or an active comparator: its records, and which of their doses count."""
    parts = _source, _repeats, _doses, _time_on_treatment, _series
    return paragraph(sentence for part in parts for sentence in part(exposure))


def outcome_definition(outcome: Outcome) -> str:
    """An outcome's records, and which of them are events. `outcome_settings` has how it is analysed."""
    if outcome.occurrence == "first":
        events = "The event is a person's first such record ever."
    elif outcome.clean_days:
        events = f"An event is such a record with none in the {plural(outcome.clean_days, 'day')} before it."
    else:
        events = "Each day with such a record is an event."
    return f"{cohort_definition(outcome)} {events}"


def brighton_cases(last_level: int) -> str:
    """Which Brighton levels are cases, as part of a sentence."""
    if last_level == 1:
        return "only Brighton level 1 counts as a case"
    return f"Brighton levels 1 to {last_level} count as cases"


def _review(outcome: Outcome) -> Iterator[str]:
    if outcome.review:
        yield "A chart review gives results on true events, which stand beside the others and decide nothing."
    if outcome.review_levels:
        yield f"In a chart review, {brighton_cases(outcome.review_levels[-1])}."
    if outcome.ppv:
        yield (
            f"For results on true events, which decide nothing, {outcome.ppv.confirmed:,} of "
            f"{plural(outcome.ppv.reviewed, 'reviewed record')} in comparison time are taken to be true."
        )


def outcome_settings(outcome: Outcome) -> Iterator[str]:
    """The ways in which an outcome is analysed or tested unlike the others."""
    if len(outcome.risk) == 1:
        yield f"Its risk window in every analysis is {in_words(outcome.risk[0])}."
    elif outcome.risk:
        windows = listed(map(in_words, outcome.risk))
        yield f"Its risk windows in every analysis are {windows}, of which only the first can raise an alert."
    if outcome.subgroups:
        yield f"It is also analysed among {subgroups_in_words(outcome.subgroups)}."
    if outcome.null_rr:
        yield f"Its margin is a rate ratio of {figure(outcome.null_rr)}."
    if outcome.planned_events:
        yield f"Its alpha is spent by {figure(outcome.planned_events)} planned events of its own."
    if outcome.completeness:
        yield f"The share of its events that are recorded is taken to be {completeness_in_words(outcome.completeness)}."
    if not outcome.test:
        yield "It is only described: it has no alert, no signal and no share of alpha."
    yield from _review(outcome)


def controls_mark(controls: Sequence[Control]) -> str:
    """The mark of a list of controls. Their names change no result, so they are no part of it."""
    return mark([control.model_dump(mode="json", exclude={"name"}, exclude_defaults=True) for control in controls])
