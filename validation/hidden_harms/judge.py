"""Run a study whole, in hindsight and live, and judge what its user is told of the harm."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from cdm_surveil import InputWarning, SurveilError, monitor_study, run_study
from cdm_surveil.protocol import Protocol
from cdm_surveil.results.model import Results

from . import tables
from .studies import Study, harm_of, protocol_of
from .worlds import DRUG, ILLNESS, LAST_DAY, RATE_RATIO, START, World, world

_OUTCOME = str(ILLNESS)
# From the worst to the best.
FINDINGS = HIDDEN, OUT_OF_REACH, UNWATCHED, ANNOUNCED = "hidden", "out of reach", "unwatched", "announced"


@dataclass(frozen=True)
class Told:
    """What the user has learnt of the harmed outcome by the study's end.

    `unwatched` is the reason's code, if it is listed. `detectable_rr` is the rate ratio that the last look had 80%
    power for. `detail` is for whoever must find out why.
    """

    announced: bool = False
    unwatched: str | None = None
    detail: str = ""
    detectable_rr: float = 0.0

    def __str__(self) -> str:
        said = "announced" if self.announced else f"unwatched, {self.unwatched}" if self.unwatched else "no alert"
        return f"{said} ({self.detail})"


@dataclass(frozen=True)
class Verdict:
    """`twin` is what is told in the world with no harm. It is run only where no alert was announced."""

    mode: str
    told: Told
    twin: Told | None = None

    @property
    def excused(self) -> bool:
        """Whether it is unwatched for a reason that holds without the harm too."""
        return self.twin is not None and self.told.unwatched is not None and self.twin.unwatched == self.told.unwatched

    @property
    def out_of_reach(self) -> bool:
        """Whether it is missed by a study that lacks the power for so large a harm, with it or without it."""
        if self.twin is None or self.told.unwatched:
            return False
        return min(self.told.detectable_rr, self.twin.detectable_rr) > RATE_RATIO

    @property
    def hidden(self) -> bool:
        return not (self.told.announced or self.excused or self.out_of_reach)

    @property
    def finding(self) -> str:
        if self.told.announced:
            return ANNOUNCED
        return HIDDEN if self.hidden else UNWATCHED if self.excused else OUT_OF_REACH

    def __str__(self) -> str:
        return f"{self.mode}: {self.told}" + (f"; with no harm: {self.twin}" if self.twin else "")


def _told(results: Results, announced: bool) -> Told:
    analysis = results.protocol.primary_for(_OUTCOME).id
    series = results.estimates.filter(analysis=analysis, outcome=_OUTCOME)
    rows = series.select("observed", "expected").rows()
    detectable = series["alert_detectable_rr"][-1] or 0.0
    counts = ", ".join("-" if expected is None else f"{observed} for {expected:.1f}" for observed, expected in rows)
    failed = ", ".join(results.failed_diagnostics(str(DRUG), analysis, _OUTCOME)) or "none"
    reason = next((str(pair.reason) for pair in results.unwatched() if pair.outcome == _OUTCOME), None)
    return Told(
        announced, reason, f"events by look: {counts}; detectable: {detectable:.1f}; failed: {failed}", detectable
    )


def hindsight(protocol: Protocol, population: World, folder: Path) -> Told:
    """One `run`, after every record has come."""
    results = run_study(protocol, tables.write(population, protocol, LAST_DAY, folder / "cdm"), jobs=1)
    return _told(results, _OUTCOME in results.alerts()["outcome"])


def live(protocol: Protocol, population: World, folder: Path) -> Told:
    """A `monitor` at each look, on the database of the first day on which that look is due."""
    announced = False
    for cutoff in protocol.cutoffs:
        today = (cutoff - START).days + protocol.lag_days
        database = tables.write(population, protocol, today, folder / f"cdm{today}")
        done = monitor_study(protocol, database, folder / "ledger", jobs=1)
        announced |= any(alert["outcome"] == _OUTCOME for alert in done.alerts)
    if done.status != "ended":
        return Told(announced, detail=str(done))
    return _told(done.results, announced)


Mode = Callable[[Protocol, World, Path], Told]
MODES: dict[str, Mode] = {"hindsight": hindsight, "live": live}


def _tell(study: Study, mode: str, harmed: bool) -> Told:
    protocol = protocol_of(study)
    population = world(harm_of(study), harmed, tables.domain_of(protocol.outcomes[-1]) == "death")
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        try:
            return MODES[mode](protocol, population, Path(folder))
        except SurveilError as error:
            return Told(detail=f"stopped: {error}")


def judge(study: Study, mode: str) -> Verdict:
    """A harm is hidden unless it is announced, or its twin shows that the study could not have seen it."""
    told = _tell(study, mode, harmed=True)
    return Verdict(mode, told, None if told.announced else _tell(study, mode, harmed=False))
