"""The sites' exports: read, held to one protocol, and counted once each."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ...protocol import Protocol
from ...protocol.compare import differences
from ...results.exchange import read_export
from ...results.model import Results

# Each site sets these for itself.
LOCAL = {"name", "min_cell_count", "lag_days", "completeness", "schema", "table", "cohort_id", "planned_events"}


class Export(NamedTuple):
    """One site's zip, and the results in it."""

    path: Path
    results: Results

    @property
    def site(self) -> str:
        return self.results.facts.site.id


def _versions(export: Export) -> set[str | None]:
    return {look.data_version for look in export.results.facts.looks} - {None}


def read_exports(paths: Sequence[Path]) -> list[Export]:
    """The exports, in order of their sites' ids."""
    if not paths:
        raise InputError("Give the sites' zips, which `cdm-surveil export` makes.")
    exports: list[Export] = []
    # Inflating and parsing release the GIL. Few at once, since each holds its CSV text in memory.
    with ThreadPoolExecutor(2) as threads:
        read = list(threads.map(read_export, paths))
    for path, results in zip(paths, read, strict=True):
        export = Export(path, results)
        for other in exports:
            if export.site == other.site or _versions(export) & _versions(other):
                raise InputError(
                    f"{other.path} and {path} come from the same database ({other.site}), which would count twice. "
                    "Keep the later one; if they are different databases, run each with its own --database-id."
                )
        exports.append(export)
    return sorted(exports, key=lambda export: export.site)


def common_protocol(exports: Sequence[Export], earlier: Protocol | None = None) -> Protocol:
    """The sites' protocol, with every outcome that any of them has, or that a live network's `earlier` protocol had."""
    protocols, first = [export.results.protocol for export in exports], exports[0].results
    known = [earlier, *protocols] if earlier else protocols
    outcomes = {outcome.id: outcome for protocol in known for outcome in protocol.outcomes}
    for export, protocol in zip(exports, protocols, strict=True):
        # A site may lack an outcome, but those that it has must be the network's.
        shared = tuple(outcomes[outcome.id] for outcome in protocol.outcomes)
        if changes := differences(first.protocol.model_copy(update={"outcomes": shared}), protocol, LOCAL):
            listing = "".join(f"\n  {change}" for change in changes[:20])
            raise InputError(
                f"{export.path} ran a different protocol from the other sites:{listing}\nAll must run the same one."
            )
    least = max(protocol.min_cell_count for protocol in known)
    return Protocol.model_validate(
        first.facts.protocol | {"outcomes": list(outcomes.values()), "min_cell_count": least}
    )
