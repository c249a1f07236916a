"""Diagnostics of what a case series assumes: that an event changes neither later doses nor observation."""

import math
from functools import reduce
from operator import or_

import numpy as np

from ...protocol.analyses import Sccs, Scri
from ...stats.kernels import Ints, Mask
from ...stats.likelihood.odds_ratio import mantel_haenszel
from ..shared.data import Data
from ..shared.findings import Check
from .cases import Cases, Doses, windows
from .covariates import NO_TERMS
from .days import Days, points_up_to
from .likelihood import CaseSeries

_PRE_EXPOSURE, _LAST_DAYS = (-30, -1), 30
# Whether another dose follows depends on the time since the last one, and on the time that was left before the cutoff.
_SINCE_DOSE = np.array([*range(8, 86, 7), 121, 151, 181, 271])
_BEFORE_CUTOFF = np.array([14, 28, 42, 60, 90, 180])
_MOST_DOSES, _FEW_EARLY_DOSES = 4, 0.05


def _rate_ratio_checks(
    data: Data, cases: Cases, end: int, name: str, inside: Days, outside: Days, limit: float
) -> list[Check]:
    """A check for each outcome that its rate ratio of `inside` against `outside` may lie within 1 / limit to limit."""
    events = cases.person, np.minimum(cases.day, end)
    series = CaseSeries([outside - inside, inside], cases.count, data.recorded, NO_TERMS, events)
    checks = []
    for outcome in data.outcomes:
        profile = series.evidence(cases.events(outcome, end)).evidence.profile
        if profile.informative:
            low, high = map(math.exp, profile.interval())
            checks.append(Check(name, outcome, low <= limit and high >= 1 / limit, math.exp(profile.mle), (low, high)))
        else:
            checks.append(Check(name, outcome))
    return checks


def _against_controls(data: Data, name: str, outcome: Ints, stratum: Ints, happened: Mask) -> list[Check]:
    """A check for each outcome that something does not follow its events clearly more often than the controls'."""
    levels, stratum = np.unique(stratum, return_inverse=True)
    shape = len(data.outcomes), len(levels), 2
    tables = np.bincount((outcome * len(levels) + stratum) * 2 + ~happened, minlength=math.prod(shape)).reshape(shape)
    interest = len(data.protocol.outcomes)
    controls, checks = tables[interest:].sum(axis=0), []
    for number, table in enumerate(tables):
        others = controls - table * (number >= interest)
        if not table.sum(axis=1) @ others.sum(axis=1):
            checks.append(Check(name, number))
        elif ratio := mantel_haenszel(table, others):
            passed = ratio.low <= data.protocol.diagnostics.after_event
            checks.append(Check(name, number, passed, ratio.estimate, (ratio.low, ratio.high)))
        else:
            checks.append(Check(name, number, True))
    return checks


def _doses_withheld(data: Data, cases: Cases, known: Doses, events: Mask, end: int) -> list[Check]:
    """A check for each outcome of how often no dose follows an event, for the same dose number and timing."""
    doses = known.where(known.number > 0)
    person, day, outcome = cases.person[events], cases.day[events], cases.outcome[events]
    following = points_up_to(doses.person * (end + 1) + doses.day, person, day, end + 1)
    owner = np.append(doses.person, -1)
    dosed, none_later = owner[following - 1] == person, owner[following] != person
    latest = following[dosed] - 1
    strata = (
        np.minimum(doses.number[latest], _MOST_DOSES),
        np.searchsorted(_SINCE_DOSE, day[dosed] - doses.day[latest], "right"),
        np.searchsorted(_BEFORE_CUTOFF, end - doses.day[latest], "right"),
    )
    stratum = np.ravel_multi_index(strata, (_MOST_DOSES + 1, len(_SINCE_DOSE) + 1, len(_BEFORE_CUTOFF) + 1))
    return _against_controls(data, "doses_withheld", outcome[dosed], np.asarray(stratum), none_later[dosed])


def _ends_before_later_doses(doses: Doses, spec: Sccs | Scri) -> bool:
    """Whether later doses are given, but do not count and hardly ever reach back into the first one's windows."""
    later = np.flatnonzero(doses.number > 1)
    second = np.flatnonzero((doses.number == 2) & (np.diff(doses.person, prepend=-1) == 0))
    if not isinstance(spec, Scri) or not len(second) or doses.counted[later].any():
        return False
    reach = max(last for _, last in (spec.control, *spec.risk)) - min(spec.exclude[0] if spec.exclude else 0, 0)
    return bool(np.mean(doses.day[second] - doses.day[second - 1] <= reach) <= _FEW_EARLY_DOSES)


def assumptions(data: Data, cases: Cases, spec: Sccs | Scri, end: int) -> list[Check]:
    """The checks of every outcome, from the cases with a counted dose as they are known on day `end`."""
    end = min(end, max(cases.data_end, 0))
    limits, days = data.protocol.diagnostics, end + 1
    # Planned follow-up answers deaths only where no case had to live through control time to get the dose.
    followed = cases.follow_up(end, spec.follow_up == "planned" and spec.control_after_dose)
    doses, observed = followed.doses, followed.observed
    counted = doses.where(doses.counted)
    exposed = np.bincount(counted.person, minlength=cases.count) > 0
    eligible = Days.of(*followed.in_subgroup.where(exposed[observed.person]), days)
    unexposed = eligible - reduce(or_, (windows(doses, window, days, clipped=False) for window in spec.risk))
    before = pre_exposure = windows(counted, _PRE_EXPOSURE, days, clipped=True) & unexposed
    if spec.control_after_dose:
        # Only the days before a later dose can then be control days.
        pre_exposure = before & Days.of(counted.person, counted.day, np.full(len(counted.day), end), days)
        if spec.exclude:
            pre_exposure -= windows(doses, spec.exclude, days, clipped=False)
    # Observation that reaches the cutoff, or the data's end, has not ended.
    person, first, last = observed.where(observed.last < end)
    ending = Days.of(person, np.maximum(first, last - _LAST_DAYS + 1), last, days) & unexposed

    events = exposed[cases.person] & (cases.day <= end)
    day = cases.day[events]
    ends = observed.last[cases.period_of(cases.person[events], day)]
    cut_short, recent = (ends < end) & (ends - day <= _LAST_DAYS), (end - day <= _LAST_DAYS).astype(np.int64)
    withheld = [Check("doses_withheld", outcome) for outcome in data.outcomes]
    if not _ends_before_later_doses(doses, spec):
        withheld = _doses_withheld(data, cases, doses, events, end)
    return [
        *_rate_ratio_checks(data, cases, end, "pre_exposure", pre_exposure, unexposed - before, limits.pre_exposure),
        *_rate_ratio_checks(
            data, cases, end, "event_dependent_end", ending, unexposed - before, limits.event_dependent_end
        ),
        *_against_controls(data, "end_after_event", cases.outcome[events], recent, cut_short),
        *withheld,
    ]
