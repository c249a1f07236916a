"""What a caller chooses about a run, beside its protocol and database."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

from ...errors import InputError
from ...protocol import Protocol
from ...protocol.conflicts import beyond_limits
from ...results.model import Results
from .parallel import Progress, quiet

# Makes the report's HTML. It is passed in, as studies do not import reports.
Render = Callable[[Results], str]


@dataclass(frozen=True)
class Options:
    """The options that `run` and `monitor` share."""

    database_id: str | None = None
    as_of: date | None = None
    jobs: int | None = None
    progress: Progress = quiet
    memory: int | None = None


def chosen_id(database_id: str | None) -> str | None:
    """An id that a user gives. One that a ledger took from `cdm_source` is not held to this, or it could not go on."""
    if database_id is not None and not (database_id.isprintable() and 0 < len(database_id) <= 200):
        raise InputError("--database-id must be a name of 1 to 200 characters, on one line.")
    return database_id


def cutoffs_up_to(protocol: Protocol, as_of: date | None, data_end: date | None = None) -> list[date]:
    """The looks to take in hindsight. A study with no end has those that are due by the `data_end`, once that is known.

    It has no look at the data's end itself. That would move with every run, each a new chance of a false alert.
    """
    planned = protocol.cutoffs
    ends_with_data = protocol.period.end is None and data_end is not None
    if data_end and ends_with_data:
        first = planned[0]
        planned = [cutoff for cutoff in planned if (data_end - cutoff).days >= protocol.lag_days]
        if not planned:
            raise InputError(
                f"The first look, of {first}, is not due: the data end on {data_end}. Wait for later data, or look "
                "more often."
            )
    cutoffs = [cutoff for cutoff in planned if cutoff <= (as_of or date.max)]
    if not cutoffs:
        raise InputError(f"The first look is on {planned[0]}, after --as-of {as_of}. Give a later date.")
    estimates_a_look = protocol.analyses_in_all * len(protocol.all_outcomes)
    for _, problem in beyond_limits(len(cutoffs), estimates_a_look) if ends_with_data else ():
        raise InputError(f"Up to {cutoffs[-1]}, {problem}. `monitor` has no such limit.")
    return cutoffs
