"""A protocol's chart reviews, and their verdicts on the events that were extracted."""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from ...cohorts.model import PredictiveValue
from ...errors import InputWarning
from ...frames import CaseFrames
from ...inputs.answers import Answer
from ...inputs.review import Review, read_review
from ...protocol import Protocol
from ...protocol.periods import day_number

_MOST_LINES = 50
_VERDICTS = {"person_id": pl.Int64, "day": pl.Int32, "confirmed": pl.Boolean, "onset": pl.Int32}
_DRAWN = {"person_id": pl.Int64, "day": pl.Int32, "exposure": pl.String, "window": pl.String}
_WAVES = {"person_id": pl.Int64, "day": pl.Int32, "wave": pl.Int64}
_UNDECIDED = {"person_id": pl.Int64, "day": pl.Int32, "disputed": pl.Boolean}


class Verdicts(NamedTuple):
    """What a review says of one outcome's events, each of which is a `person_id` and a `day`.

    `decided` has a row for each event that is `confirmed` or not, with the day of its `onset`. `drawn` says where each
    was sampled: the `exposure` and `window` of each row that was filled in for it, or null if the file does not say.
    `undecided` has the events that are neither: `disputed`, or else with insufficient information. Where there are
    Brighton levels, those up to `last_level` were taken as cases. `waves` numbers every event by when it was
    first listed.
    """

    decided: pl.DataFrame
    drawn: pl.DataFrame
    undecided: pl.DataFrame
    waves: pl.DataFrame
    unmatched: int
    last_level: int | None = None


@dataclass(frozen=True)
class Reviews:
    """What a protocol gives for its outcomes, by id: files of verdicts, and predictive values from elsewhere."""

    files: Mapping[str, Review]
    values: Mapping[str, PredictiveValue]

    @classmethod
    def of(cls, protocol: Protocol) -> "Reviews":
        ids = {outcome.id for outcome in protocol.outcomes}
        files = {
            o.id: read_review(o.review_files, ids - {o.id}, o.review_levels) for o in protocol.outcomes if o.review
        }
        return cls(files, {outcome.id: outcome.ppv for outcome in protocol.outcomes if outcome.ppv})

    def __bool__(self) -> bool:
        return bool(self.files or self.values)

    def version(self, entries: int) -> str | None:
        """A digest that changes with any verdict, and with the ledger's `entries`: a look, or a blind that lifts."""
        contents = entries, [(name, file.contents) for name, file in self.files.items()], self.values
        return hashlib.sha256(repr(contents).encode()).hexdigest()[:16] if self else None


def _warn_of_unmatched(outcome: str, file: str, lines: list[int]) -> None:
    listing = ", ".join(map(str, lines[:_MOST_LINES]))
    more = f" and {len(lines) - _MOST_LINES} more" * (len(lines) > _MOST_LINES)
    warnings.warn(
        f"{file}: no event of {outcome} up to the last cutoff has the person_id and event_date of line "
        f"{listing}{more}. Those rows are not used. `cases` marks those that a refresh has removed or moved. A date "
        "that a reviewer has changed belongs in onset_date.",
        InputWarning,
        stacklevel=3,
    )


def verdicts_on(review: Review | None, cases: CaseFrames, number: int, protocol: Protocol) -> Verdicts:
    """The review's verdicts on the events of the outcome with this `number`."""
    events = cases.events.filter(outcome=number).select("person_id", pl.col("day").cast(pl.Date)).rows()
    review = review or Review()
    matched = review.match(set(events), protocol.period.start.year)
    waves = review.waves(set(events), protocol.period.start.year)
    for file, lines in matched.unmatched.items():
        _warn_of_unmatched(protocol.outcomes[number].id, file, lines)
    decided = []
    undecided = [(person, day_number(day), True) for person, day in matched.disputed]
    for (person, day), verdict in matched.verdicts.items():
        if verdict.answer is Answer.INSUFFICIENT:
            undecided.append((person, day_number(day), False))
        else:
            decided.append((person, day_number(day), verdict.answer is Answer.YES, day_number(verdict.onset or day)))
    is_decided = {(person, day) for person, day, *_ in decided}
    drawn = [(person, day_number(day), exposure, window) for (person, day), exposure, window in matched.drawn]
    return Verdicts(
        decided=pl.DataFrame(decided, _VERDICTS, orient="row"),
        drawn=pl.DataFrame([row for row in drawn if row[:2] in is_decided], _DRAWN, orient="row"),
        undecided=pl.DataFrame(undecided, _UNDECIDED, orient="row"),
        waves=pl.DataFrame(
            [(event[0], day_number(event[1]), wave) for event, wave in waves.items()], _WAVES, orient="row"
        ),
        unmatched=sum(map(len, matched.unmatched.values())),
        last_level=max(review.levels) if review.has_levels else None,
    )
