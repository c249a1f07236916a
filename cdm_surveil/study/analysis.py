"""One exposure in one analysis, from frames to rows of the results: the unit of parallel and of resumed work."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from .. import designs
from ..cohorts.model import Outcome
from ..decide import decide_study
from ..decide.look import Decisions
from ..designs.case_series.co_exposures import fitted_co_exposures, information_kept
from ..designs.shared.data import Data
from ..designs.shared.findings import Check, Findings
from ..evidence import Evidence
from ..protocol.analyses import HistoricalComparator, SelfControlled, Stratified
from ..protocol.variants import Variant
from ..results import records
from ..results.diagnostics import SCREENING
from ..results.schema import Frames, to_frame
from ..stats import Profile, warm_up
from .decisions import AnalysisKeys, Rows, failures, is_revised, recorded_history, rules_for

_DAYS_A_YEAR = 365.25
_MOST_DESIGN_EFFECT = 1.5
_MOST_UNCOMPARED = 0.1
_LEAST_INFORMATION_KEPT = 0.2


@dataclass(frozen=True)
class Task:
    """One exposure in one analysis.

    With `past`, the ledger's estimates for this exposure, only the last cutoff is a new look. `ledger_checks` are the
    diagnostics of that look which compare the data with the ledger. `first_look` is the number of the first cutoff.
    """

    data: Data
    variant: Variant
    database_id: str
    past: pl.DataFrame | None = None
    ledger_checks: Sequence[Check] = ()
    first_look: int = 1

    @property
    def keys(self) -> AnalysisKeys:
        exposure = self.data.protocol.exposures[self.data.exposure]
        return AnalysisKeys(database_id=self.database_id, exposure=exposure.id, analysis=self.variant.id)

    @property
    def outcomes(self) -> Mapping[int, Outcome]:
        """The outcomes of interest that it has, and the controls, by their numbers."""
        return self.data.protocol.outcomes_of(self.variant)


def _refill_gaps(task: Task) -> Iterator[Check]:
    """Where risk days run to the end of treatment, the days of a gap that are at risk only if a refill follows."""
    exposure = task.data.protocol.exposures[task.data.exposure]
    days = task.variant.days_that_need_a_refill(exposure)
    if days is not None:
        yield Check("refill_gaps", None, passed=days == 0, value=days)


def _repeat_events(task: Task, evidence: Evidence) -> Iterator[Check]:
    """The design effect of each outcome that can recur."""
    if not task.variant.spec.sequential:
        return
    for outcome in filter(task.data.recurs, task.data.outcomes_of_interest):
        if evidence.informative[outcome]:
            value = float(evidence.design_effects[outcome])
            yield Check("repeat_events", outcome, passed=value <= _MOST_DESIGN_EFFECT, value=value)
        else:
            yield Check("repeat_events", outcome)


def _uncompared_events(task: Task, findings: Findings, look: int) -> Iterator[Check]:
    """Whether thin strata lose events. It has no value, and passes with no events, so that it gives away no count."""
    spec = task.variant.spec
    by_age_or_month = isinstance(spec, HistoricalComparator) and spec.against_history and spec.has_strata
    if not isinstance(spec, Stratified) or not (spec.strata or by_age_or_month) or spec.poisson:
        return
    evidence = findings.evidence[look]
    for outcome in task.data.outcomes_of_interest:
        comparable = findings.comparable_events.get((look, outcome), int(evidence.risk_events[outcome]))
        lost = comparable - int(evidence.observed[outcome])
        yield Check("uncompared_events", outcome, passed=lost <= _MOST_UNCOMPARED * comparable)


def _has_co_exposures(task: Task) -> bool:
    spec = task.variant.spec
    return isinstance(spec, SelfControlled) and bool(fitted_co_exposures(task.data, spec))


def _given_together(task: Task, evidence: Evidence) -> Iterator[Check]:
    if not _has_co_exposures(task):
        return
    shares = information_kept(evidence)
    for outcome in task.data.outcomes_of_interest:
        kept = float(shares[outcome])
        if math.isnan(kept):
            yield Check("given_together", outcome)
        else:
            yield Check("given_together", outcome, passed=kept >= _LEAST_INFORMATION_KEPT, value=kept)


def _allowing_for_co_exposures(decisions: Decisions) -> Decisions:
    """The decisions, with the minimum detectable rate ratios of the information that the co-exposures leave.

    The usual formula counts events, and would promise power where two vaccines can hardly be told apart.
    """
    kept = information_kept(decisions.evidence)
    with np.errstate(divide="ignore", over="ignore"):
        mdrr = decisions.estimates.mdrr ** (1 / np.sqrt(kept))
    return replace(decisions, estimates=replace(decisions.estimates, mdrr=mdrr))


def _design_checks(task: Task, findings: Findings, look: int) -> list[Check]:
    """The diagnostics that need no estimate, and so can screen the controls."""
    checks = [
        *findings.checks.get(look, []),
        *_refill_gaps(task),
        *_repeat_events(task, findings.evidence[look]),
        *_uncompared_events(task, findings, look),
        *_given_together(task, findings.evidence[look]),
        *task.ledger_checks,
    ]
    outcomes = task.outcomes
    return [check for check in checks if check.outcome is None or check.outcome in outcomes]


def _screened(evidence: Evidence, checks: list[Check]) -> Evidence:
    """The evidence with each control that fails one of the design's checks kept out of the bias fit."""
    failed = failures(checks)
    numbers = np.flatnonzero(evidence.is_control).tolist()
    profiles = [
        Profile.flat() if SCREENING.intersection(failed[number]) else profile
        for number, profile in zip(numbers, evidence.controls.sets[0], strict=True)
    ]
    return replace(evidence, controls=replace(evidence.controls, sets=[profiles]))


def latest_evidence(task: Task) -> Evidence:
    """The evidence at the task's last look, with its controls screened if the protocol asks for that."""
    findings = designs.analyse(task.data, task.variant)
    last = len(task.data.cutoffs) - 1
    if not task.data.protocol.diagnostics.screen_controls:
        return findings.evidence[last]
    return _screened(findings.evidence[last], _design_checks(task, findings, last))


def _calibrates(evidence: Evidence) -> list[bool | None]:
    """Whether each control is in the bias fit; None for an outcome of interest."""
    controls = evidence.controls
    return [controls.sets[0][place].informative if place >= 0 else None for place in controls.place_of.tolist()]


def _stored_profiles(evidence: Evidence) -> list[Profile]:
    """Each outcome's profile; or, for a control in the bias fit, what it says of the bias."""
    controls = evidence.controls
    return [
        controls.sets[0][place] if calibrates else profile
        for profile, place, calibrates in zip(evidence.profiles, controls.place_of, _calibrates(evidence), strict=True)
    ]


def _decided(task: Task, findings: Findings) -> Frames:
    """The estimates, profiles and diagnostics of the task's new looks."""
    protocol = task.data.protocol
    outcomes = task.outcomes
    live = task.past is not None
    last = len(task.data.cutoffs) - 1
    checks = {look: _design_checks(task, findings, look) for look in task.data.diagnosed_looks}
    new = {look: findings.evidence[look] for look in range(last if live else 0, last + 1)}
    if protocol.diagnostics.screen_controls:
        new = {look: _screened(evidence, checks[look]) for look, evidence in new.items()}

    history = None
    if task.past is not None:
        history = recorded_history(task.past, protocol, task.variant, [outcome.id for outcome in outcomes.values()])
    rules = rules_for(protocol, task.variant, list(outcomes.values()), live=live)
    decided = decide_study([evidence.select(list(outcomes)) for evidence in new.values()], history, rules)
    if _has_co_exposures(task):
        decided = [_allowing_for_co_exposures(decisions) for decisions in decided]

    rows = Rows(task.keys, protocol, outcomes)
    for look, decisions in zip(new, decided, strict=True):
        if look in checks:
            checks[look] = [*rows.estimate_checks(decisions), *checks[look]]
    own_columns: dict[str, Sequence[Sequence[object]]] = {
        "calibrates": [_calibrates(each.evidence) for each in decided]
    }
    if live or protocol.diagnostics.decide:
        own_columns["failed_diagnostics"] = [rows.failed_diagnostics(checks[look]) for look in new]
    numbered = {task.first_look + look: decisions for look, decisions in zip(new, decided, strict=True)}
    return {
        "estimates": rows.estimates(numbered, **own_columns),
        "profiles": rows.profiles({look: _stored_profiles(each.evidence) for look, each in numbered.items()}),
        "diagnostics": rows.diagnostics(checks[last]),
    }


def _revisions(task: Task, findings: Findings) -> Iterator[records.Revision]:
    """The ledger's looks whose counts the latest data would change."""
    if task.past is None:
        return
    recounted = task.past.filter(pl.col("look") >= task.first_look, analysis=task.variant.id)
    recorded = recounted.partition_by("outcome", as_dict=True)
    for number, outcome in enumerate(task.data.protocol.all_outcomes):
        if (outcome.id,) not in recorded:
            continue
        for look, observed, expected in recorded[outcome.id,].select("look", "observed", "expected").rows():
            now = findings.evidence[look - task.first_look]
            revision = records.Revision(
                *task.keys,
                outcome=outcome.id,
                look=look,
                observed=observed or 0,
                observed_now=int(now.observed[number]),
                expected=expected,
                expected_now=float(now.expected[number]),
            )
            if is_revised(revision):
                yield revision


def _co_exposures(task: Task, findings: Findings) -> Iterator[records.CoExposureEstimate]:
    outcomes = task.outcomes
    for effect in findings.co_exposures:
        if effect.outcome not in outcomes:
            continue
        profile = effect.evidence.profile
        row = records.CoExposureEstimate(
            *task.keys,
            outcome=outcomes[effect.outcome].id,
            co_exposure=effect.co_exposure,
            first_day=effect.window[0],
            last_day=effect.window[1],
            status="not_estimable",
            reason=effect.evidence.reason,
            observed=effect.evidence.risk_events,
        )
        if profile.informative:
            low, high = profile.interval()
            row = row._replace(status="ok", reason=None, log_rr=profile.mle, log_ci_low=low, log_ci_high=high)
        yield row


def _balance(task: Task, findings: Findings) -> Iterator[records.Balance]:
    for row in findings.balance:
        marked = findings.markers.get(row.covariate)
        yield records.Balance(*task.keys, **row._asdict(), marks=None if marked is None else marked.name.lower())


def _score_terms(task: Task, findings: Findings) -> Iterator[records.ScoreTerm]:
    if findings.score is None:
        return
    row = records.ScoreTerm(*task.keys, penalty=findings.score.penalty)
    if not findings.score.terms:
        yield row
    for term in findings.score.terms:
        favours = "exposed" if term.coefficient > 0 else "comparator"
        yield row._replace(covariate=term.covariate, favours=favours, coefficient=term.coefficient, fewest=term.fewest)


def _described(task: Task, findings: Findings) -> Frames:
    """The backgrounds of a historical comparator, the co-exposures of a case series, or the arms of a cohort study."""
    keys = task.keys
    outcomes = task.outcomes
    rates = (
        records.BackgroundRate(
            *keys,
            outcome=outcomes[background.outcome].id,
            sex=background.stratum.sex.name.lower(),
            age_band=background.stratum.first_age,
            person_years=background.days / _DAYS_A_YEAR,
            events=background.events,
            rate=1e5 * _DAYS_A_YEAR * background.events / background.days,
        )
        for background in findings.backgrounds
        if background.outcome in outcomes
    )
    survival = (
        records.SurvivalPoint(
            *keys,
            outcome=outcomes[point.outcome].id,
            arm=point.arm.name.lower(),
            day=point.day,
            events=point.events,
            risk=point.risk,
            risk_low=point.low,
            risk_high=point.high,
        )
        for point in findings.survival
        if point.outcome in outcomes
    )
    arms = (
        records.CohortSize(*keys, arm=size.arm.name.lower(), entered=size.entered, compared=size.compared)
        for size in findings.arms
    )
    return {
        "background_rates": to_frame(records.BackgroundRate, rates),
        "co_exposures": to_frame(records.CoExposureEstimate, _co_exposures(task, findings)),
        "cohort_sizes": to_frame(records.CohortSize, arms),
        "survival": to_frame(records.SurvivalPoint, survival),
        "balance": to_frame(records.Balance, _balance(task, findings)),
        "score_terms": to_frame(records.ScoreTerm, _score_terms(task, findings)),
        "overlap": to_frame(records.Overlap, (records.Overlap(*keys, **row._asdict()) for row in findings.overlap)),
    }


def get_ready() -> None:
    """Load the kernels. A helper imports this module to do so, and then has all that a task needs and no more."""
    warm_up.of_estimates()
    warm_up.of_boundaries()


def run_task(task: Task) -> Frames:
    """The task's rows of each table of the results."""
    findings = designs.analyse(task.data, task.variant)
    tables = _described(task, findings) | _decided(task, findings)
    tables["revisions"] = to_frame(records.Revision, _revisions(task, findings))
    return {name: frame for name, frame in tables.items() if len(frame)}
