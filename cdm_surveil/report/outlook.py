"""What `describe` found, in the words that its page, its workbook and the terminal share."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from ..cohorts.windows import in_words
from ..results.records import (
    Characteristic,
    ControlsForecast,
    Forecast,
    ForecastAssumption,
    Incidence,
    MonthlyIncidence,
    Outlook,
)
from ..results.records.outset import ENOUGH_EVENTS, FORECAST_RATIOS, PEOPLE, PROBABLY, Basis
from . import wording as w
from .view import View

HEAD = (
    "Exposure",
    "Outcome",
    "Events to expect",
    "Detectable rate ratio",
    *(f"Ratio of {rr} found by" for rr in FORECAST_RATIOS),
)
CAPTION = (
    "The events and the detectable rate ratio at the last look, and the look by which a risk would probably be found. "
    "Where none is in time, the brackets have its chance by the last."
)
HIDDEN = "hidden"
# The controls are called fit once this many have enough events.
_FIT_CONTROLS = 20


def count(value: int | None) -> str:
    """A count that may be masked, or hidden to keep a masked one from following."""
    return HIDDEN if value is None else w.count(value)


def events(expected: float | None) -> str:
    if expected is None:
        return w.NONE
    return "<0.1" if expected < 0.05 else w.number(expected, 1 if expected < 10 else 0)


def detectable(rr: float | None) -> str:
    if rr is None:
        return w.NONE
    if math.isinf(rr):
        return "over 100"
    if rr < 2:
        return w.number(rr, 2)
    return w.number(rr, 1 if rr < 10 else 0)


def chance(power: float | None) -> str:
    """Rounded down, so that one short of 80% does not read as that."""
    if power is None:
        return w.NONE
    return ">99%" if power > 0.99 else f"{math.floor(100 * power + 1e-9)}%"


class Pair(NamedTuple):
    """An exposure and an outcome: their `outlook`, their `last` look, and a cell under each of `HEAD`."""

    outlook: Outlook
    last: Forecast
    cells: tuple[str, ...]


def _found_by(look: int | None, power: float | None, looks: list[Forecast]) -> str:
    if power is None:
        return "no forecast"
    return str(looks[look - 1].cutoff) if look else f"not in time ({chance(power)})"


def pairs(view: View) -> list[Pair]:
    found = []
    for row in view.rows(Outlook):
        looks = view.rows(Forecast, exposure=row.exposure, outcome=row.outcome)
        last = looks[-1]
        cells = (
            view.exposures[row.exposure],
            view.results.label(row.outcome),
            events(last.expected),
            detectable(last.detectable_rr),
            _found_by(row.look_2, last.power_2, looks),
            _found_by(row.look_3, last.power_3, looks),
            _found_by(row.look_5, last.power_5, looks),
        )
        found.append(Pair(row, last, cells))
    return found


def title(view: View) -> str:
    rows = pairs(view)
    if not rows:
        return "no outcome is tested, so there is no alert to forecast"
    if all(row.last.reason for row in rows):
        return "no alert can be forecast"
    doubled = sum(row.outlook.look_2 is not None for row in rows)
    fivefold = sum(row.outlook.look_5 is not None for row in rows)
    return (
        f"by {rows[0].last.cutoff}, a doubled risk would probably be found for {doubled} of "
        f"{w.plural(len(rows), 'pair')} of exposure and outcome, and a fivefold risk for {fivefold}"
    )


def who_is_there(view: View) -> str:
    (population,) = view.rows(Characteristic, exposure=None, characteristic=PEOPLE)
    site = view.facts.site
    dosed = [row for row in view.rows(Characteristic, characteristic=PEOPLE) if row.exposure and row.people != 0]
    exposed = "; ".join(f"{count(row.people)} to {view.exposures[row.exposure or '']}" for row in dosed)
    last = view.facts.looks[-1].cutoff
    return (
        f"The database {site.id} has {count(population.people)} people in the population on {population.on_day}. "
        + (f"People exposed by {last}: {exposed}." if dosed else f"Nobody has a counted dose by {last}.")
    )


def _listed(view: View, rows: list[Pair]) -> str:
    """Each outcome, with its exposures unless it is all of them."""
    exposures: dict[str, list[str]] = defaultdict(list)
    for row in rows:
        exposures[row.outlook.outcome].append(view.exposures[row.outlook.exposure])
    return "; ".join(
        view.results.label(outcome) + ("" if len(own) == len(view.exposures) else f" (after {' or '.join(own)})")
        for outcome, own in exposures.items()
    )


def out_of_reach(view: View) -> Iterator[str]:
    """The pairs that have no forecast, and those that the database cannot answer."""
    rows = pairs(view)
    for reason in dict.fromkeys(row.last.reason for row in rows if row.last.reason):
        yield f"No forecast for {_listed(view, [row for row in rows if row.last.reason == reason])}. {reason}"
    if never := [row for row in rows if row.outlook.never_alone]:
        yield (
            f"This database can never answer alone: {_listed(view, never)}. Even with everyone exposed, it could well "
            "miss a fivefold risk. Pool it with others in a network."
        )
    if short := [row for row in rows if not (row.outlook.look_5 or row.outlook.never_alone or row.last.reason)]:
        yield (
            f"With these doses and this design, even a fivefold risk could well be missed for: {_listed(view, short)}. "
            "For these, the lack of an alert would not show safety."
        )


def _fitness(looks: list[ControlsForecast], controls: int) -> str:
    calibrated = next((row for row in looks if row.calibrated >= PROBABLY), None)
    last = looks[-1]
    if not calibrated:
        return f"only about {last.informative:.0f} of {controls} will have an estimate, too few to count on calibration"
    fit = next((row for row in looks if row.with_enough >= _FIT_CONTROLS), None)
    words = f"enough will have an estimate to calibrate from {calibrated.cutoff}"
    if fit:
        return (
            f"{words}. {_FIT_CONTROLS} of {controls} can expect {ENOUGH_EVENTS} events by {fit.cutoff}, and "
            f"{last.with_enough} by the last look"
        )
    return (
        f"{words}. But only {last.with_enough} of {controls} can expect {ENOUGH_EVENTS} events by the last look, so "
        "the bias will be poorly known"
    )


def controls(view: View) -> Iterator[str]:
    """For each exposure, the fitness of the controls in the deciding analysis that has the least of them."""
    for exposure, label in view.exposures.items():
        analyses = [
            view.rows(ControlsForecast, exposure=exposure, analysis=each.id)
            for each in view.protocol.of_exposure(exposure).primaries
        ]
        if not all(analyses):
            continue
        looks = min(analyses, key=lambda looks: (looks[-1].with_enough, looks[-1].informative))
        window = in_words(view.variants[looks[0].analysis].risk)
        where = f", in the sparsest window ({window})" if len(analyses) > 1 else ""
        yield f"Negative controls after {label}{where}: {_fitness(looks, len(view.controls))}."


def _basis(row: ForecastAssumption) -> str:
    match Basis(row.basis):
        case Basis.ASSUMED | Basis.DEFAULT | Basis.CARRIED_ON if row.doses_from > row.doses_by:
            return f"No dose is to come, as the last day for them was {row.doses_by}."
        case Basis.AFTER_THE_FIRST:
            return "Second doses to come follow every first dose of the same product. Some people never return."
        case Basis.ASSUMED:
            return f"Doses to come are assumed by the option --doses, evenly from {row.doses_from} to {row.doses_by}."
        case Basis.CARRIED_ON:
            return (
                f"Doses to come are carried on at the pace of the four weeks to {row.known_to}, until {row.doses_by} "
                "or until everyone is dosed. Most campaigns slow down, so these may be too many."
            )
        case Basis.DEFAULT:
            return (
                f"Where no dose is counted by {row.known_to} or given with --doses, those to come are a guess: "
                f"half the population, shared among the products, evenly from {row.doses_from} to {row.doses_by}."
            )
        case Basis.RECORDED:
            return "The records cover every look, so no dose is assumed."


def assumptions(view: View) -> Iterator[str]:
    """What the forecast rests on."""
    rows = view.rows(ForecastAssumption)
    labels = {each.id: each.label for each in view.protocol.comparators} | view.exposures
    totals: dict[str, list[str]] = defaultdict(list)
    for row in rows:
        words = [f"{row.doses:,.0f} of {labels[row.exposure]}"]
        if row.treatment_days:
            words.append(f"with a mean of {w.plural(row.treatment_days, 'day')} of treatment")
        if row.second_dose_days:
            words.append(f"with second doses after {w.plural(row.second_dose_days, 'day')}")
        totals[_basis(row)].append(", ".join(words))
    for basis, doses in totals.items():
        yield f"{basis} Counted doses in all, roughly: {'; '.join(doses)}."
    first = rows[0]
    bias = "no bias"
    if first.bias_mean or first.bias_sd:
        bias = f"a bias with a mean of {first.bias_mean:g} and an SD of {first.bias_sd:g} on the log scale"
    rates = f"the rates of {first.rates_from} to {first.rates_to}, and " if first.rates_from <= first.rates_to else ""
    yield (
        f'The forecast assumes {rates}{bias}; --bias-sd states another. "Probably" and "detectable" mean a chance of '
        f"{PROBABLY:.0%} of an alert."
    )


def whose_rates(view: View) -> str:
    """The days that the tables of incidence cover, and what to beware of in them."""
    protocol = view.protocol
    months = [row.month for row in view.rows(MonthlyIncidence)]
    words = [f"Everyone's time at risk from {min(months):%Y-%m} to {max(months):%Y-%m}."] if months else []
    has_begun = view.facts.looks[-1].cutoff >= protocol.period.start
    if has_begun and protocol.diagnostics.blind:
        words.append("The protocol asks for blinding, so the rates stop where the study starts.")
    elif has_begun:
        words.append(
            f"From {protocol.period.start} the rates are of exposed and unexposed people together. A large harm in a "
            "widely exposed population would show as a rise."
        )
    if protocol.lag_days or any(map(protocol.completeness_of, protocol.outcomes)):
        words.append("Records arrive late, so the latest months may be too low.")
    counts = [row.events for row in view.rows(Incidence)] + [row.events for row in view.rows(MonthlyIncidence)]
    if any(value is None or value < 0 for value in counts):
        words.append(
            "Where an outcome has a masked count, its person-years are rounded to the nearest ten, and a rate that "
            "this would distort is left out."
        )
    return " ".join(words)
