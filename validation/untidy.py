"""The alert's false rate and power where records repeat, where they come late, and in an adjusted case series."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl

from cdm_surveil import run_study
from cdm_surveil.cdm.connect import Source
from cdm_surveil.protocol import Protocol
from cdm_surveil.results.model import Results
from cdm_surveil.study.monitor import monitor
from cdm_surveil.study.workflow.options import Options

from .cdm import DAYS, Cdm, Records, protocol, scattered
from .grid import Rates, repeated, told_of

REPEATED, LATE, ADJUSTED = "Repeat records", "Late records", "Adjusted, after a campaign"
_SCRI = {"design": "scri", "control": [29, 56]}
_HISTORICAL = {"design": "historical_comparator"}
_CONCURRENT = {"design": "concurrent_comparator", "control": [29, 56]}
DESIGNS: dict[str, dict[str, dict[str, Any]]] = {
    REPEATED: {"Historical": _HISTORICAL, "SCCS": {"design": "sccs"}, "SCRI": _SCRI, "Concurrent": _CONCURRENT},
    LATE: {"Historical": _HISTORICAL, "SCCS": {"design": "sccs"}, "SCRI": _SCRI},
    ADJUSTED: {
        "SCCS, calendar": {"design": "sccs", "adjust": "calendar"},
        "SCCS, season": {"design": "sccs", "adjust": "season"},
    },
}
# For each number of illnesses expected on risk days: the true rate ratio at which power is measured.
TRUE_RRS = {3: 5.0, 10: 3.0, 50: 1.7, 1000: 1.2}
CONTROLS = range(1, 31)
_RISK_DAYS, _CAMPAIGN, _SEASON_SD = 28, range(60, 90), 0.25
_CONTROLS_DELAY, _OUTCOMES_DELAY = 10, 45


@dataclass(frozen=True)
class Cell:
    kind: str
    design: str
    expected: int

    @property
    def nulls(self) -> range:
        return range(100, 140 if self.expected > 100 else 300)

    @property
    def outcomes(self) -> range:
        """The nulls, and then a fifth as many with a real effect."""
        return range(self.nulls.start, self.nulls.stop + len(self.nulls) // 5)


CELLS = [Cell(kind, design, expected) for kind in DESIGNS for design in DESIGNS[kind] for expected in TRUE_RRS]


def _joined(*parts: Records) -> Records:
    return Records(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _kept(records: Records, keep: np.ndarray) -> Records:
    return Records(*(np.asarray(column)[keep] for column in records))


def _illnesses(rng: np.random.Generator, cell: Cell, dose: np.ndarray) -> Records:
    """Everyone's illnesses. The controls expect from 10 to 300 on risk days, evenly on the log scale."""
    days = range(-DAYS if cell.design == "Historical" else 0, DAYS)
    sizes = np.append(
        np.exp(rng.uniform(math.log(10), math.log(300), len(CONTROLS))), [cell.expected] * len(cell.outcomes)
    )
    usual = scattered(rng, len(dose), [*CONTROLS, *cell.outcomes], sizes * len(days) / _RISK_DAYS, days)
    real = cell.outcomes[len(cell.nulls) :]
    excess = (TRUE_RRS[cell.expected] - 1) * cell.expected
    person, concept, after = scattered(rng, len(dose), real, excess, range(1, _RISK_DAYS + 1))
    return _joined(usual, Records(person, concept, dose[person] + after))


def _repeated(rng: np.random.Generator, illnesses: Records) -> Records:
    """Each illness of an outcome has on average one more record, in the next two weeks."""
    further = rng.poisson(np.asarray(illnesses.concept) > CONTROLS[-1])
    person, concept, day = (np.repeat(column, further) for column in illnesses)
    return _joined(illnesses, Records(person, concept, day + rng.integers(1, 15, len(day))))


def _seasonal(rng: np.random.Generator, illnesses: Records) -> Records:
    """Each concept's illnesses, thinned to a yearly wave of its own."""
    _, concept, day = map(np.asarray, illnesses)
    cosine, sine = rng.normal(0, _SEASON_SD, (2, concept.max() + 1))[:, concept]
    angle = 2 * np.pi * day / DAYS
    share = np.exp(cosine * np.cos(angle) + sine * np.sin(angle) - np.hypot(cosine, sine))
    return _kept(illnesses, rng.random(len(day)) < share)


def _completeness(mean_delay: float) -> dict[int, float]:
    return {day: 1 - math.exp(-(day + 1) / mean_delay) for day in (*range(0, 30, 3), *range(30, 300, 10))} | {400: 1}


def _protocol(cell: Cell) -> Protocol:
    analysis = {"a": DESIGNS[cell.kind][cell.design]}
    study = protocol(analysis, cell.outcomes, CONTROLS, cell.kind == REPEATED, looks={"every": "3 months"})
    if cell.kind != LATE:
        return study
    keys = study.as_json()
    outcomes = [outcome | {"completeness": _completeness(_OUTCOMES_DELAY)} for outcome in keys["outcomes"]]
    return Protocol.model_validate(keys | {"outcomes": outcomes, "completeness": _completeness(_CONTROLS_DELAY)})


def _live(
    rng: np.random.Generator, study: Protocol, records: Records, database: Callable[[Records, int], Path], out: Path
) -> Results:
    """Each look, on the records that had come by its cutoff. No report is drawn, as that takes most of the time."""
    delay = np.where(np.asarray(records.concept) > CONTROLS[-1], _OUTCOMES_DELAY, _CONTROLS_DELAY)
    # A history is taken to be whole, so its records are not delayed.
    arrival = records.day + np.floor(rng.exponential(delay)) * (np.asarray(records.day) >= 0)
    for cutoff in study.cutoffs:
        today = (cutoff - study.period.start).days
        db = database(_kept(records, arrival <= today), today)
        done = monitor(study, Source(db, None, None), out, Options("late", None, 1), lambda _: "", None, "Late records")
    return done.results


def one_study(cell: Cell, seed: Sequence[int]) -> pl.DataFrame:
    """As `grid.one_study`. Everyone has one dose, there is no bias, and there are four looks."""
    rng = np.random.default_rng(seed)
    people = 300_000 if cell.expected > 100 else 30_000
    uptake = _CAMPAIGN if cell.kind == ADJUSTED else range(DAYS - _RISK_DAYS)
    dose = rng.integers(uptake.start, uptake.stop, people)
    illnesses, study = _illnesses(rng, cell, dose), _protocol(cell)
    with TemporaryDirectory() as folder:

        def database(records: Records, today: int = 2 * DAYS) -> Path:
            given = np.flatnonzero(dose <= today)
            return Cdm(people, Records(given, day=dose[given]), [records], last_day=today).write(
                Path(folder) / str(today)
            )

        if cell.kind == LATE:
            results = _live(rng, study, illnesses, database, Path(folder) / "ledger")
        else:
            records = (_repeated if cell.kind == REPEATED else _seasonal)(rng, illnesses)
            results = run_study(study, database(records), jobs=1)
    return told_of(results, last_null=cell.nulls[-1])


def simulate(cell: Cell, studies: int, seed: int, jobs: int = -1, keep: Path | None = None) -> Rates:
    return repeated(partial(one_study, cell), [seed, CELLS.index(cell)], studies, jobs, keep and keep / "untidy")
