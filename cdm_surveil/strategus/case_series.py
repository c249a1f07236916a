"""The SelfControlledCaseSeries module, in the layouts of that package's versions 5 and 6."""

from datetime import date
from functools import partial

from .adjustment import profile_settings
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
from .settings import Setting, Unstatable
from .subsets import Keys, ages, dates, days, given, sex
from .thresholds import case_series_thresholds

_SPLINES = {
    "age": "ageCovariateSettings",
    "season": "seasonalityCovariateSettings",
    "calendar": "calendarTimeCovariateSettings",
}
_SPLINE = "Ours is a cubic spline of 5 knots, with a weak ridge penalty."
_CALENDAR = (
    "Ours has up to 24 levels, evenly spaced over the period and joined by lines. So it is coarse if the period is "
    "much longer than the data."
)
_EARLIER_ERAS = (
    "An era that starts before the study, in the washout or outside the population is neither risk nor control time. "
    "In R the rest of it is risk time."
)


def _dates(fetch: Setting) -> tuple[date | None, date | None]:
    ends = [fetch.either(f"study{end}Dates", f"study{end}Date") for end in ("Start", "End")]
    if any(len(end.each()) > 1 for end in ends):
        raise Unstatable("It has several study periods, and a protocol has one (studyStartDates).")
    for end in ends:
        end.same("period")
    return dates(*ends)


def _own_era(era: Setting, reference: str) -> None:
    """Check that a window follows each era of the exposure itself."""
    if [each.text() for each in era["includeEraIds"].each()] != [reference]:
        raise Unstatable("It has a window for other eras than the exposure's own (includeEraIds).")
    era["excludeEraIds"].must_be_unused("Eras cannot be excluded from a window")
    era["firstOccurrenceOnly"].must_be_unused("Later eras cannot be control time")
    era["includeEraIds"].same("exposures")
    era["label"].idle("a label.")
    era["stratifyById"].idle("the window has one exposure.")
    era["isControlInterval"].idle("R sets it for a control interval.")
    for key in ("start", "startAnchor", "end", "endAnchor"):
        era[key].same("risk, exclude, control")


def _fixed_window(era: Setting) -> list[int]:
    if era["startAnchor"].is_at_end("era start") or era["endAnchor"].is_at_end("era end"):
        raise Unstatable("A window before exposure, or a control window, is counted from the era's end.")
    return [era["start"].whole(0), era["end"].whole(0)]


def _windows(intervals: Setting, reference: str) -> Keys:
    risks: list[list[int | str]] = []
    before = []
    for era in sorted(intervals["eraCovariateSettings"].each(), key=lambda era: not era["exposureOfInterest"].flag()):
        _own_era(era, reference)
        era["profileLikelihood"].idle("every estimate has a profile here.")
        era["preExposure"].idle("it marks a window for R's diagnostic, and ours has its own.")
        era["exposureOfInterest"].same("risk")
        of_interest = era["exposureOfInterest"].flag()
        if not of_interest and not risks:
            raise Unstatable("None of its windows is an exposure of interest (exposureOfInterest).")
        if not of_interest and era["start"].whole(0) < 0:
            before.append(_fixed_window(era))
            era["start"].differs("These days are left out of the control time. R gives them a term of their own.")
            era["allowRegularization"].idle("these days have no term.")
            continue
        era["allowRegularization"].must_be_unused("A risk window's estimate cannot be shrunk")
        if not of_interest:
            era["exposureOfInterest"].differs("This window gets an estimate too, but no alert.")
        window = risk_window(
            first=era["start"].whole(0),
            first_at_end=era["startAnchor"].is_at_end("era start"),
            last=era["end"].whole(0),
            last_at_end=era["endAnchor"].is_at_end("era end"),
        )
        risks.append(window)
    if not risks or len(before) > 1:
        raise Unstatable("It has no risk window, or several windows before exposure (eraCovariateSettings).")
    several = len(risks) > 1
    return given(risk=risks if several else risks[0], joint=several, exclude=before and before[0])


def _design(intervals: Setting, reference: str) -> Keys:
    intervals["eventDependentObservation"].must_be_unused("Its model of observation that an event ends is not ours")
    keys = {"design": "sccs"} | _windows(intervals, reference)
    if control := intervals["controlIntervalSettings"]:
        _own_era(control, reference)
        keys |= {"design": "scri", "control": _fixed_window(control)}
    terms = [term for term, key in _SPLINES.items() if intervals[key]]
    for term in terms:
        intervals[_SPLINES[term]].differs(_CALENDAR if term == "calendar" else _SPLINE)
    intervals["minCasesForTimeCovariates"].idle("there is no spline.")
    if terms:
        intervals["minCasesForTimeCovariates"].differs("All cases help to fit the terms for time, exposed or not.")
    if intervals["endOfObservationEraLength"]:
        intervals["endOfObservationEraLength"].differs("The last 30 days are tested by a diagnostic, and have no term.")
    return keys | given(adjust="_".join(sorted(terms)))


def _population(population: Setting, nesting: Keys | None) -> Keys:
    population["restrictTimeToEraId"].must_be_unused("Time cannot be cut to the years in which a drug was used")
    population["naivePeriod"].same("washout_days")
    age = ages(population["minAge"], population["maxAge"], "population.age")
    people = given(age=age, sex=sex(population["genderConceptIds"], "population.sex"), within=nesting and [nesting])
    return {"washout_days": days(population["naivePeriod"]), "age_from": "birth_date"} | given(population=people)


def _fetching(fetch: Setting) -> None:
    for key in ("exposureIds", "customCovariateIds", "useCustomCovariates"):
        fetch[key].idle("it says which eras R fetches, and the windows say which are used.")
    for key, how in (
        ("maxCasesPerOutcome", "All cases are used, and never a sample."),
        ("deleteCovariatesSmallCount", "An exposure is analysed however rare it is."),
    ):
        fetch[key].idle("there is no limit.")
        if fetch[key].whole(0):
            fetch[key].differs(how)


def _nesting(fetch: Setting, listed: Setting) -> int | None:
    """Early files switch the analysis's nesting cohort on with a key of its own."""
    fetch["useNestingCohort"].same("population.within")
    if not fetch["useNestingCohort"].flag(True):
        fetch["nestingCohortId"].idle("useNestingCohort is false.")
        return nesting_number(listed)
    fetch["nestingCohortId"].same("population.within")
    return nesting_number(fetch["nestingCohortId"], listed)


def _watched(subject: Subject, analysis: Setting, catalogue: Catalogue, excluded: Exclusions) -> Watched:
    first_only = analysis["createStudyPopulationArgs"]["firstOutcomeOnly"]
    first_only.same("occurrence")
    if first_only.flag():
        first_only.differs("Ours is a person's first ever. R's is the first in each of their observation periods.")
    watched = Watched()
    for listed in subject.settings:
        exposure = listed["exposures"].each()[0]
        number = listed["outcomeId"].whole()
        ids = {
            "exposureId": exposure["exposureId"].whole(),
            "outcomeId": number,
            "nestingCohortId": _nesting(analysis["getDbSccsDataArgs"], listed["nestingCohortId"]),
            "analysisId": analysis["analysisId"].whole(),
        }
        try:
            if excluded.has(**ids):
                raise Unstatable("The specification excludes it (analysesToExclude).")
            if exposure["trueEffectSize"]:
                watched.add_control(catalogue, number, exposure["trueEffectSize"])
            else:
                occurrence = "first" if first_only.flag() else "episodes"
                watched.add_outcome(catalogue.cohort(number), {"occurrence": occurrence})
        except Unstatable as reason:
            watched.leave_out(listed, analysis, reason)
        listed["outcomeId"].same("outcomes, negative_controls")
        listed["nestingCohortId"].same("population.within")
        exposure["trueEffectSize"].same("outcomes, negative_controls")
        exposure["exposureId"].same("exposures")
        exposure["exposureIdRef"].same("exposures")
    watched.must_have_an_outcome()
    return watched


def _compare(catalogue: Catalogue, excluded: Exclusions, subject: Subject, analysis: Setting) -> Comparison:
    listed = subject.settings[0]
    exposure, *others = listed["exposures"].each()
    if others:
        raise Unstatable("It has several exposures in one model (exposures).")
    cohort = catalogue.cohort(exposure["exposureId"].whole())
    fetch = analysis["getDbSccsDataArgs"]
    number = _nesting(fetch, listed["nestingCohortId"])
    nesting = None if number is None else catalogue.cohort(number)
    design = _design(analysis["createIntervalDataArgs"], exposure["exposureIdRef"].text("exposureId"))
    _fetching(fetch)
    model = analysis["fitSccsModelArgs"]
    profile_settings(model)
    for key in ("prior", "control"):
        model[key].differs("The exposure's term is not penalised, as in R. Splines have a penalty of our own.")
    analysis["eras that start outside counted time"].differs(_EARLIER_ERAS)
    if cohort.subset:
        exposure["exposureId"].differs("The risk days of entries that its subset drops are not control time.")
    watched = _watched(subject, analysis, catalogue, excluded)
    return Comparison(
        dates=_dates(fetch),
        shared=_population(analysis["createStudyPopulationArgs"], nesting.keys() if nesting else None),
        label=cohort.name,
        target=cohort.name,
        exposure=cohort.keys(),
        analysis=analysis_keys(analysis, design),
        description=description_of(analysis),
        watched=watched,
        numbers=cohort.numbers.union(watched.numbers, nesting.numbers if nesting else ()),
    )


def case_series_comparisons(module: Setting, catalogue: Catalogue) -> tuple[list[Comparison], Keys]:
    """The module's comparisons, and its `diagnostics`. R lists each exposure once for each of its outcomes."""
    settings = module["sccsAnalysesSpecifications"] or module
    settings.scope("SelfControlledCaseSeries")
    analyses = settings["sccsAnalysisList"].each()
    for analysis in analyses:
        analysis.scope("SelfControlledCaseSeries's analyses", analysis["analysisId"].whole())
    subjects: dict[tuple[str, ...], Subject] = {}
    for listed in settings["exposuresOutcomeList"].each():
        exposures = listed["exposures"].each()
        if not exposures:
            raise listed["exposures"].wrong("a list of exposures")
        name = " and ".join(str(each["exposureId"].whole()) for each in exposures)
        name += f" in {listed['nestingCohortId'].whole()}" if listed["nestingCohortId"] else ""
        references = (each["exposureIdRef"].text("exposureId") for each in exposures)
        subjects.setdefault((name, *references), Subject(name, [])).settings.append(listed)
        listed.scope("SelfControlledCaseSeries's exposures and outcomes", f"{name} with {listed['outcomeId'].whole()}")
    excluded = Exclusions(settings["analysesToExclude"], ("exposureId", "outcomeId", "nestingCohortId", "analysisId"))
    comparisons = list(each_comparison(list(subjects.values()), analyses, partial(_compare, catalogue, excluded)))
    settings["combineDataFetchAcrossOutcomes"].idle("it is about R's speed.")
    settings["controlType"].same("negative_controls")
    if settings["controlType"].word(("outcome", "exposure"), "outcome") != "outcome":
        settings["controlType"].left_out("Bias is learnt here from control outcomes, and not from control exposures.")
    return comparisons, case_series_thresholds(settings["sccsDiagnosticThresholds"])
