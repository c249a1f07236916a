"""Nieminen 2017: the power of a binomial MaxSPRT whose windows are wrong (Table 4.6), and the Finnish surveillance."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from cdm_surveil import run_counts
from cdm_surveil.stats import plan

# The last day of the risk window; the control window is twice as long and follows it.
PUBLISHED = {13: 0.90, 11: 0.82, 8: 0.58, 5: 0.16, 16: 0.78, 21: 0.57, 30: 0.35}


def reproduce() -> tuple[int, dict[int, float]]:
    """The length that gives a power of 0.9 with the right windows, and the exact power with each choice.

    The true rate ratio is 1.5 on days 0 to 13, so a choice of windows sees the ratio of their mean rates.
    """
    events = int(plan("binomial", z=2, rr=1.5, power=0.9).length)
    rate = np.where(np.arange(100) <= 13, 1.5, 1.0)
    seen = {last: rate[: last + 1].mean() / rate[last + 1 : 3 * (last + 1)].mean() for last in PUBLISHED}
    return events, {last: plan("binomial", events, z=2, rr=rr).power for last, rr in seen.items()}


class Surveillance(NamedTuple):
    """One vaccine's seizures in the Finnish registers. Day 1 is 2010-01-01."""

    vaccine: str
    planned_events: int
    llrs: list[float]
    published_day: int | None
    alert_day: int | None


def surveillance(folder: Path) -> Iterator[Surveillance]:
    """Each vaccine's counts through `run_counts`, with a look on every day that they changed and the thesis's plan."""
    daily = pl.read_csv(folder / "daily_counts.csv")
    start = date(2010, 1, 1)
    plans = pl.read_csv(folder / "expected.csv").select("vaccine", "z", "max_events", "signal_day")
    for vaccine, z, events, published_day in plans.rows():
        table = daily.filter(vaccine=vaccine).select(
            "date",
            exposure="vaccine",
            outcome=pl.lit("seizure"),
            observed="risk_events",
            comparison_events="control_events",
            z=z,
        )
        testing = {"calibration": "none", "spending": "maxsprt", "planned_events": events}
        results = run_counts(table, testing=testing, period={"start": start})
        alert_day = next(((day - start).days + 1 for day in results.alerts()["cutoff"]), None)
        yield Surveillance(vaccine, events, results.estimates["llr"].to_list(), published_day, alert_day)
