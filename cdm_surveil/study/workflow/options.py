"""What a caller chooses about a run, beside its protocol and database."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

from ...errors import InputError
from ...protocol import Protocol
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


def cutoffs_up_to(protocol: Protocol, as_of: date | None) -> list[date]:
    cutoffs = [cutoff for cutoff in protocol.cutoffs if cutoff <= (as_of or date.max)]
    if not cutoffs:
        raise InputError(f"The first look is on {protocol.cutoffs[0]}, after --as-of {as_of}. Give a later date.")
    return cutoffs
