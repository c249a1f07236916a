"""When a study runs, whose time it counts, and what it watches."""

from collections.abc import Iterator, Sequence

from ..cohorts.model import Exposure
from ..decide.calibration import FEWEST_CONTROLS
from ..protocol import Protocol
from ..protocol.analyses import Analysis, CaseCrossover, ConcurrentComparator, HistoricalComparator
from .cohorts import (
    cohort_definition,
    completeness_in_words,
    controls_mark,
    exposure_definition,
    membership_definition,
    name_and_id,
    outcome_definition,
    outcome_settings,
)
from .phrases import Entry, Passage, listed, paragraph, plural


def period_sentence(protocol: Protocol) -> str:
    period = protocol.period
    if period.end is None:
        return f"The study {protocol.name} starts on {period.start}, and has no planned end."
    return f"The study {protocol.name} runs from {period.start} to {period.end}."


def history_in_words(protocol: Protocol) -> str:
    return listed(f"{period.start} to {period.end}" for period in protocol.histories)


def _looks(protocol: Protocol) -> str:
    cutoffs = protocol.cutoffs
    every = (protocol.looks.every or "1 month").removeprefix("1 ")
    if protocol.period.end is None:
        return f"A look is planned every {every}, with the first on {cutoffs[0]}."
    if len(cutoffs) == 1:
        return f"It plans one look, on {cutoffs[0]}."
    if protocol.looks.dates:
        return f"It plans {len(cutoffs):,} looks, on {listed(cutoffs)}."
    return f"It plans {len(cutoffs):,} looks: one every {every} from {cutoffs[0]}, and the last at its end."


def timing(protocol: Protocol) -> Passage:
    sentences = [period_sentence(protocol), _looks(protocol), "Each look tests all the data up to its date."]
    if protocol.histories:
        sentences.append(f"The history, for a historical comparator's background, is {history_in_words(protocol)}.")
    return Passage("Period and looks", [paragraph(sentences)])


def _lag(protocol: Protocol) -> Iterator[str]:
    if not protocol.lag_days:
        yield "A live look is due as soon as the data reach its date."
        return
    yield f"A live look waits until the data reach {plural(protocol.lag_days, 'day')} past its date."
    if protocol.period.end is None:
        yield "As the study has no end, a run in hindsight also takes only the looks that are due by that rule."
    else:
        yield "A run in hindsight does not wait."


def _weights_late_days(spec: Analysis) -> bool:
    """Where both sides of a comparison are the same days, or one event, they are equally incomplete."""
    if isinstance(spec, HistoricalComparator):
        return spec.against_history
    return not isinstance(spec, ConcurrentComparator | CaseCrossover)


def _completeness(protocol: Protocol) -> Iterator[str]:
    own = [outcome.label for outcome in protocol.outcomes if outcome.completeness]
    if not protocol.completeness and not own:
        yield "No allowance is made for events that are recorded late."
        return
    if protocol.completeness:
        curve = completeness_in_words(protocol.completeness)
        yield f"The share of a day's events that are recorded is taken to be {curve}."
    else:
        yield "Events are taken to be recorded at once."
    if own:
        yield f"Shares of their own replace that for {listed(own)}."
    yield "The days are counted to the end of the data, and shares between those given lie on straight lines."
    weighted = [spec.id for spec in protocol.analyses if _weights_late_days(spec)]
    unweighted = [spec.id for spec in protocol.analyses if not _weights_late_days(spec)]
    if weighted:
        yield f"In {listed(weighted)}, each day at risk is weighted by its share, so recent days expect fewer events."
    if unweighted:
        yield f"No day is weighted in {listed(unweighted)}, where both sides of a comparison are equally incomplete."
    yield "Doses are taken to be recorded on time."


def late_records(protocol: Protocol) -> Passage:
    return Passage("Records that arrive late", [paragraph([*_lag(protocol), *_completeness(protocol)])])


def bands_in_words(first_ages: Sequence[float]) -> str:
    return f"start at {listed(f'{age:.10g}' for age in sorted({0, *first_ages}))} years"


def _eligible(protocol: Protocol) -> Iterator[str]:
    people = protocol.population
    if protocol.washout_days:
        start = f"once they have been observed for {plural(protocol.washout_days, 'day')} without a break"
    else:
        start = "from the first day of their observation"
    yield f"A person's time counts {start}, and until that observation ends or they die."
    if people.sex or people.age:
        yield f"Only the days of {people.in_words()} count."
    if people.within:
        yield f"A day counts only within {listed(cohort.label for cohort in people.within)}."
    if people.without:
        yield f"No day counts within {listed((cohort.label for cohort in people.without), 'or')}."
    if people.censor:
        firsts = listed((cohort.label for cohort in people.censor), "or")
        yield f"No day counts after a person's first record of {firsts}, however long ago that was."
    if any(people.restrictions()):
        yield "Leaving the population ends a dose's windows."


def _age(protocol: Protocol) -> Iterator[str]:
    if protocol.age_from == "birth_date":
        yield "Age is in completed years."
    else:
        yield "Age is a day's year less the year of birth."
    bands = bands_in_words(protocol.age_bands) if protocol.age_bands else "are ten years wide"
    yield f"Where people are grouped by age, the bands {bands}."


def population(protocol: Protocol) -> Passage:
    """Whose days count, and how their age is told. Its entries are the population's cohorts."""
    people = protocol.population
    entries = [Entry(cohort.label, membership_definition(cohort)) for cohort in (*people.within, *people.without)]
    entries += [Entry(cohort.label, cohort_definition(cohort)) for cohort in people.censor]
    return Passage("Population", [paragraph([*_eligible(protocol), *_age(protocol)])], entries)


def _with_its_comparator(exposure: Exposure) -> str:
    against = f" In a Cox analysis its comparator is {exposure.comparator.label}." if exposure.comparator else ""
    return exposure_definition(exposure) + against


def exposures(protocol: Protocol) -> Passage:
    text = (
        "A dose is a day with a record of the exposure, and is day 0 of its windows, which include both their ends. "
        "It can count only if it falls in the study period, on a day that counts for that person."
    )
    entries = [Entry(name_and_id(exposure), _with_its_comparator(exposure)) for exposure in protocol.exposures]
    own = {exposure.comparator.id: exposure.comparator for exposure in protocol.exposures if exposure.comparator}
    entries += [Entry(f"{each.label} (comparator)", exposure_definition(each)) for each in own.values()]
    return Passage("Exposures", [text], entries)


def outcomes(protocol: Protocol) -> Passage:
    if not protocol.outcomes:
        text = "There is no outcome of interest. The study shows only how the designs do on the negative controls."
        return Passage("Outcomes", [text])
    entries = [
        Entry(name_and_id(outcome), paragraph([outcome_definition(outcome), *outcome_settings(outcome)]))
        for outcome in protocol.outcomes
    ]
    return Passage("Outcomes", [f"The study has {plural(len(entries), 'outcome')} of interest."], entries)


def controls_in_words(protocol: Protocol) -> str:
    controls = protocol.negative_controls
    return f"{plural(len(controls), 'negative control')} (list {controls_mark(controls)})"


def bias_sentences(protocol: Protocol) -> Iterator[str]:
    """What is learnt from the controls, whatever their events are."""
    if len(protocol.negative_controls) < FEWEST_CONTROLS:
        yield f"Calibration needs {FEWEST_CONTROLS} negative controls, so systematic error is not measured."
        return
    yield (
        "At each look, their estimates give the distribution of the bias for each exposure and analysis. The model of "
        f"that bias is {protocol.testing.bias_in_words}. It needs {FEWEST_CONTROLS} controls whose events are "
        "informative, and each control is itself judged against the others."
    )


def negative_controls(protocol: Protocol) -> Passage:
    first = "There are no negative controls."
    if protocol.negative_controls:
        first = (
            f"The study has {controls_in_words(protocol)}. A control is an outcome that the exposures are believed "
            "not to cause, and its event is a person's first record of it ever."
        )
    return Passage("Negative controls", [paragraph([first, *bias_sentences(protocol)])])


def seed_sentence(protocol: Protocol) -> str:
    return f"The seed {protocol.seed} fixes every random choice, so the same data give the same results."


def masking_sentence(protocol: Protocol) -> str:
    if protocol.min_cell_count < 2:
        return "No count is masked."
    return f"Reports and exports that are made for sharing mask every count from 1 to under {protocol.min_cell_count}."


def handling(protocol: Protocol) -> Passage:
    return Passage("Random choices and small counts", [f"{seed_sentence(protocol)} {masking_sentence(protocol)}"])
