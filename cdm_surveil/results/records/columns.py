"""What a record says of each of its columns: its meaning, and how masking must treat it."""

from datetime import date
from typing import Annotated, Literal, NamedTuple

Kind = Literal["key", "count", "derived", "pooled"]


class Meaning(NamedTuple):
    """A column's kind and description, and the format version `since` which it is stored."""

    kind: Kind
    description: str
    since: int = 1


def key(description: str, since: int = 1) -> Meaning:
    """A column that names a row."""
    return Meaning("key", description, since)


def count(description: str, since: int = 1) -> Meaning:
    """A count, which is masked when it is small."""
    return Meaning("count", description, since)


def derived(description: str, since: int = 1) -> Meaning:
    """A value that comes from the row's own counts."""
    return Meaning("derived", description, since)


def pooled(description: str, since: int = 1) -> Meaning:
    """A value that draws on other rows too."""
    return Meaning("pooled", description, since)


DatabaseId = Annotated[str, key("The database.")]
ExposureId = Annotated[str, key("The exposure's id.")]
AnalysisId = Annotated[str, key("The analysis's id.")]
OutcomeId = Annotated[str, key("The outcome's id; a control's is its concept id.")]
Look = Annotated[int, key("The look, from 1.")]
Cutoff = Annotated[date, key("The look's last day.")]
IsControl = Annotated[bool, key("Whether the outcome is a negative control.")]
