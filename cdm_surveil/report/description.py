"""The page of `describe`: the forecast first, and then the rates, doses and people that it rests on."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle
from typing import Any, NamedTuple

from ..cohorts.windows import in_words
from ..frames import LAST_DOSE
from ..results.records import (
    Characteristic,
    CheckedRecords,
    ControlsForecast,
    DoseInterval,
    Forecast,
    Incidence,
    IncidenceTotal,
    MonthlyIncidence,
    Uptake,
)
from ..results.records.outset import ENOUGH_EVENTS, FORECAST_RATIOS, PEOPLE, PROBABLY, ages_in_words
from . import charts, outlook
from . import wording as w
from .charts import BLUE, GREY, STYLES, Figure, axis, figure, line, numbers
from .methods import description_methods
from .page import Item, Panels, folded, paragraph, render_page, table
from .view import View

RATE_HEAD = ("Person-years", "Events", "Rate per 100,000 person-years (95% interval)")
Rated = Incidence | IncidenceTotal | MonthlyIncidence
_Panel = Iterator[Item | Figure | None]
_RATE_AXIS = axis("Events per 100,000 person-years", rangemode="tozero")


def rate(row: Rated) -> str:
    if row.rate is None:
        return w.NONE
    return f"{w.number(row.rate, 1)} ({w.number(row.rate_low, 1)} to {w.number(row.rate_high, 1)})"


def _rate_cells(row: Rated) -> tuple[str, str, str]:
    return w.number(row.person_years, 0), outlook.count(row.events), rate(row)


def ages(view: View, band: int | None) -> str:
    protocol = view.protocol
    return ages_in_words(band or 0, protocol.age_bands_of(protocol.primary.spec), protocol.population.age)


def risk_days(view: View, analysis: str) -> str:
    return in_words(view.variants[analysis].risk).capitalize()


def dose_name(dose: int) -> str:
    return f"Dose {dose} or later" if dose == LAST_DOSE else f"Dose {dose}"


def days_between(row: DoseInterval) -> str:
    return f"{row.first_day} or more" if row.last_day is None else f"{row.first_day} to {row.last_day}"


def _forecast(view: View, looks: list[Forecast]) -> _Panel:
    last = looks[-1]
    yield paragraph(f"{view.variants_of(last.exposure)[last.analysis].describe()}. {last.reason or ''}".strip())
    cutoffs = [str(row.cutoff) for row in looks]
    if not last.reason:
        powers = (numbers(100 * getattr(row, f"power_{rr}") for row in looks) for rr in FORECAST_RATIOS)
        lines = [
            line(f"Rate ratio of {rr}", cutoffs, [round(value or 0) for value in power], colour, dash)
            for rr, power, (colour, _, dash) in zip(FORECAST_RATIOS, powers, STYLES, strict=False)
        ]
        percent = axis("Chance of an alert, %", range=[0, 102])
        probably = charts.rule("y", 100 * PROBABLY)
        yield figure(view, "The chance of an alert by each look", lines, axis("Cutoff"), percent, shapes=[probably])
        ratios = [row.detectable_rr or math.inf for row in looks]
        detectable = line(
            "With a chance of 80%", cutoffs, [r and round(r, 2) for r in numbers(ratios)], BLUE, symbol="circle"
        )
        scale = charts.ratio_axis("Rate ratio", map(math.log, ratios))
        scale["range"][0] = 0
        dates = axis("Cutoff", type="date", range=[str(view.protocol.period.start), cutoffs[-1]])
        yield figure(
            view, "The rate ratio that the alert could detect", [detectable | {"cliponaxis": False}], dates, scale
        )
    head = "Look", "Cutoff", "Doses", "Events to expect", "Detectable rate ratio"
    rows = (
        (
            row.look,
            row.cutoff,
            f"{row.doses:,.0f}",
            outlook.events(row.expected),
            outlook.detectable(row.detectable_rr),
            *map(outlook.chance, (row.power_2, row.power_3, row.power_5)),
        )
        for row in looks
    )
    yield folded(table((*head, *(f"Power at {rr}" for rr in FORECAST_RATIOS)), rows, "Each look"))


def _controls(view: View, exposure: str) -> _Panel:
    for variant in view.protocol.of_exposure(exposure).primaries:
        looks = view.rows(ControlsForecast, exposure=exposure, analysis=variant.id)
        if not looks:
            continue
        cutoffs = [str(row.cutoff) for row in looks]
        lines = [
            line("With an estimate", cutoffs, [round(row.informative) for row in looks], GREY, "dash"),
            line(f"With {ENOUGH_EVENTS} events to expect", cutoffs, [row.with_enough for row in looks], BLUE),
        ]
        scale = axis("Negative controls", range=[0, 1.05 * len(view.controls)])
        yield figure(view, f"{risk_days(view, variant.id)}: the controls by each look", lines, axis("Cutoff"), scale)
    head = "Risk window", "Look", "Cutoff", "With an estimate", f"With {ENOUGH_EVENTS} events", "Chance of calibration"
    rows = (
        (
            risk_days(view, row.analysis),
            row.look,
            row.cutoff,
            f"{row.informative:.0f}",
            row.with_enough,
            outlook.chance(row.calibrated),
            w.number(row.bias_allowed),
        )
        for row in view.rows(ControlsForecast, exposure=exposure)
    )
    yield folded(table((*head, "Rate ratio left open to bias"), rows, "Each look"))


def _rates(name: str, x: Sequence[Any], rows: Sequence[Rated], colour: str, symbol: str) -> list[dict[str, Any]]:
    """Points with their intervals. A row that is masked or hidden leaves a gap."""
    rates = numbers(row.rate for row in rows)
    errors = {
        "array": numbers(row.rate_high and row.rate_high - (row.rate or 0) for row in rows),
        "arrayminus": numbers(row.rate and row.rate - (row.rate_low or 0) for row in rows),
        "thickness": 0.7,
        "width": 0,
    }
    return [line(name, x, rates, colour, symbol=symbol) | {"error_y": errors}]


def _incidence(view: View, outcome: str) -> _Panel:
    months = view.rows(MonthlyIncidence, outcome=outcome)
    totals = view.rows(IncidenceTotal, outcome=outcome)
    by_stratum = [row for row in totals if row.sex]
    drawn: list[Rated] = [*months, *by_stratum]
    if any(row.events is None or row.events < 0 for row in drawn):
        yield paragraph("Small and hidden counts are not drawn, so the points that remain are not a fair sample.")
    if any(row.rate for row in months):
        traces = _rates("Rate, with its 95% interval", [str(row.month) for row in months], months, BLUE, "circle")
        traces[0]["marker"]["size"] = 4
        yield figure(view, "By month", traces, axis("Month"), _RATE_AXIS)
    else:
        yield paragraph("No month has enough events to show a rate.")
    if any(row.rate for row in by_stratum):
        traces = []
        for sex, (colour, symbol, _) in zip(("female", "male"), STYLES, strict=False):
            own = [row for row in by_stratum if row.sex == sex]
            traces += _rates(sex.title(), [ages(view, row.age_band) for row in own], own, colour, symbol) if own else []
        order = [ages(view, band) for band in sorted({row.age_band or 0 for row in by_stratum})]
        yield figure(view, "By sex and age", traces, axis("Age", type="category", categoryarray=order), _RATE_AXIS)
    yield table(("Year", *RATE_HEAD), ((row.year, *_rate_cells(row)) for row in totals if row.year), "By year")
    strata = ((row.sex, ages(view, row.age_band), *_rate_cells(row)) for row in by_stratum)
    yield folded(table(("Sex", "Age", *RATE_HEAD), strata, "By sex and age"))
    cells = view.rows(Incidence, outcome=outcome)
    rows = ((row.year, row.sex, ages(view, row.age_band), *_rate_cells(row)) for row in cells)
    yield folded(table(("Year", "Sex", "Age", *RATE_HEAD), rows, "By year, sex and age"))
    yield folded(
        table(("Month", *RATE_HEAD), ((f"{row.month:%Y-%m}", *_rate_cells(row)) for row in months), "By month")
    )


def _bars(series: Iterable[tuple[str, list[str], list[int | None]]]) -> list[dict[str, Any]]:
    """A masked or hidden count has no bar."""
    patterns = cycle(("", "/", ".", "x", "-"))
    return [
        {
            "type": "bar",
            "name": name,
            "x": x,
            "y": [None if value is None or value < 0 else value for value in counts],
            "marker": {"color": colour, "pattern": {"shape": pattern}},
        }
        for (name, x, counts), (colour, _, _), pattern in zip(series, cycle(STYLES), patterns)
    ]


def _uptake(view: View, exposure: str) -> _Panel:
    weeks = view.rows(Uptake, exposure=exposure)
    if not weeks:
        yield paragraph("No dose is counted yet.")
        return
    intervals = view.rows(DoseInterval, exposure=exposure)
    by_week = []
    by_days = []
    for dose in dict.fromkeys(row.dose for row in weeks):
        own = view.rows(Uptake, exposure=exposure, dose=dose)
        by_week.append((dose_name(dose), [str(row.week) for row in own], [row.doses for row in own]))
        if gaps := view.rows(DoseInterval, exposure=exposure, dose=dose):
            by_days.append(
                (f"After {dose_name(dose).lower()}", list(map(days_between, gaps)), [row.doses for row in gaps])
            )
    doses = axis("Counted doses")
    yield figure(view, "Doses by week", _bars(by_week), axis("The week from"), doses, barmode="stack")
    if by_days:
        yield figure(
            view, "Days to the next dose", _bars(by_days), axis("Days", type="category"), doses, barmode="stack"
        )
    yield folded(
        table(
            ("Dose", "Week from", "Doses"),
            ((dose_name(r.dose), r.week, outlook.count(r.doses)) for r in weeks),
            "Doses by week",
        )
    )
    rows = ((dose_name(row.dose), days_between(row), outlook.count(row.doses)) for row in intervals)
    yield folded(table(("After", "Days to the next", "Doses"), rows, "Days to the next dose"))


def _every_brand(view: View) -> Figure | None:
    """A line for each exposure and dose, where there are several exposures to compare."""
    series = dict.fromkeys((row.exposure, row.dose) for row in view.rows(Uptake))
    if len({exposure for exposure, _ in series}) < 2:
        return None
    lines = []
    for (exposure, dose), (colour, _, dash) in zip(series, cycle(STYLES)):
        own = view.rows(Uptake, exposure=exposure, dose=dose)
        several = sum(other == exposure for other, _ in series) > 1
        name = view.exposures[exposure] + (f": {dose_name(dose).lower()}" if several else "")
        counts = [None if row.doses is None or row.doses < 0 else row.doses for row in own]
        lines.append(line(charts.text(name), [str(row.week) for row in own], counts, colour, dash))
    return figure(view, "Doses by week, for every exposure", lines, axis("The week from"), axis("Counted doses"))


class CharacteristicsTable(NamedTuple):
    """A column for the population and one for each exposure that has people, after the characteristic and its value."""

    head: list[str]
    rows: list[list[str]]


def characteristics(view: View) -> CharacteristicsTable:
    totals = [row for row in view.rows(Characteristic, characteristic=PEOPLE) if row.people != 0]
    head = [view.exposures[row.exposure] if row.exposure else f"Population on {row.on_day}" for row in totals]
    rows = []
    for cells in zip(*(view.rows(Characteristic, exposure=total.exposure) for total in totals), strict=True):
        shares = ["" if row.share is None or row.characteristic == PEOPLE else f" ({row.share:.1%})" for row in cells]
        counts = [outlook.count(row.people) + share for row, share in zip(cells, shares, strict=True)]
        rows.append([cells[0].characteristic, cells[0].value, *counts])
    return CharacteristicsTable(["Characteristic", "Value", *head], rows)


def description_report(view: View) -> str:
    panels = Panels()
    for exposure in view.exposures:
        panels.add("controls", [exposure], _controls(view, exposure))
        panels.add("uptake", [exposure], _uptake(view, exposure))
        for outcome in view.interest:
            if looks := view.rows(Forecast, exposure=exposure, outcome=outcome):
                panels.add("forecast", [exposure, outcome], _forecast(view, looks))
    for outcome in view.interest:
        panels.add("incidence", [outcome], _incidence(view, outcome))
    panels.add("brands", [], [_every_brand(view)])
    overall = view.rows(IncidenceTotal, year=None, sex=None)
    return render_page(
        "description.html",
        view,
        panels,
        outlook=outlook,
        methods=description_methods(view),
        rate_head=RATE_HEAD,
        overall=[(view.results.label(row.outcome), *_rate_cells(row)) for row in overall],
        characteristics=characteristics(view),
        record_checks=view.rows(CheckedRecords),
    )
