"""One exposure's counts as evidence, and the decisions on it as rows of the results."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from itertools import pairwise

import numpy as np
import polars as pl

from ...decide import Decisions, decide_study
from ...evidence import Controls, CountModel, Evidence, NullChances, OutcomeEvidence
from ...inputs.counts import Count, CountTable
from ...protocol.counts import COUNTS, CountsProtocol
from ...results.records import Estimate, Revision
from ...results.schema import Frames, to_frame, to_records
from ...stats import Profile
from ...stats.likelihood.repeats import DesignEffects
from ..decisions import AnalysisKeys, Rows, is_revised, recorded_history, rules_for

# An outcome's rows by their dates.
_ByDate = Mapping[date, Count]
_NO_ROW = "The table has no row for it yet."
_NONE_EXPECTED = "No event is expected, so there is no rate ratio. Give an `expected` above 0."
_NO_EVENTS = "There is no event yet, on risk days or in comparison time."


def _of_independent_events(row: Count) -> OutcomeEvidence:
    if math.isnan(row.z):
        return OutcomeEvidence(
            profile=Profile.poisson(row.observed, row.expected),
            observed=row.observed,
            expected=row.expected,
            risk_events=row.observed,
            reason=_NONE_EXPECTED,
        )
    chance = 1 / (1 + row.z)
    return OutcomeEvidence(
        profile=Profile.binomial(row.observed, row.comparison_events, row.z),
        observed=row.observed,
        expected=row.events * chance,
        comparison_events=row.comparison_events,
        risk_events=row.observed,
        null_chances=NullChances(np.array([chance]), repeats=np.array([float(row.events)])),
        reason=_NO_EVENTS,
    )


def _outcome_evidence(row: Count | None) -> OutcomeEvidence:
    if row is None:
        return OutcomeEvidence(profile=Profile.flat(), observed=0, expected=0.0, reason=_NO_ROW)
    return _of_independent_events(row).with_repeats(DesignEffects(row.design_effect, row.design_effect))


def _evidence(table: CountTable, protocol: CountsProtocol, series: Mapping[str, _ByDate], day: date) -> Evidence:
    """The evidence on a date, from each outcome's rows. The controls are the last."""
    rows = {outcome: _outcome_evidence(own.get(day)) for outcome, own in series.items()}
    controls = [row.profile for outcome, row in rows.items() if outcome in table.controls]
    return Evidence.of(
        list(rows.values()),
        kind=CountModel.POISSON if table.poisson else CountModel.BINOMIAL,
        cutoff=day,
        elapsed=protocol.elapsed_by(day),
        controls=Controls.last_of(len(rows), controls),
    )


def _noting_falls(looks: Sequence[Decisions]) -> list[Decisions]:
    """The looks, with each count that fell noted as a live look notes it. Each date's row is what was known then."""
    return [
        looks[0],
        *(replace(look, count_fell=look.evidence.observed < last.evidence.observed) for last, look in pairwise(looks)),
    ]


def _revisions(keys: AnalysisKeys, series: Mapping[str, _ByDate], past: pl.DataFrame) -> Iterator[Revision]:
    """The ledger's looks whose counts the table now gives otherwise."""
    for then in to_records(Estimate, past):
        if not (row := series.get(then.outcome, {}).get(then.cutoff)):
            continue
        revision = Revision(
            *keys,
            outcome=then.outcome,
            look=then.look,
            observed=then.observed or 0,
            observed_now=row.observed,
            expected=then.expected,
            expected_now=row.expected if math.isnan(row.z) else row.events / (1 + row.z),
        )
        if is_revised(revision):
            yield revision


def decided_tables(
    table: CountTable, protocol: CountsProtocol, exposure: str, dates: Mapping[int, date], past: pl.DataFrame | None
) -> Frames:
    """An exposure's rows at these dates, by their looks' numbers. With the ledger's `past` rows, there is one, live."""
    outcomes = [outcome for outcome in protocol.all_outcomes if (exposure, outcome.id) in table.series]
    series = {each.id: {row.date: row for row in table.series[exposure, each.id]} for each in outcomes}
    evidence = [_evidence(table, protocol, series, day) for day in dates.values()]
    history = None if past is None else recorded_history(past, protocol, protocol.primary, list(series))
    rules = rules_for(protocol, protocol.primary, outcomes, live=past is not None)
    decided = dict(zip(dates, _noting_falls(decide_study(evidence, history, rules)), strict=True))

    keys = AnalysisKeys(database_id=COUNTS, exposure=exposure, analysis=protocol.primary.id)
    rows = Rows(keys, protocol, dict(enumerate(outcomes)))
    checks = [list(rows.estimate_checks(decisions)) for decisions in decided.values()]
    unknown = [[None] * len(outcomes)] * len(dates)
    own_columns: dict[str, Sequence[Sequence[object]]] = {
        "doses": unknown,
        "calibrates": [np.where(each.is_control, each.informative, np.array(None)).tolist() for each in evidence],
    }
    if table.poisson:
        own_columns["comparison_events"] = unknown
    if past is not None:
        own_columns["failed_diagnostics"] = [rows.failed_diagnostics(checks[-1])]
    tables = {
        "estimates": rows.estimates(decided, **own_columns),
        "profiles": rows.profiles({look: decisions.evidence.profiles for look, decisions in decided.items()}),
        "diagnostics": rows.diagnostics(checks[-1]),
        "revisions": to_frame(Revision, () if past is None else _revisions(keys, series, past)),
    }
    return {name: frame for name, frame in tables.items() if len(frame)}
