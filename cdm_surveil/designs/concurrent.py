"""The vaccinated concurrent comparator, as the US Vaccine Safety Datalink uses it.

On each day, within sex and age band, an event is in someone in their risk window with chance
R exp(beta) / (R exp(beta) + C), where R and C count the people at risk in the risk window and in the later one.
Both groups share the day, so season, drift and late recording cancel.
"""

import numpy as np

from ..protocol.analyses import ConcurrentComparator, Variant
from .shared.data import Data
from .shared.evidence import Evidence
from .shared.findings import Findings
from .shared.person_time import PersonTime, doses_by_look


def analyse(data: Data, variant: Variant, spec: ConcurrentComparator) -> Findings:
    risk, later = (PersonTime(data, span, variant.subgroup) for span in spec.spans(variant.risk))
    doses = doses_by_look(data, variant)
    findings = Findings([[] for _ in data.cutoffs])
    for outcome in data.outcomes:
        (at_risk, in_risk), (compared, in_later) = risk.daily(outcome), later.daily(outcome)
        counts = np.stack([in_risk.T, in_later.T], axis=2).astype(np.int64)
        places = np.nonzero(counts)
        day, stratum, window = (np.repeat(axis, counts[places]) for axis in places)
        chances = at_risk[stratum, day] / (at_risk[stratum, day] + compared[stratum, day])
        for at_look, end, given in zip(findings.evidence, data.ends, doses, strict=True):
            exposed = window[day <= end] == 0
            at_look.append(Evidence.conditional(exposed, chances[day <= end], int(exposed.sum()), given))
    return findings
