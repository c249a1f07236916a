"""Evaluate a finished study on its controls alone.

A synthetic positive control is a negative control's profile shifted to a known rate ratio (Bu et al. 2024). It is
judged against its source's boundaries and leave-one-out bias, so the source never helps to calibrate it. A shift
adds no events, so the power for a real effect is given beside it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from ..decide import Decisions
from ..errors import InputError
from ..protocol import Protocol
from ..protocol.settings import Testing
from ..protocol.variants import Variant
from ..results.advice import co_exposures_in
from ..results.journal import publish_with_journal
from ..results.manifest import Kind
from ..results.model import Results
from ..results.records import Accuracy, SignalRate
from ..results.schema import TABLES, Frames, to_frame
from ..results.store import claim, load_tables
from ..stats.kernels import Floats, Mask
from .decisions import AnalysisKeys
from .evaluation.measures import TRUE_RRS, Measure, accuracy, matched_threshold, measures, signal_rates
from .evaluation.replay import CoExposureReplay, Replay, StoredControls
from .workflow.options import Render
from .workflow.parallel import Progress, each, gather

THRESHOLDS = 0.8, 0.9, 0.95


class _Rule(NamedTuple):
    """A rule and its settings, as in the `evaluation` table."""

    rule: str
    true_rr: float
    prior_variance: float | None = None
    threshold: float | None = None
    matched_to: str | None = None


@dataclass(frozen=True)
class _Task:
    estimates: pl.DataFrame
    profiles: pl.DataFrame
    protocol: Protocol
    variant: Variant
    data_end: date

    @property
    def testing(self) -> Testing:
        return self.protocol.testing

    @property
    def margin(self) -> float:
        return self.protocol.null_rr(self.variant)


def _rules(values: dict[float, dict[Measure, Floats]], estimable: Mask, alpha: float) -> Iterator[tuple[_Rule, Mask]]:
    """Each rule but the alert, with the looks at which each estimable control crosses it."""
    for rr, found in values.items():
        for (kind, rule, _), array in found.items():
            if kind == "crossed":
                yield _Rule(rule, true_rr=rr), array[estimable] == 1
    of_nulls = {measure: array[estimable] for measure, array in values[1.0].items()}
    rates = {"alpha": alpha} | {
        rule: float((of_nulls[Measure("crossed", rule)] == 1).any(axis=1).mean())
        for rule in ("maxsprt", "calibrated_maxsprt")
        if Measure("crossed", rule) in of_nulls
    }
    for rr, found in values.items():
        for measure in (measure for measure in found if measure.kind == "p1"):
            matched = [(matched_threshold(of_nulls[measure], rate), name) for name, rate in rates.items()]
            for threshold, name in [*((threshold, None) for threshold in THRESHOLDS), *matched]:
                bayesian = _Rule(measure.rule, rr, measure.prior_variance, threshold=threshold, matched_to=name)
                yield bayesian, found[measure][estimable] > threshold


def _alerts(looks: Sequence[Decisions]) -> Mask:
    return np.column_stack([look.alerts.would_alert.raised for look in looks])


def _null_alerts(controls: StoredControls, replay: Replay) -> Mask:
    """The controls' alerts as the study decided them. Looks that were stored before there were alerts are replayed."""
    rows = [[look.row for look in control] for control in controls.looks]
    crossed = np.array([[bool(row.would_alert) for row in series] for series in rows])
    undecided = np.array([[row.bias_mean is not None and row.would_alert is None for row in series] for series in rows])
    if not undecided.any():
        return crossed
    first_crossing = np.diff(_alerts(replay.shifted(1.0)), axis=1, prepend=False)
    return np.asarray(crossed | (undecided & first_crossing))


def _real_crossings(replay: Replay) -> dict[tuple[str, float], Mask]:
    """By rule and rate ratio, whether each control has crossed by each look under a real effect."""
    crossed = {}
    for rr in TRUE_RRS[1:]:
        looks = replay.with_real_effect(rr)
        crossed["alert", rr] = _alerts(looks)
        crossed["calibrated_maxsprt", rr] = np.column_stack([look.signals.calibrated_signal.raised for look in looks])
    return crossed


def _evaluate(task: _Task) -> Frames:
    controls = StoredControls.read(task.estimates, task.profiles, task.protocol)
    values = measures(controls.looks, task.testing, task.margin)
    estimable = np.array([any(look.profile.informative for look in control) for control in controls.looks])
    rules = list(_rules(values, estimable, task.testing.alpha))

    tested = replace(controls, looks=list(compress(controls.looks, estimable)))
    keys = AnalysisKeys(*task.estimates.select(AnalysisKeys._fields).row(0))
    kind = CoExposureReplay if co_exposures_in(task.protocol, keys.exposure, keys.analysis) else Replay
    replay = kind(tested, task.protocol, task.variant, task.data_end)
    has_bias = any(look.calibration.predictive for control in tested.looks for look in control)
    if has_bias or not task.testing.calibrated:
        rules.append((_Rule("alert", true_rr=1.0), _null_alerts(tested, replay)))
        rules += [(_Rule("alert", true_rr=rr), _alerts(replay.shifted(rr))) for rr in TRUE_RRS[1:]]
    real = _real_crossings(replay)

    rates = []
    for rule, crossed in rules:
        power = signal_rates(real[rule.rule, rule.true_rr]) if (rule.rule, rule.true_rr) in real else None
        for look, row in enumerate(signal_rates(crossed)):
            real_power = power[look].signal_rate if power else None
            rates.append(SignalRate(**keys._asdict(), **rule._asdict(), **row._asdict(), real_power=real_power))
    errors = (
        Accuracy(*keys, estimator=measure.rule, prior_variance=measure.prior_variance, true_rr=rr, **row._asdict())
        for rr, found in values.items()
        for measure, error in found.items()
        if measure.kind == "error"
        for row in accuracy(error, found[measure._replace(kind="covered")])
    )
    return {"evaluation": to_frame(SignalRate, rates), "accuracy": to_frame(Accuracy, errors)}


def evaluate(results: Results, jobs: int | None, progress: Progress) -> Results:
    if results.facts.kind.pooled:
        raise InputError(
            "These are a network's results, which hold their own false-signal rates. Evaluate a site's folder."
        )
    if results.facts.kind == Kind.SCAN:
        raise InputError(
            "These are a scan's results, which hold the controls' own. Evaluate a folder that `run` wrote."
        )
    if results.facts.kind == Kind.DESCRIBE:
        raise InputError("These results describe a database, and hold no estimate. Evaluate a folder that `run` wrote.")
    controls = results.estimates.filter("is_control")
    profiles = results["profiles"].filter(pl.col("outcome").is_in(controls["outcome"].unique().to_list()))
    if controls.filter(status="ok").is_empty():
        raise InputError("No negative control is estimable, so there is nothing to evaluate on. Add negative_controls.")
    protocol, tasks = results.protocol, []
    for exposure in protocol.exposures:
        for variant in protocol.of_exposure(exposure.id).variants:
            chosen = pl.col("exposure").eq(exposure.id) & pl.col("analysis").eq(variant.id)
            if variant.spec.sequential and len(controls.filter(chosen, status="ok")):
                stored = controls.filter(chosen), profiles.filter(chosen)
                tasks.append(_Task(*stored, protocol, variant, results.facts.site.data_end))
    if not tasks:
        raise InputError(
            "No analysis that makes a sequential test has an estimable control, so there is nothing to evaluate."
        )
    done: dict[int, Frames] = {}
    progress("Evaluating", 0, len(tasks))
    for number, frames in each(_evaluate, dict(enumerate(tasks)), jobs, len(profiles) * 0.002):
        done[number] = frames
        progress("Evaluating", len(done), len(tasks))
    return Results(results.manifest, results.tables | gather(done))


def evaluate_folder(folder: Path, jobs: int | None, progress: Progress, render: Render) -> Results:
    load_tables(folder, ())
    with claim(folder, None):
        results = evaluate(load_tables(folder, TABLES), jobs, progress)
        return publish_with_journal(folder, results, render)
