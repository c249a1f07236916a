"""Each analysis of an outcome again, in the light of a chart review. Only counts and estimates come out."""

import hashlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from ...cohorts.model import PredictiveValue
from ...designs.shared.data import Data
from ...designs.shared.evidence import Side
from ...designs.shared.findings import Counted
from ...errors import InputWarning
from ...frames import CaseFrames, CohortFrames
from ...inputs.review import Matched, Review, read_review
from ...protocol import Protocol
from ...protocol.periods import day_number
from ...protocol.variants import Variant
from ...results.model import Results, latest_bias
from ...results.records import ReviewedEstimate
from ...results.schema import to_frame
from ...stats import correct_bias
from ...stats.bias.misclassification import Reviewed, true_profile, undiluted
from ..decisions.analysis import Task
from .recount import Estimated, at_the_end, by_event, without_controls

_KEYS = ["person_id", "day"]
_VERDICTS = {"person_id": pl.Int64, "day": pl.Int32, "confirmed": pl.Boolean, "onset": pl.Int32}


@dataclass(frozen=True)
class Reviews:
    """What a protocol gives for its outcomes, by id: files of verdicts, and predictive values from elsewhere."""

    files: Mapping[str, Review]
    values: Mapping[str, PredictiveValue]

    @classmethod
    def of(cls, protocol: Protocol) -> "Reviews":
        ids = {outcome.id for outcome in protocol.outcomes}
        files = {o.id: read_review(Path(o.review), ids - {o.id}) for o in protocol.outcomes if o.review}
        return cls(files, {outcome.id: outcome.ppv for outcome in protocol.outcomes if outcome.ppv})

    def __bool__(self) -> bool:
        return bool(self.files or self.values)

    def version(self, look: int) -> str | None:
        """A digest that changes with any verdict, and with the look."""
        contents = look, [(name, file.table.columns) for name, file in self.files.items()], self.values
        return hashlib.sha256(repr(contents).encode()).hexdigest()[:16] if self else None


def _match(review: Review | None, cases: CaseFrames, number: int, protocol: Protocol) -> tuple[pl.DataFrame, int]:
    """The verdicts as a frame, each with the event's `onset`; and the number of rows that match no event."""
    matched = Matched({}, [])
    if review:
        events = cases.events.filter(outcome=number).select("person_id", pl.col("day").cast(pl.Date)).rows()
        matched = review.match(set(events), protocol.period.start.year)
    if review and (lines := matched.unmatched):
        listing = ", ".join(map(str, lines[:50])) + f" and {len(lines) - 50} more" * (len(lines) > 50)
        warnings.warn(
            f"{review.table.name}: no event of {protocol.outcomes[number].id} up to the last cutoff has the person_id "
            f"and event_date of line {listing}. Those rows are not used. A changed date belongs in onset_date.",
            InputWarning,
            stacklevel=2,
        )
    rows = (
        (person, day_number(day), confirmed, day_number(day if confirmed is False else onset or day))
        for (person, day), (confirmed, onset) in matched.verdicts.items()
    )
    return pl.DataFrame(list(rows), _VERDICTS, orient="row"), len(matched.unmatched)


def _edited_cohort(cohort: CohortFrames, data: Data, number: int, changes: pl.DataFrame) -> CohortFrames:
    outcome, records = data.protocol.outcomes[number], cohort.outcome_records
    blocked = pl.col("day") + outcome.clean_days if outcome.occurrence == "episodes" else pl.lit(data.cutoffs[-1])
    moved = cohort.entries.select("person_id", "entry_day").join(changes.drop_nulls("onset"), on="person_id")
    moved = moved.with_columns(is_event=1, outcome=number, day="onset").with_columns(blocked_to=blocked)
    kept = records.join(changes.with_columns(outcome=pl.lit(number, pl.Int64)), on=[*_KEYS, "outcome"], how="anti")
    return replace(cohort, outcome_records=pl.concat([kept, moved.select(records.columns).cast(records.schema)]))


def _edited(data: Data, number: int, changes: pl.DataFrame) -> Data:
    """The data with each of these events on its `onset` day. One with none, or none in eligible time, is gone."""
    events, own = data.cases.events, pl.col("outcome") == number
    moved = changes.select("person_id", outcome=number, day="onset").cast(events.schema)
    eligible = moved.join(data.cases.periods, on="person_id").filter(pl.col("day").is_between("first_day", "last_day"))
    kept = events.filter(own).join(changes, on=_KEYS, how="anti")
    events = pl.concat([events.filter(~own), kept, eligible.select(events.columns)]).unique().sort(pl.all())
    cohort = data.cohort and _edited_cohort(data.cohort, data, number, changes)
    return replace(data, cases=replace(data.cases, events=events), cohort=cohort)


def _with_verdicts(counted: Counted, verdicts: pl.DataFrame, day: str) -> pl.DataFrame:
    events = pl.DataFrame(counted._asdict()).cast({"day": pl.Int32})
    return events.join(verdicts.select("person_id", "confirmed", day=day).unique(_KEYS), on=_KEYS, how="left")


def _reviewed(events: pl.DataFrame) -> Reviewed:
    return Reviewed(int(events["confirmed"].sum()), events["confirmed"].count())


def _row(
    task: Task, data: Data, number: int, verdicts: pl.DataFrame, ppv: PredictiveValue | None, results: Results
) -> ReviewedEstimate:
    variant: Variant = task.variant
    changed = verdicts.filter(pl.col("onset") != pl.col("day"))
    findings = before = by_event(data, variant)
    if len(changed):
        findings = by_event(_edited(data, number, changed), variant)
    events = _with_verdicts(findings.counted[number], verdicts, "onset")
    at_risk = events.filter(side=Side.RISK)
    was_at_risk = _with_verdicts(before.counted[number], verdicts, "day").filter(side=Side.RISK)
    places = (
        changed.join(was_at_risk, on=_KEYS, how="semi"),
        changed.join(at_risk, left_on=["person_id", "onset"], right_on=_KEYS, how="semi"),
    )
    moved = len(pl.concat(places).unique(_KEYS, keep="none"))

    # A history's events are not listed, so the study's own that are not on risk days stand for them.
    compared = events.filter(side=Side.OTHER if variant.spec.against_history else Side.CONTROL)
    risk, comparison = _reviewed(at_risk), _reviewed(compared)
    profile, bias = findings.evidence[-1][number].profile, latest_bias(results, *task.keys[1:])
    others = findings.evidence[-1][number].comparison_events if variant.spec.against_history else len(compared)
    whole = risk.reviewed == len(at_risk) and comparison.reviewed == others and not variant.spec.against_history
    if whole and len(verdicts):
        kept = verdicts.with_columns(onset=pl.when(pl.col("confirmed").fill_null(True)).then("onset"))
        basis, profile = "confirmed", by_event(_edited(data, number, kept), variant).evidence[-1][number].profile
    else:
        if ppv:
            comparison = Reviewed(comparison.confirmed + ppv.confirmed, comparison.reviewed + ppv.reviewed)
        basis = ("none", "risk", "comparison", "both")[bool(risk.reviewed) + 2 * bool(comparison.reviewed)]
    prior_sd = data.protocol.testing.prior_sd
    row = Estimated.of(
        profile if basis in ("confirmed", "none") else true_profile(profile, risk, comparison), bias, prior_sd
    )
    if basis == "comparison" and bias and row.status == "ok":
        row = Estimated(*row[:3], *undiluted(correct_bias(profile, bias, prior_sd), comparison))
    counts = len(at_risk), risk.reviewed, risk.confirmed, comparison.reviewed, comparison.confirmed, moved, 0
    return ReviewedEstimate(*task.keys, data.protocol.outcomes[number].id, basis, row.status, *counts, *row)


def _rows(tasks: Sequence[Task], cases: CaseFrames, reviews: Reviews, results: Results) -> Iterator[ReviewedEstimate]:
    protocol = tasks[0].data.protocol
    for number, outcome in enumerate(protocol.outcomes):
        if outcome.id in reviews.files or outcome.id in reviews.values:
            verdicts, unmatched = _match(reviews.files.get(outcome.id), cases, number, protocol)
            narrow = without_controls(protocol)
            for task in (task for task in tasks if outcome.id in task.variant.outcomes):
                data = at_the_end(task.data, narrow)
                yield _row(task, data, number, verdicts, reviews.values.get(outcome.id), results)._replace(
                    unmatched=unmatched
                )


def reviewed_estimates(tasks: Sequence[Task], cases: CaseFrames, reviews: Reviews, results: Results) -> pl.DataFrame:
    """The table `review`, at the last look of the `results`. `cases` are all that were extracted."""
    return to_frame(ReviewedEstimate, _rows(tasks, cases, reviews, results))
