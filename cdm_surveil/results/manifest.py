"""The manifest: what was run, on what, and when. It is stored as JSON beside the tables."""

from dataclasses import dataclass, field, fields, is_dataclass
from datetime import UTC, date, datetime
from enum import StrEnum
from functools import cache
from importlib.metadata import version
from typing import Any, Literal, Self

from pydantic import TypeAdapter

from ..protocol import Protocol
from .schema import FORMAT_VERSION

Json = dict[str, Any]


class Kind(StrEnum):
    """What a folder or zip holds. `work` is a finished part of an interrupted run."""

    RUN = "run"
    MONITOR = "monitor"
    AMENDMENT = "amendment"
    EXPORT = "export"
    SEALED = "sealed export"
    NETWORK = "network"
    NETWORK_MONITOR = "network --monitor"
    SCAN = "scan"
    DESCRIBE = "describe"
    WORK = "work"

    @property
    def live(self) -> bool:
        """Whether the results come from a ledger."""
        return self in (Kind.MONITOR, Kind.NETWORK_MONITOR)

    @property
    def pooled(self) -> bool:
        """Whether the results are a network's."""
        return self in (Kind.NETWORK, Kind.NETWORK_MONITOR)


@dataclass(frozen=True)
class DatabaseFacts:
    """A database's name and coverage. In a network, `package_version` and `protocol_digest` are its export's."""

    id: str
    source_name: str | None
    vocabulary_version: str | None
    data_start: date
    data_end: date
    synthetic: bool
    package_version: str | None = None
    protocol_digest: str | None = None
    # In a sealed network, the fingerprint of the site's key.
    sealed_with: str | None = None


@dataclass(frozen=True)
class SiteLook:
    """The look of one site that a network's look holds.

    `covered` is its cutoff, or the data's end if that is earlier. `checksum` is of the export's estimates and profiles.
    """

    id: str
    cutoff: date
    covered: date
    taken: str
    checksum: str


@dataclass(frozen=True)
class AcceptedRefresh:
    """Why a look was taken on data that had collapsed or jumped. The `changes` hold counts, so masking drops them."""

    reason: str
    changes: tuple[str, ...]


@dataclass(frozen=True)
class LookFacts:
    """One look, and the data that it was taken on. `merged_cutoffs` are the missed ones that a live look covers.

    A network's look has its `sites`, and the time that has `elapsed`, by which alpha is spent.
    """

    look: int
    cutoff: date
    taken: str | None = None
    data_end: date | None = None
    data_version: str | None = None
    merged_cutoffs: int | None = None
    sites: tuple[SiteLook, ...] | None = None
    elapsed: float | None = None
    accepted_refresh: AcceptedRefresh | None = None
    # The tables and months that lacked records, and were accepted at this live look or before.
    thin_months: tuple[str, ...] | None = None

    @property
    def covered(self) -> date:
        """The day that all of the look's data reach, which in a network is that of the site furthest behind."""
        return min((site.covered for site in self.sites or ()), default=self.cutoff)

    def ends(self, protocol: Protocol) -> bool:
        """Whether a network's look is the last of its study."""
        if protocol.testing.open_ended:
            return self.covered >= protocol.period.last_day
        return (self.elapsed or 0) >= 1


@dataclass(frozen=True)
class Amendment:
    """A change to a live study's protocol."""

    reason: str
    changes: tuple[str, ...]
    after_look: int
    recorded: str | None = None


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


@dataclass(frozen=True)
class Manifest:
    """What a set of results is. A field that is None by default is left out of the JSON until it has a value."""

    format_version: int
    kind: Kind
    package_version: str
    created: str
    protocol: Json
    protocol_hash: str
    database: DatabaseFacts | None = None
    status: Literal["ongoing", "ended"] | None = None
    looks: tuple[LookFacts, ...] = ()
    outcome_names: dict[str, str] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    # A ledger's entry names the checksum of the one before; the results published from it name the last.
    previous: str | None = None
    amendment: Amendment | None = None
    amendments: tuple[Amendment, ...] | None = None
    # Those of the `cautions` that amendments have left for good.
    lasting_cautions: tuple[str, ...] | None = None
    # Those of the `cautions` that are about the site's records. A network repeats its sites'.
    record_cautions: tuple[str, ...] | None = None
    ledger_head: str | None = None
    # A digest of the chart reviews that a live study's published results hold. The ledger holds none.
    review_version: str | None = None
    # The cutoff that a live study waits for, under any amendment that is not yet in force.
    next_cutoff: date | None = None
    # Whether a live study's announcements have their own record. Without one, all that is published was announced.
    records_announcements: bool | None = None
    # The name under which a live study began, if it has another now. Its alerts' ids keep to this one.
    first_name: str | None = None
    # The digest of the protocol under which a live study began, if it has another now.
    first_protocol_digest: str | None = None
    # A network's sites, the SDs of its priors, and the x of each P(RR > x).
    sites: tuple[DatabaseFacts, ...] | None = None
    priors: dict[str, float] | None = None
    above: tuple[float, ...] | None = None
    # Whether a network centres each site on its own controls. A live one keeps the rule of its first look.
    centred: bool | None = None
    # Whether a network added up sealed zips, and so knows nothing of any one site's results.
    sealed: bool | None = None
    masked: bool | None = None
    withheld: bool | None = None
    # A network, or a study in hindsight, that was stored in format 1 made no test for an alert.
    without_alerts: bool | None = None
    files: dict[str, str] | None = None

    @classmethod
    def new(cls, kind: Kind, protocol: Protocol) -> Self:
        """The manifest of results made now, with nothing yet said of their data."""
        return cls(FORMAT_VERSION, kind, version("cdm-surveil"), now(), protocol.as_json(), protocol.digest())

    @staticmethod
    def from_json(data: Json) -> "Manifest":
        """The manifest that this JSON describes. Raises ValueError where it is not one."""
        return _reader().validate_python(data)

    @property
    def site(self) -> DatabaseFacts:
        """The one database of results that are not a network's."""
        if self.database is None:
            raise ValueError("it does not describe its database")
        return self.database

    def as_json(self) -> Json:
        data: Json = as_json(self)
        if self.database:
            data["vocabulary_version"] = self.database.vocabulary_version
        if (self.kind.live or self.kind == Kind.AMENDMENT) and self.ledger_head is None:
            data["previous"] = self.previous
        return data


@cache
def _reader() -> TypeAdapter[Manifest]:
    return TypeAdapter(Manifest)


def as_json(value: Any) -> Any:
    """A manifest or a part of one, as plain dicts, lists and text."""
    if is_dataclass(value):
        parts = ((part, getattr(value, part.name)) for part in fields(value))
        return {part.name: as_json(item) for part, item in parts if item is not None or part.default is not None}
    if isinstance(value, tuple):
        return [as_json(item) for item in value]
    return str(value) if isinstance(value, date | StrEnum) else value
