"""Each analysis of an outcome again, in the light of a chart review. Only counts and estimates come out."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from ...designs.case_series.cases import Cases
from ...designs.shared.conditional import Side
from ...designs.shared.data import Data
from ...designs.shared.findings import Counted, Findings
from ...evidence import Evidence
from ...frames import CaseFrames
from ...protocol import Protocol
from ...protocol.variants import Variant
from ...results.model import Results, latest_bias
from ...results.records import ReviewedEstimate
from ...results.schema import to_frame
from ...stats import PredictiveBias, Profile, correct_bias
from ...stats.bias.misclassification import NOT_REVIEWED, Reviewed, Sample, true_profile, undiluted, with_moves
from ..analysis import Task
from ..decisions import AnalysisKeys
from .edits import edited
from .recount import EVENT, Estimated, at_the_end, by_event, without_controls
from .sampling import FALSE, Frame, if_unread_are_true, sample_of, sampling_frame, with_strata
from .verdicts import Reviews, Verdicts, verdicts_on

# A likelihood interval at this level ends where the likelihood is 0.025 of its highest.
_LEVEL_OF_EXACT_LIMIT = math.erf(math.sqrt(-math.log(0.025)))
_COUNTS = pl.col("side") != Side.OTHER
_IS_MOVED = (pl.col("fate") != pl.col("side")) & (pl.col("fate") != FALSE)


class _Series(NamedTuple):
    """One exposure in one analysis at the last look: how it `recorded` each event, and its controls' `bias`."""

    keys: AnalysisKeys
    variant: Variant
    data: Data
    recorded: Findings
    bias: PredictiveBias | None


def _series_of(task: Task, protocol: Protocol, results: Results) -> _Series:
    data = at_the_end(task.data, protocol)
    return _Series(
        keys=task.keys,
        variant=task.variant,
        data=data,
        recorded=by_event(data, task.variant),
        bias=latest_bias(results, task.keys.exposure, task.keys.analysis),
    )


def _sides(counted: Counted) -> pl.DataFrame:
    return pl.DataFrame(counted._asdict()).cast({"person_id": pl.Int64, "day": pl.Int32, "side": pl.Int64})


def _listed(series: _Series, number: int) -> pl.DataFrame:
    """The events of its line list, with their `side`: those that count, and exposed people's others."""
    counted = _sides(series.recorded.counted[number]).filter(_COUNTS)
    cases = Cases(series.data, series.variant.subgroup)
    chosen = cases.events(number, series.data.ends[-1])
    is_exposed = np.isin(cases.person[chosen], cases.doses.person[cases.doses.counted])
    others = _sides(cases.counted(chosen, np.full(len(is_exposed), Side.OTHER))).filter(is_exposed)
    return pl.concat([counted, others.join(counted, on=EVENT, how="anti")])


def _with_fates(series: _Series, number: int, listed: pl.DataFrame, review: Verdicts) -> pl.DataFrame:
    """The listed events with their `fate`, which is null without a verdict, and whether they are `undecided`."""
    events = listed.join(review.decided, on=EVENT, how="left")
    side_of_onset = pl.col("side")
    redated = review.decided.filter(pl.col("onset") != pl.col("day"))
    if len(redated):
        counted = by_event(edited(series.data, number, redated), series.variant).counted[number]
        onsets = _sides(counted).sort("side").unique(EVENT, keep="first").rename({"day": "onset", "side": "lands"})
        events = events.join(onsets, on=["person_id", "onset"], how="left")
        side_of_onset = pl.col("lands").fill_null(Side.OTHER)
    fate = pl.when("confirmed").then(side_of_onset).when(~pl.col("confirmed")).then(FALSE)
    events = events.join(review.undecided, on=EVENT, how="left")
    return events.select(*EVENT, "side", "disputed", fate=fate, undecided=pl.col("disputed").is_not_null())


def _standing_for_a_history(events: pl.DataFrame, frame: Frame) -> pl.DataFrame:
    """A history's events are not listed. Those of the study that are on no list's risk days take their side."""
    events = events.join(frame.on_risk_days().with_columns(at_risk=True), on=EVENT, how="left")
    stands_in = ~_COUNTS & pl.col("at_risk").is_null()
    return events.with_columns(
        side=pl.when(stands_in).then(Side.CONTROL).otherwise("side"),
        fate=pl.when(stands_in & (pl.col("fate") == Side.OTHER)).then(Side.CONTROL).otherwise("fate"),
    )


def _confirmed_alone(series: _Series, number: int, events: pl.DataFrame, review: Verdicts) -> Evidence | None:
    """The evidence without the false events; None unless every event that counts, before or after, has a verdict."""
    if series.variant.spec.against_history or review.decided.is_empty() or events.filter(_COUNTS)["fate"].has_nulls():
        return None
    kept = review.decided.with_columns(onset=pl.when("confirmed").then("onset"))
    findings = by_event(edited(series.data, number, kept), series.variant)
    counted = _sides(findings.counted[number]).filter(_COUNTS)
    unreviewed = counted.join(kept.select("person_id", day="onset"), on=EVENT, how="anti")
    return None if len(unreviewed) else findings.evidence[-1]


def _of_true_events(profile: Profile, bias: PredictiveBias | None, prior_sd: float) -> Estimated:
    """The estimate, with the exact limit where one kind of time has no true event.

    The likelihood is then the chance of none, so the limit is where it is 0.025: 3.69 expected events. The usual one,
    1.92, would be passed one time in seven, and a review that rejects every case would rule out too much.
    """
    estimated = Estimated.of(profile, bias, prior_sd)
    if estimated.log_rr is None or math.isfinite(estimated.log_rr):
        return estimated
    low, high = profile.interval(_LEVEL_OF_EXACT_LIMIT)
    return estimated._replace(log_ci_low=low, log_ci_high=high)


def _basis(risk: Reviewed, comparison: Reviewed) -> str:
    if risk.reviewed:
        return "both" if comparison.reviewed else "risk"
    return "comparison" if comparison.reviewed else "none"


def _from_samples(
    series: _Series, number: int, samples: Sequence[Sample], validation: Reviewed
) -> tuple[str, Estimated]:
    """The basis, and the estimate for true events, from a sample of each `Side` and any validation study."""
    profile = series.recorded.evidence[-1].profiles[number]
    prior_sd = series.data.protocol.testing.prior_sd
    risk = samples[Side.RISK].of_all
    comparison = samples[Side.CONTROL].of_all.plus(validation)
    basis = _basis(risk, comparison)
    if basis == "none" or not profile.informative:
        return basis, Estimated.of(profile, series.bias, prior_sd)

    if any(np.delete(sample.fates, [side, FALSE]).any() for side, sample in zip(Side, samples, strict=True)):
        against_history = series.variant.spec.against_history
        limits = with_moves(profile, samples, series.bias, validation=validation, against_history=against_history)
        return basis, Estimated(*limits)

    estimated = _of_true_events(true_profile(profile, risk, comparison), series.bias, prior_sd)
    if basis == "comparison" and series.bias and estimated.status == "ok":
        median, low, high = undiluted(correct_bias(profile, series.bias, prior_sd), comparison)
        estimated = estimated._replace(posterior_median=median, posterior_low=low, posterior_high=high)
    return basis, estimated


def _reaching_down(highest: Estimated, lowest: Estimated) -> Estimated:
    """The first estimate, with its intervals widened to the lower limits of the second."""

    def lower(one: float | None, other: float | None) -> float | None:
        return None if one is None else min(one, -math.inf if other is None else other)

    return highest._replace(
        log_ci_low=lower(highest.log_ci_low, lowest.log_ci_low),
        posterior_low=lower(highest.posterior_low, lowest.posterior_low),
    )


def _row(
    series: _Series, number: int, listed: pl.DataFrame, review: Verdicts, frame: Frame, validation: Reviewed
) -> ReviewedEstimate:
    events = _with_fates(series, number, listed, review)
    undecided = events.filter(_COUNTS, "undecided").unique(EVENT)
    confirmed = _confirmed_alone(series, number, events, review)
    if series.variant.spec.against_history:
        events = _standing_for_a_history(events, frame)
    presumed = None
    if confirmed:
        basis = "confirmed"
        estimated = _of_true_events(confirmed.profiles[number], series.bias, series.data.protocol.testing.prior_sd)
    else:
        events = with_strata(events, frame).join(review.waves, on=EVENT, how="left")
        samples = [sample_of(events.filter(side=side)) for side in Side]
        basis, estimated = _from_samples(series, number, samples, validation)
        if presumed := if_unread_are_true(events.filter(side=Side.RISK), samples[Side.RISK]):
            _, highest = _from_samples(series, number, [presumed, *samples[1:]], validation)
            estimated = _reaching_down(highest, estimated)

    on_risk_days = events.filter(side=Side.RISK)["fate"]
    in_comparison = events.filter(side=Side.CONTROL)["fate"]
    return ReviewedEstimate(
        *series.keys,
        outcome=series.data.protocol.outcomes[number].id,
        basis=basis,
        status=estimated.status,
        observed=len(on_risk_days),
        reviewed_risk=on_risk_days.count(),
        confirmed_risk=int((on_risk_days != FALSE).sum()),
        reviewed_comparison=in_comparison.count(),
        confirmed_comparison=int((in_comparison != FALSE).sum()),
        moved=len(events.filter(_IS_MOVED)),
        true_events=int(confirmed.observed[number]) if confirmed else None,
        unmatched=review.unmatched,
        with_ppv=bool(validation.reviewed and not confirmed),
        **estimated._asdict(),
        insufficient=len(undecided.filter(disputed=False)),
        disputed=len(undecided.filter(disputed=True)),
        has_unread=presumed is not None,
        last_level=review.last_level,
    )


def _rows_of_outcome(
    analysed: Sequence[_Series], number: int, review: Verdicts, validation: Reviewed
) -> Iterator[ReviewedEstimate]:
    protocol = analysed[0].data.protocol
    outcome = protocol.outcomes[number].id

    def is_supporting(series: _Series) -> bool:
        return series.variant.id != protocol.primary_for(outcome, series.keys.exposure).id

    lists = [_listed(series, number) for series in analysed]
    candidates: dict[str, list[pl.DataFrame]] = defaultdict(list)
    for series, listed in sorted(zip(analysed, lists, strict=True), key=lambda pair: is_supporting(pair[0])):
        candidates[series.keys.exposure].append(listed)
    frame = sampling_frame(candidates, review.drawn)
    for series, listed in zip(analysed, lists, strict=True):
        yield _row(series, number, listed, review, frame, validation)


def _rows(tasks: Sequence[Task], cases: CaseFrames, reviews: Reviews, results: Results) -> Iterator[ReviewedEstimate]:
    protocol = tasks[0].data.protocol
    narrow = without_controls(protocol)
    reviewed = {*reviews.files, *reviews.values}
    analysed = [_series_of(task, narrow, results) for task in tasks if reviewed & task.variant.outcomes]
    for number, outcome in enumerate(protocol.outcomes):
        if outcome.id not in reviewed:
            continue
        review = verdicts_on(reviews.files.get(outcome.id), cases, number, protocol)
        ppv = reviews.values.get(outcome.id)
        validation = Reviewed(ppv.confirmed, ppv.reviewed) if ppv else NOT_REVIEWED
        own = [series for series in analysed if outcome.id in series.variant.outcomes]
        yield from _rows_of_outcome(own, number, review, validation)


def reviewed_estimates(tasks: Sequence[Task], cases: CaseFrames, reviews: Reviews, results: Results) -> pl.DataFrame:
    """The table `review`, at the last look of the `results`. `cases` are all that were extracted."""
    return to_frame(ReviewedEstimate, _rows(tasks, cases, reviews, results))
