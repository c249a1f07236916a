"""The self-controlled case series: each case's risk days against all their other days in the study period."""

import numpy as np

from ..protocol.analyses import Sccs
from ..protocol.variants import Variant
from .shared.cases import Cases, Doses
from .shared.data import Data
from .shared.days import Days
from .shared.evidence import Side
from .shared.findings import Findings
from .shared.nested import Effects, Observed, nested_evidence
from .shared.person_time import doses_by_look
from .shared.self_controlled import analyse_cases, terms_of


def _event_dependent(data: Data, variant: Variant, spec: Sccs) -> Findings:
    """Each case's first event in the study, observed over the eligible period that holds it, or as planned on death.

    It has no diagnostics of its own: it answers all that those of a case series ask.
    """
    cases, findings = Cases(data, variant.subgroup), Findings([])
    terms = terms_of(data, cases, spec)
    effects = Effects(spec.risk if spec.joint else (variant.risk,), spec.by_dose, variant.risk, variant.dose)
    for end, given in zip(data.ends, doses_by_look(data, variant), strict=True):
        followed = cases.follow_up(end, planned=True)
        findings.evidence.append([])
        for outcome in data.outcomes:
            chosen = cases.events(outcome, end)
            person, first = np.unique(cases.person[chosen], return_index=True)
            day = cases.day[chosen][first]
            period = cases.period_of(person, day)
            opens, closes = followed.in_subgroup.first[period], np.minimum(followed.in_subgroup.last[period], end)
            observed = Observed(person, day, np.maximum(opens, 0), closes)
            evidence = nested_evidence(observed, followed.doses, effects, terms, data.recorded, given)
            findings.evidence[-1].append(evidence)
            if data.by_event:
                sides = np.full(len(cases.day[chosen]), Side.OTHER)
                sides[first] = evidence.sides
                findings.counted.append(cases.counted(chosen, sides))
    return findings


def analyse(data: Data, variant: Variant, spec: Sccs) -> Findings:
    if spec.event_dependent:
        return _event_dependent(data, variant, spec)

    def comparison(known: Doses, end: int, people: int) -> tuple[Doses, Days | None]:
        counted = known.where(known.counted)
        if not spec.post_exposure_only:
            return counted, None
        return counted, Days.of(counted.person, counted.day, np.full(len(counted.day), end), end + 1)

    return analyse_cases(data, variant, spec, comparison)
