"""Alpha-spending functions: how much of its alpha a test may have spent so far."""

import math
from typing import Literal

from .continuous import maxsprt_spending

SpendingRule = Literal["power", "maxsprt", "open"]


def allowance(
    rule: SpendingRule, t: float, *, alpha: float, rho: float = 1.0, length: float | None = None, min_events: int = 1
) -> float:
    """The alpha that may have been spent at time t, which is 1 at the planned end, or after one horizon.

    - `power`: alpha * t^rho (Kim and DeMets 1987).
    - `maxsprt`: what a flat continuous MaxSPRT of this `length` has spent; with no length, as `power`.
    - `open`: alpha * t / (t + 1), which never reaches alpha, and so needs no end.
    """
    if rule == "open":
        return alpha * t / (t + 1)
    if t >= 1:
        return alpha
    if rule == "maxsprt" and length is not None:
        return maxsprt_spending(t, length, alpha, min_events)
    return float(alpha * t**rho)


def allowance_at_look(
    rule: SpendingRule, *, elapsed: float, progress: float, planned: float, alpha: float, rho: float, min_events: int
) -> float:
    """The alpha that may have been spent by a look, in a study and in its plan.

    Its time is `progress` over the `planned` events; or where either is NaN, the time `elapsed`. At a fixed end, all
    that is left is spent.
    """
    if elapsed >= 1 and rule != "open":
        return alpha
    share = progress / planned
    t = elapsed if math.isnan(share) else share
    length = None if math.isnan(planned) else planned
    return allowance(rule, t, alpha=alpha, rho=rho, length=length, min_events=min_events)
