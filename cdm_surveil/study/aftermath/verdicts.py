"""A protocol's chart reviews, and their verdicts on the events that were extracted."""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import polars as pl

from ...cohorts.model import PredictiveValue
from ...errors import InputWarning
from ...frames import CaseFrames
from ...inputs.review import Matched, Review, read_review
from ...protocol import Protocol
from ...protocol.periods import day_number

_VERDICTS = {"person_id": pl.Int64, "day": pl.Int32, "confirmed": pl.Boolean, "onset": pl.Int32}
_DRAWN = {"person_id": pl.Int64, "day": pl.Int32, "exposure": pl.String, "window": pl.String}
_UNDECIDED = {"person_id": pl.Int64, "day": pl.Int32, "disputed": pl.Boolean}


class Verdicts(NamedTuple):
    """What a review says of one outcome's events, each of which is a `person_id` and a `day`.

    `decided` has a row for each event that is `confirmed` or not, with the day of its `onset`. `drawn` says where each
    was sampled: the `exposure` and `window` of each row that was filled in for it, or null if the file does not say.
    `undecided` has the events that are neither: `disputed`, or else with insufficient information.
    """

    decided: pl.DataFrame
    drawn: pl.DataFrame
    undecided: pl.DataFrame
    unmatched: int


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


def verdicts_on(review: Review | None, cases: CaseFrames, number: int, protocol: Protocol) -> Verdicts:
    """The review's verdicts on the events of the outcome with this `number`."""
    matched = Matched({}, [], [])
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
    # An onset date alone says that the event was a true one.
    rows = (
        (person, day_number(day), confirmed is not False, day_number(day if confirmed is False else onset or day))
        for (person, day), (confirmed, onset) in matched.verdicts.items()
    )
    drawn = [(person, day_number(day), exposure, window) for (person, day), exposure, window in matched.drawn]
    return Verdicts(
        decided=pl.DataFrame(list(rows), _VERDICTS, orient="row"),
        drawn=pl.DataFrame(drawn, _DRAWN, orient="row"),
        undecided=pl.DataFrame(schema=_UNDECIDED),
        unmatched=len(matched.unmatched),
    )
