"""The rules that tie a protocol's parts together."""

from collections.abc import Iterator, Mapping
from itertools import combinations, pairwise
from typing import Any

from pydantic import ValidationError

from ..cohorts.model import Exposure, Outcome
from ..cohorts.windows import written
from ..inputs.text import did_you_mean
from ..inputs.yaml_document import Place
from .analyses import CaseCrossover, Cox, Design, SelfControlled
from .periods import MOST_LOOKS, Looks, each_period
from .settings import Testing
from .variants import variants

MOST_ESTIMATES = 2_000_000
_LONGEST_FLAT_BOUNDARY = 2_000


def _unsuited_windows(outcomes: Mapping[int, Outcome], spec: Design) -> Iterator[tuple[Place, str]]:
    """An outcome's own windows must be ones that the analysis could have had."""
    for windows, i in {
        outcome.risk: i for i, outcome in sorted(outcomes.items(), reverse=True) if outcome.risk
    }.items():
        try:
            type(spec).model_validate(spec.model_dump() | {"risk": list(map(written, windows))})
        except ValidationError as invalid:
            reason = invalid.errors()[0]["msg"].removeprefix("Value error, ")
            yield ("outcomes", i, "risk"), f"it does not suit the analysis {spec.id}: {reason}"


def _of_no_end(parts: Mapping[str, Any]) -> Iterator[tuple[Place, str]]:
    testing = parts.get("testing", Testing())
    if testing and not testing.open_ended:
        yield ("period",), "give it an `end`; or for no end, set `testing: {spending: open, horizon: 12 months}`"
    if (looks := parts.get("looks")) and looks.dates:
        yield ("looks", "dates"), "a list of dates runs out, so a period with no end needs `every` in its place"


def beyond_limits(looks: int, estimates_a_look: int) -> Iterator[tuple[Place, str]]:
    """The limit that so many looks are beyond, if any."""
    if looks > MOST_LOOKS:
        yield ("looks",), f"there are more than {MOST_LOOKS:,} looks, the limit; look less often"
    elif looks * estimates_a_look > MOST_ESTIMATES:
        yield (), f"the study has more than {MOST_ESTIMATES:,} estimates, the limit; split it into several protocols"


def _ambiguous_ids(analyses: Mapping[int, Design]) -> Iterator[tuple[Place, str]]:
    """An anchor, a co-exposure or a stratum's cohort is read once for all the analyses, and is known by its id."""
    known: dict[tuple[type, str], object] = {}
    for i, spec in analyses.items():
        for cohort in spec.cohorts:
            definition = cohort.model_dump(exclude={"name", "risk"})
            if known.setdefault((type(cohort), cohort.id), definition) != definition:
                yield (
                    ("analyses", i),
                    f"an earlier analysis defines the cohort '{cohort.id}' otherwise; give it another id",
                )


def _of_exposures(exposures: Mapping[int, Exposure], analyses: Mapping[int, Design]) -> Iterator[tuple[Place, str]]:
    """Every exposure needs an analysis, and a comparator that is another cohort."""
    ids = [exposure.id for exposure in exposures.values()]
    shared = [spec.comparator for spec in analyses.values() if isinstance(spec, Cox)]
    comparators = {each.id: each for each in shared if isinstance(each, Exposure)}
    for i, exposure in exposures.items():
        if not any(spec.analyses(exposure) for spec in analyses.values()):
            yield ("exposures", i), f"no analysis has {exposure.id}; list it under an analysis's `exposures`"
        if not (own := exposure.comparator):
            continue
        if own.source == exposure.source:
            yield ("exposures", i, "comparator"), "the comparator is the same cohort as the exposure; change one"
        if own.comparator:
            yield ("exposures", i, "comparator", "comparator"), "a comparator has no comparator; remove it"
        if comparators.setdefault(own.id, own) != own:
            yield ("exposures", i, "comparator"), f"the comparator '{own.id}' is also defined otherwise; change its id"
    for i, spec in analyses.items():
        for name in spec.exposures:
            if name not in ids:
                yield ("analyses", i, "exposures"), f"there is no exposure '{name}'{did_you_mean(name, ids)}"
        if not isinstance(spec, Cox):
            continue
        compared = [each for each in exposures.values() if spec.analyses(each) and not each.comparator]
        if isinstance(active := spec.comparator, Exposure):
            if any(active.source == other.source for other in compared):
                yield ("analyses", i, "comparator"), "the comparator is the same cohort as an exposure; change one"
            if active.comparator:
                yield ("analyses", i, "comparator", "comparator"), "a comparator has no comparator; remove it"
        elif compared and (spec.in_both_arms != "keep_first" or not spec.end_at_switch or spec.common_period):
            keys = "in_both_arms, end_at_switch and common_period"
            yield ("analyses", i), f"{keys} need an active comparator, and {compared[0].id} has none; give it one"


def conflicts(parts: Mapping[str, Any]) -> Iterator[tuple[Place, str]]:
    """Disagreements among the parts that could be read. Lists come as {position: item}; an unreadable part is None.

    `all of KEY` is false where a list lacks an item that could not be read.
    """
    period, history, testing = parts.get("period"), each_period(parts.get("history")), parts.get("testing")
    exposures, outcomes, controls, analyses = (
        parts.get(key) or {} for key in ("exposures", "outcomes", "negative_controls", "analyses")
    )
    names = {
        "exposures": [(i, exposure.id) for i, exposure in exposures.items()],
        "outcomes": [(i, outcome.id) for i, outcome in outcomes.items()],
        "analyses": [
            (i, variant.id)
            for i, spec in analyses.items()
            for variant in variants(spec, list(outcomes.values()))
            if not variant.joins_doses
        ],
    }
    for key, ids in names.items():
        seen: set[str] = set()
        own = key == "analyses" and any(outcome.risk or outcome.subgroups for outcome in outcomes.values())
        hint = (
            " (outcomes may share a subgroup's id only if it is the same, or a joint window only with the rest)" * own
        )
        for i, name in ids:
            if name in seen:
                yield (key, i, "id"), f"the id '{name}' is used twice; give each its own{hint}"
            seen.add(name)
    concepts = {control.concept for control in controls.values()}
    within_controls = {str(concept) for control in controls.values() for concept in control.concepts}
    for i, outcome in outcomes.items():
        if outcome.id in within_controls:
            yield ("outcomes", i, "id"), f"'{outcome.id}' is also a negative control; remove it from one list"
    if ("outcomes" not in parts and "negative_controls" not in parts) or parts.get("outcomes") == {} == controls:
        yield (), "there is nothing to watch: give outcomes, negative_controls or both"
    marked = {i: spec for i, spec in analyses.items() if spec.primary}
    for (_, earlier), (i, spec) in combinations(marked.items(), 2):
        if not earlier.exposures or not spec.exposures or set(earlier.exposures) & set(spec.exposures):
            yield ("analyses", i, "primary"), "only one analysis can be primary for an exposure"
    yield from _ambiguous_ids(analyses)
    if exposures and analyses and parts.get("all of exposures", True) and parts.get("all of analyses", True):
        yield from _of_exposures(exposures, analyses)
    for i, spec in analyses.items():
        yield from _unsuited_windows(outcomes, spec)
        if spec.against_history and "history" not in parts:
            yield ("analyses", i), "a historical comparator needs `history: {start: ..., end: ...}`"
        if isinstance(spec, CaseCrossover) and any(
            each.until_next_dose and spec.analyses(each) for each in exposures.values()
        ):
            yield ("analyses", i), "until_next_dose would hide doses in a case-crossover's earlier periods, and bias it"
        planned = isinstance(spec, SelfControlled) and (spec.follow_up == "planned" or not spec.sequential)
        if planned and (population := parts.get("population")) and population.cohorts:
            yield ("analyses", i, "follow_up"), "planned follow-up cannot know the population's cohorts after a death"
    if testing and testing.spending == "maxsprt":
        events = [testing.planned_events, *(outcome.planned_events or 1 for outcome in outcomes.values())]
        if not all(events) or max(events) > _LONGEST_FLAT_BOUNDARY:
            yield (
                ("testing", "spending"),
                f"`spending: maxsprt` needs planned_events, at most {_LONGEST_FLAT_BOUNDARY:,}",
            )
    if not period:
        return
    if history and history[-1].end >= period.start:
        yield ("history",), f"history must end before the study starts ({period.start})"
    if any(one.end >= following.start for one, following in pairwise(history)):
        yield ("history",), "its periods overlap, so some days would count twice; join or shorten them"
    if period.end is None:
        yield from _of_no_end(parts)
        return
    looks = parts.get("looks") or Looks(dates=() if "looks" not in parts else (period.end,))
    if any(not period.start <= day <= period.end for day in looks.dates):
        yield ("looks", "dates"), f"every look must fall in the period, {period.start} to {period.end}"
    analysed = sum(analyses[i].analyses(exposure) for i, _ in names["analyses"] for exposure in exposures.values())
    at_each_look = analysed * (len(outcomes) + len(concepts))
    yield from beyond_limits(len(looks.cutoffs(period)), at_each_look)
