"""Whether cases are lost because an event leads to the other arm's drug.

Lost cases of the exposed arm hide a harm, and those of the comparator arm feign one.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc

from ...frames import Arm
from ...protocol.analyses import Cox
from ...stats.kernels import Mask
from ..shared.findings import Check
from .members import Members

# For each of the two arms.
_ALPHA = 0.025


class _Loss(NamedTuple):
    """An arm's `cases`, how many of them are `lost`, and the `chance` of that were switching unrelated to events."""

    cases: int
    lost: int
    chance: float

    @property
    def p(self) -> float:
        """The one-sided binomial test."""
        return float(bdtrc(self.lost - 1, self.cases, self.chance)) if self.lost else 1.0


def _loss(members: Members, among: Mask, window: tuple[int, int], outcome: int, end: int, removes: bool) -> _Loss:
    """Where switching `removes` people, a case is lost with the chance that any entry is. Otherwise only the day of the
    switch is lost, and the chance is those days' share of all."""
    switched = among & (members.switched_on <= end)
    switch_time = members.switched_on - members.day
    last = members.last_at_risk(window, end)
    # An event can change the drug on its own day, which is the first that is not at risk.
    loses_a_day = switched & (switch_time == last + 1) & (switch_time >= window[0]) & (switch_time <= window[1])
    last = last + loses_a_day
    entry, time, _, is_event = members.outcome_records(outcome)
    is_case = among[entry] & (is_event == 1) & (time >= window[0]) & (time <= last[entry])
    if removes:
        cases = np.unique(entry[is_case])
        return _Loss(cases=len(cases), lost=int(switched[cases].sum()), chance=switched.sum() / max(among.sum(), 1))
    lost = is_case & loses_a_day[entry] & (time == switch_time[entry])
    days = np.maximum(last - window[0] + 1, 0)[among].sum()
    return _Loss(cases=int(is_case.sum()), lost=int(lost.sum()), chance=loses_a_day.sum() / max(days, 1))


def switching_check(members: Members, spec: Cox, window: tuple[int, int], outcome: int, end: int) -> Check:
    """With data up to day `end`. The value is the share of cases lost, in the arm where chance explains that least."""
    entered = members.in_common_period_by(end)
    removes = spec.in_both_arms == "remove_all"
    losses = [_loss(members, entered & (members.arm == arm), window, outcome, end, removes) for arm in Arm]
    worst = min((loss for loss in losses if loss.cases), key=lambda loss: loss.p, default=None)
    if worst is None:
        return Check("lost_at_switch", outcome)
    return Check("lost_at_switch", outcome, passed=worst.p >= _ALPHA, value=worst.lost / worst.cases)
