"""One look's decisions, and a whole study's in hindsight."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ..evidence import CountModel, Evidence
from ..stats.kernels import Floats, Ints, Mask
from ..stats.sequential.exposed_count import ExposedCount
from .alert import Alerts, decide_alerts
from .calibration import Calibrations, fit_calibrations
from .estimates import Estimates, estimate
from .history import Crossed, Flags, History, Looks
from .maxsprt import LlrTests, Signals, flat_tests, spending_tests
from .rules import Rules
from .spending import exposed_counts, has_ended


class Untested(IntEnum):
    """Why an outcome has no spending test at a look."""

    NO_REASON = 0
    NO_LIKELIHOOD = 1
    DESCRIBED_ONLY = 2
    BEFORE_START = 3
    ALPHA_SPENT = 4


@dataclass(frozen=True, kw_only=True)
class Decisions:
    """All that one look decides, with an entry for each outcome of its `evidence`.

    It holds numbers and reasons, and no words or ids. The caller knows whose they are, and makes them into rows.
    """

    evidence: Evidence
    calibrations: Calibrations
    estimates: Estimates
    alerts: Alerts
    classical: Mask
    """Whether the alert's test allows for no bias. One that has crossed stays as it was then, whatever is amended."""
    signals: Signals
    bayes_signal: Flags
    tested: Mask
    """Whether the analysis tests the outcome at all."""
    why_untested: Ints
    """The `Untested` of this look."""
    alpha_target: Floats
    """Of a live look, the alpha that MaxSPRT may have spent."""
    count_fell: Mask
    """Of a live look, whether the count is below the last look's."""
    counts: Sequence[ExposedCount | None]
    """The counts as they were tested."""


def _why_untested(evidence: Evidence, past: Looks, rules: Rules) -> Ints:
    """The first reason that holds for each outcome."""
    reasons: dict[Untested, Mask | bool] = {
        Untested.NO_LIKELIHOOD: evidence.kind is CountModel.NORMAL,
        Untested.DESCRIBED_ONLY: ~rules.tested,
        Untested.BEFORE_START: evidence.cutoff < (rules.start_testing or evidence.cutoff),
        Untested.ALPHA_SPENT: has_ended(past, past.tested, rules.alpha),
    }
    return np.select(list(reasons.values()), list(reasons), Untested.NO_REASON)


def _with_this_look(evidence: Evidence, past: Looks, rules: Rules, *, tested: Mask, calibrated: Mask) -> Looks:
    """The past looks and this one. Neither allowance of alpha can fall."""
    alpha = np.maximum(rules.alpha_allowed(evidence), past.alpha[-1])
    # An amendment can change the family's size. What was allowed stands, and new alpha is shared by all.
    kept = past.alert_alpha[-1] - past.alpha[-1] / rules.family_size
    look = Looks(
        events=evidence.events,
        information=evidence.information,
        alpha=alpha,
        alert_alpha=np.maximum(alpha / rules.family_size + kept, past.alert_alpha[-1]),
        tested=tested,
        calibrated=calibrated,
        withdrawn=np.broadcast_to(evidence.withdrawn, len(evidence)),
    )
    return past.followed_by(look)


def decide_look(
    evidence: Evidence, history: History, rules: Rules, calibrations: Calibrations | None = None
) -> tuple[Decisions, History]:
    """One look's estimates, alerts and signals, and the history that the next look starts from.

    In hindsight MaxSPRT needs every look, and is left to `with_flat_maxsprt`. A caller that decides several times on
    the same controls may pass the `calibrations` that were fitted to them.
    """
    calibrations = calibrations or fit_calibrations(evidence.controls, rules.bias_df)
    has_bias = np.array([each.predictive is not None for each in calibrations.each], dtype=bool)
    calibrated = has_bias | (not rules.calibrated)
    estimates = Estimates.none(len(evidence))
    if not rules.crossings_only:
        estimates = estimate(evidence, calibrations.each, rules.margins, rules.prior_sd)

    past = history.looks
    why_untested = _why_untested(evidence, past, rules)
    tested = ~np.isin(why_untested, (Untested.NO_LIKELIHOOD, Untested.DESCRIBED_ONLY))
    may_signal = why_untested == Untested.NO_REASON
    looks = _with_this_look(evidence, past, rules, tested=may_signal & evidence.informative, calibrated=calibrated)
    counts = exposed_counts(evidence, rules)
    before = Crossed._make(crossed & tested for crossed in history.crossed)

    # The alert has an end of its own, since a look with no calibration spends none of its alpha.
    started = tested & (why_untested != Untested.BEFORE_START)
    alert_ended = has_ended(past, past.tested & past.calibrated, rules.alpha)
    alerts = decide_alerts(
        counts,
        calibrations.each,
        looks,
        before,
        rules,
        tested=tested,
        due=started & evidence.informative & calibrated & ~alert_ended,
        in_full=rules.has_alert & ~evidence.is_control,
    )

    classical = np.where(history.crossed.alert | before.would_alert, history.classical, not rules.calibrated)

    tests = spending_tests(counts, calibrations.each, looks, rules) if rules.live else [LlrTests()] * len(evidence)
    signals = Signals.after(before.signal, before.calibrated_signal, tests, tested & rules.live)

    # The Bayesian rule spends no alpha, but keeps to the same minimum, and when live to the same start and end.
    probable = (estimates.p1 > rules.threshold) & (evidence.observed >= rules.min_events)
    bayes_signal = Flags.after(
        before.bayes_signal,
        crosses=probable & may_signal if rules.live else probable,
        applies=tested & has_bias,
    )

    decisions = Decisions(
        evidence=evidence,
        calibrations=calibrations,
        estimates=estimates,
        alerts=alerts,
        classical=classical,
        signals=signals,
        bayes_signal=bayes_signal,
        tested=tested,
        why_untested=why_untested,
        alpha_target=np.where(tested & rules.live, looks.alpha[-1], math.nan),
        count_fell=tested & rules.live & (evidence.observed < history.observed),
        counts=counts,
    )
    crossed = Crossed(
        alert=history.crossed.alert | alerts.alert.raised,
        would_alert=alerts.would_alert.raised,
        signal=signals.signal.raised,
        calibrated_signal=signals.calibrated_signal.raised,
        bayes_signal=bayes_signal.raised,
    )
    return decisions, History(looks=looks, crossed=crossed, observed=evidence.observed, classical=classical)


def with_flat_maxsprt(looks: Sequence[Decisions], rules: Rules) -> list[Decisions]:
    """All of a study's looks, with the signals of the MaxSPRT whose one critical value needs them all."""
    counts = zip(*(look.counts for look in looks), strict=True)
    calibrations = zip(*(look.calibrations.each for look in looks), strict=True)
    by_outcome = [list(flat_tests(*outcome, rules)) for outcome in zip(counts, calibrations, strict=True)]
    signal = calibrated_signal = np.zeros(len(by_outcome), dtype=bool)
    decided = []
    for number, look in enumerate(looks):
        signals = Signals.after(signal, calibrated_signal, [tests[number] for tests in by_outcome], look.tested)
        signal = signals.signal.raised
        calibrated_signal = signals.calibrated_signal.raised
        decided.append(replace(look, signals=signals))
    return decided


def decide_each_look(
    looks: Sequence[Evidence], rules: Rules, calibrations: Sequence[Calibrations] | None = None
) -> list[Decisions]:
    """`decide_look` folded over a study's looks, from its start."""
    history = History.start(len(looks[0]))
    decided = []
    for number, evidence in enumerate(looks):
        decisions, history = decide_look(evidence, history, rules, calibrations[number] if calibrations else None)
        decided.append(decisions)
    return decided


def decide_study(looks: Sequence[Evidence], history: History | None, rules: Rules) -> list[Decisions]:
    """The one new look that follows a live study's `history`; or, with none, every look in hindsight."""
    if history is None:
        return with_flat_maxsprt(decide_each_look(looks, rules), rules)
    (evidence,) = looks
    return [decide_look(evidence, history, rules)[0]]
