"""The tables that describe each outcome of interest in its primary analysis: when, in whom, and how many."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from ... import designs
from ...cohorts.subgroups import Subgroup
from ...decide.calibration import leave_one_out
from ...decide.estimates import corrected_excess
from ...designs.case_series.cases import Cases
from ...designs.case_series.timing import likeliest_cluster
from ...designs.shared.data import Data
from ...protocol.analyses import SelfControlled
from ...protocol.variants import Variant
from ...results.model import DECISIONS, Results, latest_bias
from ...results.records import CorrectedExcess, SubgroupEstimate, TemporalCluster
from ...results.schema import Frames, to_frame
from ...stats import PredictiveBias
from ..analysis import Task, latest_evidence
from .recount import Estimated, at_the_end, with_controls_at_the_end, without_controls

_MOST_BANDS = 5
_OLDEST = 150


def _clusters(task: Task, data: Data, outcomes: Mapping[int, str]) -> Iterator[TemporalCluster]:
    cases = Cases(data, None)
    for number, outcome in outcomes.items():
        cluster = likeliest_cluster(data, cases, number, task.variant.risk)
        first_day, last_day = cluster.days or (None, None)
        yield TemporalCluster(
            database_id=task.database_id,
            exposure=task.keys.exposure,
            outcome=outcome,
            scanned_from=cluster.scanned[0],
            scanned_to=cluster.scanned[1],
            total=cluster.total,
            status="ok" if cluster.days else "no_cluster",
            first_day=first_day,
            last_day=last_day,
            observed=cluster.observed,
            expected=cluster.expected,
            llr=cluster.llr,
            p=cluster.p,
        )


def _excess(task: Task, data: Data, outcomes: Mapping[int, str], bias: PredictiveBias) -> Iterator[CorrectedExcess]:
    evidence = designs.analyse(data, task.variant).evidence[-1]
    for number, outcome in outcomes.items():
        if values := corrected_excess(evidence, number, bias, data.protocol.testing.prior_sd):
            yield CorrectedExcess(*task.keys, outcome, int(evidence.observed[number]), evidence.doses, *values)


class _Stratified(NamedTuple):
    """An analysis within one `level` of age, sex or dose."""

    by: str
    level: str
    variant: Variant


def _age_bands(data: Data) -> list[tuple[int, int]]:
    """The analysis's own bands, within the population's ages and below 100, joined in runs until they are few."""
    youngest, oldest = data.protocol.population.age or (0, _OLDEST)
    cuts = [youngest, *(age for age in data.strata.first_ages if youngest < age <= min(oldest, 99))]
    starts = cuts[:: math.ceil(len(cuts) / _MOST_BANDS)]
    return [(first, following - 1) for first, following in pairwise([*starts, oldest + 1])]


def _ages_in_words(first: int, last: int) -> str:
    if last >= _OLDEST:
        return f"Age {first} and over"
    return f"Age {first} to {last}" if last > first else f"Age {first}"


def _stratified(data: Data, variant: Variant) -> Iterator[_Stratified]:
    for ages in _age_bands(data):
        yield _Stratified("age", _ages_in_words(*ages), replace(variant, subgroup=Subgroup(id="age", age=ages)))
    yield _Stratified("sex", "Female", replace(variant, subgroup=Subgroup(id="sex", sex="female")))
    yield _Stratified("sex", "Male", replace(variant, subgroup=Subgroup(id="sex", sex="male")))
    doses = variant.doses_to_explore(data.protocol.exposures[data.exposure])
    spec = variant.spec
    if isinstance(spec, SelfControlled):
        spec = spec.model_copy(update={"by_dose": doses})
    for dose in doses:
        yield _Stratified("dose", f"Dose {dose}", replace(variant, spec=spec, dose=dose))


def _subgroups(task: Task, outcomes: Mapping[int, str]) -> Iterator[SubgroupEstimate]:
    """The estimates in each subgroup in which anybody was exposed, where there are at least two of a kind.

    Each is corrected by the controls in that subgroup. The whole population's bias can be confounding by age or sex,
    which a subgroup no longer has.
    """
    data = with_controls_at_the_end(task.data)
    testing = data.protocol.testing
    found = [
        (part, latest_evidence(replace(task, data=data, variant=part.variant)))
        for part in _stratified(data, task.variant)
    ]
    found = [(part, evidence) for part, evidence in found if evidence.doses or evidence.observed[list(outcomes)].any()]
    for part, evidence in found:
        if sum(other.by == part.by for other, _ in found) == 1:
            continue
        calibration = leave_one_out(evidence.controls.sets[0], testing.bias_df, wanted=(), with_nulls=False).overall
        for number, outcome in outcomes.items():
            estimated = Estimated.of(evidence.profiles[number], calibration.predictive, testing.prior_sd)
            yield SubgroupEstimate(
                *task.keys,
                outcome=outcome,
                by=part.by,
                level=part.level,
                status=estimated.status,
                observed=int(evidence.observed[number]),
                **estimated._asdict(),
                controls=0 if estimated.posterior_median is None else calibration.controls,
            )


def explore(tasks: Sequence[Task], results: Results) -> Frames:
    """The clusters, corrected excess and subgroups at the results' last look."""
    protocol = tasks[0].data.protocol
    if not protocol.outcomes:
        return {}
    latest = results.estimates.filter(pl.col("look") == pl.col("look").max(), pl.any_horizontal(DECISIONS))
    flagged = set(latest.select("exposure", "analysis", "outcome").rows())
    narrow = without_controls(protocol)
    clusters: list[TemporalCluster] = []
    excess: list[CorrectedExcess] = []
    subgroups: list[SubgroupEstimate] = []
    for task in tasks:
        own = protocol.of_exposure(task.keys.exposure)
        outcomes = {n: o.id for n, o in enumerate(protocol.outcomes) if own.primary_for(o.id) == task.variant}
        if not outcomes:
            continue
        _, exposure, analysis = task.keys
        data = at_the_end(task.data, narrow)
        bias = latest_bias(results, exposure, analysis)
        clusters += _clusters(task, data, outcomes)
        if bias:
            excess += _excess(task, data, outcomes, bias)
        # Subgroups of every quiet outcome would cost time, and mostly show chance.
        wanted = {
            number: outcome
            for number, outcome in outcomes.items()
            if (exposure, analysis, outcome) in flagged or protocol.outcomes[number].reviewed
        }
        if wanted:
            subgroups += _subgroups(task, wanted)
    return {
        "clusters": to_frame(TemporalCluster, clusters),
        "corrected_excess": to_frame(CorrectedExcess, excess),
        "subgroups": to_frame(SubgroupEstimate, subgroups),
    }
