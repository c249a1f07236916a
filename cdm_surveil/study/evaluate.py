"""Evaluate a finished study on its controls alone.

A synthetic positive control is a negative control's profile shifted to a known rate ratio (Bu et al. 2024). It is
judged against its source's boundaries and leave-one-out bias, so the source never helps to calibrate it. A shift
adds no events, so the power for a real effect is given beside it.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import compress
from pathlib import Path
from typing import Literal, NamedTuple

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
from ..stats import Profile
from ..stats.bias.bayes import NO_BIAS
from ..stats.bias.null import CalibratedLikelihood
from ..stats.bias.shifted import shifted_posteriors
from ..stats.likelihood.profile import upper_tail
from ..stats.sequential.boundary import exceeds
from .decisions import metrics
from .decisions.calibration import calibrations
from .decisions.replay import Replay, StoredLook
from .workflow.options import Render
from .workflow.parallel import Progress, each, gather

TRUE_RRS, PRIOR_VARIANCES, THRESHOLDS = (1.0, 1.5, 2.0, 4.0), (1.5, 4.0, 10.0), (0.8, 0.9, 0.95)
_SHIFTS, _PRIOR_SDS = [math.log(rr) for rr in TRUE_RRS], [math.sqrt(variance) for variance in PRIOR_VARIANCES]
_Kind = Literal["crossed", "p1", "error", "covered"]


class _Measure(NamedTuple):
    """One measure of one rule or estimator."""

    measure: _Kind
    rule: str
    prior_variance: float | None


class _Key(NamedTuple):
    """A `_Measure` on controls shifted to `true_rr`."""

    measure: _Kind
    rule: str
    prior_variance: float | None
    true_rr: float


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


def _measures(look: StoredLook, task: _Task) -> Iterator[tuple[_Measure, Sequence[float] | Floats]]:
    """Every measure of one control at one look, at each true rate ratio.

    Shifting a profile moves its likelihood estimates with it, so those are made once and tested against a lower null.
    """
    profile, calibration, row, null = look.profile, look.calibration, look.row, math.log(task.margin)
    enough = look.observed >= task.testing.min_events
    llrs = [profile.llr_above(null - shift) if enough else 0.0 for shift in _SHIFTS]
    for rule, critical in (("maxsprt", row.critical_value), ("calibrated_maxsprt", row.calibrated_critical_value)):
        if critical is not None:
            yield _Measure("crossed", rule, None), [exceeds(llr, critical + 1e-7) for llr in llrs]
    for rule, estimator, bias in (("p_value", "mle", NO_BIAS), ("calibrated_p_value", "calibrated", calibration.null)):
        if bias:
            fit = CalibratedLikelihood(profile, bias)
            p_values = [upper_tail(fit.signed_root(null - shift)) for shift in _SHIFTS]
            yield _Measure("crossed", rule, None), [p < task.testing.alpha for p in p_values]
            yield _Measure("error", estimator, None), [fit.log_rr] * len(_SHIFTS)
            yield _Measure("covered", estimator, None), [fit.interval[0] <= 0 <= fit.interval[1]] * len(_SHIFTS)
    posteriors = shifted_posteriors(profile, _SHIFTS, _PRIOR_SDS, calibration.predictive, null)
    medians, p1, above_truth = posteriors.transpose(3, 0, 1, 2)
    p1, errors, covered = p1 * enough, medians - _SHIFTS, (above_truth >= 0.025) & (above_truth <= 0.975)
    for b, rule in enumerate(("bayes", "bayes_corrected")[: 2 if calibration.predictive else 1]):
        for v, variance in enumerate(PRIOR_VARIANCES):
            yield _Measure("p1", rule, variance), p1[b, v]
            yield _Measure("error", rule, variance), errors[b, v]
            yield _Measure("covered", rule, variance), covered[b, v]


def _all_measures(controls: list[list[StoredLook]], task: _Task) -> dict[_Key, Floats]:
    """Each measure at each true rate ratio, of shape (controls, looks); NaN where there is no estimate."""
    shape = len(controls), len(controls[0]), len(TRUE_RRS)
    values: dict[_Measure, Floats] = defaultdict(lambda: np.full(shape, np.nan))
    for i, control in enumerate(controls):
        for k, look in enumerate(control):
            for measure, found in _measures(look, task) if look.profile.informative else ():
                values[measure][i, k] = found
    return {_Key(*measure, rr): array[:, :, r] for r, rr in enumerate(TRUE_RRS) for measure, array in values.items()}


def _rules(values: dict[_Key, Floats], alpha: float) -> Iterator[tuple[_Rule, Mask]]:
    """Each rule but the alert, with the looks at which each control crosses it."""
    crossings = {(key.rule, key.true_rr): array == 1 for key, array in values.items() if key.measure == "crossed"}
    yield from ((_Rule(rule, None, None, None, rr), crossed) for (rule, rr), crossed in crossings.items())
    rates = {"alpha": alpha} | {
        rule: float(crossings[rule, 1.0].any(axis=1).mean())
        for rule in ("maxsprt", "calibrated_maxsprt")
        if (rule, 1.0) in crossings
    }
    for key, p1 in values.items():
        if key.measure == "p1":
            null_p1 = values[key._replace(true_rr=1.0)]
            matched = [(metrics.matched_threshold(null_p1, rate), name) for name, rate in rates.items()]
            for threshold, name in [*((threshold, None) for threshold in THRESHOLDS), *matched]:
                yield _Rule(key.rule, key.prior_variance, threshold, name, key.true_rr), p1 > threshold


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
        biases = calibrations(fitted, task.testing.bias_df)[1]
        for control, row, calibration in zip(stored.values(), at_look, biases, strict=True):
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
    values = _all_measures(controls, task)
    estimable = np.array([any(look.profile.informative for look in control) for control in controls])
    rules = list(_rules({key: array[estimable] for key, array in values.items()}, task.testing.alpha))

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
        Accuracy(*(*keys, key.rule, key.prior_variance, key.true_rr, *row))
        for key, errors in values.items()
        if key.measure == "error"
        for row in metrics.accuracy(errors, values[key._replace(measure="covered")])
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
