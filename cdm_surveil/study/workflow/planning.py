"""What a protocol fixes about one outcome's alert, in the terms in which an alert is planned."""

import math
from dataclasses import dataclass
from datetime import date

from ...cohorts.model import Outcome
from ...errors import InputError
from ...inputs.text import did_you_mean
from ...protocol import Protocol
from ...protocol.variants import Variant
from ...stats.sequential.alert_plan import AlertRule
from ..decisions import rules_for


@dataclass(frozen=True, kw_only=True)
class PlannedAlert:
    """The alert of an `outcome`, in the analysis that decides it."""

    outcome: Outcome
    variant: Variant
    rule: AlertRule
    cutoffs: tuple[date, ...]
    days: tuple[int, ...]
    """At each cutoff, the days of the study so far."""
    times: tuple[float, ...]
    """At each cutoff, the share of the period gone by; or under open spending, the horizons."""


def _outcome(protocol: Protocol, wanted: str | None) -> Outcome:
    tested = {outcome.id: outcome for outcome in protocol.outcomes if outcome.test}
    if not tested:
        raise InputError(f"{protocol.name} tests no outcome of interest, so it has no alert to plan. Add one.")
    if wanted is None:
        return next(iter(tested.values()))
    if wanted not in tested:
        hint = did_you_mean(wanted, list(tested)) or "."
        raise InputError(f"{protocol.name} tests no outcome '{wanted}'{hint} Choose from {', '.join(tested)}.")
    return tested[wanted]


def _cutoffs(protocol: Protocol, horizons: float | None) -> list[date]:
    """The looks within so many horizons. By default those to the end; or with no end, those of one horizon."""
    if horizons is None and protocol.period.end:
        return protocol.cutoffs
    if not protocol.horizon:
        raise InputError(f"{protocol.name} does not use `spending: open`, so it has no horizon. Leave out --horizons.")
    followed = 1.0 if horizons is None else horizons
    if not 0 < followed < math.inf:
        raise InputError(f"--horizons must be above 0, such as 3; got {followed}.")
    cutoffs = [cutoff for cutoff in protocol.cutoffs if protocol.elapsed_by(cutoff) <= followed]
    if not cutoffs:
        raise InputError(f"The first look, on {protocol.cutoffs[0]}, is later than that. Give more --horizons.")
    return cutoffs


def alert_rule(protocol: Protocol, outcome: Outcome, exposure: str | None = None) -> AlertRule:
    """The rule of an outcome's alert, in the analysis that decides it."""
    rules = rules_for(protocol, protocol.primary_for(outcome.id, exposure), [outcome], live=True)
    planned_events = rules.planned_events.item()
    return AlertRule(
        alpha=rules.alpha,
        tests=rules.family_size,
        min_events=rules.min_events,
        null_rr=rules.margins.item(),
        spending=rules.spending,
        rho=rules.rho if rules.spending == "power" else 1.0,
        planned_events=None if math.isnan(planned_events) else planned_events,
        first_test=1 + sum(cutoff < (rules.start_testing or cutoff) for cutoff in protocol.cutoffs),
        calibrated=rules.calibrated,
    )


def planned_alert(
    protocol: Protocol, outcome_id: str | None = None, horizons: float | None = None, exposure: str | None = None
) -> PlannedAlert:
    """The alert of this outcome, or of the first that is tested; after this exposure, or the first."""
    exposures = [each.id for each in protocol.exposures]
    if exposure is not None and exposure not in exposures:
        hint = did_you_mean(exposure, exposures) or "."
        raise InputError(f"{protocol.name} has no exposure '{exposure}'{hint} Choose from {', '.join(exposures)}.")
    outcome = _outcome(protocol, outcome_id)
    cutoffs = _cutoffs(protocol, horizons)
    return PlannedAlert(
        outcome=outcome,
        variant=protocol.primary_for(outcome.id, exposure),
        rule=alert_rule(protocol, outcome, exposure),
        cutoffs=tuple(cutoffs),
        days=tuple(map(protocol.period.days_by, cutoffs)),
        times=tuple(map(protocol.elapsed_by, cutoffs)),
    )
