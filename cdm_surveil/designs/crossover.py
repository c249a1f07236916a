"""The case-crossover design (Maclure 1991), by its conditional likelihood.

Each event has one hazard period and M reference periods of the same length before it. Given that m of these M + 1
hold a dose, the hazard period is one of them with chance m exp(beta) / (m exp(beta) + M + 1 - m). An event counts
only if all its periods are in eligible time in the study period. The design assumes no trend in exposure.
"""

import numpy as np

from ..protocol.analyses import CaseCrossover
from ..protocol.variants import Variant
from .shared.case_series import windows
from .shared.cases import Cases
from .shared.data import Data
from .shared.evidence import Evidence
from .shared.findings import Findings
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
    findings = Findings([])
    for end, given in zip(data.ends, doses_by_look(data, variant), strict=True):
        events = [cases.events(outcome, end) for outcome in data.outcomes]
        findings.evidence.append(
            [
                Evidence.conditional(dosed[0, chosen], chances[chosen], int(dosed[0, chosen].sum()), given)
                for chosen in events
            ]
        )
    for chosen, evidence in zip(events, findings.evidence[-1], strict=True) if data.by_event else ():
        assert evidence.sides is not None
        findings.counted.append(cases.counted(chosen, evidence.sides.astype(np.int64)))
    return findings
