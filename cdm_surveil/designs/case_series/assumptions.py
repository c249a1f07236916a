"""Diagnostics of what a case series assumes: that an event is rare, and changes neither doses nor observation."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain
from operator import or_
from typing import NamedTuple

import numpy as np

from ...cohorts.windows import days_after_end
from ...protocol.analyses import Sccs, Scri
from ...protocol.spans import Span
from ...protocol.variants import Variant
from ...stats.kernels import Ints, Mask
from ...stats.likelihood.odds_ratio import mantel_haenszel
from ..shared.data import Data
from ..shared.findings import Band, Check, exact_interval, only_after_doses
from ..shared.person_time import PersonTime
from .cases import Cases, Doses, Periods, Window, windows
from .co_exposures import co_doses, terms_of
from .covariates import NO_ADJUSTMENT, adjustment_of
from .days import Days, points_up_to
from .likelihood import CaseSeries

_PRE_EXPOSURE = (-30, -1)
_LAST_DAYS = 30
# Whether another dose follows depends on the time since the last one, and on the time that was left before the cutoff.
_SINCE_DOSE = np.array([*range(8, 86, 7), 121, 151, 181, 271])
_BEFORE_CUTOFF = np.array([14, 28, 42, 60, 90, 180])
_MOST_DOSES = 4
_FEW_EARLY_DOSES = 0.05
_WEEK = 7
_MOST_STRETCHES = 6


def _rate_ratio_checks(
    name: str, data: Data, cases: Cases, end: int, *, inside: Days, outside: Days, limit: float
) -> list[Check]:
    """A check for each outcome that its rate ratio of `inside` against `outside` may lie within 1 / limit to limit."""
    band = Band(low=1 / limit, high=limit)
    checks = []
    for outcomes in data.recorded_alike:
        series = CaseSeries(
            [outside - inside, inside],
            people=cases.count,
            recorded=data.recorded(outcomes[0]),
            adjustment=NO_ADJUSTMENT,
            event_person=cases.person,
            event_day=np.minimum(cases.day, end),
        )
        for outcome in outcomes:
            fitted = series.evidence(cases.events(outcome, end), recurs=data.recurs(outcome))
            checks.append(band.check(name, outcome, fitted.evidence.profile))
    return checks


def _rare_outcome(data: Data, cases: Cases, days: Days, end: int, exposed: int) -> list[Check]:
    """A check for each outcome of the share of `exposed` people with a first event on these days.

    It fails only where the lower 95% limit is too high. Episodes need not be rare.
    """
    on_those_days = (cases.day <= end) & days.holds(cases.person, np.minimum(cases.day, end))
    counts = np.bincount(cases.outcome[on_those_days], minlength=len(data.outcomes))
    checks = []
    for outcome, count in enumerate(np.minimum(counts, exposed).tolist()):
        if not exposed:
            checks.append(Check("rare_outcome", outcome))
            continue
        low, high = exact_interval(count, exposed)
        rare = low <= data.protocol.diagnostics.rare_outcome
        checks.append(Check("rare_outcome", outcome, passed=rare, value=count / exposed, interval=(low, high)))
    return checks


def _against_controls(name: str, data: Data, *, outcome: Ints, stratum: Ints, happened: Mask) -> list[Check]:
    """A check for each outcome that something does not follow its events clearly more often than the controls'."""
    levels, stratum = np.unique(stratum, return_inverse=True)
    shape = (len(data.outcomes), len(levels), 2)
    cell = (outcome * len(levels) + stratum) * 2 + ~happened
    tables = np.bincount(cell, minlength=math.prod(shape)).reshape(shape)
    all_controls = tables[len(data.outcomes_of_interest) :].sum(axis=0)
    checks = []
    for number, table in enumerate(tables):
        controls = all_controls if number in data.outcomes_of_interest else all_controls - table
        share_a_stratum = table.sum(axis=1) @ controls.sum(axis=1) > 0
        if not share_a_stratum:
            checks.append(Check(name, number))
        elif ratio := mantel_haenszel(table, controls):
            passed = ratio.low <= data.protocol.diagnostics.after_event
            checks.append(Check(name, number, passed=passed, value=ratio.estimate, interval=(ratio.low, ratio.high)))
        else:
            checks.append(Check(name, number, passed=True))
    return checks


def _ends_before_later_doses(doses: Doses, spec: Sccs | Scri) -> bool:
    """Whether later doses are given, but do not count and hardly ever reach back into the first one's windows."""
    second = np.flatnonzero((doses.number == 2) & doses.has_earlier)
    if not isinstance(spec, Scri) or not len(second) or doses.counted[doses.number > 1].any():
        return False
    excluded_before_dose = -min(spec.exclude[0], 0) if spec.exclude else 0
    reach = max(last for _, last in (spec.control, *spec.risk)) + excluded_before_dose
    since_first = doses.day[second] - doses.day[second - 1]
    return bool(np.mean(since_first <= reach) <= _FEW_EARLY_DOSES)


def _doses_withheld(data: Data, cases: Cases, spec: Sccs | Scri, known: Doses, events: Mask, end: int) -> list[Check]:
    """A check for each outcome of how often no dose follows an event, for the same dose number and timing."""
    if _ends_before_later_doses(known, spec):
        return [Check("doses_withheld", outcome) for outcome in data.outcomes]
    doses = known.where(known.number > 0)
    person = cases.person[events]
    day = cases.day[events]
    next_dose = points_up_to(doses.person * (end + 1) + doses.day, person, day, end + 1)
    owner = np.append(doses.person, -1)
    after_a_dose = owner[next_dose - 1] == person
    no_later_dose = owner[next_dose] != person

    latest = next_dose[after_a_dose] - 1
    strata = (
        np.minimum(doses.number[latest], _MOST_DOSES),
        np.searchsorted(_SINCE_DOSE, day[after_a_dose] - doses.day[latest], "right"),
        np.searchsorted(_BEFORE_CUTOFF, end - doses.day[latest], "right"),
    )
    stratum = np.ravel_multi_index(strata, (_MOST_DOSES + 1, len(_SINCE_DOSE) + 1, len(_BEFORE_CUTOFF) + 1))
    return _against_controls(
        "doses_withheld",
        data,
        outcome=cases.outcome[events][after_a_dose],
        stratum=np.asarray(stratum),
        happened=no_later_dose[after_a_dose],
    )


def _stretches(window: Window) -> list[Window]:
    """A risk window cut into weeks, or into longer stretches where the weeks would be many."""
    if days_after_end(window) is not None:
        return [window]
    first, last = window
    length = max(_WEEK, math.ceil((last - first + 1) / _MOST_STRETCHES))
    return [(day, min(day + length - 1, last)) for day in range(first, last + 1, length)]


def co_doses_withheld(
    data: Data, cases: Cases, spec: Sccs | Scri, *, classes: Sequence[Days], outcomes: range, end: int
) -> Iterator[Check]:
    """For each of these outcomes that is of interest, a check that events are not lacking before a co-exposure's doses.

    It is made on the `classes` of days that the analysis compares, since a lack on other days biases nothing. Of
    several co-exposures, the one with the clearest lack is given.
    """
    of_interest = [outcome for outcome in outcomes if outcome in data.outcomes_of_interest]
    co_exposures = co_doses(data, cases, spec) if of_interest else []
    if not co_exposures:
        return
    days = end + 1
    compared = reduce(or_, classes)
    doses = cases.follow_up(end, planned=False).doses
    # The days before a co-exposure's dose lie unevenly in the exposure's windows, and so can a harm. With a term for
    # each stretch, neither that harm nor a delay of the exposure's own dose passes for a lack.
    stretches = {_PRE_EXPOSURE, *chain.from_iterable(map(_stretches, spec.risk))}
    terms = [windows(doses, stretch, days, clipped=False) for stretch in sorted(stretches)]
    terms += [term.days for term in terms_of(co_exposures, spec.exclude, end)]
    # The days in `exclude` have a term already, so those before them are judged.
    excluded = min(spec.exclude[0], 0) if spec.exclude and spec.exclude[1] >= -1 else 0
    window = _PRE_EXPOSURE[0] + excluded, _PRE_EXPOSURE[1] + excluded
    band = Band(low=1 / data.protocol.diagnostics.pre_exposure, high=math.inf)
    adjustment = adjustment_of(data, cases, spec)
    checks: dict[int, list[Check]] = {outcome: [] for outcome in of_interest}
    for each in co_exposures:
        before = windows(each.doses.where(each.doses.day <= end), window, days, clipped=False) & compared
        series = CaseSeries(
            [compared - before, before],
            people=cases.count,
            recorded=data.recorded(outcomes[0]),
            adjustment=adjustment,
            event_person=cases.person,
            event_day=np.minimum(cases.day, end),
            terms=terms,
        )
        for outcome in of_interest:
            fitted = series.evidence(cases.events(outcome, end), recurs=data.recurs(outcome))
            checks[outcome].append(band.check("co_doses_withheld", outcome, fitted.evidence.profile))
    for found in checks.values():
        yield min(found, key=lambda check: (check.interval is None, check.interval and check.interval[1]))


def _end_after_event(data: Data, cases: Cases, observed: Periods, events: Mask, end: int) -> list[Check]:
    """A check for each outcome of how often observation ends soon after an event."""
    day = cases.day[events]
    last_observed = observed.last[cases.period_of(cases.person[events], day)]
    near_cutoff = end - day <= _LAST_DAYS
    return _against_controls(
        "end_after_event",
        data,
        outcome=cases.outcome[events],
        stratum=near_cutoff.astype(np.int64),
        happened=(last_observed < end) & (last_observed - day <= _LAST_DAYS),
    )


def _last_days(observed: Periods, end: int) -> Days:
    """The last days of each period that has ended. One that reaches the cutoff, or the data's end, has not."""
    person, first, last = observed.where(observed.last < end)
    return Days.of(person, np.maximum(first, last - _LAST_DAYS + 1), last, end + 1)


class _Time(NamedTuple):
    """The exposed cases' days outside every risk window: `all`, those just `before_dose`, and the `baseline` rest."""

    all: Days
    before_dose: Days
    baseline: Days


def _checks_of_time(data: Data, cases: Cases, time: _Time, end: int, exposed: int) -> list[list[Check]]:
    """For each outcome, the checks that an effect which outlasts the risk window could fail."""
    limit = data.protocol.diagnostics.pre_exposure
    rare = _rare_outcome(data, cases, time.all, end, exposed)
    pre_exposure = _rate_ratio_checks(
        "pre_exposure", data, cases, end, inside=time.before_dose, outside=time.baseline, limit=limit
    )
    return [
        [rare[number], pre_exposure[number]] if outcome.occurrence == "first" else [pre_exposure[number]]
        for number, outcome in enumerate(data.protocol.all_outcomes)
    ]


def _time_checks(data: Data, cases: Cases, time: _Time, doses: Doses, end: int, exposed: int) -> Iterator[Check]:
    """`rare_outcome` and `pre_exposure`; and where an outcome of interest fails one, `only_after_doses`."""
    by_outcome = _checks_of_time(data, cases, time, end, exposed)
    yield from chain(*by_outcome)
    if not any(check.failed for check in chain(*by_outcome[: len(data.outcomes_of_interest)])):
        return
    dosed = Days.onwards(doses.person, doses.day, end + 1)
    before_doses = _checks_of_time(data, cases, _Time(*(days - dosed for days in time)), end, exposed)
    for outcome in data.outcomes_of_interest:
        yield from only_after_doses(list(zip(by_outcome[outcome], before_doses[outcome], strict=True)))


def _assumptions(data: Data, cases: Cases, variant: Variant, spec: Sccs | Scri, end: int) -> list[Check]:
    """The checks of every outcome, from the cases with a counted dose as they are known on day `end`."""
    limits = data.protocol.diagnostics
    exposed_people = int(PersonTime(data, Span("first"), variant.subgroup).everyone[:, : end + 1].sum())
    end = min(end, max(cases.data_end, 0))
    days = end + 1
    # Planned follow-up answers deaths only where no case had to live through control time to get the dose.
    follow_up = cases.follow_up(end, planned=spec.follow_up == "planned" and spec.control_after_dose)
    doses = follow_up.doses
    counted = doses.only_counted()
    exposed = np.bincount(counted.person, minlength=cases.count) > 0
    events = exposed[cases.person] & (cases.day <= end)

    eligible = Days.of(*follow_up.in_subgroup.where(exposed[follow_up.in_subgroup.person]), days)
    unexposed = eligible - reduce(or_, (windows(doses, window, days, clipped=False) for window in spec.risk))
    # The model allows for a co-exposure's harm, which would otherwise pass for a change in rate before the dose.
    for term in terms_of(co_doses(data, cases, spec), None, end):
        unexposed -= term.days
    pre_exposure = windows(counted, _PRE_EXPOSURE, days, clipped=True) & unexposed
    baseline = unexposed - pre_exposure
    if spec.control_after_dose:
        # Only the days before a later dose can then be control days.
        pre_exposure &= Days.onwards(counted.person, counted.day, days)
        if spec.exclude:
            pre_exposure -= windows(doses, spec.exclude, days, clipped=False)
    time = _Time(all=unexposed, before_dose=pre_exposure, baseline=baseline)
    if not spec.sequential:
        # The event-dependent model answers all that the other checks ask.
        no_days = unexposed - unexposed
        checks = _time_checks(data, cases, time._replace(before_dose=no_days), doses, end, exposed_people)
        return [check for check in checks if check.name != "pre_exposure"]
    ending = _last_days(follow_up.observed, end) & unexposed
    return [
        *_time_checks(data, cases, time, doses, end, exposed_people),
        *_rate_ratio_checks(
            "event_dependent_end", data, cases, end, inside=ending, outside=baseline, limit=limits.event_dependent_end
        ),
        *_end_after_event(data, cases, follow_up.observed, events, end),
        *_doses_withheld(data, cases, spec, doses, events, end),
    ]


def checks_by_look(data: Data, variant: Variant, spec: Sccs | Scri) -> dict[int, list[Check]]:
    """A case series' checks at each diagnosed look."""
    if not data.diagnosed_looks:
        return {}
    data = replace(data, cases=data.cases.with_doses())
    dosed = Cases(data, variant.subgroup)
    return {look: _assumptions(data, dosed, variant, spec, data.ends[look]) for look in data.diagnosed_looks}
