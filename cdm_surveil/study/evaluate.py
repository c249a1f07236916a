"""Evaluate a finished study on its controls alone.

A synthetic positive control is a negative control's profile shifted to a known rate ratio (Bu et al. 2024). It is
judged against its source's boundaries and leave-one-out bias, so the source never helps to calibrate it. A shift
adds no events, so the power for a real effect is given beside it.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from ..designs.interface import Floats, Mask
from ..errors import InputError
from ..protocol import Protocol
from ..protocol.analyses import HistoricalComparator, Variant
from ..protocol.settings import Testing
from ..results.model import Results, stored_profiles
from ..results.schema import TABLES
from ..results.store import claim, load_results, publish
from ..stats import Profile, calibrate, correct_bias
from ..stats.bias.bayes import NO_BIAS
from ..stats.sequential.boundary import exceeds
from . import metrics
from .assemble import Render
from .calibration import Calibration, calibrations
from .parallel import Frames, Progress, each, gather
from .replay import Replay, StoredLook

TRUE_RRS, PRIOR_VARIANCES, THRESHOLDS = (1.0, 1.5, 2.0, 4.0), (1.5, 4.0, 10.0), (0.8, 0.9, 0.95)
_Key = tuple[str, str, float | None, float]


@dataclass(frozen=True)
class _Task:
    estimates: pl.DataFrame
    profiles: pl.DataFrame
    protocol: Protocol
    variant: Variant

    @property
    def testing(self) -> Testing:
        return self.protocol.testing

    @property
    def margin(self) -> float:
        return self.protocol.null_rr(self.variant)


def _measures(
    profile: Profile, row: dict[str, Any], calibration: Calibration, task: _Task
) -> Iterator[tuple[_Key, float]]:
    """For one control at one look: ((what, rule or estimator, prior variance, true rate ratio), value)."""
    enough = row["observed"] >= task.testing.min_events
    for rr in TRUE_RRS:
        truth, shifted = math.log(rr), profile.shift(math.log(rr))
        llr = shifted.llr_above(math.log(task.margin)) if enough else 0.0
        for rule, column in (("maxsprt", "critical_value"), ("calibrated_maxsprt", "calibrated_critical_value")):
            if row[column] is not None:
                yield ("crossed", rule, None, rr), exceeds(llr, row[column] + 1e-7)
        for rule, estimator, null in (
            ("p_value", "mle", NO_BIAS),
            ("calibrated_p_value", "calibrated", calibration.null),
        ):
            if null:
                found = calibrate(shifted, null, null_rr=task.margin)
                yield ("crossed", rule, None, rr), found.p_upper < task.testing.alpha
                yield ("error", estimator, None, rr), found.log_rr - truth
                yield ("covered", estimator, None, rr), found.interval[0] <= truth <= found.interval[1]
        for rule, bias in (("bayes", NO_BIAS), ("bayes_corrected", calibration.predictive)):
            for variance in PRIOR_VARIANCES if bias else ():
                posterior = correct_bias(shifted, bias, math.sqrt(variance))
                yield ("p1", rule, variance, rr), posterior.probability_above(math.log(task.margin)) * enough
                yield ("error", rule, variance, rr), posterior.median - truth
                yield ("covered", rule, variance, rr), 0.025 <= posterior.probability_above(truth) <= 0.975


def _rules(values: dict[_Key, Floats], alpha: float) -> Iterator[tuple[dict[str, Any], Mask]]:
    crossings = {(rule, rr): array == 1 for (what, rule, _, rr), array in values.items() if what == "crossed"}
    yield from (({"rule": rule, "true_rr": rr}, crossed) for (rule, rr), crossed in crossings.items())
    rates = {"alpha": alpha} | {
        rule: float(crossings[rule, 1.0].any(axis=1).mean())
        for rule in ("maxsprt", "calibrated_maxsprt")
        if (rule, 1.0) in crossings
    }
    for (what, rule, variance, rr), p1 in values.items():
        if what == "p1":
            matched = [
                (metrics.matched_threshold(values[what, rule, variance, 1.0], rate), name)
                for name, rate in rates.items()
            ]
            for threshold, name in [*((threshold, None) for threshold in THRESHOLDS), *matched]:
                yield (
                    {
                        "rule": rule,
                        "prior_variance": variance,
                        "threshold": threshold,
                        "matched_to": name,
                        "true_rr": rr,
                    },
                    p1 > threshold,
                )


def _stored_looks(task: _Task, rows: dict[tuple[str, int], dict[str, Any]]) -> dict[str, list[StoredLook]]:
    """Each control at every look, with the bias of the other controls. One that joined late has no data before."""
    profiles, flat, spec = stored_profiles(task.profiles), Profile.flat(), task.variant.spec
    poisson = isinstance(spec, HistoricalComparator) and spec.baseline == "known"
    stored: dict[str, list[StoredLook]] = {outcome: [] for outcome, _ in rows}
    absent = {"status": None, "calibrates": False, "observed": 0, "comparison_events": 0}
    cutoffs = dict(task.estimates.select("look", "cutoff").rows())
    for look in range(1, max(cutoffs) + 1):
        found = {outcome: rows.get((outcome, look), absent) for outcome in stored}
        fitted = [profiles[outcome, look] if row["calibrates"] else flat for outcome, row in found.items()]
        for (outcome, row), calibration in zip(
            found.items(), calibrations(fitted, task.testing.bias_df)[1], strict=True
        ):
            profile = profiles[outcome, look] if row["status"] == "ok" else flat
            events = math.inf if poisson else row["observed"] + row["comparison_events"]
            cutoff = cutoffs.get(look, task.protocol.period.start)
            stored[outcome].append(StoredLook(cutoff, profile, row["observed"], events, calibration))
    return stored


def _null_alerts(series: list[list[dict[str, Any] | None]], replay: Replay) -> Mask:
    """The controls' alerts as the study decided them. Looks that were stored before there were alerts are replayed."""
    crossed = np.array([[bool(row and row["would_alert"]) for row in rows] for rows in series])
    undecided = np.array(
        [[bool(row and row["bias_mean"] is not None and row["would_alert"] is None) for row in rows] for rows in series]
    )
    return crossed | (undecided & replay.crossings("alert", 1.0, real=False)) if undecided.any() else crossed


def _evaluate(task: _Task) -> Frames:
    rows = {(row["outcome"], row["look"]): row for row in task.estimates.to_dicts()}
    stored = _stored_looks(task, rows)
    estimable = np.array([any(look.profile.informative for look in control) for control in stored.values()])
    shape = len(stored), max(look for _, look in rows)
    values: dict[_Key, Floats] = defaultdict(lambda: np.full(shape, np.nan))
    for i, (outcome, control) in enumerate(stored.items()):
        for k, look in enumerate(control):
            if look.profile.informative:
                for key, value in _measures(look.profile, rows[outcome, k + 1], look.calibration, task):
                    values[key][i, k] = value
    keys = task.estimates.select("database_id", "exposure", "analysis").row(0, named=True)
    rules = list(_rules({key: array[estimable] for key, array in values.items()}, task.testing.alpha))

    tested = list(compress(stored, estimable))
    against_history = isinstance(task.variant.spec, HistoricalComparator)
    replay = Replay([stored[outcome] for outcome in tested], task.protocol, task.margin, against_history)
    if any(look.calibration.predictive for outcome in tested for look in stored[outcome]):
        series = [[rows.get((outcome, k + 1)) for k in range(shape[1])] for outcome in tested]
        alerts = [_null_alerts(series, replay), *(replay.crossings("alert", rr, real=False) for rr in TRUE_RRS[1:])]
        rules += [({"rule": "alert", "true_rr": rr}, crossed) for rr, crossed in zip(TRUE_RRS, alerts, strict=True)]

    def rates(rule: dict[str, Any], crossed: Mask) -> Iterator[dict[str, Any]]:
        real = None
        if rule["rule"] in ("alert", "calibrated_maxsprt") and rule["true_rr"] > 1:
            real = metrics.signal_rates(replay.crossings(rule["rule"], rule["true_rr"], real=True))
        for look, row in enumerate(metrics.signal_rates(crossed)):
            yield keys | rule | row | {"real_power": real and real[look]["signal_rate"]}

    errors = [(key[1:], array) for key, array in values.items() if key[0] == "error"]
    return {
        "evaluation": TABLES["evaluation"].frame(row for rule, crossed in rules for row in rates(rule, crossed)),
        "accuracy": TABLES["accuracy"].frame(
            keys | dict(zip(("estimator", "prior_variance", "true_rr"), key, strict=True)) | row
            for key, error in errors
            for row in metrics.accuracy(error, values["covered", *key])
        ),
    }


def evaluate(results: Results, jobs: int | None, progress: Progress) -> Results:
    if results.manifest["kind"] == "network":
        raise InputError(
            "These are a network's results, which hold their own false-signal rates. Evaluate a site's folder."
        )
    controls = results.estimates.filter("is_control")
    profiles = results["profiles"].filter(pl.col("outcome").is_in(controls["outcome"].unique().to_list()))
    if controls.filter(status="ok").is_empty():
        raise InputError("No negative control is estimable, so there is nothing to evaluate on. Add negative_controls.")
    protocol, tasks = results.protocol, []
    for exposure in protocol.exposures:
        for variant in protocol.variants:
            own = pl.col("exposure").eq(exposure.id) & pl.col("analysis").eq(variant.id)
            if len(controls.filter(own, status="ok")):
                tasks.append(_Task(controls.filter(own), profiles.filter(own), protocol, variant))
    done: dict[int, Frames] = {}
    progress("Evaluating", 0, len(tasks))
    for number, frames in each(_evaluate, dict(enumerate(tasks)), jobs, len(profiles) * 0.003):
        done[number] = frames
        progress("Evaluating", len(done), len(tasks))
    return Results(results.manifest, results.tables | gather(done))


def evaluate_folder(folder: Path, jobs: int | None, progress: Progress, render: Render) -> Results:
    load_results(folder)
    with claim(folder, None):
        results = evaluate(load_results(folder), jobs, progress)
        publish(folder, results, render(results))
    return results
