"""Evaluate a finished study on its controls alone.

A synthetic positive control is a negative control's profile shifted to a known rate ratio (Bu et al. 2024). It is
judged against its source's boundaries and leave-one-out bias, so the source never helps to calibrate it. A shift
adds no events, so the power for a real effect is given beside it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from ..designs.shared.arrays import Floats, Mask
from ..errors import InputError
from ..protocol import Protocol
from ..protocol.analyses import HistoricalComparator
from ..protocol.settings import Testing
from ..protocol.variants import Variant
from ..results.manifest import Kind
from ..results.model import Results, stored_profiles
from ..results.records import Accuracy, Estimate, SignalRate
from ..results.schema import Frames, to_frame, to_records
from ..results.store import claim, load_results, publish
from ..stats import NormalBias, Profile
from .decisions import metrics
from .decisions.calibration import calibrations
from .decisions.measures import TRUE_RRS, Measure, measures
from .decisions.replay import Replay, StoredLook
from .workflow.options import Render
from .workflow.parallel import Progress, each, gather

THRESHOLDS = 0.8, 0.9, 0.95


class _Rule(NamedTuple):
    """A rule and its settings, as in the `evaluation` table."""

    name: str
    prior_variance: float | None
    threshold: float | None
    matched_to: str | None
    true_rr: float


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
                yield _Rule(rule, None, None, None, rr), array[estimable] == 1
    of_nulls = {measure: array[estimable] for measure, array in values[1.0].items()}
    rates = {"alpha": alpha} | {
        rule: float((of_nulls[Measure("crossed", rule)] == 1).any(axis=1).mean())
        for rule in ("maxsprt", "calibrated_maxsprt")
        if Measure("crossed", rule) in of_nulls
    }
    for rr, found in values.items():
        for measure in (measure for measure in found if measure.kind == "p1"):
            matched = [(metrics.matched_threshold(of_nulls[measure], rate), name) for name, rate in rates.items()]
            for threshold, name in [*((threshold, None) for threshold in THRESHOLDS), *matched]:
                yield (
                    _Rule(measure.rule, measure.prior_variance, threshold, name, rr),
                    found[measure][estimable] > threshold,
                )


def _stored_controls(task: _Task) -> list[list[StoredLook]]:
    """Each control at every look, with the bias of the other controls. One that joined late has no data before."""
    profiles, flat, poisson = stored_profiles(task.profiles), Profile.flat(), task.variant.spec.poisson
    rows = {(row.outcome, row.look): row for row in to_records(Estimate, task.estimates)}
    stored: dict[str, list[StoredLook]] = {outcome: [] for outcome, _ in rows}
    first, cutoffs = next(iter(rows.values())), {row.look: row.cutoff for row in rows.values()}
    for look in range(1, max(cutoffs) + 1):
        keys = first.database_id, first.exposure, first.analysis, "", look
        absent = Estimate(*keys, cutoffs.get(look, task.protocol.period.start), True, "absent")
        at_look = [rows.get((outcome, look), absent) for outcome in stored]
        fitted = [profiles[row.outcome, look] if row.calibrates else flat for row in at_look]
        biases = calibrations(fitted, task.testing.bias_df, with_nulls=False)[1]
        for control, row, calibration in zip(stored.values(), at_look, biases, strict=True):
            if row.null_mean is not None and row.null_sd is not None:
                calibration = replace(calibration, null=NormalBias(row.null_mean, row.null_sd))
            events = math.inf if poisson else (row.observed or 0) + (row.comparison_events or 0)
            control.append(
                StoredLook(row, profiles[row.outcome, look] if row.status == "ok" else flat, events, calibration)
            )
    return list(stored.values())


def _null_alerts(controls: list[list[StoredLook]], replay: Replay) -> Mask:
    """The controls' alerts as the study decided them. Looks that were stored before there were alerts are replayed."""
    rows = [[look.row for look in control] for control in controls]
    crossed = np.array([[bool(row.would_alert) for row in series] for series in rows])
    undecided = np.array([[row.bias_mean is not None and row.would_alert is None for row in series] for series in rows])
    return crossed | (undecided & replay.crossings("alert", 1.0, real=False)) if undecided.any() else crossed


def _evaluate(task: _Task) -> Frames:
    controls = _stored_controls(task)
    values = measures(controls, task.testing, task.margin)
    estimable = np.array([any(look.profile.informative for look in control) for control in controls])
    rules = list(_rules(values, estimable, task.testing.alpha))

    tested = list(compress(controls, estimable))
    replay = Replay(
        tested, task.protocol, task.margin, isinstance(task.variant.spec, HistoricalComparator), task.data_end
    )
    if any(look.calibration.predictive for control in tested for look in control):
        alerts = [_null_alerts(tested, replay), *(replay.crossings("alert", rr, real=False) for rr in TRUE_RRS[1:])]
        rules += [(_Rule("alert", None, None, None, rr), alert) for rr, alert in zip(TRUE_RRS, alerts, strict=True)]

    first = controls[0][0].row
    keys, rates = (first.database_id, first.exposure, first.analysis), []
    for rule, crossed in rules:
        replayed = rule.name in ("alert", "calibrated_maxsprt") and rule.true_rr > 1
        real = metrics.signal_rates(replay.crossings(rule.name, rule.true_rr, real=True)) if replayed else None
        for k, row in enumerate(metrics.signal_rates(crossed)):
            rates.append(SignalRate(*keys + rule + row, real[k].signal_rate if real else None))
    accuracy = (
        Accuracy(*(*keys, measure.rule, measure.prior_variance, rr, *row))
        for rr, found in values.items()
        for measure, errors in found.items()
        if measure.kind == "error"
        for row in metrics.accuracy(errors, found[measure._replace(kind="covered")])
    )
    return {"evaluation": to_frame(SignalRate, rates), "accuracy": to_frame(Accuracy, accuracy)}


def evaluate(results: Results, jobs: int | None, progress: Progress) -> Results:
    if results.facts.kind.pooled:
        raise InputError(
            "These are a network's results, which hold their own false-signal rates. Evaluate a site's folder."
        )
    if results.facts.kind == Kind.SCAN:
        raise InputError(
            "These are a scan's results, which hold the controls' own. Evaluate a folder that `run` wrote."
        )
    controls = results.estimates.filter("is_control")
    profiles = results["profiles"].filter(pl.col("outcome").is_in(controls["outcome"].unique().to_list()))
    if controls.filter(status="ok").is_empty():
        raise InputError("No negative control is estimable, so there is nothing to evaluate on. Add negative_controls.")
    protocol, tasks = results.protocol, []
    for exposure in protocol.exposures:
        for variant in protocol.variants:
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
    load_results(folder)
    with claim(folder, None):
        results = evaluate(load_results(folder), jobs, progress)
        publish(folder, results, render(results))
    return results
