"""The methods, written from the protocol."""

from collections.abc import Iterator
from itertools import compress

from ..cohorts.model import Cohort, Exposure, OtherVaccine, Outcome
from ..cohorts.selection import Selection
from ..cohorts.windows import in_words
from ..protocol import Protocol
from ..protocol.analyses import Analysis, Cox, HistoricalComparator, SelfControlled, Stratified
from ..protocol.population import Membership
from .summary import primary_words
from .view import View
from .wording import plural

_DOSES = {
    "all": "every dose",
    "first": "the first dose",
    "second": "the second dose",
    "first_two": "the first two doses",
}


def _values(selection: Selection) -> str:
    ends = zip(("at least", "at most"), selection.value or (), strict=False)
    limits = " and ".join(f"{words} {end:,.10g}" for words, end in ends if end is not None)
    results = " or ".join(map(str, selection.value_concepts))
    return (
        f", with a value of {limits}" * bool(limits)
        + ", in given units" * bool(selection.units)
        + f", with the result {results}" * bool(results)
    )


def _records(selection: Selection) -> str:
    where = " or ".join(selection.domains) + " " * bool(selection.domains)
    found_by = [
        plural(len(selection.concepts), f"{where}concept") + " with descendants" * selection.descendants,
        plural(len(selection.source_concepts), f"{where}source concept"),
        "the codes " + ", ".join(f"{name} {code}" for name, codes in selection.codes.items() for code in codes)[:200],
    ]
    given = selection.concepts, selection.source_concepts, selection.codes
    visits = f"visit ({' or '.join(map(str, selection.visits))})"
    own_kind = selection.domain == "visit" and not selection.names_concepts
    return (
        (" or ".join(compress(found_by, given)) or f"any {visits if own_kind else 'death'}")
        + f", less {plural(len(selection.exclude_concepts), 'concept')}" * bool(selection.exclude_concepts)
        + f", in a {visits}" * bool(selection.visits and not own_kind)
        + ", in the primary position" * (selection.position == "primary")
        + _values(selection)
    )


def _source(cohort: Cohort) -> str:
    if cohort.imported:
        return "an ATLAS definition" if cohort.atlas else "an existing cohort table"
    rules = (
        f", with {amount} record on days {rule.days[0]} to {rule.days[1]} of [{_records(rule)}]"
        for amount, listed in (("a", cohort.with_), ("no", cohort.without))
        for rule in listed
    )
    return _records(cohort) + ", in an inpatient visit" * cohort.inpatient + "".join(rules)


def _exposure(exposure: Exposure) -> str:
    numbers = " or ".join(map(str, exposure.dose_numbers))
    words = [_source(exposure), _DOSES[exposure.doses] if isinstance(exposure.doses, str) else f"dose {numbers}"]
    words += ["numbered over the whole record"] * (exposure.number_from == "ever")
    words += [f"in the series {exposure.series.label}"] if exposure.series else []
    if exposure.min_gap_days > 1:
        words += [f"records under {exposure.min_gap_days} days after the last {exposure.min_gap_from} are one dose"]
    words += [f"with no record in the {exposure.new_user_days} days before"] * bool(exposure.new_user_days)
    words += ["followed until the next dose"] * exposure.until_next_dose
    words += [f"eras with gaps of up to {exposure.era_gap_days} days"] * bool(exposure.era_gap_days)
    words += ["records last for their supply"] * (exposure.ends_by == "supply")
    words += [f"records cut to {exposure.max_record_days} days"] * bool(exposure.max_record_days)
    return f"{exposure.label} ({'; '.join(words)})"


def _outcome(outcome: Outcome) -> str:
    events = "first occurrence" if outcome.occurrence == "first" else f"episodes after {outcome.clean_days} clean days"
    words = [_source(outcome), events, *(f"risk {in_words(window)}" for window in outcome.risk)]
    words += [f"tested against a rate ratio of {outcome.null_rr:g}"] if outcome.null_rr else []
    return f"{outcome.label} ({'; '.join(words + ['not tested'] * (not outcome.test))})"


def _other_vaccine(vaccine: OtherVaccine, *more: str) -> str:
    words = [_source(vaccine), *more]
    if vaccine.min_gap_days > 1:
        words += [f"records under {vaccine.min_gap_days} days after the last {vaccine.min_gap_from} are one dose"]
    return f"{vaccine.label} ({'; '.join(words)})"


def _stratum(item: str | Membership) -> str:
    if isinstance(item, str):
        return item.replace("_", " ")
    lasting = f"; each record lasts at least {plural(item.days, 'day')}" * bool(item.days)
    return f"membership of {item.label} ({_source(item)}{lasting})"


def _strata(protocol: Protocol, spec: Stratified) -> Iterator[str]:
    yield f"The analysis {spec.id} was stratified by {' and '.join(map(_stratum, spec.strata))}."
    if any(isinstance(item, str) for item in spec.strata):
        yield "A person's value was the one in the database when it was read, and an unknown value was its own stratum."
    if not any(isinstance(item, Membership) for item in spec.strata):
        return
    if isinstance(spec, Cox):
        yield "Membership was judged on the day before entry."
        return
    own = (variant for variant in protocol.variants if variant.spec.id == spec.id)
    lags = sorted({factor.lag for variant in own for factor in variant.factors if factor.is_cohort})
    yield (
        "In the windows after a dose, membership was that of the day before it, so that a harm could not change it. "
        f"On any other day it was judged {' or '.join(map(str, lags))} days earlier."
    )


def _adjustments(protocol: Protocol, spec: Analysis) -> Iterator[str]:
    """The sentences on an analysis's strata, anchor and co-exposures."""
    if isinstance(spec, Stratified) and spec.strata:
        yield from _strata(protocol, spec)
    if isinstance(spec, HistoricalComparator) and isinstance(spec.anchor, OtherVaccine):
        yield (
            f"The analysis {spec.id} took its background from the same days after each dose of "
            f"{_other_vaccine(spec.anchor)} in the history. So its rate ratio is against that vaccine, and a harm that "
            "both have does not show."
        )
    if isinstance(spec, SelfControlled) and spec.co_exposures:
        fitted = (_other_vaccine(each, "risk " + ", ".join(map(in_words, each.risk))) for each in spec.co_exposures)
        yield (
            f"The analysis {spec.id} fitted these co-exposures in the same model: {'; '.join(fitted)}. Rate ratios "
            "multiplied on days in two windows. A co-exposure's own estimate was neither corrected for bias nor "
            "tested. The model assumes that an event does not delay or cancel a co-exposure's dose."
        )


def _people(protocol: Protocol) -> str:
    steps = [step.label[0].lower() + step.label[1:] for step in protocol.population.restrictions()]
    histories = " and ".join(f"{period.start} to {period.end}" for period in protocol.histories)
    return (
        f" Only these days counted: {'; '.join(steps)}." * bool(steps)
        + " Age was in completed years." * (protocol.age_from == "birth_date")
        + f" Background rates came from {histories}." * bool(histories)
    )


def _spending(view: View) -> str:
    testing = view.protocol.testing
    if testing.open_ended:
        planned = None if view.is_network else testing.planned_events
        unit = f"{planned:g} events" if planned else view.protocol.horizon
        return f"with no end: a share t / (t + 1) of it by time t, counted in horizons of {unit}"
    if testing.spending == "maxsprt":
        return "as a flat MaxSPRT boundary would"
    return "in step with its progress" if testing.rho == 1 else f"as its progress to the power {testing.rho:g}"


def _alert(view: View) -> str:
    testing = view.protocol.testing
    family = "divided equally among the" if testing.family == "study" else "for each of the"
    bias = f"under the posterior predictive distribution of the controls' bias, whose model was {testing.bias_in_words}"
    if view.classical:
        bias = "with no allowance for bias. So alerts are not calibrated, as the protocol declares"
    return (
        "An alert was raised when the events on risk days in the primary analysis reached an exact boundary, computed "
        f"at each look from the data so far {bias}. The study spent a one-sided alpha of {testing.alpha:g}, {family} "
        f"exposures and outcomes of interest, {_spending(view)}. The other rules and analyses are supporting evidence."
    )


def _pooling(view: View) -> str:
    timing = "each contributed its latest look at or before each cutoff"
    if view.facts.kind.live:
        timing = "each refresh made a look, which spent alpha in proportion to the person-time that it added"
    controls = ", as were each negative control's over the same sites, to which the bias was fitted" * bool(
        view.controls
    )
    return (
        f"Sites shared likelihood profiles, and {timing}. An outcome's log likelihoods were added{controls}. The pool "
        "was tested as one database."
    )


def _hierarchy(view: View) -> str:
    priors = ", ".join(f"{name.removesuffix('_sd')} {sd:g}" for name, sd in (view.facts.priors or {}).items())
    return (
        "To describe how the sites differ, a hierarchical model drew site effects about an overall mean, learnt each "
        "site's bias distribution from its own negative controls, and drew the sites' mean biases about a shared mean "
        f"(prior SDs: {priors}). Its signal, a posterior probability of an increase above "
        f"{view.protocol.testing.threshold:g}, does not fix the chance of a false one."
    )


def _testing(view: View) -> str:
    testing, kind = view.protocol.testing, view.facts.kind
    bayes = (
        "signalled when the posterior probability of a rate ratio above "
        f"{view.protocol.null_rr(view.protocol.primary):g} exceeded {testing.threshold:g}"
    )
    if kind.live:
        timing = "MaxSPRT signals spent alpha in the same way, in every analysis."
    else:
        timing = (
            "The exact MaxSPRT boundaries were computed in hindsight: they use the sizes of all the looks shown, as "
            "the published studies do, though nothing else at a look uses later data. Live surveillance needs "
            f"{'--monitor' if view.from_counts else 'the monitor command'}, whose past decisions stand when the data "
            "are revised."
        )
    null = (
        "the fitted normal null"
        if testing.calibration == "fitted"
        else "the posterior predictive distribution of the bias"
    )
    uncalibrated = (
        f"{timing} Their alpha was {testing.alpha:g}, one-sided, for each exposure, outcome and analysis, with no "
        f"allowance for their number. Every rule needed at least {plural(testing.min_events, 'event')}."
    )
    if not view.controls:
        return uncalibrated
    return (
        f"{uncalibrated} MaxSPRT was "
        f"calibrated with {null} (Schuemie et al. 2023), each control being judged against the others. The Bayesian "
        f"rule (Bu et al. 2024), with a normal prior of SD {testing.prior_sd:g} on the log rate ratio, {bayes} after "
        "bias correction; it does not hold alpha."
    )


def _controls(view: View, of: str) -> str:
    if not view.controls:
        return "No negative controls measured systematic error."
    return f"The {of} of {plural(len(view.controls), 'negative control')} measured systematic error."


def _study(view: View) -> str:
    protocol = view.protocol
    outcomes = "; ".join(map(_outcome, protocol.outcomes)) or "none"
    return (
        f"We followed people from {protocol.period.start} to {view.facts.looks[-1].cutoff}, with "
        f"{plural(len(view.facts.looks), 'look')}, once they had {protocol.washout_days} days of "
        f"observation.{_people(protocol)} Exposures: {'; '.join(map(_exposure, protocol.exposures))}. "
        f"Outcomes of interest: {outcomes}. {_controls(view, 'first occurrences')} "
        f"The primary analysis was: {primary_words(view)}."
    )


def _table_of_counts(view: View) -> str:
    protocol = view.protocol
    known = "The expected counts" if protocol.primary.spec.poisson else "The ratios of comparison time to risk time"
    return (
        f"We analysed a table of cumulative counts from {protocol.period.start} to {view.facts.looks[-1].cutoff}, with "
        f"{plural(len(view.facts.looks), 'look')}. Exposures: {'; '.join(view.exposures)}. Outcomes of interest: "
        f"{'; '.join(view.interest) or 'none'}. {_controls(view, 'counts')} The analysis was: {primary_words(view)}. "
        f"{known} were taken as known, and the events as independent unless a design effect was given. No record was "
        "seen, so the design behind the counts was not checked."
    )


def methods(view: View) -> list[str]:
    protocol = view.protocol
    adjustments = " ".join(sentence for spec in protocol.analyses for sentence in _adjustments(protocol, spec))
    return [
        _table_of_counts(view) if view.from_counts else _study(view),
        *([adjustments] if adjustments else []),
        *([_pooling(view)] if view.is_network and view.results.has_alerts else []),
        *([_alert(view)] if view.results.has_alerts else []),
        *([_testing(view)] if len(view.results.estimates) else []),
        *([_hierarchy(view)] if view.is_network else []),
    ]
