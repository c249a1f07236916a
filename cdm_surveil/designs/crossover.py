"""The case-crossover design (Maclure 1991), by its conditional likelihood.

Each event has one hazard period and M reference periods of the same length before it. Given that m of these M + 1
hold a dose, the hazard period is one of them with chance m exp(beta) / (m exp(beta) + M + 1 - m). An event counts
only if all its periods are in eligible time in the study period. The design assumes no trend in exposure.

A period whose only dose is not counted is neither exposed nor unexposed, so it is left out: an event that such a dose
caused would otherwise count against the doses that are tested.
"""

import numpy as np

from ..evidence import OutcomeEvidence
from ..protocol.analyses import CaseCrossover
from ..protocol.variants import Variant
from ..stats.kernels import Mask
from .case_series.cases import Cases, Doses, windows
from .shared.conditional import allowing_for_repeats, conditional_evidence
from .shared.data import Data
from .shared.findings import Findings, evidence_by_look
from .shared.person_time import doses_by_look


def analyse(data: Data, variant: Variant, spec: CaseCrossover) -> Findings:
    cases = Cases(data, variant.subgroup)
    doses = cases.doses.only_counted()
    if variant.dose is not None:
        doses = doses.where(doses.number == variant.dose)
    length = variant.risk[1] - variant.risk[0] + 1
    references = [(first, first + length - 1) for first in range(spec.control[0], spec.control[1] + 1, length)]

    def hold_one_of(some: Doses) -> Mask:
        """Whether each period before each event holds one of these doses, of shape (periods, events)."""
        after = (windows(some, period, data.ends[-1] + 1, clipped=False) for period in (variant.risk, *references))
        return np.array([days.holds(cases.person, cases.day) for days in after])

    dosed = hold_one_of(doses)
    compared = dosed | ~hold_one_of(cases.doses)
    exposed = dosed[0]
    all_observed = cases.day - spec.control[1] >= cases.period_start(cases.person, cases.day)
    chances = np.where(all_observed & compared[0], dosed.sum(axis=0) / np.maximum(compared.sum(axis=0), 1), 0.0)

    by_look: list[list[OutcomeEvidence]] = [[] for _ in data.ends]
    counted = []
    for at_look, end in zip(by_look, data.ends, strict=True):
        for outcome in data.outcomes:
            chosen = cases.events(outcome, end)
            evidence = conditional_evidence(exposed[chosen], chances[chosen])
            if data.recurs(outcome):
                evidence = allowing_for_repeats(evidence, cases.person[chosen])
            at_look.append(evidence)
            if data.by_event:
                assert evidence.sides is not None
                counted.append(cases.counted(chosen, evidence.sides.astype(np.int64)))
    return Findings(evidence=evidence_by_look(data, spec, by_look, doses_by_look(data, variant)), counted=counted)
