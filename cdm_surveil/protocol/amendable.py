"""Every key of a protocol, sorted by what a change to it does to the error rate of a live study's alerts.

Each look computes its boundary as if all the looks before it had made the same test. An amendment makes that untrue,
and it is chosen with results in view. So it can bring on a false alert, or keep off a true one.

- A change is *refused* where other days, doses or people would be tested under an old id, or alpha would be given back.
- It is *cautioned* where the question stays and its test changes. Studies need such changes, as when a code is new.
- It is *harmless* where no alert's test changes.
"""

from collections.abc import Callable, Collection, Iterator
from enum import Enum
from typing import Any, NamedTuple

from ..cohorts.atlas import from_atlas
from ..cohorts.model import (
    CoExposure,
    Cohort,
    CohortTable,
    Control,
    Exposure,
    OtherCohort,
    OtherVaccine,
    Outcome,
    PredictiveValue,
    Subset,
)
from ..cohorts.selection import Neighbour, Selection
from ..cohorts.subgroups import Subgroup
from ..errors import InputError
from ..inputs.fields import Model
from . import analyses as designs
from .compare import PRIMARY, Difference, differences, primary_names
from .model import Protocol
from .periods import Looks, StudyPeriod
from .population import Membership, Population
from .propensity import Propensity
from .scan import Scan
from .settings import Diagnostics, Testing


class Accepted(Enum):
    """A change that a live study accepts."""

    HARMLESS = "harmless"
    CAUTIONED = "cautioned"


class Refused(NamedTuple):
    """A change that a live study refuses: what cannot be, with `{}` for the entry's id, and what to do instead."""

    what: str
    fix: str = ""


class Change(NamedTuple):
    """A difference, and the two protocols."""

    old: Protocol
    new: Protocol
    difference: Difference

    @property
    def entry(self) -> str:
        """The id of the exposure, outcome or analysis that has changed; empty where it is no one entry."""
        return "".join(self.difference.path[1:2])


Ruling = Accepted | Refused
Rule = Ruling | Callable[[Change], Ruling]
HARMLESS = Accepted.HARMLESS
CAUTIONED = Accepted.CAUTIONED

NEW_ANALYSIS = "Keep the analysis as it was, and add the changed one under a new id."
NEW_EXPOSURE = "Keep the exposure as it was, and add the changed one under a new id."
NEW_WINDOW = "List the new window after the outcome's others, or add an analysis under a new id."
_NEW_SUBGROUP = "Keep the subgroup as it was, and add the changed one under a new id."
_NEW_STUDY = "That is another study, which needs a folder of its own."
_MOVED_CONTROL = Refused("the analysis {} cannot move its `control`", NEW_ANALYSIS)


def _cautioned_if(holds: object) -> Ruling:
    return CAUTIONED if holds else HARMLESS


def _where(holds: Callable[[Protocol], object]) -> Rule:
    """The rule of a key that bears on the alert only in some protocols."""
    return lambda change: _cautioned_if(holds(change.old) or holds(change.new))


def _samples(protocol: Protocol) -> bool:
    return any(
        isinstance(spec, designs.Cox) or (isinstance(spec, designs.HistoricalComparator) and spec.anchor == "visit")
        for spec in protocol.primary_analyses
    )


def _joins_family(change: Change) -> Ruling:
    """A new test has an alpha of its own. Under `family: study` that comes on top of what the others have spent."""
    return _cautioned_if(change.new.family_size > change.old.family_size)


def _alpha(change: Change) -> Ruling:
    rises = change.difference.new > change.difference.old
    return Refused("alpha cannot rise", _NEW_STUDY) if rises else CAUTIONED


def _family(change: Change) -> Ruling:
    if change.difference.old == "study":
        return Refused("alpha cannot go back from the study to each outcome", _NEW_STUDY)
    return CAUTIONED


def _start(change: Change) -> Ruling:
    return Refused("the study's start cannot move", _NEW_STUDY) if change.difference.path[0] == "period" else CAUTIONED


def _end(change: Change) -> Ruling:
    """The end can stop the testing. It also sets the pace at which alpha is spent, except under open spending."""
    old, new = change.old, change.new
    is_open = change.difference.path[0] == "period" and old.testing.open_ended and new.testing.open_ended
    return _cautioned_if(not is_open or new.period.last_day < old.period.last_day)


def _is_joint(spec: designs.Analysis) -> bool:
    return isinstance(spec, designs.SelfControlled) and spec.joint


def _analysis_windows(change: Change) -> Ruling:
    """A further window is an analysis of its own, unless the windows are fitted jointly."""
    if any(window not in change.difference.new for window in change.difference.old):
        return Refused("the analysis {} cannot move its `risk`", NEW_ANALYSIS)
    return _cautioned_if(any(map(_is_joint, change.new.primary_analyses)))


def _kept_exposures(old: Protocol, new: Protocol) -> set[str]:
    return {each.id for each in old.exposures} & {each.id for each in new.exposures}


def _outcome_windows(change: Change) -> Ruling:
    for exposure in _kept_exposures(change.old, change.new):
        then = change.old.primary_for(change.entry, exposure)
        now = change.new.primary_for(change.entry, exposure)
        if then.spec.id == now.spec.id and then.risk != now.risk:
            return Refused("the alert of {} cannot move to another window", NEW_WINDOW)
    return _cautioned_if(any(map(_is_joint, change.new.primary_analyses)))


def _atlas(change: Change) -> Ruling:
    """An edit that leaves the definitions' meaning as it was, as when an attribute that is not applied is removed."""

    def meanings(protocol: Protocol) -> list[object]:
        return [(each.id, each.atlas and from_atlas(each.atlas, each.id)) for each in protocol.cohorts]

    try:
        return _cautioned_if(meanings(change.old) != meanings(change.new))
    except InputError:
        return CAUTIONED


def _each(keys: str, rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(keys.split(), rule)


# A model's keys are also its subclasses'. A key that holds other models has the rule for adding, removing or replacing
# one. An entry with another id is another entry.
RULES: dict[type[Model], dict[str, Rule]] = {
    Protocol: {
        **_each("name min_cell_count scan looks", HARMLESS),
        # A further analysis raises no alerts. Entries that share an id cannot be matched, and differ as a whole.
        "analyses": lambda change: _cautioned_if(not change.entry),
        **_each("period history washout_days population age_from age_bands completeness", CAUTIONED),
        **_each("negative_controls testing diagnostics", CAUTIONED),
        **_each("exposures outcomes", _joins_family),
        "seed": _where(_samples),
        # Waiting longer only moves looks. Waiting less tests days whose records the protocol had called too few.
        "lag_days": lambda change: _cautioned_if(change.difference.new < change.difference.old),
    },
    StudyPeriod: {"start": _start, "end": _end},
    # Alpha spending is made for looks at any times.
    Looks: _each("every dates", HARMLESS),
    Population: _each("sex age within without censor", CAUTIONED),
    Testing: {
        "alpha": _alpha,
        "family": _family,
        # A stricter test can hide a harm, and its boundary spends again the alpha that the laxer one had spent.
        **_each("min_events bias_df null_rr spending horizon rho planned_events start_testing", CAUTIONED),
        # The alert takes the predictive bias under `fitted` too.
        "calibration": lambda change: _cautioned_if(change.old.testing.calibrated != change.new.testing.calibrated),
        **_each("prior_sd threshold", HARMLESS),
    },
    Diagnostics: {
        # A blind hides alerts, and lifting it shows only what was tested all along.
        "blind": lambda change: _cautioned_if(change.difference.new),
        "screen_controls": CAUTIONED,
        **_each(
            "ease mdrr drift pre_exposure event_dependent_end after_event background_events exposed_background "
            "rare_outcome balance equipoise",
            _where(lambda protocol: protocol.diagnostics.decide),
        ),
    },
    Scan: dict.fromkeys(Scan.model_fields, HARMLESS),
    Selection: _each(
        "domain concepts exclude_concepts descendants exact source_concepts codes visits position value units "
        "value_concepts",
        CAUTIONED,
    ),
    Neighbour: {"days": CAUTIONED},
    Cohort: _each("id name", HARMLESS)
    | _each("inpatient with without cohort_table subset", CAUTIONED)
    | {"atlas": _atlas},
    Subset: _each("sex age dates prior_days follow_up_days in_all in_any in_none entry", CAUTIONED),
    OtherCohort: _each("starts starts_from ends ends_from", CAUTIONED),
    CohortTable: _each("schema table cohort_id", CAUTIONED),
    Membership: {"days": CAUTIONED},
    Exposure: {
        "doses": Refused("{} cannot count other `doses`", NEW_EXPOSURE),
        # No two dates are less than a day apart, so a gap of 1 folds no records.
        "min_gap_days": lambda change: _cautioned_if(max(change.difference.old, change.difference.new) > 1),
        **_each("number_from series min_gap_from new_user_days until_next_dose", CAUTIONED),
        **_each("era_gap_days ends_by max_record_days comparator", CAUTIONED),
    },
    OtherVaccine: _each("min_gap_days min_gap_from", CAUTIONED),
    # The exposure's own days stay as they were, so the question does too.
    CoExposure: {"risk": CAUTIONED},
    Outcome: {
        "risk": _outcome_windows,
        "test": Refused("`test` cannot change for the outcome {}", _NEW_STUDY),
        **_each("occurrence clean_days planned_events null_rr completeness", CAUTIONED),
        **_each("subgroups review review_levels ppv", HARMLESS),
    },
    PredictiveValue: _each("confirmed reviewed", HARMLESS),
    # The controls set the bias, so a choice among them moves every boundary.
    Control: {
        "name": HARMLESS,
        **_each("concept domain descendants include_concepts include_exact exclude_concepts exclude_exact", CAUTIONED),
    },
    Subgroup: {"id": HARMLESS, **_each("sex age", Refused("a subgroup of {} cannot have other people", _NEW_SUBGROUP))},
    designs.Analysis: {
        "design": Refused("the analysis {} cannot change its design", NEW_ANALYSIS),
        "risk": _analysis_windows,
        "null_rr": CAUTIONED,
        # Which analysis is primary also depends on their order, so `sort_changes` judges that itself.
        **_each("id primary subgroups exposures", HARMLESS),
    },
    designs.Stratified: _each("age_bands strata", CAUTIONED),
    designs.HistoricalComparator: _each("adjust match_month anchor baseline background", CAUTIONED),
    designs.SelfControlled: _each("adjust age_bands exclude joint by_dose follow_up co_exposures", CAUTIONED),
    designs.Sccs: _each("post_exposure_only event_dependent", CAUTIONED),
    designs.Scri: {"control": _MOVED_CONTROL, **_each("anchor complete_windows", CAUTIONED)},
    designs.ConcurrentComparator: {"control": _MOVED_CONTROL},
    designs.CaseCrossover: {"control": _MOVED_CONTROL},
    designs.Cox: _each(
        "comparator ratio adjust covariates propensity in_both_arms end_at_switch common_period", CAUTIONED
    ),
    Propensity: _each("method caliper max_ratio strata penalty exclude_concepts descendants", CAUTIONED),
}


def rule_of(model: type[Model], key: str) -> Rule | None:
    """The rule of one of a model's keys; None if it has not been sorted."""
    return next((RULES[base][key] for base in model.__mro__ if key in RULES.get(base, {})), None)


def fix_for_live_study(key: str, *, of_outcome: bool) -> str | None:
    """What a live study does in place of changing one of the keys that advice names; None if it can be amended."""
    if of_outcome:
        return NEW_WINDOW if key == "risk" else None
    return {"risk": NEW_ANALYSIS, "control": NEW_ANALYSIS, "doses": NEW_EXPOSURE}.get(key)


def _owner(protocol: Protocol, path: tuple[str, ...]) -> tuple[type[Model], str]:
    """The innermost key on a path, and the model that has it."""
    owner: tuple[type[Model], str] = Protocol, path[0]
    part: Any = protocol
    for step in path:
        if isinstance(part, Model):
            owner = type(part), step
            names = {field.alias or name: name for name, field in type(part).model_fields.items()}
            part = getattr(part, names[step])
        elif isinstance(part, tuple):
            part = next(each for each in part if step == (str(each.concept) if isinstance(each, Control) else each.id))
        else:
            break
    return owner


def _bears_on_alerts(change: Change) -> bool:
    """Whether the part that has changed is used by an alert's test."""
    protocols = change.old, change.new
    match change.difference.path[0]:
        case "analyses" if change.entry:
            return any(spec.id == change.entry for protocol in protocols for spec in protocol.primary_analyses)
        case "outcomes":
            return any(each.test for protocol in protocols for each in protocol.outcomes if each.id == change.entry)
        case "history":
            return any(spec.against_history for protocol in protocols for spec in protocol.primary_analyses)
    return True


def _is_only_reordered(difference: Difference) -> bool:
    """Whether a list of concepts or codes has the same members as before."""
    if not isinstance(difference.old, list) or not isinstance(difference.new, list):
        return False
    plain = all(isinstance(item, int | str) for item in difference.old + difference.new)
    return plain and set(difference.old) == set(difference.new)


def _ruling(change: Change) -> Ruling:
    difference = change.difference
    if _is_only_reordered(difference):
        return HARMLESS
    rule = rule_of(*_owner(change.new if difference.added else change.old, difference.path)) or CAUTIONED
    ruling = rule(change) if callable(rule) else rule
    if not isinstance(ruling, Refused):
        return ruling if _bears_on_alerts(change) else HARMLESS
    # A comparator is written like an exposure, but other doses of it leave the question as it was.
    if "comparator" in difference.path[2:]:
        return _cautioned_if(_bears_on_alerts(change))
    return ruling._replace(what=ruling.what.format(change.entry))


class SortedChange(NamedTuple):
    """A difference, and what a live study does about it."""

    difference: Difference
    ruling: Ruling


def sort_changes(old: Protocol, new: Protocol, ignore: Collection[str]) -> Iterator[SortedChange]:
    """Each difference, other than in the keys to `ignore`, with its ruling."""
    for difference in differences(old, new, ignore):
        yield SortedChange(difference, _ruling(Change(old, new, difference)))
    then, now = (primary_names(protocol, _kept_exposures(old, new), windows=True) for protocol in (old, new))
    if then != now:
        # Each outcome gets a second chance of a false alert. A harm that the old analysis was about to find is lost.
        yield SortedChange(Difference(PRIMARY, then, now), CAUTIONED)
