"""A case series whose events can stop later doses, or kill (Farrington, Whitaker and Hocine 2009).

A case has one event, is observed to the planned end, and has only the doses up to the event's day. Series 0 is the
whole period with no exposure; it is absent if the period starts on a dose's day or in its window. Series j runs from
dose j to the end, with that dose's windows alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...evidence import OutcomeEvidence
from ...stats import Profile
from ...stats.kernels import Floats, Ints, Mask
from ...stats.likelihood.adjusted import NotConvergedError
from ...stats.likelihood.event_dependent import NestedSeries, fit_nested
from ..shared.conditional import Side
from .cases import Doses, Window
from .covariates import Adjustment
from .days import Days
from .likelihood import CONTROL_DAYS, RISK_DAYS

_NO_EVENTS = "With no event on risk days, or none on other days after a dose, this design has no estimate."
_NO_ROOT = "The equations of the event-dependent model have no solution. Use fewer adjustments."
# Beyond these, the estimate is only where the solver stopped on its way to infinity.
_SMALLEST_SE = 1e-4
_LARGEST_SE = 30.0


class FirstEvents(NamedTuple):
    """One event for each of these people, in order, with the first and last day of the planned observation."""

    person: Ints
    day: Ints
    first: Ints
    last: Ints


class Effects(NamedTuple):
    """The `risk` windows and the doses in `by_dose`, which each have a rate ratio; and the one that is wanted."""

    risk: Sequence[Window]
    by_dose: Sequence[int]
    window: Window
    dose: int | None

    @property
    def classes(self) -> int:
        """Control days, and each window of: each dose in `by_dose`, the other counted doses, and the uncounted."""
        return 1 + len(self.risk) * (len(self.by_dose) + 2)

    def classes_of(self, doses: Doses) -> Ints:
        """Each dose's class in each window, of shape (doses, windows). The wanted effect has the class RISK_DAYS."""
        other_counted = len(self.by_dose)
        group = np.where(doses.counted, other_counted, other_counted + 1)
        for position, number in enumerate(self.by_dose):
            group[doses.counted & (doses.number == number)] = position
        effect = group[:, None] * len(self.risk) + np.arange(len(self.risk))
        wanted_group = other_counted if self.dose is None else list(self.by_dose).index(self.dose)
        wanted = wanted_group * len(self.risk) + list(self.risk).index(self.window)
        return np.asarray(RISK_DAYS + (effect - wanted) % (self.classes - 1))


class _DoseSeries(NamedTuple):
    """Each series' case, first day, dose's day, and class in each window (0 in series 0). A case's are in order."""

    case: Ints
    first: Ints
    dose_day: Ints
    window_class: Ints

    def class_on(self, day: Ints, risk: Sequence[Window]) -> Ints:
        inside = np.array([(day >= self.dose_day + first) & (day <= self.dose_day + last) for first, last in risk])
        return np.asarray((self.window_class * inside.T).sum(axis=1))


class _SeriesCells(NamedTuple):
    """Stretches of time, in order of series, that each lie in one segment and one class."""

    series: Ints
    segment: Ints
    weight: Floats
    day_class: Ints


def _series(events: FirstEvents, doses: Doses, effects: Effects) -> _DoseSeries:
    doses = doses.where(np.isin(doses.person, events.person))
    case = np.searchsorted(events.person, doses.person)
    last_risk_day = max(last for _, last in effects.risk)
    relevant = (doses.day <= events.day[case]) & (doses.day + last_risk_day >= events.first[case])
    doses = doses.where(relevant)
    case = case[relevant]

    # Of the doses by the first day, the latest stands for all.
    by_first_day = doses.day <= events.first[case]
    next_by_first_day = np.append(by_first_day[1:], False)[: len(case)]
    superseded = doses.has_later & next_by_first_day
    with_series_zero = np.setdiff1d(np.arange(len(events.person)), case[by_first_day & ~superseded])
    doses = doses.where(~superseded)

    case = np.append(with_series_zero, case[~superseded])
    day = np.append(events.first[with_series_zero], doses.day)
    unexposed = np.full((len(with_series_zero), len(effects.risk)), CONTROL_DAYS)
    order = np.argsort(case, kind="stable")
    return _DoseSeries(
        case=case[order],
        first=np.maximum(day, events.first[case])[order],
        dose_day=day[order],
        window_class=np.vstack([unexposed, effects.classes_of(doses)])[order],
    )


def _cells(events: FirstEvents, series: _DoseSeries, effects: Effects, edges: Ints, recorded: Floats) -> _SeriesCells:
    # Each series takes the place of a person in the sets of days.
    each = np.arange(len(series.case))
    last = events.last[series.case]
    days = int(events.last.max()) + 1
    control = Days.of(each, series.first, last, days)
    parts = []
    for column, (opens, closes) in enumerate(effects.risk):
        window = Days.of(
            each,
            first=np.maximum(series.dose_day + opens, series.first),
            last=np.minimum(series.dose_day + closes, last),
            days=days,
        )
        pieces = window.cut(edges, recorded)
        parts.append(_SeriesCells(*pieces, day_class=series.window_class[pieces.person, column]))
        control -= window
    pieces = control.cut(edges, recorded)
    parts.append(_SeriesCells(*pieces, day_class=np.full(len(pieces.person), CONTROL_DAYS)))
    order = np.argsort(np.concatenate([part.series for part in parts]), kind="stable")
    return _SeriesCells(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))


def _fit(
    events: FirstEvents,
    series: _DoseSeries,
    cells: _SeriesCells,
    adjustment: Adjustment,
    *,
    classes: int,
    class_in_series: Ints,
    actual_class: Ints,
) -> Profile:
    """The normal profile. Each series has the event's class by its own dose alone, and by all the case's doses."""
    person = events.person[series.case]
    segment = adjustment.segment(events.day[series.case])
    cell_codes = adjustment.encode(person[cells.series], cells.segment, cells.day_class, classes)
    counterfactual_codes = adjustment.encode(person, segment, class_in_series, classes)
    actual_codes = adjustment.encode(person, segment, actual_class, classes)
    codes, row = np.unique(np.concatenate([cell_codes, counterfactual_codes, actual_codes]), return_inverse=True)
    first_of_case = np.diff(series.case, prepend=-1) > 0
    matrix, ridge = adjustment.design_matrix(codes, counterfactual_codes[first_of_case], classes)
    used = matrix.any(axis=0)
    of_cells, counterfactual, actual = np.split(matrix[:, used][row], [len(cell_codes), len(cell_codes) + len(person)])
    nested = NestedSeries(
        starts=np.searchsorted(cells.series, np.arange(len(person))),
        days=cells.weight,
        terms=of_cells,
        at_event=counterfactual,
        later=actual - counterfactual,
        case=series.case,
        ridge=ridge[used],
    )
    theta, se = fit_nested(nested)
    if not _SMALLEST_SE < se[0] < _LARGEST_SE:
        raise NotConvergedError
    return Profile.normal(float(theta[0]), float(se[0]))


def event_dependent_evidence(
    events: FirstEvents, doses: Doses, effects: Effects, adjustment: Adjustment, recorded: Floats
) -> OutcomeEvidence:
    """The evidence on the wanted effect. `doses` are in order of person and day."""
    cases = len(events.person)
    if not cases:
        return OutcomeEvidence(
            profile=Profile.flat(), observed=0, expected=0.0, reason=_NO_EVENTS, sides=np.zeros(0, dtype=np.int64)
        )
    series = _series(events, doses, effects)
    class_in_series = series.class_on(events.day[series.case], effects.risk)
    # The latest dose whose window holds the event takes it, as in an ordinary case series.
    in_a_window = class_in_series != CONTROL_DAYS
    event_class = np.full(cases, CONTROL_DAYS)
    event_class[series.case[in_a_window]] = class_in_series[in_a_window]

    cells = _cells(events, series, effects, adjustment.edges, recorded)
    risk_days = np.bincount(cells.series, cells.weight * (cells.day_class == RISK_DAYS), len(series.case))
    all_days = np.bincount(cells.series, cells.weight, len(series.case))
    informative: Mask = (risk_days > 0) & (risk_days < all_days * (1 - 1e-12))
    case_counts = np.bincount(series.case[informative], minlength=cases) > 0
    exposed = case_counts & (event_class == RISK_DAYS)
    unexposed = case_counts & (event_class == CONTROL_DAYS)
    observed = int(exposed.sum())
    unfitted = OutcomeEvidence(
        profile=Profile.flat(),
        observed=observed,
        expected=0.0,
        comparison_events=int(unexposed.sum()),
        risk_events=observed,
        reason=_NO_EVENTS,
        sides=np.select([exposed, unexposed], [Side.RISK, Side.CONTROL], Side.OTHER),
    )
    if not (exposed.any() and unexposed.any()):
        # A control with no event on risk days must stay in the bias fit. Its last series alone is a likelihood.
        last_series = informative & (np.diff(series.case, append=-1) != 0)
        chances = risk_days[last_series] / all_days[last_series]
        on_risk_days = int((class_in_series[last_series] == RISK_DAYS).sum())
        return replace(unfitted, expected=float(chances.sum()), for_bias=Profile.conditional(on_risk_days, chances))
    try:
        profile = _fit(
            events,
            series,
            cells,
            adjustment,
            classes=effects.classes,
            class_in_series=class_in_series,
            actual_class=event_class[series.case],
        )
    except NotConvergedError:
        return replace(unfitted, reason=_NO_ROOT)
    return replace(unfitted, profile=profile, expected=observed * float(np.exp(-profile.mle)))
