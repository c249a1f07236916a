"""The case-crossover design (Maclure 1991), by its conditional likelihood.

Each event has one hazard period and M reference periods of the same length before it. Given that m of these M + 1
hold a dose, the hazard period is one of them with chance m exp(beta) / (m exp(beta) + M + 1 - m). An event counts
only if all its periods are in eligible time in the study period. The design assumes no trend in exposure.
"""

import numpy as np

from ..protocol.analyses import CaseCrossover
from ..protocol.variants import Variant
from .case_series.cases import Cases, windows
from .shared.conditional import conditional_evidence
from .shared.data import Data
from .shared.findings import Findings, evidence_by_look
from .shared.person_time import doses_by_look


def analyse(data: Data, variant: Variant, spec: CaseCrossover) -> Findings:
    cases = Cases(data, variant.subgroup)
    doses = cases.doses.where(cases.doses.counted & (variant.dose is None or cases.doses.number == variant.dose))
    length = variant.risk[1] - variant.risk[0] + 1
    periods = [
        variant.risk,
        *((first, first + length - 1) for first in range(spec.control[0], spec.control[1] + 1, length)),
    ]
    dosed = np.array(
        [windows(doses, p, data.ends[-1] + 1, clipped=True).holds(cases.person, cases.day) for p in periods]
    )
    complete = cases.day - spec.control[1] >= cases.period_start(cases.person, cases.day)
    chances = np.where(complete, dosed.mean(axis=0), 0.0)
    events = [[cases.events(outcome, end) for outcome in data.outcomes] for end in data.ends]
    rows = [[conditional_evidence(dosed[0, chosen], chances[chosen]) for chosen in at_look] for at_look in events]
    counted = []
    if data.by_event:
        for chosen, row in zip(events[-1], rows[-1], strict=True):
            assert row.sides is not None
            counted.append(cases.counted(chosen, row.sides.astype(np.int64)))
    return Findings(evidence_by_look(data, spec, rows, doses_by_look(data, variant)), counted=counted)
