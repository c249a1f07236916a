"""A self-controlled case series on a plain table, with no database. Times are ages in days, and both ends count."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import polars as pl
from pydantic import ValidationError

from ..cohorts.model import CoExposure
from ..designs.case_series.cases import Doses, Window, risk_classes, windows
from ..designs.case_series.co_exposures import CoDoses, terms_of
from ..designs.case_series.covariates import NO_ADJUSTMENT, Adjustment
from ..designs.case_series.days import Days
from ..designs.case_series.event_dependent import Effects, FirstEvents, event_dependent_evidence
from ..designs.case_series.likelihood import CaseSeries
from ..errors import InputError, InputWarning
from ..evidence import OutcomeEvidence
from ..inputs.tables import Table, parse_table, read_table
from ..inputs.text import parse_date
from ..protocol.analyses import Sccs
from ..protocol.periods import day_number
from ..stats.kernels import Ints

_OLDEST, _ABSENT = 60_000, -1_000_000
_SEGMENT = 10


def _read(source: str | os.PathLike[str] | pl.DataFrame, event: str, exposures: Sequence[str], season: bool) -> Table:
    columns = {
        "case": ("case", "case_id", "indiv", "person_id", "id"),
        "start": ("start", "sta", "astart", "start_day"),
        "end": ("end", "aend", "end_day"),
        "event": (event,),
        **{f"exposure {name}": (name,) for name in exposures},
        **({"birth_date": ("birth_date", "dob")} if season else {}),
    }
    if isinstance(source, pl.DataFrame):
        return parse_table(source.write_csv().encode(), "the case table", columns, about_people=True)
    return read_table(Path(source), columns, about_people=True)


def _ages(table: Table, column: str, required: bool = True) -> Ints:
    values = table.whole_numbers(column, required=required)
    for row, value in enumerate(values):
        if value is not None and abs(value) > _OLDEST:
            raise table.error(row, f"{column} is too large to be an age in days.")
    return np.array([_ABSENT if value is None else value for value in values], dtype=np.int64)


def _case_ids(table: Table) -> list[str]:
    for row, case in enumerate(table.columns["case"]):
        # A spreadsheet's error or exponent would make different cases one.
        if re.fullmatch(r"|#.*[!?]|#N/A|NA|[\d.,]+E\+\d+", case):
            raise table.error(row, "case is not a case's id. Give each case its own, written in full.")
    return [re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", case) for case in table.columns["case"]]


def _birth_days(table: Table) -> Ints:
    days = []
    for row, text in enumerate(table.columns["birth_date"]):
        try:
            days.append(day_number(parse_date(text)))
        except ValueError:
            raise table.error(row, "birth_date is not a date, or is ambiguous. Write it as YYYY-MM-DD.") from None
    return np.array(days, dtype=np.int64)


def _events(table: Table, person: Ints, first_row: Ints, day: Ints, details: Ints, doses: Ints) -> Ints:
    """Each event's case and day, shape (2, events). Published tables have all three flaws, so they only warn.

    `details` has a column for each row: start, end, and the other values that describe the case. So has `doses`.
    """
    described, dated = details[:, first_row], day != _ABSENT
    if (eventless := ~np.isin(person, person[dated])).any():
        raise table.error(int(eventless.argmax()), "this case has no event. Give the event's age, or remove the case.")
    outside = dated & ((day < described[0]) | (day > described[1]))
    events, kept = np.unique(np.array([person, day]), axis=1, return_index=True)
    # An event is written again on the row of each further exposure.
    _, distinct = np.unique(np.vstack([person, day, doses]), axis=1, return_index=True)
    for rows, problem in (
        (
            (details != described).any(axis=0),
            "the case's first row has another start, end or dose, and that row is used",
        ),
        (outside, "the event is outside its observation, so it is left out"),
        (
            dated & ~np.isin(np.arange(len(day)), distinct),
            "the case already has an event on this day, which is counted once",
        ),
    ):
        if rows.any():
            warnings.warn(str(table.error(int(rows.argmax()), f"{problem} ({rows.sum()} such rows).")), InputWarning, 3)
    return events[:, (dated & ~outside)[kept]]


def _stacked(person: Ints, day: Ints, doses: Ints) -> bool:
    """Whether a table has a row for each exposure: some event is written again with another dose, or a row has none.

    Otherwise each row is an event's own, and doses that differ between a case's rows are one dose, written unevenly.
    """
    events, rows = (np.unique(np.vstack(columns), axis=1).shape[1] for columns in ([person, day], [person, day, doses]))
    return rows > events or bool((day == _ABSENT).any())


def _doses(person: Ints, doses: Ints) -> tuple[Ints, Ints, Ints]:
    """The case, day and number of each dose on any row. `doses` has shape (dose columns, rows).

    A dose has its column's number. Where a case has a row for each exposure, its doses are numbered in order of day.
    """
    column, row = np.nonzero(doses != _ABSENT)
    case, day, number = np.unique(np.array([person[row], doses[column, row], column + 1]), axis=1)
    columns, repeats = np.unique(np.array([case, number]), axis=1, return_counts=True)
    stacked = np.isin(case, columns[0, repeats > 1])
    once = ~stacked | (np.diff(case, prepend=-1) != 0) | (np.diff(day, prepend=0) != 0)
    case, day, number, stacked = (values[once] for values in (case, day, number, stacked))
    return case, day, np.where(stacked, np.arange(len(case)) - np.searchsorted(case, case) + 1, number)


def _first_events(events: Ints, start: Ints, end: Ints) -> FirstEvents:
    case, first = np.unique(events[0], return_index=True)
    if len(case) < events.shape[1]:
        warnings.warn("An event-dependent case series uses each case's first event alone.", InputWarning, 3)
    return FirstEvents(person=case, day=events[1, first], first=start[case], last=end[case])


def _co_exposure_windows(
    co_exposures: Mapping[str, Window | Sequence[Window]], exposures: Sequence[str]
) -> dict[str, Sequence[Window]]:
    """Each co-exposure's windows, held to the rules of a protocol's."""
    checked: dict[str, Sequence[Window]] = {}
    for name, risk in co_exposures.items():
        if name in exposures:
            raise InputError(f"The column {name} is both the exposure and a co-exposure. Give it as one of them.")
        try:
            checked[name] = CoExposure.model_validate({"id": "table", "concepts": 1, "risk": risk}).risk
        except ValidationError as error:
            problem = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise InputError(f"The windows of the co-exposure {name} cannot be used: {problem}.") from None
    return checked


def _fitted(evidence: OutcomeEvidence, *, has_llr: bool) -> tuple[object, ...]:
    """The columns of a result from its status on."""
    profile = evidence.profile
    if not profile.informative:
        return "not_estimable", evidence.reason, evidence.observed, evidence.expected, None, None, None, None
    llr = profile.llr if has_llr else None
    return "ok", None, evidence.observed, evidence.expected, profile.mle, *profile.interval(), llr


def fit_case_series(
    table: str | os.PathLike[str] | pl.DataFrame,
    risk: Window | Sequence[Window],
    *,
    event: str = "event",
    exposure: str | Sequence[str] = "exposure",
    exclude: Window | None = None,
    age_cuts: Sequence[int] = (),
    age_spline: bool = False,
    season: bool = False,
    by_dose: bool = False,
    post_exposure_only: bool = False,
    event_dependent: bool = False,
    co_exposures: Mapping[str, Window | Sequence[Window]] | None = None,
) -> pl.DataFrame:
    """Fit a self-controlled case series to a plain table. Times are ages in days, and both ends count.

    Args:
        table: A file or frame with a row for each event: `case`, `start`, `end`, the event's age, and the age at each
            dose, empty where there was none. A case may also have a row for each exposure.
        risk: A risk window as (first, last) days after a dose, or several, which are fitted in one model.
        event: The event's column.
        exposure: The dose's column, or one for each dose.
        exclude: Days round a dose that are not control days, such as (-14, -1).
        age_cuts: The first days of age bands.
        age_spline: Adjust for age by a spline, in place of bands.
        season: Adjust for season; the table needs a `birth_date` column.
        by_dose: Give an estimate for each dose.
        post_exposure_only: Use no time before the first dose.
        event_dependent: Allow for an event that stops later doses, or kills; `end` is then the planned end. The
            interval is a normal one, as the added column `note` says, and there is no LLR.
        co_exposures: The columns of other vaccines, each with its risk window or several, such as `{"mmr": (8, 14)}`.
            They are fitted in the same model, and their rows are named in the added column `co_exposure`.

    Returns:
        A row for each risk window and dose, with its status, counts, log rate ratio, interval and LLR.

    Example:
        >>> cases = pl.DataFrame({"case": [1, 2, 3], "start": 1, "end": 100, "event": [25, 28, 70], "exposure": 20})
        >>> round(fit_case_series(cases, (1, 10))["log_rr"].exp().item())
        18
    """
    if event_dependent and (exclude or post_exposure_only):
        raise InputError("An event-dependent case series takes no days to exclude, and uses the time before a dose.")
    if event_dependent and co_exposures:
        raise InputError("An event-dependent case series takes no co-exposures. Leave out one of the two.")
    try:
        spec = Sccs.model_validate({"id": "table", "design": "sccs", "risk": risk, "exclude": exclude, "joint": True})
    except ValidationError as error:
        problem = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f"The windows cannot be used: {problem}. A window is its first and last day.") from None
    if age_cuts and age_spline:
        raise InputError("Give age cuts or an age spline, not both.")
    names = [exposure] if isinstance(exposure, str) else list(exposure)
    co_windows = _co_exposure_windows(co_exposures or {}, names)
    read = _read(table, event, [*names, *co_windows], season)
    ids = _case_ids(read)
    _, first_row, person = np.unique(ids, return_index=True, return_inverse=True)
    start, end, day = (_ages(read, column, required=column != "event") for column in ("start", "end", "event"))
    doses = np.array([_ages(read, f"exposure {name}", required=False) for name in (*names, *co_windows)])
    born = _birth_days(read) if season else np.zeros(len(day), dtype=np.int64)
    if (wrong := (start < 0) | (end < start)).any():
        raise read.error(int(wrong.argmax()), "start and end are ages in days, so 0 <= start <= end. Correct the row.")
    stacked = _stacked(person, day, doses)
    events = _events(read, person, first_row[person], day, np.vstack([start, end, born, doses * (not stacked)]), doses)

    days, people = int(end.max()) + 1, np.arange(len(first_row))
    start, end, born = start[first_row], end[first_row], born[first_row]
    doses = doses if stacked else doses[:, first_row[person]]
    dosed, on, number = _doses(person, doses[: len(names)])
    co_doses = []
    for (name, co_risk), column in zip(co_windows.items(), doses[len(names) :], strict=True):
        co_dosed, co_day, _ = _doses(person, column[None])
        co_doses.append(CoDoses.on(name, co_risk, person=co_dosed, day=co_day))
    terms = terms_of(co_doses, spec.exclude, days - 1)
    given = Doses(dosed, on, number, np.ones(len(dosed), bool), start[dosed], end[dosed], on)
    control = Days.of(people, start, end, days)
    if post_exposure_only:
        control &= Days.of(given.person, given.day, given.last, days)
    for window in (*spec.risk, *([spec.exclude] if spec.exclude else [])):
        control -= windows(given, window, days, clipped=False)
    numbers = range(1, number.max(initial=len(names)) + 1) if by_dose else ()
    classes = risk_classes(given, spec.risk, numbers, days)

    adjustment = NO_ADJUSTMENT
    if age_cuts or age_spline or season:
        fine = range(0, days if age_spline or season else 0, _SEGMENT)
        edges = np.unique([0, *fine, *(cut for cut in age_cuts if 0 < cut < days)]).astype(np.int64)

        def month(case: Ints, segment: Ints) -> Ints:
            middle = born[case] + edges[segment] + _SEGMENT // 2
            return middle.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12

        def age(case: Ints, segment: Ints) -> Ints:
            return edges[segment] if age_cuts else segment

        cuts = np.unique(age_cuts).astype(np.float64) if age_cuts else None
        adjustment = Adjustment(
            edges=edges,
            age=age if age_cuts or age_spline else None,
            month=month if season else None,
            age_cuts=cuts,
        )

    rows = []
    series = None
    first_events = _first_events(events, start, end) if event_dependent else None
    for (window, dose), risk_days in classes.items():
        if by_dose and dose is None:
            continue
        if first_events:
            effects = Effects(spec.risk, numbers, window, dose)
            evidence = event_dependent_evidence(first_events, given, effects, adjustment, np.ones(days))
        else:
            ordered = [control, risk_days, *(other for key, other in classes.items() if key != (window, dose))]
            series = CaseSeries(
                ordered,
                people=len(people),
                recorded=np.ones(days),
                adjustment=adjustment,
                event_person=events[0],
                event_day=events[1],
                terms=[term.days for term in terms],
            )
            evidence = series.evidence(slice(None)).evidence
        rows.append((*window, dose, *_fitted(evidence, has_llr=not event_dependent), None))
    for place, term in enumerate(terms):
        if series and term.window:
            rows.append((*term.window, None, *_fitted(series.of_term(place, slice(None)), has_llr=True), term.name))
    schema = dict.fromkeys(("first_day", "last_day", "dose"), pl.Int64) | {"status": pl.String, "reason": pl.String}
    measures = dict.fromkeys(("expected", "log_rr", "log_ci_low", "log_ci_high", "llr"), pl.Float64)
    fitted = pl.DataFrame(
        rows, schema={**schema, "observed": pl.Int64, **measures, "co_exposure": pl.String}, orient="row"
    )
    fitted = fitted if co_windows else fitted.drop("co_exposure")
    return fitted.with_columns(note=pl.lit("Normal approximation")) if event_dependent else fitted
