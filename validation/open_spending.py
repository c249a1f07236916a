"""False alerts under open spending over ten horizons, from tables of counts with known truth."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from cdm_surveil import run_counts

HORIZONS = 10
_LOOKS_A_HORIZON = 4
_LOOKS = HORIZONS * _LOOKS_A_HORIZON
_START = date(2021, 1, 1)
_DATES = [_START + timedelta(7 * look - 1) for look in range(1, _LOOKS + 1)]
_BIAS_MEAN = 0.2
_BIAS_SD = 0.2
_Z = 2.0


@dataclass(frozen=True)
class Cell:
    """A kind of study. Its outcomes expect so many events in a horizon, and have a bias if it is `calibrated`."""

    poisson: bool
    expected: float
    calibrated: bool


CELLS = [
    Cell(poisson, expected, calibrated)
    for calibrated in (False, True)
    for poisson in (True, False)
    for expected in (0.5, 5, 100)
]


class FalseAlerts(NamedTuple):
    """The shares of null outcomes with an alert by the first horizon and by the last, and the last's standard error."""

    first: float
    last: float
    se: float


def _table(cell: Cell, nulls: int, controls: int, rng: np.random.Generator) -> pl.DataFrame:
    """Each outcome has a bias of its own for good. The controls expect from a third to three times as many events."""
    series = []
    for number in range(nulls + controls):
        is_control = number >= nulls
        mean = cell.expected / _LOOKS_A_HORIZON * (3 ** rng.uniform(-1, 1) if is_control else 1)
        bias = rng.normal(_BIAS_MEAN, _BIAS_SD) if cell.calibrated else 0.0
        rows = pl.DataFrame({"date": _DATES, "observed": rng.poisson(mean * np.exp(bias), _LOOKS).cumsum()})
        if cell.poisson:
            rows = rows.with_columns(expected=mean * np.arange(1, _LOOKS + 1))
        else:
            rows = rows.with_columns(comparison_events=rng.poisson(mean * _Z, _LOOKS).cumsum(), z=_Z)
        series.append(rows.with_columns(exposure=pl.lit("v"), outcome=pl.lit(f"o{number}"), is_control=is_control))
    return pl.concat(series)


def simulate(cell: Cell, studies: int, seed: int, nulls: int = 50) -> FalseAlerts:
    """The false alerts of so many studies, each with `nulls` unaffected outcomes and, if calibrated, 50 controls."""
    testing = {
        "spending": "open",
        "horizon": f"{_LOOKS_A_HORIZON} weeks",
        "calibration": "predictive" if cell.calibrated else "none",
    }
    shares = []
    for study in range(studies):
        table = _table(cell, nulls, 50 * cell.calibrated, np.random.default_rng([seed, CELLS.index(cell), study]))
        looks = run_counts(table, testing=testing, period={"start": _START}).alerts()["look"]
        shares.append([(looks <= _LOOKS_A_HORIZON).sum() / nulls, len(looks) / nulls])
    first, last = np.transpose(shares)
    # A study's outcomes share their controls, so it is the studies that are independent.
    return FalseAlerts(first=first.mean(), last=last.mean(), se=last.std(ddof=1) / np.sqrt(studies))
