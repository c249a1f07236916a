"""Run a study whole, in hindsight and live, and judge what its user is told of the harm."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from cdm_surveil import InputWarning, SurveilError, monitor_study, run_study
from cdm_surveil.protocol import Protocol
from cdm_surveil.results.model import Results

from . import tables
from .studies import Study, alert_window, harm_of, protocol_of
from .worlds import DRUG, ILLNESS, LAST_DAY, RATE_RATIO, START, Harm, World, world

_EXPOSURE = str(DRUG)
_OUTCOME = str(ILLNESS)
# From the worst to the best.
FINDINGS = "hidden", "outlasts its window", "out of reach", "unwatched", "announced"
HIDDEN, OUTLASTS, OUT_OF_REACH, UNWATCHED, ANNOUNCED = FINDINGS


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
    """`twin` is what is told in the world with no harm. It is run only where no alert was announced.

    `confined` is what is told of a harm that ends with the alert's window. It is run only where a longer one is missed.
    """

    mode: str
    told: Told
    twin: Told | None = None
    confined: Told | None = None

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
    def outlasts(self) -> bool:
        """Whether it is missed only because it goes on into the control time, which the protocol takes to be safe."""
        return self.confined is not None and not Verdict(self.mode, self.confined, self.twin).hidden

    @property
    def hidden(self) -> bool:
        return self.finding == HIDDEN

    @property
    def finding(self) -> str:
        if self.told.announced:
            return ANNOUNCED
        if self.excused:
            return UNWATCHED
        if self.out_of_reach:
            return OUT_OF_REACH
        return OUTLASTS if self.outlasts else HIDDEN

    def __str__(self) -> str:
        told = {self.mode: self.told, "with no harm": self.twin, "with a harm in the window alone": self.confined}
        return "; ".join(f"{name}: {each}" for name, each in told.items() if each)


def _told(results: Results, announced: bool) -> Told:
    analysis = results.protocol.primary_for(_OUTCOME).id
    series = results.estimates.filter(exposure=_EXPOSURE, analysis=analysis, outcome=_OUTCOME)
    rows = series.select("observed", "expected").rows()
    detectable = series["alert_detectable_rr"][-1] or 0.0
    counts = ", ".join("-" if expected is None else f"{observed} for {expected:.1f}" for observed, expected in rows)
    failed = ", ".join(results.failed_diagnostics(_EXPOSURE, analysis, _OUTCOME)) or "none"
    reasons = {(pair.exposure, pair.outcome): str(pair.reason) for pair in results.unwatched()}
    reason = reasons.get((_EXPOSURE, _OUTCOME))
    return Told(
        announced, reason, f"events by look: {counts}; detectable: {detectable:.1f}; failed: {failed}", detectable
    )


def hindsight(protocol: Protocol, population: World, folder: Path) -> Told:
    """One `run`, after every record has come."""
    results = run_study(protocol, tables.write(population, protocol, LAST_DAY, folder / "cdm"), jobs=1)
    return _told(results, _OUTCOME in results.alerts().filter(exposure=_EXPOSURE)["outcome"])


def live(protocol: Protocol, population: World, folder: Path) -> Told:
    """A `monitor` at each look, on the database of the first day on which that look is due."""
    announced = False
    for cutoff in protocol.cutoffs:
        today = (cutoff - START).days + protocol.lag_days
        database = tables.write(population, protocol, today, folder / f"cdm{today}")
        done = monitor_study(protocol, database, folder / "ledger", jobs=1)
        announced |= any((alert["exposure"], alert["outcome"]) == (_EXPOSURE, _OUTCOME) for alert in done.alerts)
    if done.status != "ended":
        return Told(announced, detail=str(done))
    return _told(done.results, announced)


Mode = Callable[[Protocol, World, Path], Told]
MODES: dict[str, Mode] = {"hindsight": hindsight, "live": live}


def _tell(protocol: Protocol, harm: Harm, mode: str, harmed: bool) -> Told:
    population = world(harm, harmed, tables.domain_of(protocol.outcomes[-1]) == "death")
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        try:
            return MODES[mode](protocol, population, Path(folder))
        except SurveilError as error:
            # Any other stop could be the harm's own doing, or a fault.
            is_refused = "cannot be watched live" in str(error)
            return Told(unwatched="refused" if is_refused else None, detail=f"stopped: {error}")


def judge(study: Study, mode: str) -> Verdict:
    """A harm is hidden unless it is announced, or its twin shows that the study could not have seen it."""
    protocol, harm = protocol_of(study), harm_of(study)
    told = _tell(protocol, harm, mode, harmed=True)
    if told.announced:
        return Verdict(mode, told)
    verdict = Verdict(mode, told, twin=_tell(protocol, harm, mode, harmed=False))
    window = alert_window(protocol)
    if verdict.hidden and window[1] < harm.days[1]:
        return replace(verdict, confined=_tell(protocol, replace(harm, days=window), mode, harmed=True))
    return verdict


def worst(verdicts: Iterable[Verdict]) -> str:
    """A study's finding, from its verdict in each mode."""
    return min((verdict.finding for verdict in verdicts), key=FINDINGS.index)
