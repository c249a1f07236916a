"""Error rates with random look sizes and real bias, through the code that `monitor` and `run` use."""

import math
from datetime import date, timedelta

import numpy as np
import polars as pl
from joblib import Parallel, delayed

from cdm_surveil import designs
from cdm_surveil.designs.interface import Data, Evidence
from cdm_surveil.protocol import Protocol
from cdm_surveil.protocol.periods import day_number
from cdm_surveil.stats import Profile
from cdm_surveil.study.calibration import calibrations
from cdm_surveil.study.estimates import estimate
from cdm_surveil.study.sequential import Hindsight, Live

DESIGNS = {
    "Poisson": {"design": "sccs"},
    "SCRI": {"design": "scri", "control": [43, 98]},
    "SCCS": {"design": "sccs", "exclude": [-30, -1]},
}
_START, _DAYS, _LOOKS, _CONTROLS, _TESTED = date(2010, 1, 1), 365, 10, 50, 50


def _cases(rng: np.random.Generator, expected: np.ndarray, rr: np.ndarray) -> pl.DataFrame:
    """Vaccinated cases observed all year, as sql/cases.sql would return them. `rr` is by outcome and day."""
    outcome = np.repeat(np.arange(len(expected)), rng.poisson(expected * _DAYS / 28 * rr.max()))
    dose, day = (rng.beta(2, 3, len(outcome)) * _DAYS).astype(int), rng.integers(0, _DAYS, len(outcome))
    kept = rng.random(len(outcome)) * rr.max() < np.where((day > dose) & (day <= dose + 28), rr[outcome, day], 1)
    start, people = day_number(_START), pl.DataFrame({"person_id": np.arange(kept.sum())})
    parts = [
        people.with_columns(part=0, cohort=outcome[kept], first_day=start + day[kept], last_day=0),
        people.with_columns(part=1, cohort=0, first_day=start, last_day=start + _DAYS - 1),
        people.with_columns(part=2, cohort=0, first_day=start + dose[kept], last_day=start + _DAYS - 1),
    ]
    cases = pl.concat(part.cast(pl.Int64) for part in parts)
    return cases.with_columns(dose_number=1, counted=1, sex=1, birth_year=1970, birth_month=0, birth_day=0)


def one_study(design: str, true_rr: float, bias_grows: bool, hindsight: bool, seed: list[int]) -> tuple[float, float]:
    """The share of 50 outcomes that signal without and with calibration on 50 controls.

    Each outcome expects a log-normal number of events about 20, and has a bias from N(0.2, 0.2^2). If the bias grows,
    it is absent for the first third of the year and N(0.4, 0.3^2) after it.
    """
    rng, outcomes = np.random.default_rng(seed), _CONTROLS + _TESTED
    ends = np.append(np.sort(rng.choice(np.arange(20, _DAYS - 1), _LOOKS - 1, replace=False)), _DAYS - 1)
    cutoffs = [_START + timedelta(int(end)) for end in ends]
    protocol = Protocol.model_validate(
        {
            "name": "live",
            "period": {"start": _START, "end": cutoffs[-1]},
            "exposures": [{"id": "vaccine", "concepts": [1]}],
            "negative_controls": range(1, outcomes + 1),
            "analyses": [{"id": "a", "risk": [1, 28]} | DESIGNS[design]],
        }
    )
    expected = 20 * np.exp(rng.normal(0, 0.8, outcomes))
    bias = rng.normal(*((0.4, 0.3) if bias_grows else (0.2, 0.2)), (outcomes, 1)) * (
        np.arange(_DAYS) >= bias_grows * 122
    )
    rr = np.exp(bias) * np.repeat([1, true_rr], [_CONTROLS, _TESTED])[:, None]
    if design == "Poisson":
        daily = np.outer(expected, np.repeat(rng.dirichlet([1] * 5), 73) / 73)
        counts, sizes = rng.poisson(daily * rr).cumsum(axis=1)[:, ends].T, daily.cumsum(axis=1)[:, ends].T
        evidence = [
            [Evidence(Profile.poisson(o, e), int(o), e, 0, int(o), 0) for o, e in zip(*look, strict=True)]
            for look in zip(counts, sizes, strict=True)
        ]
    else:
        variant = protocol.variants[0]
        doses = pl.DataFrame(
            schema=dict.fromkeys(
                ("outcome", "sex", "age", "first_day", "last_day", "pieces", "days", "events"), pl.Int64
            )
        )
        frames = {variant.doses: doses}, _cases(rng, expected, rr), pl.DataFrame(), {}
        evidence = designs.analyse(
            Data(protocol, 0, list(map(day_number, cutoffs)), np.ones(_DAYS), *frames), variant
        ).evidence
    ledgers: list[list[dict[str, object]]] = [[] for _ in range(_TESTED)]
    flat = [Hindsight(series, protocol, 1.0) for series in list(zip(*evidence, strict=True))[_CONTROLS:]]
    for look, (cutoff, found) in enumerate(zip(cutoffs, evidence, strict=True)):
        calibration = calibrations([own.profile for own in found[:_CONTROLS]], None)[0]
        for own, past, planned in zip(found[_CONTROLS:], ledgers, flat, strict=True):
            test = planned if hindsight else Live(own, past, protocol, 1.0, cutoff, None)
            past.append(estimate(own, calibration, test, look, past[-1] if past else {}, protocol.testing, 1.0))
    return tuple(np.mean([bool(past[-1][rule]) for past in ledgers]) for rule in ("signal", "calibrated_signal"))


def simulate(
    design: str,
    studies: int,
    seed: int,
    true_rr: float = 1.0,
    bias_grows: bool = False,
    hindsight: bool = False,
    jobs: int = -1,
) -> tuple[float, float, float]:
    """The uncalibrated and calibrated signal rates, and the standard error of the second over studies."""
    number = list(DESIGNS).index(design)
    runs = np.array(
        Parallel(jobs)(
            delayed(one_study)(design, true_rr, bias_grows, hindsight, [seed, number, n]) for n in range(studies)
        )
    )
    return *runs.mean(axis=0), runs[:, 1].std(ddof=1) / math.sqrt(studies)
