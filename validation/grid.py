"""The alert's false rate and power over designs, sizes, uptakes, biases and schedules, from CDM tables."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from joblib import Parallel, delayed
from scipy import stats

from cdm_surveil import monitor_study, run_study
from cdm_surveil.results.diagnostics import DIAGNOSTICS
from cdm_surveil.results.model import Results

from .cdm import DAYS, Cdm, Records, protocol, scattered

_HISTORICAL = {"design": "historical_comparator"}
DESIGNS: dict[str, dict[str, Any]] = {
    "Historical": _HISTORICAL,
    "Historical, at a visit": _HISTORICAL | {"anchor": "visit"},
    "Historical, estimated by age and sex": _HISTORICAL | {"adjust": "age_sex", "baseline": "estimated"},
    "SCCS": {"design": "sccs", "exclude": [-30, -1]},
    "SCCS, age and season": {"design": "sccs", "exclude": [-30, -1], "adjust": "age_season"},
    "SCRI": {"design": "scri", "control": [43, 84]},
    "Concurrent": {"design": "concurrent_comparator", "control": [43, 84]},
    "Case-crossover": {"design": "case_crossover", "control": [43, 84]},
    "Cox": {"design": "cox", "comparator": "random_day"},
    "Cox, covariates": {"design": "cox", "comparator": "random_day", "adjust": "covariates", "covariates": ["age"]},
    "Cox, propensity": {
        "design": "cox",
        "comparator": "random_day",
        "adjust": "propensity",
        "propensity": {"method": "stratification", "strata": 3},
    },
}
# For each number of events expected on risk days: the true rate ratio at which power is measured.
TRUE_RRS = {0.5: 10.0, 3: 5.0, 20: 2.5, 1000: 2.0}
BIASES, UPTAKES, LOOKS = ("absent", "upward", "downward", "seasonal"), ("campaign", "year"), ("1 month", "1 week")
# The mean of an outcome's log bias on risk days. A growing one starts after a third of the year.
_MEAN_BIAS, _BIAS_SD, _SEASON_SD = {"upward": 0.3, "downward": -0.3, "growing": 0.4}, 0.2, 0.25
_CONTROLS, _NULLS, _REAL, _RISK_DAYS, _CAMPAIGN = 50, 200, 20, 42, range(60, 90)
_THREATS = [name for name, diagnostic in DIAGNOSTICS.items() if diagnostic.threatens_validity]


@dataclass(frozen=True)
class Cell:
    design: str
    expected: float
    bias: str
    uptake: str
    looks: str


def _cells() -> list[Cell]:
    """Each design at each size, with the other factors turned so that every pair of levels occurs."""
    weekly_at = (3, 2, 1, 2, 1, 3, 0, 2, 1, 0, 0)
    return [
        Cell(design, expected, BIASES[(d + s) % 4], UPTAKES[(d // 2 + s) % 2], LOOKS[s == weekly_at[d]])
        for d, design in enumerate(DESIGNS)
        for s, expected in enumerate(TRUE_RRS)
    ]


CELLS = _cells()


def _events(
    rng: np.random.Generator, cell: Cell, by_rate: np.ndarray, dose: np.ndarray, daily: np.ndarray, rr: np.ndarray
) -> list[Records]:
    """Concept c + 1 has `daily[c]` events a day among those in `by_rate`, who are listed in proportion to their rate;
    and `rr[c]` times that on risk days, before bias."""
    concepts, design = np.arange(1, len(daily) + 1), DESIGNS[cell.design]["design"]
    bias = rng.normal(_MEAN_BIAS[cell.bias], _BIAS_SD, len(daily)) if cell.bias in _MEAN_BIAS else np.zeros(len(daily))
    days = np.arange(-DAYS, DAYS + _RISK_DAYS)
    waves = np.array([np.cos(2 * np.pi * days / DAYS), np.sin(2 * np.pi * days / DAYS)])
    season = np.exp(rng.normal(0, _SEASON_SD * (cell.bias == "seasonal"), (len(daily), 2)) @ waves)
    on_risk_days = season * rr[:, None] * np.exp(np.outer(bias, days >= (DAYS // 3 if cell.bias == "growing" else 0)))

    def thinned(records: Records, rates: np.ndarray, wanted: np.ndarray | bool = True) -> Records:
        person, concept, day = map(np.asarray, records)
        kept = wanted & (rng.random(len(day)) * rates.max(axis=1)[concept - 1] < rates[concept - 1, day + DAYS])
        return Records(person[kept], concept[kept], day[kept])

    span = range(-DAYS if design == "historical_comparator" else 0, DAYS)
    other = scattered(rng, by_rate, concepts, daily * len(span) * season.max(axis=1), span)
    since = other.day - dose[other.person]
    dosed = by_rate[dose[by_rate] < DAYS]
    mean = daily * len(dosed) / len(by_rate) * _RISK_DAYS * on_risk_days.max(axis=1)
    person, concept, after = scattered(rng, dosed, concepts, mean, range(1, _RISK_DAYS + 1))
    return [
        thinned(other, season, (since < 1) | (since > _RISK_DAYS)),
        thinned(Records(person, concept, dose[person] + after), on_risk_days),
    ]


def one_study(cell: Cell, seed: Sequence[int], true_rr: float | None = None) -> pl.DataFrame:
    """A row for each outcome of interest: whether its effect is `real`, its `alert`, and the threats that `failed`.

    Nine tenths of the people get one dose, or half where comparators are needed, and a fifth leave during the year.
    Rates rise fourfold with age. The controls expect from 1 to 300 events, evenly on the log scale.
    """
    rng, people = np.random.default_rng(seed), 200_000 if cell.expected > 100 else 50_000
    age, uptake = rng.integers(0, 4, people), _CAMPAIGN if cell.uptake == "campaign" else range(DAYS - _RISK_DAYS)
    share = 0.5 if DESIGNS[cell.design]["design"] == "cox" else 0.9
    dose = np.where(rng.random(people) < share, rng.integers(uptake.start, uptake.stop, people), 10 * DAYS)
    dosed, by_rate = np.flatnonzero(dose < DAYS), np.repeat(np.arange(people), age + 1)
    sizes = np.append(np.exp(rng.uniform(0, math.log(300), _CONTROLS)), np.full(_NULLS + _REAL, cell.expected))
    rr = np.append(np.ones(_CONTROLS + _NULLS), np.full(_REAL, true_rr or TRUE_RRS[cell.expected]))
    cdm = Cdm(
        people,
        Records(dosed, day=dose[dosed]),
        _events(rng, cell, by_rate, dose, sizes / _RISK_DAYS / share, rr),
        Records(np.arange(people), day=rng.integers(-DAYS, -_RISK_DAYS, people)),
        born=1995 - 15 * age - rng.integers(0, 4, people),
        female=rng.random(people) < 0.5,
        last_day=np.where(rng.random(people) < 0.2, rng.integers(0, DAYS, people), 2 * DAYS),
    )
    outcomes, controls = range(_CONTROLS + 1, len(sizes) + 1), range(1, _CONTROLS + 1)
    study = protocol(
        {"a": DESIGNS[cell.design] | {"risk": [1, _RISK_DAYS]}}, outcomes, controls, looks={"every": cell.looks}
    )
    with TemporaryDirectory() as folder:
        results = run_study(study, cdm.write(Path(folder) / "cdm"), jobs=1)
    return told_of(results, last_null=_CONTROLS + _NULLS)


def told_of(results: Results, last_null: int) -> pl.DataFrame:
    """The rows of `one_study`. Outcomes with a real effect have the higher concepts."""
    rows = [
        (
            int(outcome) > last_null,
            bool(alert),
            [name for name in results.failed_diagnostics("vaccine", "a", outcome) if name in _THREATS],
        )
        for outcome, alert in results.latest().filter(~pl.col("is_control")).select("outcome", "alert").rows()
    ]
    return pl.DataFrame(rows, {"real": pl.Boolean, "alert": pl.Boolean, "failed": pl.List(pl.String)}, orient="row")


class Rates(NamedTuple):
    """`se` is that of `false_alerts`, over studies. `unflagged` are false alerts with no failed diagnostic that
    threatens validity, as a share of all null outcomes. `flag` is the commonest such failure among false alerts."""

    false_alerts: float
    se: float
    studies: int
    unflagged: float
    flag: str
    power: float

    def exceeds(self, alpha: float) -> bool:
        """Whether the 95% interval of the false alerts lies above alpha."""
        return bool(self.false_alerts - stats.t.ppf(0.975, self.studies - 1) * self.se > alpha)


def rates(studies: Sequence[pl.DataFrame]) -> Rates:
    shares = [study.filter(real=False)["alert"].mean() for study in studies]
    every = pl.concat(studies)
    nulls = every.filter(real=False)
    flags = nulls.filter("alert")["failed"].explode().drop_nulls().mode().sort()
    return Rates(
        float(np.mean(shares)),
        float(stats.sem(shares)),
        len(studies),
        nulls.select((pl.col("alert") & (pl.col("failed").list.len() == 0)).mean()).item(),
        flags[0] if len(flags) else "",
        every.filter("real")["alert"].mean(),
    )


OneStudy = Callable[[Sequence[int]], pl.DataFrame]


def _kept_study(run: OneStudy, seed: Sequence[int], keep: Path | None) -> pl.DataFrame:
    path = keep and keep / f"{'-'.join(map(str, seed))}.parquet"
    if path and path.exists():
        return pl.read_parquet(path)
    study = run(seed)
    if path:
        path.parent.mkdir(exist_ok=True)
        study.write_parquet(path)
    return study


def repeated(run: OneStudy, seed: Sequence[int], studies: int, jobs: int, keep: Path | None) -> Rates:
    """The rates over several studies. Those that are in the folder `keep` are not run again."""
    return rates(Parallel(jobs)(delayed(_kept_study)(run, [*seed, number], keep) for number in range(studies)))


def simulate(cell: Cell, studies: int, seed: int, jobs: int = -1, keep: Path | None = None) -> Rates:
    return repeated(partial(one_study, cell), [seed, CELLS.index(cell)], studies, jobs, keep)


def rare_harm(outcomes: int, seed: int) -> float:
    """The share of outcomes for which `monitor` announces an alert in an SCCS, at a rate ratio of 40 with 0.1 events
    expected on risk days, after a campaign in the first month. Each 100 outcomes have a database of their own."""
    alerts, people = 0, 20_000
    for first in range(0, outcomes, 100):
        rng, harms = (
            np.random.default_rng([seed, first]),
            range(_CONTROLS + 1, _CONTROLS + 1 + min(100, outcomes - first)),
        )
        dose, controls = rng.integers(0, 30, people), range(1, _CONTROLS + 1)
        person, concept, after = scattered(rng, people, harms, 0.1 * 39, range(1, 29))
        events = [
            scattered(rng, people, controls, 20 * DAYS / 28),
            scattered(rng, people, harms, 0.1 * DAYS / 28),
            Records(person, concept, dose[person] + after),
        ]
        study = protocol({"a": {"design": "sccs"}}, harms, controls)
        with TemporaryDirectory() as folder:
            db = Cdm(people, Records(np.arange(people), day=dose), events).write(Path(folder) / "cdm")
            for cutoff in study.cutoffs:
                alerts += len(monitor_study(study, db, Path(folder) / "live", as_of=cutoff, jobs=1).alerts)
    return alerts / outcomes
