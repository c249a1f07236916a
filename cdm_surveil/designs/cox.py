"""The Cox cohort design: the partial likelihood with Breslow's ties (Breslow 1974), from counts of the risk sets.

Time is days since entry. Given a stratum's risk set on a day, an event is in an exposed member with chance
N1 exp(beta) / (N1 exp(beta) + N0). Covariates split N1 and N0 further, and are maximised out.
"""

import math

import numpy as np
from scipy.special import chdtrc, expit, logit

from ..evidence import OutcomeEvidence
from ..frames import Arm
from ..protocol.analyses import Cox
from ..protocol.settings import Diagnostics
from ..protocol.variants import Variant
from ..stats.kernels import Floats, Ints, Mask
from .cohorts import propensity
from .cohorts.markers import markers
from .cohorts.members import Members
from .cohorts.propensity import LEFT_OUT, Stratified
from .cohorts.risk_sets import RiskSets, cumulative_risks
from .cohorts.switching import switching_check
from .shared.conditional import allowing_for_repeats
from .shared.data import Data
from .shared.findings import ArmSize, Check, Counted, CovariateBalance, Findings, evidence_by_look

_HAZARDS_ALPHA = 0.05
_EQUIPOISE = (0.3, 0.7)


def _matching_cells(members: Members, spec: Cox) -> Ints:
    """What the members of a matched set share: the level of the analysis's `strata`, and perhaps the block.

    A sampled comparator's blocks divide the strata, and a set that lay across two would balance neither. One-to-one
    matches may still do so, as live studies have made them that way.
    """
    if isinstance(spec.comparator, str) and spec.propensity.max_ratio > 1:
        return np.asarray(members.level * (members.block.max(initial=0) + 1) + members.block)
    return members.level


def _as_adjusted(data: Data, members: Members, spec: Cox) -> Stratified:
    """A sampled comparator is matched, so its strata always include what it was matched on."""
    sampled = isinstance(spec.comparator, str)
    if spec.adjust == "propensity":
        strata, preference, score = propensity.adjust(members, spec.propensity, _matching_cells(members, spec))
        codes = strata * (members.block.max(initial=0) + 1) + members.block if sampled else strata
        _, numbers = np.unique(codes, return_inverse=True)
        return Stratified(np.where(strata == LEFT_OUT, LEFT_OUT, numbers), preference, score)
    age_and_sex = data.strata.by_sex_and_age(members.sex, members.age)
    if sampled:
        return Stratified(members.block * len(data.strata) + age_and_sex)
    return Stratified(age_and_sex if spec.adjust == "age_sex" else np.zeros_like(age_and_sex))


def _stratify(data: Data, members: Members, spec: Cox) -> Stratified:
    """The strata that `adjust` gives, each divided by the levels of the analysis's `strata`."""
    strata, preference, score = _as_adjusted(data, members, spec)
    if not spec.strata:
        return Stratified(strata, preference, score)
    _, numbers = np.unique(strata * (members.level.max(initial=0) + 1) + members.level, return_inverse=True)
    return Stratified(np.where(strata == LEFT_OUT, LEFT_OUT, numbers), preference, score)


def proportional_hazards(exposed: Mask, chances: Floats, time: Ints, beta: float) -> float | None:
    """The p-value of the score test for an exposure-by-time term (Grambsch and Therneau 1994)."""
    fitted = expit(beta + logit(chances))
    variance = fitted * (1 - fitted)
    centred = time - variance @ time / variance.sum()
    information = variance @ centred**2
    score = centred @ (exposed - fitted)
    return float(chdtrc(1, score**2 / information)) if information > 1e-9 else None


def _hazards_check(sets: RiskSets, outcome: int, evidence: OutcomeEvidence, end: int) -> Check:
    not_evaluated = Check("proportional_hazards", outcome)
    if not evidence.null_chances or not math.isfinite(evidence.profile.mle):
        return not_evaluated
    table = sets.at(outcome, end)
    informative = sets.informative(table)
    if informative.sum() != len(evidence.null_chances.chances):
        return not_evaluated
    p = proportional_hazards(
        exposed=sets.arm[table.group[informative]] == Arm.EXPOSED,
        chances=evidence.null_chances.chances,
        time=table.day[informative],
        beta=evidence.profile.mle,
    )
    return not_evaluated if p is None else Check("proportional_hazards", outcome, passed=p >= _HAZARDS_ALPHA, value=p)


def _balance_check(spec: Cox, balance: list[CovariateBalance], limits: Diagnostics) -> Check:
    # Regression adjusts without changing who is compared, so balance says nothing of it.
    differences = [abs(row.after) for row in balance if row.after is not None]
    if not differences or spec.adjust == "covariates":
        return Check("covariate_balance", None)
    worst = max(differences)
    return Check("covariate_balance", None, passed=worst <= limits.balance, value=worst)


def _equipoise_check(preference: Floats | None, entered: Mask, limits: Diagnostics) -> Check:
    if preference is None or np.isnan(preference[entered]).all():
        return Check("equipoise", None)
    scores = preference[entered & ~np.isnan(preference)]
    share = float(((scores >= _EQUIPOISE[0]) & (scores <= _EQUIPOISE[1])).mean())
    return Check("equipoise", None, passed=share >= limits.equipoise, value=share)


def _evidence(data: Data, members: Members, sets: RiskSets, outcome: int, end: int) -> OutcomeEvidence:
    table = sets.at(outcome, end)
    evidence = sets.evidence(table)
    return allowing_for_repeats(evidence, members.ids[table.entry]) if data.recurs(outcome) else evidence


def _counted(data: Data, members: Members, sets: RiskSets, outcome: int, evidence: OutcomeEvidence) -> Counted:
    assert evidence.sides is not None
    table = sets.at(outcome, data.ends[-1])
    return Counted(
        person_id=members.ids[table.entry],
        day=data.start + members.day[table.entry] + sets.first + table.day,
        side=evidence.sides.astype(np.int64),
    )


def analyse(data: Data, variant: Variant, spec: Cox) -> Findings:
    members = Members(data, variant, spec)
    strata, preference, score = _stratify(data, members, spec)
    sets = RiskSets(data, members, strata, variant.risk)
    by_look = [[_evidence(data, members, sets, outcome, end) for outcome in data.outcomes] for end in data.ends]
    exposed = (members.arm == Arm.EXPOSED) & (strata != LEFT_OUT)
    doses = [int((exposed & members.entered_by(end)).sum()) for end in data.ends]
    evidence = evidence_by_look(data, spec, by_look, doses)
    if data.by_event:
        counted = [_counted(data, members, sets, outcome, by_look[-1][outcome]) for outcome in data.outcomes]
        return Findings(evidence=evidence, counted=counted)
    if not data.diagnosed_looks:
        return Findings(evidence=evidence)

    # The last look is among those diagnosed, and its weights and balance go into the tables.
    checks = {}
    for look in data.diagnosed_looks:
        end = data.ends[look]
        entered = members.entered_by(end)
        weights = propensity.stratum_weights(members.arm, np.where(entered, strata, LEFT_OUT))
        balance = propensity.balance(members, entered, weights)
        switching = data.outcomes_of_interest if members.has_switches_by(end) else ()
        checks[look] = [
            *(_hazards_check(sets, outcome, by_look[look][outcome], end) for outcome in data.outcomes),
            *(switching_check(members, spec, variant.risk, outcome, end) for outcome in switching),
            _balance_check(spec, balance, data.protocol.diagnostics),
            _equipoise_check(preference, entered, data.protocol.diagnostics),
        ]
    return Findings(
        evidence=evidence,
        checks=checks,
        survival=[
            point for outcome in data.outcomes_of_interest for point in cumulative_risks(sets, outcome, end, weights)
        ],
        balance=balance,
        score=propensity.summary(members, score),
        markers=markers(members, entered, data.protocol.min_cell_count) if spec.adjust == "propensity" else {},
        overlap=propensity.overlap(members.arm, preference),
        arms=[
            ArmSize(
                arm=arm,
                entered=int((entered & (members.arm == arm)).sum()),
                compared=int((weights[members.arm == arm] > 0).sum()),
            )
            for arm in Arm
        ],
    )
