"""What a design gives back: its evidence, its diagnostics, and tables that describe its data."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

from scipy.special import betaincinv

from ...evidence import Controls, CountModel, Evidence, OutcomeEvidence
from ...frames import Arm
from ...protocol.analyses import Design, HistoricalComparator
from ...protocol.periods import from_day_number
from ...stats import Profile
from ...stats.kernels import Ints
from .data import Data
from .strata import SexAndAge


@dataclass(frozen=True)
class Check:
    """A diagnostic at one look. `outcome` is None where it holds for all; `passed` is None if not evaluated."""

    name: str
    outcome: int | None
    _: KW_ONLY
    passed: bool | None = None
    value: float | None = None
    interval: tuple[float, float] | None = None

    @property
    def status(self) -> str:
        if self.passed is None:
            return "NOT EVALUATED"
        return "PASS" if self.passed else "FAIL"

    @property
    def failed(self) -> bool:
        return self.status == "FAIL"


class Band(NamedTuple):
    """The ratios that a diagnostic accepts."""

    low: float
    high: float

    def check(self, name: str, outcome: int, ratio: Profile) -> Check:
        """A check that fails only where the ratio's 95% interval lies wholly outside the band."""
        if not ratio.informative:
            return Check(name, outcome)
        low, high = map(math.exp, ratio.interval())
        passed = low <= self.high and high >= self.low
        return Check(name, outcome, passed=passed, value=math.exp(ratio.mle), interval=(low, high))


def exact_interval(count: int, total: int, level: float = 0.95) -> tuple[float, float]:
    """The interval for a binomial share (Clopper and Pearson 1934)."""
    tail = (1 - level) / 2
    low = float(betaincinv(count, total - count + 1, tail)) if count else 0.0
    high = float(betaincinv(count + 1, total - count, 1 - tail)) if count < total else 1.0
    return low, high


def only_after_doses(checks: Sequence[tuple[Check, Check]]) -> list[Check]:
    """Where an outcome fails a check that a lasting effect could fail, whether days before any dose bear that out.

    Each of `checks` comes with the same check on those days alone, which must fail on the same side of 1.
    """
    failed = [(check, before) for check, before in checks if check.failed]
    if not failed:
        return []
    borne_out = any(before.failed and ((check.value or 0) > 1) == ((before.value or 0) > 1) for check, before in failed)
    return [Check("only_after_doses", failed[0][0].outcome, passed=borne_out)]


class Background(NamedTuple):
    """An outcome's at-risk days and events in the history, for one sex and age band."""

    outcome: int
    stratum: SexAndAge
    days: float
    events: int


class CumulativeRisk(NamedTuple):
    """One day of a Kaplan-Meier curve: the events so far, and one less the estimate with its 95% interval."""

    outcome: int
    arm: Arm
    day: int
    events: int
    risk: float
    low: float
    high: float


class CovariateBalance(NamedTuple):
    """A covariate's count in each arm, and its standardised difference and its shares before and after adjustment.

    There is no after where nobody is compared. Only the records of a propensity score have a `concept`.
    """

    covariate: str
    is_demographic: bool
    concept: int | None
    exposed: int
    comparators: int
    before: float
    after: float | None
    exposed_before: float
    comparators_before: float
    exposed_after: float | None
    comparators_after: float | None


class Term(NamedTuple):
    """A term of a propensity score, with the `fewest` entries of an arm that have it, or that lack it."""

    covariate: str
    coefficient: float
    fewest: int


class ScoreSummary(NamedTuple):
    """A propensity score's largest terms, in order, and the penalty with which it was fitted."""

    terms: list[Term]
    penalty: float


class PreferenceBin(NamedTuple):
    """The entries in each arm whose preference score is near `preference`."""

    preference: float
    exposed: int
    comparators: int


class ArmSize(NamedTuple):
    """An arm's entries, and those of them that have someone to be compared with."""

    arm: Arm
    entered: int
    compared: int


class CoExposureEffect(NamedTuple):
    """The evidence on one risk `window` of a co-exposure, with the exposure among what is adjusted for."""

    outcome: int
    co_exposure: str
    window: tuple[int, int]
    evidence: OutcomeEvidence


class Counted(NamedTuple):
    """An outcome's events, with the `Side` on which each was counted. Days are from 1970. They are never stored."""

    person_id: Ints
    day: Ints
    side: Ints


def count_model_of(spec: Design) -> CountModel:
    """The kind of evidence that a design gives."""
    if not spec.sequential:
        return CountModel.NORMAL
    return CountModel.POISSON if spec.poisson else CountModel.BINOMIAL


def evidence_by_look(
    data: Data, spec: Design, outcomes: Sequence[Sequence[OutcomeEvidence]], doses: Sequence[int]
) -> list[Evidence]:
    """Each look's evidence, from that on every outcome, `outcomes[look][outcome]`, and its counted `doses`."""
    protocol = data.protocol
    return [
        Evidence.of(
            rows,
            kind=count_model_of(spec),
            cutoff=from_day_number(cutoff),
            # Days after the data's end bring no alpha, as `monitor` would wait for them.
            elapsed=protocol.elapsed_by(from_day_number(min(cutoff, data.data_end))),
            controls=Controls.last_of(
                len(rows), [row.for_bias or row.profile for row in rows[len(protocol.outcomes) :]]
            ),
            doses=given,
            against_background=isinstance(spec, HistoricalComparator),
        )
        for rows, cutoff, given in zip(outcomes, data.cutoffs, doses, strict=True)
    ]


@dataclass(frozen=True, kw_only=True)
class Findings:
    """One analysis of one exposure: `evidence[look]`, and `checks[look]` for the looks that are diagnosed.

    A design decides nothing. It reports what the data say, and every design's report is tested by the same rules.

    `counted[outcome]` is there only where the data are `by_event`. `comparable_events[look, outcome]` are those on risk
    days that would be compared but for the analysis's `strata`, where that is not all of them. `markers` has the arm
    that a covariate all but decides, by its name.
    """

    evidence: list[Evidence]
    checks: dict[int, list[Check]] = field(default_factory=dict)
    counted: list[Counted] = field(default_factory=list)
    comparable_events: dict[tuple[int, int], int] = field(default_factory=dict)
    backgrounds: list[Background] = field(default_factory=list)
    co_exposures: list[CoExposureEffect] = field(default_factory=list)
    survival: list[CumulativeRisk] = field(default_factory=list)
    balance: list[CovariateBalance] = field(default_factory=list)
    overlap: list[PreferenceBin] = field(default_factory=list)
    arms: list[ArmSize] = field(default_factory=list)
    score: ScoreSummary | None = None
    markers: dict[str, Arm] = field(default_factory=dict)
