"""The sequential test of one outcome in one analysis: in hindsight for `run`, and by alpha spending for `monitor`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ..designs.interface import Evidence
from ..protocol import Protocol
from ..stats import Profile, maxsprt_spending
from ..stats.bayes import Bias
from ..stats.boundary import Boundary, BoundarySearch, exceeds
from ..stats.schedule import Schedule
from ..stats.spending import spend

Row = Mapping[str, Any]
_Z_POWER = 0.8416212335729143


@dataclass(frozen=True)
class Decision:
    """One look's test. `critical_value` is None where no test was made."""

    critical_value: float | None = None
    crossed: bool = False
    detectable_rr: float | None = None
    spent: float | None = None


def _detectable(schedule: Schedule, look: int, count: int, bias: Bias | None, margin: float) -> float | None:
    """The rate ratio at which the count reaches `count` with chance 0.8, by a normal approximation on the log scale."""
    expected, events, historical = schedule.looks[look].tolist()
    if expected == 0:
        return None
    if count >= schedule.never(look):
        return math.inf
    needed = count - 0.5
    log_rr, variance = math.log(needed / expected), 1 / needed + 1 / historical
    if events < math.inf:
        log_rr += math.log((events - expected) / (events - needed))
        variance += 1 / (events - needed)
    mean, sd = (bias.mean, bias.sd) if bias else (0.0, 0.0)
    return margin * math.exp(min(log_rr - mean + _Z_POWER * math.sqrt(variance + sd * sd), 700))


def _z(chance: Any, margin: float) -> Any:
    """Control over risk time, with the null moved to the margin."""
    chance = np.clip(chance, 1e-9, 1 - 1e-9)
    return (1 - chance) / (chance * margin)


class Hindsight:
    """A flat MaxSPRT boundary over all the looks, whose sizes are known, as in the published studies."""

    open = True

    def __init__(self, series: Sequence[Evidence], protocol: Protocol, margin: float) -> None:
        self._series, self._margin, self._min_events = series, margin, protocol.testing.min_events
        self._search: BoundarySearch | None = None
        self._uncalibrated: Boundary | None = None
        last = next((evidence for evidence in reversed(series) if evidence.size > 0), None)
        if last is not None:
            # A later dose can take an event out of control time, so sizes can fall.
            added = np.diff(np.maximum.accumulate([evidence.size for evidence in series]), prepend=0)
            if last.chances is None:
                self._schedule = Schedule.poisson(added * margin, last.historical)
            else:
                self._schedule = Schedule.binomial(added, _z(last.expected / last.size, margin))
            self._search = BoundarySearch(self._schedule, protocol.testing.alpha, self._min_events)

    def facts(self) -> dict[str, Any]:
        return {}

    def test(self, look: int, llr: float | None, bias: Bias | None) -> Decision:
        if self._search is None:
            return Decision()
        if bias is None:
            boundary = self._uncalibrated = self._uncalibrated or self._search.solve(None)
        else:
            boundary = self._search.solve(bias)
        value, crossed = boundary.critical_value, False
        if llr is not None and self._series[look].observed >= self._min_events:
            crossed = exceeds(llr, value)
            # A tie is stored as one, so that comparing the two columns gives the decision.
            value = value if crossed else max(value, llr)
        detectable = (
            None if bias is None else _detectable(self._schedule, look, boundary.counts[look], bias, self._margin)
        )
        return Decision(value, crossed, detectable)


def alpha_by(protocol: Protocol, cutoff: date, size: float, planned: float | None) -> float:
    """The alpha that may have been spent by this cutoff. Whatever is left is spent at the study's end."""
    testing, period = protocol.testing, protocol.period
    share = size / planned if planned else ((cutoff - period.start).days + 1) / ((period.end - period.start).days + 1)
    if share >= 1 or cutoff >= period.end:
        return testing.alpha
    if testing.spending == "maxsprt" and planned:
        return maxsprt_spending(share, planned, testing.alpha, testing.min_events)
    return float(testing.alpha * share**testing.rho)


class Live:
    """The latest look's test. The whole boundary so far is computed afresh under the current bias, from the recorded
    sizes and alpha targets, and only this look is tested against it.

    The decision is on the count. For a binomial design, the chance for each look's new events is their mean as the
    current data have it, since a case's share of risk time goes on changing.
    """

    def __init__(
        self,
        evidence: Evidence,
        past: Sequence[Row],
        protocol: Protocol,
        margin: float,
        cutoff: date,
        planned: float | None,
    ) -> None:
        self._evidence, self._margin, self._min_events = evidence, margin, protocol.testing.min_events
        binomial = evidence.chances is not None
        tested = [row for row in past if row["alpha_spent"] is not None]
        sizes = [row["observed"] + row["comparison_events"] if binomial else row["expected"] for row in tested]
        targets = [row["alpha_target"] for row in tested]
        self._target = max([alpha_by(protocol, cutoff, evidence.size, planned), *(row["alpha_target"] for row in past)])
        self._notes = (
            ["The count fell since the last look."] if past and evidence.observed < past[-1]["observed"] else []
        )
        self._schedule: Schedule | None = None
        early = cutoff < (protocol.testing.start_testing or cutoff)
        ended = bool(targets) and targets[-1] >= protocol.testing.alpha
        # The Bayesian rule spends no alpha, but keeps to the same start and end.
        self.open = not early and not ended
        if early:
            self._notes.append("Not tested: before the delayed start.")
        elif ended:
            self._notes.append("Not tested: surveillance has ended, as all its alpha is spent.")
        elif tested and evidence.size <= sizes[-1] and evidence.observed <= tested[-1]["observed"]:
            self._notes.append("Not tested: no new information. Its alpha is kept for later looks.")
        elif evidence.profile.informative:
            self._targets = [*targets, self._target]
            reached = np.minimum.accumulate([evidence.size, *reversed(sizes)])[::-1]
            added = np.diff(reached, prepend=0)
            if evidence.chances is None:
                self._schedule = Schedule.poisson(added * margin, evidence.historical)
            else:
                expected = np.diff(np.append(0, np.cumsum(evidence.chances))[reached.astype(int)], prepend=0)
                chance = np.where(added > 0, expected / np.maximum(added, 1), 0.5)
                self._schedule = Schedule.binomial(added, _z(chance, margin))

    def facts(self) -> dict[str, Any]:
        return {"alpha_target": self._target, "note": " ".join(self._notes) or None}

    def _llr_of(self, count: int, schedule: Schedule) -> float:
        chances = self._evidence.chances
        if chances is None:
            return schedule.llr(-1, count)
        return Profile.conditional(count, expit(logit(chances) + math.log(self._margin))).llr

    def test(self, look: int, llr: float | None, bias: Bias | None) -> Decision:
        schedule = self._schedule
        if schedule is None or llr is None:
            return Decision()
        boundary = spend(schedule, self._targets, self._min_events, bias)
        count = boundary.counts[-1]
        if count is None:
            return Decision(math.inf, False, math.inf, boundary.spent[-1])
        crossed, value = self._evidence.observed >= count and llr > 0, self._llr_of(count - 1, schedule)
        # An adjusted model's LLR is not quite that of its count; the stored value is kept on the decision's side.
        value = min(value, llr * (1 - 1e-6)) if crossed else max(value, llr)
        return Decision(value, crossed, _detectable(schedule, -1, count, bias, self._margin), boundary.spent[-1])
