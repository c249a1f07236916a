"""The self-controlled case series: each case's risk days against all their other days in the study period."""

import numpy as np

from ..evidence import OutcomeEvidence
from ..protocol.analyses import Sccs
from ..protocol.variants import Variant
from .case_series.assumptions import checks_by_look
from .case_series.cases import Cases, Doses
from .case_series.covariates import adjustment_of
from .case_series.days import Days
from .case_series.event_dependent import Effects, FirstEvents, event_dependent_evidence
from .case_series.self_controlled import Comparison, analyse_cases
from .shared.conditional import Side
from .shared.data import Data
from .shared.findings import Findings, evidence_by_look
from .shared.person_time import doses_by_look


def _event_dependent(data: Data, variant: Variant, spec: Sccs) -> Findings:
    """Each case's first event in the study, observed over the eligible period that holds it, or as planned on death."""
    cases = Cases(data, variant.subgroup)
    adjustment = adjustment_of(data, cases, spec)
    effects = Effects(
        risk=spec.risk if spec.joint else (variant.risk,),
        by_dose=variant.doses_apart,
        window=variant.risk,
        dose=variant.dose,
    )
    by_look: list[list[OutcomeEvidence]] = [[] for _ in data.ends]
    counted = []
    for at_look, end in zip(by_look, data.ends, strict=True):
        follow_up = cases.follow_up(end, planned=True)
        for outcome in data.outcomes:
            chosen = cases.events(outcome, end)
            person, first_event = np.unique(cases.person[chosen], return_index=True)
            day = cases.day[chosen][first_event]
            period = cases.period_of(person, day)
            events = FirstEvents(
                person=person,
                day=day,
                first=np.maximum(follow_up.in_subgroup.first[period], 0),
                last=np.minimum(follow_up.in_subgroup.last[period], end),
            )
            evidence = event_dependent_evidence(events, follow_up.doses, effects, adjustment, data.recorded(outcome))
            at_look.append(evidence)
            if data.by_event:
                sides = np.full(len(cases.day[chosen]), Side.OTHER)
                sides[first_event] = evidence.sides
                counted.append(cases.counted(chosen, sides))
    return Findings(
        evidence=evidence_by_look(data, spec, by_look, doses_by_look(data, variant)),
        checks=checks_by_look(data, variant, spec),
        counted=counted,
    )


def analyse(data: Data, variant: Variant, spec: Sccs) -> Findings:
    if spec.event_dependent:
        return _event_dependent(data, variant, spec)

    def compare(known: Doses, end: int, people: int) -> Comparison:
        counted = known.only_counted()
        if spec.post_exposure_only:
            return Comparison(counted, control=Days.onwards(counted.person, counted.day, end + 1))
        return Comparison(counted)

    return analyse_cases(data, variant, spec, compare)
