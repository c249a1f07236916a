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
from .covariates import Terms
from .days import Days

_NO_EVENTS = "With no event on risk days, or none on other days after a dose, this design has no estimate."
_NO_ROOT = "The equations of the event-dependent model have no solution. Use fewer adjustments."
# Beyond this, the estimate is only where the solver stopped on its way to infinity.
_LARGEST_SE = 30.0


class Observed(NamedTuple):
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
        return 1 + len(self.risk) * (len(self.by_dose) + 2)

    def numbers(self, doses: Doses) -> Ints:
        """Each dose's class in each window, of shape (doses, windows). Doses that do not count have their own."""
        group = np.where(doses.counted, len(self.by_dose), len(self.by_dose) + 1)
        for place, number in enumerate(self.by_dose):
            group[doses.counted & (doses.number == number)] = place
        own = len(self.by_dose) if self.dose is None else list(self.by_dose).index(self.dose)
        wanted = own * len(self.risk) + list(self.risk).index(self.window)
        return np.asarray(
            1 + (group[:, None] * len(self.risk) + np.arange(len(self.risk)) - wanted) % (self.classes - 1)
        )


class _Series(NamedTuple):
    """Each series' case, first day, dose's day, and class in each window (0 in series 0). A case's are in order."""

    case: Ints
    first: Ints
    dose: Ints
    numbers: Ints

    def class_on(self, day: Ints, risk: Sequence[Window]) -> Ints:
        inside = np.array([(day >= self.dose + first) & (day <= self.dose + last) for first, last in risk]).T
        return np.asarray((self.numbers * inside).sum(axis=1))


def _series(cases: Observed, doses: Doses, effects: Effects) -> _Series:
    doses = doses.where(np.isin(doses.person, cases.person))
    case = np.searchsorted(cases.person, doses.person)
    reach = max(last for _, last in effects.risk)
    keep = (doses.day <= cases.day[case]) & (doses.day + reach >= cases.first[case])
    doses, case = doses.where(keep), case[keep]
    # Of the doses by the first day, the latest stands for all.
    by_start = doses.day <= cases.first[case]
    keep = ~(np.append(by_start[1:], False)[: len(case)] & (np.diff(case, append=-1) == 0))
    doses, case = doses.where(keep), case[keep]
    unexposed = np.setdiff1d(np.arange(len(cases.person)), case[by_start[keep]])
    owner = np.append(unexposed, case)
    day = np.append(cases.first[unexposed], doses.day)
    numbers = np.vstack([np.zeros((len(unexposed), len(effects.risk)), dtype=np.int64), effects.numbers(doses)])
    order = np.argsort(owner, kind="stable")
    return _Series(owner[order], np.maximum(day, cases.first[owner])[order], day[order], numbers[order])


def _cells(cases: Observed, series: _Series, effects: Effects, terms: Terms, recorded: Floats) -> list[np.ndarray]:
    """The series, segment, weighted days and class of each stretch of time, in order of series."""
    each, last, days = np.arange(len(series.case)), cases.last[series.case], int(cases.last.max()) + 1
    rest, parts = Days.of(each, series.first, last, days), []
    for column, (opens, closes) in enumerate(effects.risk):
        window = Days.of(
            each, np.maximum(series.dose + opens, series.first), np.minimum(series.dose + closes, last), days
        )
        owner, segment, weight = window.cut(terms.edges, recorded)
        parts.append((owner, segment, weight, series.numbers[owner, column]))
        rest -= window
    owner, segment, weight = rest.cut(terms.edges, recorded)
    columns = [np.concatenate(column) for column in zip(*parts, (owner, segment, weight, 0 * owner), strict=True)]
    return [column[np.argsort(columns[0], kind="stable")] for column in columns]


def _fit(
    cases: Observed, series: _Series, own: Ints, actual: Ints, cells: list[np.ndarray], terms: Terms, classes: int
) -> Profile:
    """`own` is the event's class in each series, and `actual` its class given all the doses."""
    owner, segment, weight, number = cells
    person, at = cases.person[series.case], terms.segment(cases.day[series.case])
    imagined, real = (terms.encode(person, at, kind, classes) for kind in (own, actual))
    codes, pattern = np.unique(
        [*terms.encode(person[owner], segment, number, classes), *imagined, *real], return_inverse=True
    )
    matrix, ridge = terms.covariates(codes, imagined[np.diff(series.case, prepend=-1) > 0], classes)
    used = matrix.any(axis=0)
    x, at_event, in_fact = np.split(matrix[:, used][pattern], [len(owner), len(owner) + len(own)])
    starts = np.searchsorted(owner, np.arange(len(own)))
    theta, se = fit_nested(NestedSeries(starts, weight, x, at_event, in_fact - at_event, series.case, ridge[used]))
    if not 1e-4 < se[0] < _LARGEST_SE:
        raise NotConvergedError
    return Profile.normal(float(theta[0]), float(se[0]))


def nested_evidence(cases: Observed, doses: Doses, effects: Effects, terms: Terms, recorded: Floats) -> OutcomeEvidence:
    """The evidence on the wanted effect. `doses` are in order of person and day."""
    if not len(cases.person):
        return OutcomeEvidence(
            profile=Profile.flat(), observed=0, expected=0.0, reason=_NO_EVENTS, sides=np.zeros(0, dtype=np.int64)
        )
    series = _series(cases, doses, effects)
    own = series.class_on(cases.day[series.case], effects.risk)
    # The latest dose whose window holds the event takes it, as in an ordinary case series.
    of_case = np.zeros(len(cases.person), dtype=np.int64)
    of_case[series.case[own > 0]] = own[own > 0]
    cells = _cells(cases, series, effects, terms, recorded)
    owner, _, weight, number = cells
    at_risk, in_all = (np.bincount(owner, days, len(own)) for days in (weight * (number == 1), weight))
    informs: Mask = (at_risk > 0) & (at_risk < in_all * (1 - 1e-12))
    counts = np.bincount(series.case[informs], minlength=len(of_case)) > 0
    sides = np.select([counts & (of_case == 1), counts & (of_case == 0)], [Side.RISK, Side.CONTROL], Side.OTHER)
    observed, others = int((sides == Side.RISK).sum()), int((sides == Side.CONTROL).sum())
    unfitted = OutcomeEvidence(
        profile=Profile.flat(),
        observed=observed,
        expected=0.0,
        comparison_events=others,
        risk_events=observed,
        reason=_NO_EVENTS,
        sides=sides,
    )
    if not (observed and others):
        # A control with no event on risk days must stay in the bias fit. Its last series alone is a likelihood.
        last = informs & (np.diff(series.case, append=-1) != 0)
        plain = Profile.conditional(int((own[last] == 1).sum()), at_risk[last] / in_all[last])
        return replace(unfitted, expected=float((at_risk[last] / in_all[last]).sum()), for_bias=plain)
    try:
        profile = _fit(cases, series, own, of_case[series.case], cells, terms, effects.classes)
    except NotConvergedError:
        return replace(unfitted, reason=_NO_ROOT)
    return replace(unfitted, profile=profile, expected=observed * float(np.exp(-profile.mle)))
