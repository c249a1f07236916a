"""Pool, then calibrate: the sum of the sites' likelihoods takes one database's path to an alert.

The controls are pooled over the same sites as the outcome, so a bias that the sites share shows in them.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from ...cohorts.model import Outcome
from ...decide import decide_study
from ...designs import count_model_of
from ...evidence import CountModel, Evidence
from ...protocol import Protocol
from ...protocol.variants import Variant
from ...results.manifest import LookFacts
from ...results.records import Estimate, SiteShare
from ...results.records.estimates import POOL
from ...results.schema import Frames, to_frame, to_records
from ...stats.network.counts import null_variance
from ..decisions import AnalysisKeys, Rows, recorded_history, rules_for
from .controls import pooled_controls
from .parts import Analysis, Part, Parts, informative
from .tally import pooled_evidence

# The columns in which a network of one site takes that site's word.
_OWN_ALERT = "alert", "would_alert", "alert_threshold", "alert_detectable_rr", "alert_calibration", "note"


class Recorded(NamedTuple):
    """A live network's recorded rows of one exposure: every look's `estimates`, and the last look's `shares`."""

    estimates: pl.DataFrame
    shares: pl.DataFrame


@dataclass(frozen=True)
class AlertTask:
    """One analysis to decide. Its controls always calibrate, and may be tested too.

    A network that is one site `alone` takes that site's alerts, since only the site knows the order of its events.
    """

    analysis: Analysis
    test_controls: bool
    alone: bool
    past: Recorded | None = None


class PooledAnalysis(NamedTuple):
    """One exposure in one analysis of a pool, with the `outcomes` that it tests, by their numbers."""

    protocol: Protocol
    exposure: str
    variant: Variant
    outcomes: Mapping[int, Outcome]


class CountColumns(NamedTuple):
    """A pool's counts, by look and then by outcome. The test does not need them all, and some are not known."""

    doses: list[list[int | None]]
    observed: list[list[int | None]]
    comparison_events: list[list[int | None]]


class _PooledLook(NamedTuple):
    """One look's evidence; and for each of its outcomes, the informative parts and their shares of it, by site."""

    evidence: Evidence
    parts: list[dict[str, Part]]
    shares: list[dict[str, float]]


def _shares(parts: Mapping[str, Part]) -> dict[str, float]:
    """Each site's share of the information."""
    variances = {name: null_variance(part.profile) for name, part in parts.items()}
    total = sum(variances.values())
    return {name: variance / total for name, variance in variances.items()}


def _recorded_shares(task: AlertTask, outcomes: Mapping[int, Outcome]) -> list[dict[str, float]]:
    """The sites' shares of each outcome at a live network's last look."""
    shares: dict[str, dict[str, float]] = defaultdict(dict)
    if task.past:
        for row in to_records(SiteShare, task.past.shares.filter(analysis=task.analysis.variant.id)):
            shares[row.outcome][row.database_id] = row.share or 0.0
    return [shares[outcome.id] for outcome in outcomes.values()]


def _pooled(
    analysis: Analysis, outcomes: Mapping[int, Outcome], look: LookFacts, parts: Parts, before: list[dict[str, float]]
) -> _PooledLook:
    """One look of the pool, whose sites had these shares of each outcome at the look `before`."""
    kind = count_model_of(analysis.variant.spec)
    pooled = [informative(parts, outcome.id) for outcome in outcomes.values()]
    evidence = Evidence.of(
        [
            pooled_evidence([own[outcome.id] for own in parts.values() if outcome.id in own], kind)
            for outcome in outcomes.values()
        ],
        kind=kind,
        cutoff=look.cutoff,
        elapsed=look.elapsed or 0.0,
        controls=pooled_controls(analysis, parts, dict(zip(outcomes, map(tuple, pooled), strict=True))),
    )
    withdrawn = [
        sum(share for name, share in shares.items() if name not in own)
        for shares, own in zip(before, pooled, strict=True)
    ]
    return _PooledLook(replace(evidence, withdrawn=np.minimum(withdrawn, 1.0)), pooled, [*map(_shares, pooled)])


def _total(counts: Sequence[int | None]) -> int | None:
    """The sum of the sites' counts, which is known only where every site shows its own."""
    shown = [count for count in counts if count is not None and count >= 0]
    return sum(shown) if counts and len(shown) == len(counts) else None


def _counts(looks: Sequence[_PooledLook]) -> CountColumns:
    columns = CountColumns(doses=[], observed=[], comparison_events=[])
    for evidence, parts, _ in looks:
        rows = [[part.row for part in own.values()] for own in parts]
        # A normal profile does not give back a masked count.
        normal = evidence.kind is CountModel.NORMAL
        unknown = [normal and any((row.observed or 0) <= 0 for row in own) for own in rows]
        shown = [_total([row.comparison_events for row in own]) for own in rows]
        observed = zip(evidence.observed.tolist(), unknown, strict=True)
        compared = zip(evidence.comparison_events.tolist(), shown, strict=True)
        columns.doses.append([_total([row.doses for row in own]) for own in rows])
        columns.observed.append([None if hidden else count for count, hidden in observed])
        columns.comparison_events.append([count or total for count, total in compared])
    return columns


def _with_own_alerts(estimates: pl.DataFrame, task: AlertTask) -> Iterator[Estimate]:
    """The rows with the lone site's decisions, where it shares them. An alert, once raised, stands."""
    analysis = task.analysis
    protocol = analysis.protocol
    deciding = {outcome.id for outcome in protocol.all_outcomes if protocol.decides(analysis.variant, outcome)}
    site = {look.look: next(iter(parts.values())) for look, parts in zip(analysis.looks, analysis.parts, strict=True)}
    alerted = set(task.past.estimates.filter("alert", analysis=analysis.variant.id)["outcome"]) if task.past else set()
    for row in to_records(Estimate, estimates):
        if row.outcome in deciding:
            own = site[row.look].get(row.outcome)
            if own and own.row.alert is not None:
                row = row._replace(**{column: getattr(own.row, column) for column in _OWN_ALERT})
            if row.alert or row.outcome in alerted:
                row = row._replace(alert=True)
                alerted.add(row.outcome)
        yield row


def decide_pool(
    analysis: PooledAnalysis, evidence: Mapping[int, Evidence], counts: CountColumns, recorded: pl.DataFrame | None
) -> Frames:
    """A pool's rows of the estimates, profiles and diagnostics, from its evidence at each look, by the look's number.

    A live network has the estimates of this exposure that its ledger has `recorded`.
    """
    protocol = analysis.protocol
    outcomes = list(analysis.outcomes.values())
    history = None
    if recorded is not None:
        history = recorded_history(recorded, protocol, analysis.variant, [outcome.id for outcome in outcomes])
    rules = rules_for(protocol, analysis.variant, outcomes, live=history is not None)
    # Each site plans its own events, so a pool spends by time.
    rules = replace(rules, planned_events=np.full(len(outcomes), math.nan))
    decided = decide_study(list(evidence.values()), history, rules)

    keys = AnalysisKeys(database_id=POOL, exposure=analysis.exposure, analysis=analysis.variant.id)
    rows = Rows(keys, protocol, analysis.outcomes)
    checks = [list(rows.estimate_checks(decisions)) for decisions in decided]
    estimates = rows.estimates(
        dict(zip(evidence, decided, strict=True)),
        failed_diagnostics=[rows.failed_diagnostics(at_look) for at_look in checks],
        **counts._asdict(),
    )
    return {
        "estimates": estimates,
        "profiles": rows.profiles({number: look.profiles for number, look in evidence.items()}),
        "diagnostics": rows.diagnostics(checks[-1]),
    }


def pool_and_decide(task: AlertTask) -> Frames:
    """The pool's rows of the estimates, profiles, diagnostics and shares."""
    analysis = task.analysis
    outcomes = analysis.outcomes(task.test_controls)
    pooled: dict[int, _PooledLook] = {}
    shares = _recorded_shares(task, outcomes)
    for look, parts in zip(analysis.looks, analysis.parts, strict=True):
        pooled[look.look] = _pooled(analysis, outcomes, look, parts, shares)
        shares = pooled[look.look].shares

    tables = decide_pool(
        PooledAnalysis(analysis.protocol, analysis.exposure, analysis.variant, outcomes),
        {number: look.evidence for number, look in pooled.items()},
        _counts(list(pooled.values())),
        task.past.estimates if task.past else None,
    )
    if task.alone:
        tables["estimates"] = to_frame(Estimate, _with_own_alerts(tables["estimates"], task))
    site_shares = (
        SiteShare(name, analysis.exposure, analysis.variant.id, outcome=outcome.id, look=number, share=share)
        for number, look in pooled.items()
        for outcome, by_site in zip(outcomes.values(), look.shares, strict=True)
        for name, share in by_site.items()
    )
    return tables | {"network_shares": to_frame(SiteShare, site_shares)}
