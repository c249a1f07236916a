"""The MaxSPRT vignette of the R package EmpiricalCalibration (Schuemie 2024), from the data behind it."""

from pathlib import Path

import numpy as np
import polars as pl

from cdm_surveil.stats import Profile, binomial_boundary, fit_null

PUBLISHED = {
    "Log hazard ratio of outcome 51 at t = 50": "1.829709",
    "Its LLR": "43.22212",
    "Its critical value": "2.689342",
    "Mean of the null at t = 50": "0.3145",
    "SD of the null": "0.1860",
    "Its calibrated critical value": "16.71318",
    "Controls that signal, of 50": "17",
    "Controls that signal after calibration": "2",
}


def reproduce(path: Path) -> dict[str, float]:
    profiles, schedules = {}, {}
    for (outcome,), people in pl.read_parquet(path).group_by("outcome_id"):
        entry, time, event, exposed = (people[name].to_numpy() for name in ("entry", "time", "event", "exposed"))
        events = []
        for t in range(10, 101, 10):
            entered, followed, seen = entry < t, np.minimum(time, t - entry), event & (time <= t - entry)
            profiles[outcome, t] = Profile.cox(followed[entered], seen[entered], exposed[entered])
            events.append(seen.sum())
        schedules[outcome] = np.diff(events, prepend=0), followed[~exposed].sum() / followed[exposed].sum()
    controls, looks = range(1, 51), range(10, 101, 10)
    nulls = {t: fit_null(profiles[outcome, t] for outcome in controls) for t in looks}
    signals = [
        sum(
            any(binomial_boundary(*schedules[o], bias=biases.get(t)).signals(profiles[o, t].llr) for t in looks)
            for o in controls
        )
        for biases in ({}, nulls)
    ]
    plain, calibrated = (binomial_boundary(*schedules[51], bias=bias).critical_value for bias in (None, nulls[50]))
    found = [profiles[51, 50].mle, profiles[51, 50].llr, plain, nulls[50].mean, nulls[50].sd, calibrated, *signals]
    return dict(zip(PUBLISHED, found, strict=True))
