"""The exact power and timing of the alert, over looks of any sizes.

The alert computes its boundary afresh at each look and tests only the last. Where the bias and the null chances stay as
they are, a later look changes no earlier threshold, so one call of `spend` gives every threshold that a study uses.
A look that adds no events tests the same count with more alpha, which is the same as one test with the later alpha.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np

from ..bias.bayes import Bias, bias_table
from ..bias.distribution import Table, normal_table, rescaled
from ..kernels import Floats, require
from .allowance import SpendingRule, allowance_at_look
from .boundary import check_test
from .continuous import LONGEST_CONTINUOUS
from .schedule import Schedule
from .spending import spend

# A mean time given a signal that is less likely than this would be rounding error.
LEAST_POWER = 1e-7
# The recursion holds several arrays as long as a threshold, and its time grows with the sum of all the thresholds.
HIGHEST_THRESHOLD = 5_000_000
_MOST_WORK = 50_000_000


@dataclass(frozen=True, kw_only=True)
class AlertRule:
    """What a protocol fixes about one alert. The defaults are a protocol's."""

    alpha: float = 0.05
    tests: int = 1
    """The number of alerts that share alpha."""
    min_events: int = 1
    null_rr: float = 1.0
    spending: SpendingRule = "power"
    rho: float = 1.0
    planned_events: float | None = None
    """The size by whose share alpha is spent; None where it is spent by time."""
    first_test: int = 1
    """The number of the first look that is tested."""
    calibrated: bool = True
    """Whether the thresholds allow for the bias. It acts on the count either way."""

    def __post_init__(self) -> None:
        check_test(self.alpha, self.min_events)
        require(self.min_events <= 1_000_000, f"min_events must be at most 1,000,000; got {self.min_events}")
        rules = get_args(SpendingRule)
        require(self.spending in rules, f"spending must be one of {', '.join(rules)}; got {self.spending!r}")
        require(
            self.tests >= 1 and self.tests % 1 == 0,
            f"tests is the number of alerts that share alpha, so it must be whole and 1 or more; got {self.tests}",
        )
        require(self.alpha / self.tests >= 1e-8, "alpha over tests is under 1e-8: raise alpha, or share it among fewer")
        require(0.01 <= self.null_rr <= 100, f"null_rr must be from 0.01 to 100; got {self.null_rr}")
        require(0.05 <= self.rho <= 10, f"rho must be from 0.05 to 10; got {self.rho}")
        require(self.rho == 1 or self.spending == "power", f"{self.spending} spending takes no rho: leave it out")
        require(
            self.first_test >= 1 and self.first_test % 1 == 0,
            f"first_test is a look's number, from 1; got {self.first_test}",
        )
        planned = self.planned_events
        require(planned is None or 0 < planned < math.inf, f"planned_events must be positive; got {planned}")
        require(
            self.spending != "maxsprt" or (planned or 0) <= LONGEST_CONTINUOUS,
            f"maxsprt spending serves up to {LONGEST_CONTINUOUS:,} events: use power spending for more",
        )

    def _allowance(self, size: float, time: float) -> float:
        """The alpha of all the tests together."""
        return allowance_at_look(
            self.spending,
            elapsed=time,
            progress=size,
            planned=self.planned_events or math.nan,
            alpha=self.alpha,
            rho=self.rho,
            min_events=self.min_events,
        )

    def allowed(self, sizes: Floats, times: Floats) -> Floats:
        """The alpha that this alert may have spent by each look, up to its last test. It is 0 before the first."""
        allowed = np.maximum.accumulate(list(map(self._allowance, sizes.tolist(), times.tolist())))
        allowed[: int(self.first_test) - 1] = 0.0
        spends_all = np.flatnonzero((allowed >= self.alpha) & (sizes > 0))
        tested = spends_all[0] + 1 if len(spends_all) else len(allowed)
        return np.asarray(allowed[:tested] / self.tests)


@dataclass(frozen=True, kw_only=True)
class AlertPlan:
    """How an alert behaves. A size is in expected events for a Poisson count, and in observed events otherwise."""

    rule: AlertRule
    allowed_alpha: float
    """The alpha that it may have spent by the last look."""
    attained_alpha: float
    """The chance of an alert where the rate ratio is the null's."""
    power: float
    time_to_alert: float | None
    """The expected size at an alert, given one; None where none is possible."""
    looks_to_alert: float | None
    """The expected number of the look that raises it, given that one does."""
    sizes: tuple[float, ...]
    """The size at each look."""
    thresholds: tuple[int | None, ...]
    """The fewest exposed events that raise it at each look; None where the look can add no alert."""
    power_by_look: tuple[float, ...]
    """The chance of an alert by each look."""

    def mean_at_alert(self, values: Sequence[float]) -> float | None:
        """The mean of these values, one for each look, at the look that raises the alert, given that one does."""
        return _mean_at_alert(np.array(self.power_by_look), np.array(values))


def _mean_at_alert(power_by_look: Floats, values: Floats) -> float | None:
    power = float(power_by_look[-1])
    return float(np.diff(power_by_look, prepend=0.0) @ values) / power if power > LEAST_POWER else None


def null_schedule(added: Floats, z: float | None, null_rr: float) -> Schedule:
    """The looks that add these sizes, as they are expected at the null rate ratio."""
    return Schedule.poisson(added * null_rr) if z is None else Schedule.binomial(added, z / null_rr)


def effect_table(rr: float, bias: Bias | None) -> Table:
    """The distribution of the log rate ratio that a count shows: the true one plus the bias."""
    return normal_table(math.log(rr), 0.0) if bias is None else rescaled(bias_table(bias), math.log(rr), 1.0)


def inflation(bias: Bias | None, tail: float) -> float:
    """The factor, from 1, that the bias exceeds with chance `tail`. A high threshold is about that times the mean."""
    table = bias_table(bias)
    node = min(int(np.searchsorted(np.cumsum(table.masses), 1 - tail)), len(table.points) - 1)
    return math.exp(min(max(float(table.points[node]), 0.0), 100.0))


def workload(sizes: Floats, times: Floats, rule: AlertRule, *, z: float | None, bias: Bias | None) -> float:
    """The memory or time that `plan_alert` would need, as a share of what it may have."""
    allowed = rule.allowed(sizes, times)
    counts = np.where(allowed > 0, np.maximum(sizes[: len(allowed)], rule.min_events), 0.0)
    if z is None:
        # `spend` looks for a threshold as far out as a quarter of the alpha allowed.
        counts *= [rule.null_rr * inflation(bias if rule.calibrated else None, alpha / 4) for alpha in allowed.tolist()]
    return float(max(counts.max() / HIGHEST_THRESHOLD, counts.sum() / _MOST_WORK))


def _chance_by_look(schedule: Schedule, thresholds: list[int | None], effect: Table) -> Floats:
    """The chance that some threshold has been reached by each look."""
    chances = np.zeros(len(thresholds))
    possible = np.array([count is not None for count in thresholds])
    if possible.any():
        counts = np.array([count for count in thresholds if count is not None])
        chances[possible] = schedule.at(possible).signal_chances(counts, effect)[0]
    return np.maximum.accumulate(chances)


def plan_alert(
    sizes: Floats, times: Floats, rule: AlertRule, *, rr: float, z: float | None, bias: Bias | None
) -> AlertPlan:
    """The alert's operating characteristics at rate ratio `rr`, averaged over one `bias` for the whole surveillance.

    `sizes` are the cumulative expected events at each look; or with `z`, control time over risk time, the cumulative
    events. `times` are the share of the period gone by at each look, or under open spending the horizons.
    """
    require(
        workload(sizes, times, rule, z=z, bias=bias) <= 1,
        "the alert's thresholds would be too large to compute. Give a shorter length, fewer looks or a narrower bias",
    )
    schedule = null_schedule(np.diff(sizes, prepend=0.0), z, rule.null_rr)
    allowed = rule.allowed(sizes, times)
    boundary = spend(
        schedule.at(np.arange(len(sizes)) < len(allowed)),
        allowed,
        rule.min_events,
        bias_table(bias if rule.calibrated else None),
        above_expected=False,
    )
    thresholds = [*boundary.counts, *[None] * (len(sizes) - len(allowed))]
    attained_alpha = boundary.spent[-1]
    if not rule.calibrated:
        attained_alpha = float(_chance_by_look(schedule, thresholds, bias_table(bias))[-1])
    by_look = _chance_by_look(schedule, thresholds, effect_table(rr / rule.null_rr, bias))
    return AlertPlan(
        rule=rule,
        allowed_alpha=float(allowed[-1]),
        attained_alpha=attained_alpha,
        power=float(by_look[-1]),
        time_to_alert=_mean_at_alert(by_look, sizes),
        looks_to_alert=_mean_at_alert(by_look, np.arange(1.0, len(sizes) + 1)),
        sizes=tuple(sizes.tolist()),
        thresholds=tuple(thresholds),
        power_by_look=tuple(by_look.tolist()),
    )
