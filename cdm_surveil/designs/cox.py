"""The Cox cohort design: the partial likelihood with Breslow's ties (Breslow 1974), from counts of the risk sets.

Time is days since entry. Given a stratum's risk set on a day, an event is in an exposed member with chance
N1 exp(beta) / (N1 exp(beta) + N0). Covariates split N1 and N0 further, and are maximised out.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc, expit

from ..evidence import OutcomeEvidence
from ..frames import Arm
from ..protocol.analyses import Cox
from ..protocol.settings import Diagnostics
from ..protocol.variants import Variant
from ..stats.kernels import Floats, Ints
from .cohorts import propensity
from .cohorts.members import Members
from .cohorts.risk_sets import RiskSets, cumulative_risks
from .shared.data import Data
from .shared.findings import ArmSize, Check, Counted, CovariateBalance, Findings, evidence_by_look


def _strata(data: Data, members: Members, spec: Cox) -> tuple[Ints, Floats | None]:
    """Each entry's stratum (-1 if it is left out), and its preference score if there is one.

    A sampled comparator is matched, so its strata always include what it was matched on.
    """
    sampled = isinstance(spec.comparator, str)
    if spec.adjust == "propensity":
        strata, preference = propensity.adjust(members, spec.propensity)
        within = strata * (members.block.max(initial=0) + 1) + members.block if sampled else strata
        return np.where(strata < 0, -1, np.unique(within, return_inverse=True)[1]), preference
    demographic = data.strata.numbers(members.sex, members.age)
    if sampled:
        return members.block * len(data.strata) + demographic, None
    return demographic * (spec.adjust == "age_sex"), None


def proportional_hazards(exposed: Floats, chances: Floats, time: Floats, beta: float) -> float | None:
    """The p-value of the score test for an exposure-by-time term (Grambsch and Therneau 1994)."""
    fitted = expit(beta + np.log(chances / (1 - chances)))
    variance = fitted * (1 - fitted)
    centred = time - variance @ time / variance.sum()
    information = variance @ centred**2
    return float(chdtrc(1, (centred @ (exposed - fitted)) ** 2 / information)) if information > 1e-9 else None


def _hazard_checks(sets: RiskSets, at_look: list[OutcomeEvidence], end: int) -> Iterator[Check]:
    for outcome, evidence in enumerate(at_look):
        p = None
        if evidence.null_chances and math.isfinite(evidence.profile.mle):
            at_risk, group, day = sets.at(outcome, end)
            kept = sets.informative(at_risk, group, day)
            if kept.sum() == len(evidence.null_chances.chances):
                p = proportional_hazards(
                    sets.covariates[group[kept], 0],
                    evidence.null_chances.chances,
                    day[kept].astype(np.float64),
                    evidence.profile.mle,
                )
        yield Check("proportional_hazards", outcome, None if p is None else p >= 0.05, p)


def _arm_checks(
    spec: Cox, balance: list[CovariateBalance], preference: Floats | None, limits: Diagnostics
) -> Iterator[Check]:
    # Regression adjusts without changing who is compared, so balance says nothing of it.
    worst = max(abs(row.after) for row in balance) if balance and spec.adjust != "covariates" else None
    yield Check("covariate_balance", None, None if worst is None else bool(worst <= limits.balance), worst)
    share = None
    if preference is not None and (scored := preference[~np.isnan(preference)]).size:
        share = float(((scored >= 0.3) & (scored <= 0.7)).mean())
    yield Check("equipoise", None, None if share is None else share >= limits.equipoise, share)


def analyse(data: Data, variant: Variant, spec: Cox) -> Findings:
    members = Members(data, variant, spec)
    strata, preference = _strata(data, members, spec)
    sets = RiskSets(data, members, strata, variant.risk)
    rows = [[sets.evidence(*sets.at(outcome, end)) for outcome in data.outcomes] for end in data.ends]
    exposed = (members.arm == Arm.EXPOSED) & (strata >= 0)
    evidence = evidence_by_look(data, spec, rows, [int((exposed & (members.day <= end)).sum()) for end in data.ends])

    if not data.judged:
        findings = Findings(evidence)
        for outcome, found in enumerate(rows[-1]) if data.by_event else ():
            assert found.sides is not None
            person_id, day = sets.events(outcome)
            findings.counted.append(Counted(person_id, day + data.start, found.sides.astype(np.int64)))
        return findings

    # The last look is among those judged, and its weights and balance go into the tables.
    checks = {}
    for look in data.judged:
        end = data.ends[look]
        entered = members.day <= end
        weights = propensity.stratum_weights(members.arm, np.where(entered, strata, -1))
        balance = propensity.balance(members, entered, weights)
        checks[look] = [
            *_hazard_checks(sets, rows[look], end),
            *_arm_checks(spec, balance, None if preference is None else preference[entered], data.protocol.diagnostics),
        ]
    interest = range(len(data.protocol.outcomes))
    return Findings(
        evidence,
        checks,
        survival=[point for outcome in interest for point in cumulative_risks(sets, outcome, end, weights)],
        balance=balance,
        overlap=[] if preference is None or np.isnan(preference).all() else propensity.overlap(members.arm, preference),
        arms=[ArmSize(a, int((members.arm == a).sum()), int((weights[members.arm == a] > 0).sum())) for a in Arm],
    )
