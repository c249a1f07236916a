"""Each analysis of an outcome again, in the light of a chart review. Only counts and estimates come out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ...cohorts.model import PredictiveValue
from ...designs.shared.conditional import Side
from ...designs.shared.data import Data
from ...designs.shared.findings import Counted
from ...evidence import Evidence
from ...frames import CaseFrames, CohortFrames
from ...results.model import Results, latest_bias
from ...results.records import ReviewedEstimate
from ...results.schema import to_frame
from ...stats import PredictiveBias, Profile, correct_bias
from ...stats.bias.misclassification import Reviewed, true_profile, undiluted, with_moves
from ...stats.kernels import Floats
from ..analysis import Task
from .recount import Estimated, at_the_end, by_event, without_controls
from .verdicts import Reviews, Verdicts, verdicts_on

_KEYS = ["person_id", "day"]
_OTHER_AS_CONTROL = [Side.RISK, Side.OTHER, Side.CONTROL]


def _edited_cohort(cohort: CohortFrames, data: Data, number: int, changes: pl.DataFrame) -> CohortFrames:
    outcome, records = data.protocol.outcomes[number], cohort.outcome_records
    blocked = pl.col("day") + outcome.clean_days if outcome.occurrence == "episodes" else pl.lit(data.cutoffs[-1])
    moved = cohort.entries.select("person_id", "entry_day").join(changes.drop_nulls("onset"), on="person_id")
    moved = moved.with_columns(is_event=1, outcome=number, day="onset").with_columns(blocked_to=blocked)
    kept = records.join(changes.with_columns(outcome=pl.lit(number, pl.Int64)), on=[*_KEYS, "outcome"], how="anti")
    return replace(cohort, outcome_records=pl.concat([kept, moved.select(records.columns).cast(records.schema)]))


def _with_repeats_dropped(data: Data, number: int, changes: pl.DataFrame) -> pl.DataFrame:
    """The changes, with no onset for an event that one of them has put in the clean days of another."""
    events = data.cases.events.filter(outcome=number).join(changes.with_columns(changed=True), on=_KEYS, how="left")
    onset, changed = pl.when("changed").then("onset").otherwise("day"), pl.col("onset") != pl.col("day")
    events = events.with_columns(onset=onset).drop_nulls("onset").sort("person_id", "onset")
    close = pl.col("onset").diff() <= data.protocol.outcomes[number].clean_days
    repeats = events.filter((close & (changed | changed.shift())).over("person_id")).select(_KEYS)
    return pl.concat([changes.join(repeats, on=_KEYS, how="anti"), repeats], how="diagonal")


def _edited(data: Data, number: int, changes: pl.DataFrame) -> Data:
    """The data with each of these events on its `onset` day. One with none, or none in eligible time, is gone."""
    events, own = data.cases.events, pl.col("outcome") == number
    changes = _with_repeats_dropped(data, number, changes)
    moved = changes.select("person_id", outcome=number, day="onset").cast(events.schema)
    eligible = moved.join(data.cases.periods, on="person_id").filter(pl.col("day").is_between("first_day", "last_day"))
    kept = events.filter(own).join(changes, on=_KEYS, how="anti")
    events = pl.concat([events.filter(~own), kept, eligible.select(events.columns)]).unique().sort(pl.all())
    cohort = data.cohort and _edited_cohort(data.cohort, data, number, changes)
    return replace(data, cases=replace(data.cases, events=events), cohort=cohort)


def _with_verdicts(counted: Counted, verdicts: pl.DataFrame, day: str) -> pl.DataFrame:
    events = pl.DataFrame(counted._asdict()).cast({"day": pl.Int32})
    return events.join(verdicts.select("person_id", "confirmed", day=day).unique(_KEYS), on=_KEYS, how="left")


def _fates(data: Data, task: Task, number: int, recorded: pl.DataFrame, verdicts: pl.DataFrame) -> Floats:
    """Reviewed events by the `Side` on which they were recorded, and then by that of their onset, or 3 if false."""
    reviewed = recorded.join(verdicts.select(*_KEYS, "onset"), on=_KEYS).drop_nulls("confirmed")
    changed, moved = (
        verdicts.filter(pl.col("onset") != pl.col("day")),
        reviewed.select("person_id", "onset", fate="side"),
    )
    if len(changed):
        counted = by_event(_edited(data, number, changed), task.variant).counted[number]
        moved = _with_verdicts(counted, verdicts, "onset").select("person_id", onset="day", fate="side")
    fate = pl.when("confirmed").then(pl.col("fate").fill_null(Side.OTHER)).otherwise(len(Side))
    reviewed = reviewed.join(moved.unique(["person_id", "onset"]), on=["person_id", "onset"], how="left")
    fates = np.zeros((len(Side), len(Side) + 1))
    np.add.at(fates, tuple(reviewed.select("side", fate.alias("fate")).to_numpy().T.astype(np.int64)), 1)
    return fates


def _confirmed_alone(data: Data, task: Task, number: int, verdicts: pl.DataFrame) -> Evidence | None:
    """The evidence without the false events; None unless all that it then counts are confirmed."""
    kept = verdicts.with_columns(onset=pl.when("confirmed").then("onset"))
    findings = by_event(_edited(data, number, kept), task.variant)
    counted = _with_verdicts(findings.counted[number], kept, "onset").filter(pl.col("side") != Side.OTHER)
    return None if counted["confirmed"].has_nulls() else findings.evidence[-1]


def _reviewed(fates: Floats) -> Reviewed:
    return Reviewed(int(fates[:-1].sum()), int(fates.sum()))


def _from_a_sample(
    profile: Profile, sizes: Floats, fates: Floats, bias: PredictiveBias | None, task: Task
) -> tuple[str, Estimated]:
    """The basis, and the estimate for true events, from the `fates` of some of the recorded ones."""
    risk, comparison, prior_sd = (
        _reviewed(fates[Side.RISK]),
        _reviewed(fates[Side.CONTROL]),
        task.data.protocol.testing.prior_sd,
    )
    basis = ("none", "risk", "comparison", "both")[bool(risk.reviewed) + 2 * bool(comparison.reviewed)]
    if _moved(fates) and profile.informative:
        return basis, Estimated(*with_moves(profile, sizes, fates, bias, task.variant.spec.against_history))
    row = Estimated.of(profile if basis == "none" else true_profile(profile, risk, comparison), bias, prior_sd)
    if basis == "comparison" and bias and row.status == "ok":
        row = Estimated(*row[:3], *undiluted(correct_bias(profile, bias, prior_sd), comparison))
    return basis, row


def _moved(fates: Floats) -> int:
    return int(fates[:, :-1].sum() - fates.trace())


def _row(
    task: Task, data: Data, number: int, review: Verdicts, ppv: PredictiveValue | None, results: Results
) -> ReviewedEstimate:
    verdicts = review.decided
    findings, bias = by_event(data, task.variant), latest_bias(results, *task.keys[1:])
    recorded = _with_verdicts(findings.counted[number], verdicts, "day")
    sizes = np.bincount(recorded["side"].to_numpy(), minlength=len(Side)).astype(np.float64)
    fates, confirmed = _fates(data, task, number, recorded, verdicts), None
    if task.variant.spec.against_history:
        # A history's events are not listed, so the study's own that are not on risk days stand for them.
        sizes, fates = sizes[_OTHER_AS_CONTROL], fates[np.ix_(_OTHER_AS_CONTROL, [*_OTHER_AS_CONTROL, len(Side)])]
    elif len(verdicts) and not recorded.filter(pl.col("side") != Side.OTHER)["confirmed"].has_nulls():
        confirmed = _confirmed_alone(data, task, number, verdicts)
    risk, comparison = _reviewed(fates[Side.RISK]), _reviewed(fates[Side.CONTROL])
    counts = (
        int(sizes[Side.RISK]),
        risk.reviewed,
        risk.confirmed,
        comparison.reviewed,
        comparison.confirmed,
        _moved(fates),
    )
    if confirmed:
        basis = "confirmed"
        row = Estimated.of(confirmed.profiles[number], bias, data.protocol.testing.prior_sd)
    else:
        if ppv:
            fates[Side.CONTROL] += 0, ppv.confirmed, 0, ppv.reviewed - ppv.confirmed
        basis, row = _from_a_sample(findings.evidence[-1].profiles[number], sizes, fates, bias, task)
    keys = *task.keys, data.protocol.outcomes[number].id
    true_events = int(confirmed.observed[number]) if confirmed else None
    undecided = review.undecided.join(recorded.filter(pl.col("side") != Side.OTHER), on=_KEYS, how="semi")
    return ReviewedEstimate(
        *keys,
        basis,
        row.status,
        *counts,
        true_events,
        review.unmatched,
        bool(ppv and not confirmed),
        *row,
        insufficient=len(undecided.filter(disputed=False)),
        disputed=len(undecided.filter(disputed=True)),
    )


def _rows(tasks: Sequence[Task], cases: CaseFrames, reviews: Reviews, results: Results) -> Iterator[ReviewedEstimate]:
    protocol = tasks[0].data.protocol
    for number, outcome in enumerate(protocol.outcomes):
        if outcome.id in reviews.files or outcome.id in reviews.values:
            review = verdicts_on(reviews.files.get(outcome.id), cases, number, protocol)
            narrow = without_controls(protocol)
            for task in (task for task in tasks if outcome.id in task.variant.outcomes):
                data = at_the_end(task.data, narrow)
                yield _row(task, data, number, review, reviews.values.get(outcome.id), results)


def reviewed_estimates(tasks: Sequence[Task], cases: CaseFrames, reviews: Reviews, results: Results) -> pl.DataFrame:
    """The table `review`, at the last look of the `results`. `cases` are all that were extracted."""
    return to_frame(ReviewedEstimate, _rows(tasks, cases, reviews, results))
