"""What each analysis compares, and what it adjusts for."""

from collections.abc import Iterator

from ..cohorts.model import Cohort, Exposure, OtherVaccine
from ..cohorts.windows import in_words
from ..protocol import Protocol
from ..protocol.analyses import (
    CaseCrossover,
    ConcurrentComparator,
    Cox,
    Design,
    HistoricalComparator,
    Sccs,
    Scri,
    SelfControlled,
    Stratified,
)
from ..protocol.population import Membership
from ..protocol.propensity import Propensity
from .cohorts import (
    cohort_definition,
    exposure_definition,
    membership_definition,
    other_vaccine_definition,
    subgroups_in_words,
)
from .phrases import Entry, Passage, few_or_marked, figure, listed, paragraph, plural
from .setting import bands_in_words, history_in_words


def design_name(spec: Design) -> str:
    match spec:
        case HistoricalComparator() if spec.against_history:
            return "historical comparator"
        case HistoricalComparator():
            return "comparison with people not yet exposed"
        case Sccs():
            return "self-controlled case series"
        case Scri():
            return "self-controlled risk interval study"
        case ConcurrentComparator():
            return "vaccinated concurrent comparator"
        case CaseCrossover():
            return "case-crossover study"
        case Cox():
            return "Cox cohort study"


def _background(protocol: Protocol, spec: HistoricalComparator) -> Iterator[str]:
    history = history_in_words(protocol)
    if isinstance(spec.anchor, OtherVaccine):
        yield f"That rate is of the same window after each dose of {spec.anchor.label}, from {history}."
        yield "So the rate ratio is against that vaccine, and a harm that both have does not show."
    elif spec.anchor == "visit":
        yield f"That rate is of the same window after one random outpatient visit a person, from {history}."
    else:
        yield f"That rate is of the whole population's days from {history}."
    if spec.background == "unexposed":
        yield "The risk days of doses before the study are left out of it."
    else:
        yield "The risk days of any doses before the study stay in it."


def _not_yet_exposed(protocol: Protocol) -> Iterator[str]:
    """Who those are depends on how each exposure numbers its doses."""
    meanings = {
        "ever": "have never had a dose of the exposure or its series",
        "study": "have had no dose of the exposure or its series in the study, and are in no earlier dose's window",
    }
    for number_from, meaning in meanings.items():
        labels = [each.label for each in protocol.exposures if each.number_from == number_from]
        if len(labels) == len(protocol.exposures):
            yield f"People not yet exposed {meaning}."
        elif labels:
            yield f"For {listed(labels)}, people not yet exposed {meaning}."


def _historical(protocol: Protocol, spec: HistoricalComparator) -> Iterator[str]:
    if not spec.against_history:
        yield (
            "On each day, within sex and age band, it compares people in their risk window with people not yet "
            "exposed. The test is binomial."
        )
        yield from _not_yet_exposed(protocol)
        return
    yield "It compares the events on risk days with the number that a background rate predicts."
    yield from _background(protocol, spec)
    if spec.adjust == "age_sex":
        yield "Each sex and age band has its own rate."
    else:
        yield "It is not adjusted for age or sex."
    if spec.match_month:
        yield "Each month of the year has its own rate."
    if spec.poisson:
        yield "The rate is taken as known, and the test is Poisson."
    else:
        yield "The rate's own sampling error is allowed for, by a binomial test on both counts in each stratum."


def _sccs(spec: Sccs) -> Iterator[str]:
    since = "from their first counted dose on" if spec.post_exposure_only else "in the study period"
    yield f"It compares each case's risk days with their other days {since}."
    if spec.event_dependent:
        yield (
            "It allows for an event that stops later doses or kills, and uses each case's first event in the study. "
            "It gives an estimate with a normal interval, and makes no sequential test."
        )


def _scri(spec: Scri) -> Iterator[str]:
    origin = "each counted dose" if spec.anchor == "dose" else "their first dose"
    yield f"It compares each case's risk days with {in_words(spec.control)} from {origin}."
    if spec.control[0] < 0:
        yield "Control days before the study's start do not count, so its earliest doses have fewer or none."
    if spec.complete_windows:
        yield "A dose counts only once its risk and control windows have both ended."


def _time_terms(spec: SelfControlled) -> Iterator[str]:
    if spec.age_bands:
        yield f"age (in bands that {bands_in_words(spec.age_bands)})"
    elif "age" in spec.adjust:
        yield "age (by a spline)"
    if "season" in spec.adjust:
        yield "season (by a cyclic spline)"
    if "calendar" in spec.adjust:
        yield "calendar time"


def _deaths(spec: SelfControlled) -> Iterator[str]:
    if spec.follow_up == "planned" or not spec.sequential:
        yield "A case who dies on or after the event is followed to the look's date, as was planned."
    elif spec.control_after_dose:
        yield (
            "Follow-up ends at death. But where most of an outcome's cases on risk days die within 30 days, those "
            "who die are followed to the look's date."
        )
    else:
        yield "Follow-up goes on after the event, and ends at death."


def _self_controlled(spec: SelfControlled) -> Iterator[str]:
    if spec.sequential:
        yield "The test is binomial. No dose's risk days are control days."
    if spec.exclude:
        yield f"Nor are {in_words(spec.exclude)} from any dose."
    if spec.adjusts_for_time:
        yield f"It adjusts for {listed(_time_terms(spec))}, month by month."
    else:
        yield "It does not adjust for age, season or calendar time."
    if spec.adjusts_for_time and not (isinstance(spec, Sccs) and spec.post_exposure_only):
        yield "Cases with no dose inform those terms too."
    if spec.joint:
        yield "Its risk windows are fitted in one model, so that none is control time for another."
    elif len(spec.risk) > 1:
        yield "Each risk window is fitted alone, so the days of another can be its control days."
    yield from _deaths(spec)
    if spec.co_exposures:
        yield (
            f"It fits these co-exposures in the same model: {listed(each.label for each in spec.co_exposures)}. "
            "Rate ratios multiply on days in two windows. A co-exposure's own estimate is neither corrected for bias "
            "nor tested, and none is fitted beside an exposure that has the same records. The model assumes that an "
            "event does not delay or cancel a co-exposure's dose."
        )


def _concurrent(spec: ConcurrentComparator) -> Iterator[str]:
    yield (
        "On each day, within sex and age band, it compares people in their risk window with people on "
        f"{in_words(spec.control)} from their most recent dose. The test is binomial."
    )


def _crossover(spec: CaseCrossover) -> Iterator[str]:
    yield (
        "It counts days back from each event, and asks whether a dose lies in the risk window more often than in "
        f"the periods of the same length that fill {in_words(spec.control)} before the event. An event counts only "
        "if all those days are eligible and in the study period. The test is binomial. It assumes steady uptake, so a "
        "campaign biases it."
    )


def _propensity(score: Propensity) -> Iterator[str]:
    penalty = "chosen by cross-validation" if isinstance(score.penalty, str) else f"of {figure(score.penalty)}"
    yield (
        "A propensity score is fitted at each look from age, sex, year and the prior year's conditions, drugs and "
        f"procedures, by logistic regression with an L1 penalty {penalty}."
    )
    if score.exclude_concepts:
        concepts = few_or_marked(score.exclude_concepts, "concept")
        yield f"It leaves out {concepts} {'with' if score.descendants else 'without'} descendants."
    if score.method == "matching":
        ratio = "one to one" if score.max_ratio == 1 else f"one to at most {score.max_ratio:,}"
        yield f"New entries are matched {ratio} on it, within {figure(score.caliper)} SDs of its logit."
    else:
        yield f"New entries are put in {score.strata} strata, at quantiles of the exposed people's scores."


def _shared_comparator(protocol: Protocol, spec: Cox, they: str) -> Iterator[str]:
    if isinstance(spec.comparator, Exposure):
        yield f"{they} are compared with people who enter on a dose of {spec.comparator.label}."
        return
    day = "an outpatient visit" if spec.comparator == "visit" else "a random day"
    yield (
        f"{they} are each compared with up to {plural(spec.ratio, 'person', 'people')} not yet exposed, who are "
        f"sampled on {day} and followed until any dose. They are matched on sex, age band and calendar month, which "
        "stratify the model."
    )
    yield from _not_yet_exposed(protocol)


def _between_drugs(spec: Cox) -> Iterator[str]:
    until = ", until they take the other" if spec.end_at_switch else ", even after they take the other"
    if spec.in_both_arms == "keep_first":
        yield f"Each person is in the arm of the product that they took first{until}."
    elif spec.in_both_arms == "keep_all":
        yield f"A person who takes both products, on different days, is in the arm of each{until}."
    else:
        yield "A person who takes both products is in neither arm, from the first look that knows of it."
    if spec.common_period:
        yield (
            "Entries count only once both arms have had one. The look at the study's end also leaves out those after "
            "the other arm's last."
        )


def _cox(protocol: Protocol, spec: Cox) -> Iterator[str]:
    yield "A person enters on their first counted dose, and only that dose has risk days."
    analysed = [exposure for exposure in protocol.exposures if spec.analyses(exposure)]
    paired = [exposure for exposure in analysed if exposure.comparator]
    if len(paired) == len(analysed):
        yield "They are compared with people who enter on a dose of the exposure's own comparator."
    elif paired:
        yield f"For {listed(each.label for each in paired)}, the other arm enters on a dose of its own comparator."
    if len(paired) < len(analysed):
        yield from _shared_comparator(protocol, spec, "Otherwise, they" if paired else "They")
    if paired or isinstance(spec.comparator, Exposure):
        yield from _between_drugs(spec)
    yield "The arms are compared by days since entry, and the test is binomial."
    if spec.adjust == "age_sex":
        yield "Each sex and age band is a stratum."
    elif spec.adjust == "covariates":
        terms = listed(each if isinstance(each, str) else each.label for each in spec.covariates)
        yield f"The model has terms for {terms}."
    elif spec.adjust == "propensity":
        yield from _propensity(spec.propensity)
    else:
        yield "The model has no covariates."


def _comparison(protocol: Protocol, spec: Design) -> list[str]:
    match spec:
        case HistoricalComparator():
            return [*_historical(protocol, spec)]
        case Sccs():
            return [*_sccs(spec), *_self_controlled(spec)]
        case Scri():
            return [*_scri(spec), *_self_controlled(spec)]
        case ConcurrentComparator():
            return [*_concurrent(spec)]
        case CaseCrossover():
            return [*_crossover(spec)]
        case Cox():
            return [*_cox(protocol, spec)]


def _stratum(item: str | Membership) -> str:
    return item.replace("_", " ") if isinstance(item, str) else f"membership of {item.label}"


def _strata(protocol: Protocol, spec: Stratified) -> Iterator[str]:
    if spec.age_bands:
        yield f"Its own age bands {bands_in_words(spec.age_bands)}."
    if spec.strata:
        yield f"It is stratified by {listed(map(_stratum, spec.strata))}."
    if any(isinstance(item, str) for item in spec.strata):
        yield "A person's value is the one in the database when it is read, and an unknown value is its own stratum."
    if not any(isinstance(item, Membership) for item in spec.strata):
        return
    if isinstance(spec, Cox):
        yield "Membership is judged on the day before entry."
        return
    own = (variant for variant in protocol.variants if variant.spec.id == spec.id)
    lags = sorted({factor.lag for variant in own for factor in variant.factors if factor.is_cohort})
    yield (
        "In the windows after a dose, membership is that of the day before it, so that a harm cannot change it. "
        f"On any other day it is judged {listed(lags, 'or')} days earlier."
    )


def _exposures(protocol: Protocol, spec: Design) -> Iterator[str]:
    analysed = [exposure for exposure in protocol.exposures if spec.analyses(exposure)]
    if len(analysed) < len(protocol.exposures):
        yield f"It analyses only {listed(each.label for each in analysed)}."
    decided = [each for each in analysed if protocol.of_exposure(each.id).primary.spec.id == spec.id]
    if 0 < len(decided) < len(analysed):
        yield f"It is the primary analysis only of {listed(each.label for each in decided)}."


def _windows(spec: Design) -> Iterator[str]:
    windows = listed(map(in_words, spec.risk))
    if len(spec.risk) == 1:
        yield f"Its risk window is {windows}."
    else:
        yield f"Its risk windows are {windows}, each with an estimate."
    if spec.on_treatment:
        yield "Treatment lasts for an unbroken run of records, each to its end date or else the end of its supply."


def _further_estimates(protocol: Protocol, spec: Design) -> Iterator[str]:
    if isinstance(spec, SelfControlled) and spec.by_dose:
        yield f"One model gives a separate estimate for each of these doses: {listed(spec.by_dose)}."
    if any(variant.joins_doses for variant in protocol.variants if variant.spec.id == spec.id):
        yield "All counted doses are also analysed together."
    if spec.subgroups:
        yield f"It is repeated among {subgroups_in_words(spec.subgroups)}."
    if spec.null_rr:
        yield f"Its margin is a rate ratio of {figure(spec.null_rr)}, except where an outcome has its own."
    if spec.id == primary_first(protocol)[0].id and any(outcome.risk for outcome in protocol.outcomes):
        yield "In every analysis, an outcome with windows of its own uses those, and the controls use them too."


def _cohorts(spec: Design) -> Iterator[Entry]:
    if isinstance(spec, HistoricalComparator) and isinstance(spec.anchor, OtherVaccine):
        yield Entry(f"{spec.anchor.label} (anchor)", other_vaccine_definition(spec.anchor))
    if isinstance(spec, SelfControlled):
        for each in spec.co_exposures:
            windows = f"It has a term for {listed(map(in_words, each.risk), 'and one for')} from each of its doses."
            yield Entry(f"{each.label} (co-exposure)", f"{other_vaccine_definition(each)} {windows}")
    if isinstance(spec, Cox):
        if isinstance(spec.comparator, Exposure):
            yield Entry(f"{spec.comparator.label} (comparator)", exposure_definition(spec.comparator))
        for covariate in spec.covariates:
            if isinstance(covariate, Cohort):
                text = f"{cohort_definition(covariate)} A person has it with a record in the 365 days before entry."
                yield Entry(f"{covariate.label} (covariate)", text)
    if isinstance(spec, Stratified):
        for item in spec.strata:
            if isinstance(item, Membership):
                yield Entry(f"{item.label} (stratum)", membership_definition(item))


def analysis(protocol: Protocol, spec: Design) -> Passage:
    """One entry of `analyses`. The passage's own entries are the cohorts that only it uses."""
    role = "primary" if spec in protocol.primary_analyses else "supporting"
    sentences = [f"The {role} analysis '{spec.id}' is a {design_name(spec)}.", *_exposures(protocol, spec)]
    sentences += _windows(spec)
    sentences += _comparison(protocol, spec)
    if isinstance(spec, Stratified):
        sentences += _strata(protocol, spec)
    sentences += _further_estimates(protocol, spec)
    return Passage(f"Analysis {spec.id} ({role})", [paragraph(sentences)], list(_cohorts(spec)))


def primary_first(protocol: Protocol) -> list[Design]:
    return sorted(protocol.analyses, key=lambda spec: spec not in protocol.primary_analyses)
