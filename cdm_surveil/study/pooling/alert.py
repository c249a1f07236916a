"""Pool, then calibrate: the sum of the sites' likelihoods takes one database's path to an alert.

The controls are pooled over the same sites as the outcome, so a bias that the sites share shows in them.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from ...cohorts.model import Outcome
from ...protocol import Protocol
from ...results.records import Estimate, ProfileKnots, SiteShare
from ...results.records.estimates import POOL
from ...results.schema import Frames, to_frame, to_records
from ...stats import pool_profiles
from ...stats.network.counts import null_variance
from ..decisions.calibration import Calibration, calibrations
from ..decisions.checks import diagnostics_table, estimate_checks, with_failures
from ..decisions.estimates import EstimateKeys, knots
from ..decisions.series import Past, Series
from .parts import Analysis, Part, Parts, informative, no_evidence, pooled_evidence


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


def _calibrations(parts: Parts, sites: Mapping[int, tuple[str, ...]], protocol: Protocol) -> dict[int, Calibration]:
    """The calibration of each tested outcome, by number, from the controls at its `sites`; and as -1, the whole pool's.

    A site that gives nothing to any outcome of interest, as when it is blinded, is no part of the whole pool.
    """
    interest = len(protocol.outcomes)
    everyone = tuple(
        name for name in parts if any(name in names for n, names in sites.items() if n < interest)
    ) or tuple(parts)
    controls = [outcome.id for outcome in protocol.all_outcomes[interest:]]
    sharing = defaultdict(list)
    for number, names in sites.items():
        sharing[names or everyone].append(number)
    sharing[everyone].append(-1)
    by_number: dict[int, Calibration] = {}
    for names, numbers in sharing.items():
        pooled = [pool_profiles(parts[n][c].for_bias for n in names if c in parts[n]) for c in controls]
        of_all, of_the_rest = calibrations(pooled, protocol.testing.bias_df, {n - interest for n in numbers})
        by_number |= {n: of_all if n < interest else of_the_rest[n - interest] for n in numbers}
    return by_number


def _series(
    task: AlertTask, outcomes: Mapping[int, Outcome], pooled: Sequence[dict[int, dict[str, Part]]]
) -> Iterator[tuple[int, Series]]:
    """Each outcome's series. `pooled` has the informative parts, by look and then by outcome."""
    analysis = task.analysis
    protocol, variant = analysis.protocol, analysis.variant
    past = Past.of(task.past.estimates, protocol, variant) if task.past else None
    earlier = [no_evidence()] * (analysis.looks[0].look - 1)
    for number, outcome in outcomes.items():
        evidence = [pooled_evidence(list(at_look[number].values()), variant) for at_look in pooled]
        yield number, Series(earlier + evidence, protocol, variant, outcome, past=past)


def _with_totals(row: Estimate, parts: Sequence[Part]) -> Estimate:
    """The row with the counts that the test does not need, which are known only where every site shows them."""

    def total(counts: list[int | None]) -> int | None:
        shown = [count for count in counts if count is not None and count >= 0]
        return sum(shown) if parts and len(shown) == len(counts) else None

    others = row.comparison_events or total([part.row.comparison_events for part in parts])
    return row._replace(doses=total([part.row.doses for part in parts]), comparison_events=others)


def _with_own_alert(row: Estimate, site: dict[str, Part], alerted: bool) -> Estimate:
    """The row with the lone site's decision, where it shares one. One that has `alerted` before stands."""
    own = site[row.outcome].row if row.outcome in site else None
    if own and own.alert is not None:
        row = row._replace(alert=own.alert, would_alert=own.would_alert, note=own.note)
        row = row._replace(alert_threshold=own.alert_threshold, alert_detectable_rr=own.alert_detectable_rr)
    return row._replace(alert=True) if alerted else row


def _shares(row: Estimate, parts: dict[str, Part]) -> list[SiteShare]:
    variances = {name: null_variance(part.profile) for name, part in parts.items()}
    keys, total = (row.exposure, row.analysis, row.outcome, row.look), sum(variances.values())
    return [SiteShare(name, *keys, variance / total) for name, variance in variances.items()]


def decide(task: AlertTask) -> Frames:
    """The pool's rows of the estimates, profiles, diagnostics and shares."""
    analysis, protocol = task.analysis, task.analysis.protocol
    keys, outcomes = (POOL, analysis.exposure, analysis.variant.id), analysis.outcomes(task.test_controls)
    pooled = [{n: informative(parts, outcome.id) for n, outcome in outcomes.items()} for parts in analysis.parts]
    series = dict(_series(task, outcomes, pooled))
    last_shares = defaultdict(list)
    for share in to_records(SiteShare, task.past.shares.filter(analysis=keys[2])) if task.past else ():
        last_shares[share.outcome].append(share)
    alerted = set(task.past.estimates.filter("alert", analysis=keys[2])["outcome"]) if task.past else set()

    estimates: list[list[Estimate]] = []
    profiles: list[ProfileKnots] = []
    shares: list[SiteShare] = []
    for look, parts, at_look in zip(analysis.looks, analysis.parts, pooled, strict=True):
        calibrated = _calibrations(parts, {number: tuple(held) for number, held in at_look.items()}, protocol)
        rows: dict[int, Estimate] = {}
        for number, held in at_look.items():
            outcome = outcomes[number].id
            gone = sum(share.share or 0.0 for share in last_shares[outcome] if share.database_id not in held)
            named = EstimateKeys(*keys, outcome, look.look, look.cutoff, number >= len(protocol.outcomes))
            row = series[number].take_look(named, calibrated[number], look.elapsed or 0.0, min(gone, 1.0))
            row = _with_totals(row, list(held.values()))
            if not analysis.variant.spec.sequential and any((part.row.observed or 0) <= 0 for part in held.values()):
                # A normal profile does not give back a masked count.
                row = row._replace(observed=None)
            if task.alone and protocol.decides(analysis.variant, outcomes[number]):
                row = _with_own_alert(row, next(iter(parts.values())), outcome in alerted)
                alerted |= {outcome} if row.alert else set()
            if row.status == "ok":
                profiles.append(knots(row, pool_profiles(part.profile for part in held.values())))
            last_shares[outcome] = _shares(row, held)
            shares += last_shares[outcome]
            rows[number] = row
        checks = list(estimate_checks(protocol.diagnostics, calibrated[-1], rows))
        estimates.append(with_failures(rows, checks))
    return {
        "estimates": to_frame(Estimate, (row for rows in zip(*estimates, strict=True) for row in rows)),
        "profiles": to_frame(ProfileKnots, profiles),
        "diagnostics": diagnostics_table(keys, protocol, checks),
        "network_shares": to_frame(SiteShare, shares),
    }
