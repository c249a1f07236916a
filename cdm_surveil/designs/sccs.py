"""The self-controlled case series: each case's risk days against all their other days in the study period."""

import numpy as np

from ..evidence import OutcomeEvidence
from ..protocol.analyses import Sccs
from ..protocol.variants import Variant
from .case_series.cases import Cases, Doses
from .case_series.covariates import terms_of
from .case_series.days import Days
from .case_series.event_dependent import Effects, Observed, nested_evidence
from .case_series.self_controlled import analyse_cases
from .shared.conditional import Side
from .shared.data import Data
from .shared.findings import Findings, evidence_by_look
from .shared.person_time import doses_by_look


def _event_dependent(data: Data, variant: Variant, spec: Sccs) -> Findings:
    """Each case's first event in the study, observed over the eligible period that holds it, or as planned on death.

    It has no diagnostics of its own: it answers all that those of a case series ask.
    """
    cases = Cases(data, variant.subgroup)
    rows: list[list[OutcomeEvidence]] = []
    counted = []
    terms = terms_of(data, cases, spec)
    effects = Effects(spec.risk if spec.joint else (variant.risk,), spec.by_dose, variant.risk, variant.dose)
    for end in data.ends:
        followed = cases.follow_up(end, planned=True)
        rows.append([])
        for outcome in data.outcomes:
            chosen = cases.events(outcome, end)
            person, first = np.unique(cases.person[chosen], return_index=True)
            day = cases.day[chosen][first]
            period = cases.period_of(person, day)
            opens, closes = followed.in_subgroup.first[period], np.minimum(followed.in_subgroup.last[period], end)
            observed = Observed(person, day, np.maximum(opens, 0), closes)
            evidence = nested_evidence(observed, followed.doses, effects, terms, data.recorded)
            rows[-1].append(evidence)
            if data.by_event:
                sides = np.full(len(cases.day[chosen]), Side.OTHER)
                sides[first] = evidence.sides
                counted.append(cases.counted(chosen, sides))
    return Findings(evidence_by_look(data, spec, rows, doses_by_look(data, variant)), counted=counted)


def analyse(data: Data, variant: Variant, spec: Sccs) -> Findings:
    if spec.event_dependent:
        return _event_dependent(data, variant, spec)

    def comparison(known: Doses, end: int, people: int) -> tuple[Doses, Days | None]:
        counted = known.where(known.counted)
        if not spec.post_exposure_only:
            return counted, None
        return counted, Days.of(counted.person, counted.day, np.full(len(counted.day), end), end + 1)

    return analyse_cases(data, variant, spec, comparison)
