"""The historical comparator.

    observed ~ Poisson(exp(beta) * expected),   expected = sum over strata of at-risk risk days * background rate

With `baseline: estimated`, each stratum's risk-day and background events are conditioned on their sum instead.
"""

from typing import Any

import numpy as np

from ..protocol.analyses import HistoricalComparator, Variant
from ..stats import Profile
from .interface import SEXES, Check, Data, Evidence, Findings, Floats
from .person_time import BANDS, PersonTime, doses_by_look

_NO_EXPECTED = "No events are expected: there is no time at risk yet, or the history has no such event."
_MOST_BORROWED = 0.05


def _evidence(
    spec: HistoricalComparator, risk: tuple[Floats, Floats], past: tuple[Floats, Floats], doses: int
) -> Evidence:
    """`risk` and `past` are (at-risk days, events) by stratum."""
    (days, events), (past_days, past_events) = risk, past
    everything, crude = int(events.sum()), past_events.sum() / max(past_days.sum(), 1)
    if spec.baseline == "known":
        expected = float(days @ np.where(past_days > 0, past_events / np.maximum(past_days, 1), crude))
        profile = Profile.poisson(everything, expected)
        return Evidence(profile, everything, expected, int(past_events.sum()), everything, doses, reason=_NO_EXPECTED)
    both = (days > 0) & (past_days > 0)
    ratio, observed, historical = days[both] / past_days[both], int(events[both].sum()), past_events[both]
    expected = float(ratio @ historical)
    if expected == 0:
        return Evidence(Profile.flat(), observed, 0.0, int(historical.sum()), everything, doses, reason=_NO_EXPECTED)
    profile = Profile.conditional(observed, ratio / (1 + ratio), events[both] + historical)
    # The one count whose relative variance is that of `expected`; with one stratum, the background's own.
    effective = round(expected**2 / float(ratio**2 @ historical), 9)
    return Evidence(profile, observed, expected, int(historical.sum()), everything, doses, historical=effective)


def _drift(data: Data, outcome: int, history: PersonTime, study: PersonTime) -> Check:
    past_days, past_events = (values.sum() for values in history.totals(outcome))
    people, events = study.daily(outcome)
    days = people.sum(axis=0) @ data.recorded
    if past_events == 0 or days == 0:
        return Check("background_drift", outcome)
    ratio = float(events.sum() / days / (past_events / past_days))
    return Check("background_drift", outcome, abs(ratio - 1) <= data.protocol.diagnostics.drift, ratio)


def _rates(outcome: int, days: Floats, events: Floats) -> list[dict[str, Any]]:
    return [
        {
            "outcome": outcome,
            "sex": SEXES[stratum // BANDS],
            "age_band": 10 * (stratum % BANDS),
            "person_years": days[stratum] / 365.25,
            "events": int(events[stratum]),
            "rate": 1e5 * 365.25 * events[stratum] / days[stratum],
        }
        for stratum in np.flatnonzero(days).tolist()
    ]


def analyse(data: Data, variant: Variant, spec: HistoricalComparator) -> Findings:
    exposed, background, history, study = (
        PersonTime(data, span, variant.subgroup) for span in spec.spans(variant.risk)
    )
    doses = doses_by_look(data, variant)
    findings = Findings([[] for _ in data.cutoffs], tables={"background_rates": []})

    def strata(values: Floats) -> Floats:
        return values if spec.adjust == "age_sex" else values.sum(axis=0, keepdims=True)

    for outcome in data.outcomes:
        people, events = exposed.daily(outcome)
        days = strata(people * data.recorded).cumsum(axis=1)[:, data.ends]
        counts = strata(events).cumsum(axis=1)[:, data.ends]
        past_days, past_events = background.totals(outcome)
        past = strata(past_days), strata(past_events)
        for look, found in enumerate(findings.evidence):
            found.append(_evidence(spec, (days[:, look], counts[:, look]), past, doses[look]))
        findings.checks.append(_drift(data, outcome, history, study))
        if spec.adjust == "age_sex":
            borrowed = (days[:, -1] > 0) & (past_days == 0)
            few = days[borrowed, -1].sum() <= _MOST_BORROWED * days[:, -1].sum()
            findings.checks.append(Check("background_strata", outcome, bool(few), float(borrowed.sum())))
        if outcome < len(data.protocol.outcomes):
            findings.tables["background_rates"] += _rates(outcome, past_days, past_events)
    return findings
