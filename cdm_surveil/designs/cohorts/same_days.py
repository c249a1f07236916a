"""Risk days against other people's time on the same days.

On each day, within sex and age band, an event is in someone in their risk window with chance
R exp(beta) / (R exp(beta) + C), where R and C count the people at risk in the risk window and in the comparison.
Both groups share the day, so season, drift and late recording cancel.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...evidence import OutcomeEvidence
from ...protocol.variants import Variant
from ...stats.kernels import Mask
from ..shared.conditional import conditional_evidence
from ..shared.data import Data
from ..shared.findings import Check, Findings, evidence_by_look
from ..shared.person_time import AtRisk, doses_by_look
from .risk_time import PlacedEvents, RiskTime

_MOST_UNMATCHED = 0.1


def _unmatched_days(outcome: int, risk: AtRisk, compared: AtRisk, end: int) -> Check:
    """The share of risk days so far on which nobody of that stratum was there to compare with."""
    days = risk.days[:, : end + 1]
    if not days.any():
        return Check("unmatched_days", outcome)
    share = float(days[compared.days[:, : end + 1] == 0].sum() / days.sum())
    return Check("unmatched_days", outcome, share <= _MOST_UNMATCHED, share)


def compare_on_the_same_days(
    data: Data,
    variant: Variant,
    comparison: Callable[[int], AtRisk],
    in_comparison: Callable[[PlacedEvents], Mask],
    of_background: bool = False,
) -> Findings:
    """`comparison` gives an outcome's days and events, by stratum and day, and `in_comparison` finds those events.

    A background should cover nearly every risk day, which a later window of the same doses never can at first.
    """
    risk_time = RiskTime(data, variant)
    rows: list[list[OutcomeEvidence]] = [[] for _ in data.ends]
    findings = Findings([], {look: [] for look in data.judged if of_background})
    looks = {end: look for look, end in enumerate(data.ends)}
    placed = risk_time.placed
    for outcome in data.outcomes:
        compared = comparison(outcome)
        if placed:
            compared = AtRisk(compared.days, placed.daily(outcome, in_comparison(placed)))
        for ends, risk in risk_time.daily(outcome):
            if placed:
                findings.counted.append(
                    placed.counted(outcome, (risk.days > 0) & (compared.days > 0), in_comparison(placed))
                )
            counts = np.stack([risk.events.T, compared.events.T], axis=2)[: ends[-1] + 1].astype(np.int64)
            places = np.nonzero(counts)
            day, stratum, window = (np.repeat(axis, counts[places]) for axis in places)
            chances = risk.days[stratum, day] / np.maximum(risk.days[stratum, day] + compared.days[stratum, day], 1)
            for end in ends:
                exposed = window[day <= end] == 0
                rows[looks[end]].append(conditional_evidence(exposed, chances[day <= end]))
                if looks[end] in findings.checks:
                    findings.checks[looks[end]].append(_unmatched_days(outcome, risk, compared, end))
    return replace(findings, evidence=evidence_by_look(data, variant.spec, rows, doses_by_look(data, variant)))
