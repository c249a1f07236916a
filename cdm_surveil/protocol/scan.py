"""The settings of a scan."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..cohorts.selection import Visits
from ..inputs.fields import Concepts, Days, Model

# A scan counts an event for each dose that it follows. It passes over a dose this soon after another, which would make
# a cluster out of one event's copies.
CLOSE_DOSE_DAYS = 13
_MOST_WINDOWS = 5_000
_Day = Annotated[int, Field(ge=1, le=365)]


class Scan(Model):
    """For `scan`, which looks for clusters of every diagnosis in days since a dose. Other commands pass it over."""

    days: Annotated[int, Field(ge=2, le=365)] = 56
    """Events are sought on days 1 to this after each counted dose that is followed so long."""
    clean_days: Days = 365
    """An event at a concept is a record of it or a descendant, with no such record in this many days before."""
    min_length: _Day = 2
    """The shortest window, in days."""
    max_length: _Day | None = None
    """The longest; by default half of `days`."""
    last_start: _Day | None = None
    """The last day on which a window can start; by default half of `days`."""
    last_end: _Day | None = None
    """The last day on which it can end; by default three quarters of `days`."""
    visits: Visits = ()
    """Use only records in these kinds of visit: `inpatient`, `emergency`, `outpatient`, or concept ids."""
    include: Concepts = ()
    """Scan only these concepts and their descendants."""
    exclude: Concepts = ()
    """Leave out the records of these concepts and their descendants, such as the vaccination's own codes."""
    replicates: Annotated[int, Field(ge=99, le=99_999)] = 999
    """The smallest p-value is 1 over one more than this."""
    model: Literal["temporal_node_time", "temporal_node"] = "temporal_node_time"
    """`temporal_node_time` expects each diagnosis to follow the timing of all, and `temporal_node` to be even."""

    @property
    def limits(self) -> tuple[int, int, int, int]:
        """The last start, the last end, and the shortest and longest lengths."""
        half = self.days // 2
        return self.last_start or half, self.last_end or 3 * self.days // 4, self.min_length, self.max_length or half

    @model_validator(mode="after")
    def _has_windows(self) -> Self:
        last_start, last_end, shortest, longest = self.limits
        if last_end > self.days or longest >= self.days:
            raise ValueError(f"windows must end by day {self.days}, and be shorter than that; or raise `days`")
        count = sum(max(min(longest, last_end - first + 1) - shortest + 1, 0) for first in range(1, last_start + 1))
        if not 0 < count <= _MOST_WINDOWS:
            raise ValueError(
                f"these limits give {count:,} windows, and a scan takes 1 to {_MOST_WINDOWS:,}; change min_length, "
                "max_length, last_start or last_end"
            )
        return self
