"""The rules on real negative controls: cumulative counts from the EUMAEUS study of the CCAE claims database."""

from pathlib import Path

import numpy as np
import polars as pl

from cdm_surveil.decide import decide_study
from cdm_surveil.evidence import Controls, CountModel, Evidence, OutcomeEvidence
from cdm_surveil.stats import Profile
from cdm_surveil.study.decisions import rules_for

from .cdm import on_day, protocol

RULES = {
    "signal": "Uncalibrated MaxSPRT",
    "calibrated_signal": "Calibrated MaxSPRT",
    "bayes_signal": "Bayesian rule",
    "alert": "Alert",
}


def _looks(counts: pl.DataFrame) -> list[Evidence]:
    """The controls' evidence at each look. Alpha is spent evenly over the looks.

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
    evidence = []
    for look, at_look in enumerate(zip(np.nan_to_num(observed).T, expected.T, strict=True)):
        rows = [
            OutcomeEvidence(profile=Profile.poisson(count, mean), observed=int(count), expected=mean)
            for count, mean in zip(*at_look, strict=True)
        ]
        controls = Controls.last_of(len(rows), [row.profile for row in rows])
        cutoff = on_day(30 * look + 29)
        elapsed = (look + 1) / len(looks)
        evidence.append(Evidence.of(rows, kind=CountModel.POISSON, cutoff=cutoff, elapsed=elapsed, controls=controls))
    return evidence


def _flagged(looks: list[Evidence]) -> dict[str, int]:
    """The controls that each rule flags under the default settings, each judged against the others."""
    study = protocol({"a": {"design": "historical_comparator"}}, [1], [])
    rules = rules_for(study, study.primary, study.outcomes * len(looks[0]), live=False)
    last = decide_study(looks, None, rules)[-1]
    flags = last.signals.signal, last.signals.calibrated_signal, last.bayes_signal, last.alerts.alert
    return {rule: int(flag.raised.sum()) for rule, flag in zip(RULES, flags, strict=True)}


def false_signals(path: Path) -> pl.DataFrame:
    """A row for each vaccine: its looks and controls, and how many of them each rule flags."""
    rows = []
    for (vaccine,), counts in pl.read_csv(path).group_by("vaccine", maintain_order=True):
        looks = _looks(counts)
        rows.append({"vaccine": vaccine, "looks": len(looks), "controls": len(looks[0])} | _flagged(looks))
    return pl.DataFrame(rows)
