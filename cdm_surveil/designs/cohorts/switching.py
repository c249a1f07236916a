"""Whether removing the people who took both drugs has removed a harm's cases."""

import numpy as np
from scipy.special import bdtrc

from ...frames import Arm
from ..shared.findings import Check
from .members import Members

_ALPHA = 0.05


def removed_cases_check(members: Members, window: tuple[int, int], outcome: int, end: int) -> Check:
    """Whether the exposed arm's cases were removed more often than its people were, with data up to day `end`.

    Were a change of drug unrelated to the outcome, each case would be removed with the chance that any entry is. The
    test is the one-sided binomial, and the value is the share of the cases that were removed.
    """
    exposed = (members.arm == Arm.EXPOSED) & (members.day <= end)
    removed = exposed & ~members.entered_by(end)
    records = members.outcome_records(outcome)
    # An event can change the drug on its own day, which is the first that is not at risk.
    last = np.minimum(members.last_at_risk(window, end) + removed, end - members.day)
    at_risk = (records.time >= window[0]) & (records.time <= last[records.entry])
    cases = np.unique(records.entry[at_risk & (records.is_event == 1) & exposed[records.entry]])
    if not len(cases):
        return Check("removed_cases", outcome)
    lost = int(removed[cases].sum())
    p = bdtrc(lost - 1, len(cases), removed.sum() / exposed.sum()) if lost else 1.0
    return Check("removed_cases", outcome, passed=bool(p >= _ALPHA), value=lost / len(cases))
