"""What a protocol's author should know, that needs no database to tell."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from ..cohorts.atlas import assumptions
from ..cohorts.definition import Definition, Limit
from ..cohorts.foresight import forward_rules, forward_subsets
from ..cohorts.model import Cohort, Exposure, Outcome
from ..cohorts.native import define
from ..inputs.text import some
from .analyses import Cox
from .model import Protocol

# Under this age, being a year out is a large part of a life so far.
_YOUNG = 10
_MOST_NAMED = 5


def cohort_cautions(cohorts: Iterable[Cohort]) -> Iterator[str]:
    looking_forward = defaultdict(list)
    for cohort in cohorts:
        definition = define(cohort)
        if not isinstance(definition, Definition):
            continue
        if rules := "; ".join(forward_rules(definition)):
            looking_forward[rules].append(cohort.id)
        if forward_subsets(definition):
            yield (
                f"The subset of {cohort.id} goes by what follows an entry, so a harm that ends observation or changes "
                "care can take its own cases out, whatever the lag. Choose entries by what is known on their day."
            )
        if cohort.atlas is not None and (assumed := assumptions(cohort.atlas)):
            more = f"; and {len(assumed) - _MOST_NAMED} more" * (len(assumed) > _MOST_NAMED)
            yield (
                f"The cohort {cohort.id} may not have the entries that were meant: {'; '.join(assumed[:_MOST_NAMED])}"
                f"{more}. Correct its ATLAS definition, or build the cohort there and name it with `cohort_table`."
            )
    for rules, ids in looking_forward.items():
        subject = f"The cohort {ids[0]}" if len(ids) == 1 else f"Each of the cohorts {some(ids)}"
        yield (
            f"{subject} looks forward in time ({rules}), so a look in hindsight can differ from the same look taken "
            "live. Use only days up to the entry's, or let `lag_days` cover those ahead."
        )


def _keys_that_leave_time_at_risk(outcome: Outcome) -> list[str]:
    """The keys of its subsets under which there are days that can have no event."""
    keys = ["sex", "age", "dates", "prior_days", *(["entry"] if outcome.occurrence == "episodes" else [])]
    given = {key for subset in outcome.subset for key in subset.model_dump(exclude_defaults=True)}
    return [key for key in keys if key in given]


def _outcome_cautions(protocol: Protocol) -> Iterator[str]:
    for outcome in protocol.outcomes:
        if keys := _keys_that_leave_time_at_risk(outcome):
            yield (
                f"The subset of the outcome {outcome.id} drops events (by {', '.join(keys)}) but no time at risk, "
                "which can hide a harm or feign one. To drop both, use `subgroups`, `population`, `period`, "
                "`washout_days` or `occurrence: first`."
            )


def dose_cautions(protocol: Protocol) -> Iterator[str]:
    for dose in dict.fromkeys(variant.dose for variant in protocol.primaries if variant.dose):
        yield (
            f"Only dose {dose} can raise an alert, as there is no analysis of the doses in `by_dose` together. Run the "
            "study with this release, at every site of a network, and with an id of its own for each analysis."
        )


def _enters_once(cohort: Cohort) -> bool:
    definition = define(cohort)
    steps = (*definition.steps, *definition.subset) if isinstance(definition, Definition) else ()
    return any(isinstance(step, Limit) for step in steps)


def later_dose_cautions(protocol: Protocol) -> Iterator[str]:
    """A cohort is entered once, so its risk days follow one dose."""
    for exposure in protocol.exposures:
        is_cohort_study = isinstance(protocol.of_exposure(exposure.id).primary.spec, Cox)
        has_one_dose = len(exposure.dose_numbers) == 1 or _enters_once(exposure)
        if is_cohort_study and not has_one_dose and not exposure.new_user_days:
            yield (
                f"The primary analysis follows people from their first counted dose of {exposure.id}, so a harm "
                "after a later dose can be missed. Give each dose an exposure of its own, with `doses`."
            )


def _misses_switches(spec: Cox, exposure: Exposure) -> bool:
    comparator = spec.active_comparator(exposure)
    if comparator is None or not spec.end_at_switch:
        return False
    # A person's first dose of the other drug is the switch, and their sex is the same in both arms.
    subsets = (subset.model_dump(exclude_defaults=True) for subset in (*exposure.subset, *comparator.subset))
    return any(key != "sex" and value != "first" for subset in subsets for key, value in subset.items())


def comparator_cautions(protocol: Protocol) -> Iterator[str]:
    cohort_studies = [spec for spec in protocol.analyses if isinstance(spec, Cox)]
    for exposure in protocol.exposures:
        if exposure.comparator and not any(spec.analyses(exposure) for spec in cohort_studies):
            yield f"The comparator of {exposure.id} is not used, as no analysis of it has `design: cox`. Add one."
    for spec in cohort_studies:
        is_given = spec.comparator != "visit" or spec.ratio != 1
        if is_given and all(exposure.comparator for exposure in protocol.exposures if spec.analyses(exposure)):
            yield (
                f"The comparator of the analysis {spec.id} is not used, as each of its exposures has its own. To use "
                "it, list the exposure again, under another id and with no `comparator`."
            )
        if spec.in_both_arms == "remove_all":
            yield (
                f"The analysis {spec.id} removes people who ever take both drugs, so a harm that makes people change "
                "drug takes its own cases out of the study. The exposure's is then missed, and the comparator's gives "
                "a false alert. Use `in_both_arms: keep_first`, or add an analysis with that."
            )
        if narrowed := [each.id for each in protocol.exposures if _misses_switches(spec, each)]:
            yield (
                f"In the analysis {spec.id} of {some(narrowed)}, a dose that a subset drops does not end the other "
                "arm's risk, so one drug's harm can count against the other. Narrow both arms with `population`, or "
                "with `series` and `new_user_days`."
            )


def _refill_cautions(protocol: Protocol) -> Iterator[str]:
    exposures = defaultdict(list)
    for exposure in protocol.exposures:
        if short := [each for each in protocol.variants if each.days_that_need_a_refill(exposure)]:
            analyses = ", ".join(dict.fromkeys(each.spec.id for each in short))
            exposures[analyses, max(each.longest_gap_days(exposure) for each in short)].append(exposure.id)
    for (analyses, gap), ids in exposures.items():
        yield (
            f"In {analyses}, a gap between refills of {some(ids)} is at risk only if a refill follows, so an event "
            f"that stops the drug can be lost. End `risk` at `end+{gap}` or later."
        )


def protocol_cautions(protocol: Protocol) -> Iterator[str]:
    yield from cohort_cautions(protocol.cohorts)
    yield from _outcome_cautions(protocol)
    yield from dose_cautions(protocol)
    yield from later_dose_cautions(protocol)
    yield from comparator_cautions(protocol)
    for spec in (spec for spec in protocol.primary_analyses if not spec.sequential):
        yield (
            f"The primary analysis, {spec.id}, is event-dependent and makes no sequential test, so no "
            "alert can be raised. For alerts, mark another analysis `primary: true`."
        )
    if protocol.age_from == "year_of_birth" and any(0 < age < _YOUNG for age in protocol.age_cuts):
        yield (
            "Young ages are asked for, but age is a day's year less the year of birth, so a baby born in December is "
            "aged 1 in January. Set `age_from: birth_date`."
        )
    for exposure in (*protocol.exposures, *protocol.comparators):
        if exposure.new_user_days > protocol.washout_days:
            yield (
                f"The exposure {exposure.id} has new_user_days of {exposure.new_user_days}, but people need only "
                f"{protocol.washout_days} days of observation, so earlier use can go unseen. Raise washout_days."
            )
    yield from _refill_cautions(protocol)
    for cohort in (*protocol.population.within, *protocol.population.without):
        if not cohort.imported and not cohort.days:
            yield (
                f"In the population, a record of {cohort.id} lasts to its own end date, which is often its first day. "
                "Give `days`, or use `censor` to leave people out for good."
            )
