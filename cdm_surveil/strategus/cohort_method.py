"""The CohortMethod module, in the layouts of that package's versions 5 and 6."""

import math
from dataclasses import replace
from functools import partial

from ..inputs.fields import LONGEST_DAYS
from .adjustment import adjustment
from .arms import entering
from .catalogue import Catalogue
from .comparisons import (
    Comparison,
    Exclusions,
    Subject,
    Watched,
    analysis_keys,
    description_of,
    each_comparison,
    nesting_number,
    risk_window,
)
from .drafts import place_of
from .names import pair_name
from .settings import Setting, Unstatable
from .subsets import Keys, given
from .thresholds import cohort_thresholds

_WINDOW = ("riskWindowStart", "startAnchor", "riskWindowEnd", "endAnchor")
_R_UNLIMITED = 99_999
_OF_A_SCORE = ("createPsArgs", "matchOnPsArgs", "stratifyByPsArgs")


def _risk(population: Setting, outcome: Setting | None = None) -> list[int | str]:
    """The analysis's window, with what an outcome has of its own."""
    first, first_anchor, last, last_anchor = (
        outcome[key] if outcome and outcome[key] else population[key] for key in _WINDOW
    )
    start = first.whole(0)
    end = last.whole(0)
    from_end = last_anchor.is_at_end("cohort end")
    for setting in (first, first_anchor, last, last_anchor):
        setting.same("risk")
    longest = population["maxDaysAtRisk"]
    is_endless = longest.number(_R_UNLIMITED) == math.inf
    cap = start + (_R_UNLIMITED if is_endless else longest.whole(_R_UNLIMITED, least=0))
    if cap >= (LONGEST_DAYS if from_end else min(end, LONGEST_DAYS)):
        longest.idle("no window is so long.")
    elif from_end:
        raise Unstatable("A window that runs to the end of exposure cannot have a longest length (maxDaysAtRisk).")
    else:
        longest.same("risk")
        end = cap
    return risk_window(start, first_anchor.is_at_end("cohort start"), end, from_end)


def _check_days_at_risk(fewest: Setting) -> None:
    if fewest.whole(1, least=0) > 1:
        raise Unstatable(
            "It keeps only people with some days of follow-up, which a live look cannot know (minDaysAtRisk)."
        )
    fewest.same("risk")
    if fewest.whole(1):
        fewest.differs("People with one day at risk, or none, stay in, and can be matched. CohortMethod drops them.")


def _check_prior_outcomes(population: Setting, outcome: Setting, once: bool) -> None:
    """Ours counts a person's first event ever, and takes them out of the risk sets from then on."""
    removes = population["removeSubjectsWithPriorOutcome"]
    lookback = outcome["priorOutcomeLookback"] or population["priorOutcomeLookback"]
    population["priorOutcomeLookback"].idle("each outcome has its own.")
    if removes.flag(True) and lookback.whole(_R_UNLIMITED) >= LONGEST_DAYS:
        lookback.idle("it is over a century.")
        removes.differs(
            "People with an earlier outcome are matched, and then left out of its risk sets. An outcome before their "
            "current observation period counts too."
        )
        return
    if not once:
        raise Unstatable(
            "It counts a recurrence in people with an earlier event (removeSubjectsWithPriorOutcome, "
            "priorOutcomeLookback), and ours would count only first events."
        )
    for setting in (lookback, removes) if not removes.flag(True) else (lookback,):
        setting.differs(
            "The events are the same. But anyone who has ever had the outcome leaves its risk sets, where CohortMethod "
            "keeps those with an old one."
        )
    removes.same("occurrence")


def _add(watched: Watched, outcome: Setting, population: Setting, catalogue: Catalogue, truncated: bool) -> None:
    number = outcome["outcomeId"].whole()
    risk = _risk(population, outcome)
    own_risk = risk != _risk(population)
    ends = {window[1] if isinstance(window[1], str) else "a fixed day" for window in (risk, _risk(population))}
    if truncated and len(ends) > 1:
        raise Unstatable(
            "Its own window is cut at the other drug and the analysis's is not, or the reverse, and here one rule "
            "serves both (removeDuplicateSubjects)."
        )
    if outcome["trueEffectSize"]:
        if own_risk:
            raise Unstatable("A negative control has the analysis's risk window, and this one has its own.")
        watched.add_control(catalogue, number, outcome["trueEffectSize"])
        _check_prior_outcomes(population, outcome, once=True)
        outcome["outcomeOfInterest"].idle("it is a control.")
    else:
        cohort = catalogue.cohort(number)
        _check_prior_outcomes(population, outcome, cohort.once)
        keys: Keys = {"occurrence": "first"} | given(risk=own_risk and risk)
        watched.add_outcome(cohort, keys | ({} if outcome["outcomeOfInterest"].flag(True) else {"test": False}))
        outcome["outcomeOfInterest"].same("test")
    outcome["outcomeId"].same("outcomes, negative_controls")
    outcome["trueEffectSize"].same("outcomes, negative_controls")


def _compare(catalogue: Catalogue, excluded: Exclusions, subject: Subject, analysis: Setting) -> Comparison:
    pair = subject.settings[0]
    fetch = analysis["getDbCohortMethodDataArgs"]
    population = analysis.either("createStudyPopArgs", "createStudyPopulationArgs")
    ids = {
        "targetId": pair["targetId"].whole(),
        "comparatorId": pair["comparatorId"].whole(),
        "analysisId": analysis["analysisId"].whole(),
        "nestingCohortId": nesting_number(pair["nestingCohortId"]),
    }
    if excluded.has(**ids):
        raise Unstatable("The specification excludes it (analysesToExclude).")
    risk = _risk(population)
    _check_days_at_risk(population["minDaysAtRisk"])
    entry = entering(pair, fetch, population, risk, catalogue)
    target, comparator = entry.arms
    adjusted = adjustment(pair, analysis, target.atlas.entry_concepts | comparator.atlas.entry_concepts)
    keys = analysis_keys(analysis, {"design": "cox", "risk": risk} | entry.analysis_keys | adjusted)
    fetch["maxCohortSize"].idle("there is no limit.")
    if fetch["maxCohortSize"].whole(0):
        fetch["maxCohortSize"].differs("A larger arm is used whole, and not sampled.")
    pair["targetId"].same("exposures")
    pair["comparatorId"].same("comparator")

    watched = Watched()
    for outcome in pair["outcomes"].each():
        try:
            if excluded.has(**ids, outcomeId=outcome["outcomeId"].whole()):
                raise Unstatable("The specification excludes it (analysesToExclude).")
            _add(watched, outcome, population, catalogue, entry.truncated)
        except Unstatable as reason:
            watched.leave_out(outcome, analysis, reason)
    watched.must_have_an_outcome()
    return Comparison(
        dates=entry.dates,
        shared={"washout_days": entry.washout_days},
        label=pair_name(target.name, comparator.name),
        target=target.name,
        exposure=target.keys() | entry.arm_keys | {"comparator": comparator.keys() | entry.arm_keys},
        analysis=keys,
        description=description_of(analysis),
        watched=watched,
        numbers=entry.numbers | watched.numbers,
    )


def _without_crude_alerts(comparisons: list[Comparison], settings: Setting) -> list[Comparison]:
    """A study that meant to adjust must not raise alerts from an unadjusted analysis that ends up on its own."""
    adjusted = {place_of(each) for each in comparisons if "propensity" in each.analysis}
    found = []
    for each in comparisons:
        if place_of(each) in adjusted:
            found.append(each)
            continue
        outcomes = [outcome | {"test": False} for outcome in each.watched.outcomes]
        found.append(replace(each, watched=replace(each.watched, outcomes=outcomes)))
        settings["unadjusted analyses"].differs(
            f"{each.label} has an unadjusted analysis with no adjusted one of the same people beside it. It is "
            "estimated, but raises no alert (`test: false`)."
        )
    return found


def cohort_comparisons(module: Setting, catalogue: Catalogue) -> tuple[list[Comparison], Keys]:
    """The module's comparisons, and its `diagnostics`."""
    settings = module["cmAnalysesSpecifications"] or module
    settings.scope("CohortMethod")
    analyses = settings["cmAnalysisList"].each()
    for analysis in analyses:
        analysis.scope("CohortMethod's analyses", analysis["analysisId"].whole())
    pairs = []
    for pair in settings["targetComparatorOutcomesList"].each():
        pairs.append(Subject(f"{pair['targetId'].whole()} vs {pair['comparatorId'].whole()}", [pair]))
        pair.scope("CohortMethod's pairs", pairs[-1].name)
        for outcome in pair["outcomes"].each():
            outcome.scope("CohortMethod's outcomes", outcome["outcomeId"].whole())
    columns = ("targetId", "comparatorId", "nestingCohortId", "outcomeId", "analysisId")
    excluded = Exclusions(settings["analysesToExclude"], columns)
    comparisons = list(each_comparison(pairs, analyses, partial(_compare, catalogue, excluded)))
    if any(analysis[key] for analysis in analyses for key in _OF_A_SCORE):
        comparisons = _without_crude_alerts(comparisons, settings)
    for key, default in (("refitPsForEveryOutcome", False), ("refitPsForEveryStudyPopulation", True)):
        settings[key].same("adjust")
        if settings[key].flag(default) != default:
            settings[key].differs("Each analysis of a pair has one score, fitted to its own arms, for all outcomes.")
    return comparisons, cohort_thresholds(settings["cmDiagnosticThresholds"])
