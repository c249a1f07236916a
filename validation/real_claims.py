"""The rules on real negative controls: cumulative counts from the EUMAEUS study of the CCAE claims database."""

from pathlib import Path

import numpy as np
import polars as pl

from cdm_surveil.designs.shared.evidence import Evidence
from cdm_surveil.stats import Profile
from cdm_surveil.study.decisions.calibration import calibrations
from cdm_surveil.study.decisions.estimates import EstimateKeys
from cdm_surveil.study.decisions.series import Series

from .cdm import START, on_day, protocol

RULES = {
    "signal": "Uncalibrated MaxSPRT",
    "calibrated_signal": "Calibrated MaxSPRT",
    "bayes_signal": "Bayesian rule",
    "alert": "Alert",
}


def _series(counts: pl.DataFrame) -> list[list[Evidence]]:
    """Each control's evidence at every look.

    A control has no row before its first event. There its count is 0, and its size is taken back from its first row
    by the growth of the other controls.
    """
    looks = sorted(counts["look"].unique())
    observed, expected = (
        counts.pivot("look", index="outcome_id", values=name).select(map(str, looks)).to_numpy().astype(float)
        for name in ("observed", "expected")
    )
    for look in reversed(range(len(looks) - 1)):
        both, missing = ~np.isnan(expected[:, look : look + 2]).any(axis=1), np.isnan(expected[:, look])
        expected[missing, look] = (
            expected[missing, look + 1] * expected[both, look].sum() / expected[both, look + 1].sum()
        )
    return [
        [Evidence(Profile.poisson(k, e), int(k), e, 0, int(k), 0) for k, e in zip(*control, strict=True)]
        for control in zip(np.nan_to_num(observed), expected, strict=True)
    ]


def _flagged(series: list[list[Evidence]]) -> dict[str, int]:
    """The controls that each rule flags, each judged against the others. Alpha is spent evenly over the looks."""
    looks = len(series[0])
    cutoffs = [on_day(30 * look + 29) for look in range(looks)]
    period = {"start": START, "end": cutoffs[-1]}
    study = protocol({"a": {"design": "historical_comparator"}}, [1], [], period=period)
    tested = [Series(control, study, study.primary, study.outcomes[0]) for control in series]
    for look, cutoff in enumerate(cutoffs):
        keys = EstimateKeys("CCAE", "vaccine", "a", "control", look + 1, cutoff, is_control=True)
        biases = calibrations([control[look].profile for control in series], None)[1]
        latest = [
            control.take_look(keys, bias, (look + 1) / looks) for control, bias in zip(tested, biases, strict=True)
        ]
    return {rule: sum(bool(getattr(row, rule)) for row in latest) for rule in RULES}


def false_signals(path: Path) -> pl.DataFrame:
    """A row for each vaccine: its looks and controls, and how many of them each rule flags."""
    rows = []
    for (vaccine,), counts in pl.read_csv(path).group_by("vaccine", maintain_order=True):
        series = _series(counts)
        rows.append({"vaccine": vaccine, "looks": len(series[0]), "controls": len(series)} | _flagged(series))
    return pl.DataFrame(rows)
