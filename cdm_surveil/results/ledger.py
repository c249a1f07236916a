"""The append-only record of a live surveillance.

Each look or amendment is a folder in the format of any results, which appears by one rename and is never written again.
Each names the checksum of the one before, so a changed or missing look is noticed. Everything else in the study's
folder is derived from these.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from ..errors import InputError
from .manifest import Kind
from .model import Results
from .schema import SERIES
from .store import LEDGER, MANIFEST, digest, encode, load_results, read_manifest, write_folder

_CUMULATIVE = ("estimates", "profiles")


@dataclass
class Ledger:
    """A live study's entries, in order, and the checksum of the last one's manifest (`head`)."""

    folder: Path
    entries: list[Results]
    head: str | None

    @classmethod
    def open(cls, folder: Path) -> "Ledger":
        ledger = cls(folder, [], None)
        heads = []
        for path in sorted((folder / LEDGER).glob("[0-9]*")):
            try:
                entry = load_results(path)
            except InputError as error:
                raise InputError(
                    f"The ledger cannot be used: {str(error).split('. Restore')[0]}. Restore it from a backup."
                ) from None
            if path != ledger._next(entry) or entry.facts.previous != ledger.head:
                raise InputError(
                    f"The ledger in {folder} has lost or changed an entry before {path.name}. Restore it from a backup."
                )
            ledger.entries.append(entry)
            ledger.head = digest((path / MANIFEST).read_bytes())
            heads.append(ledger.head)
        published = read_manifest(folder)
        if published and published.ledger_head not in heads:
            raise InputError(
                f"The ledger in {folder} has lost or changed its latest look. Restore it from a backup: taking that "
                "look again would spend its alpha twice."
            )
        return ledger

    @property
    def looks(self) -> list[Results]:
        return [entry for entry in self.entries if entry.facts.kind == Kind.MONITOR]

    def _next(self, entry: Results) -> Path:
        return self.folder / LEDGER / f"{len(self.entries) + 1:04}-{'amendment' if entry.facts.amendment else 'look'}"

    def append(self, record: Results) -> None:
        entry = Results.of(replace(record.facts, previous=self.head), record.tables)
        files = encode(entry)
        write_folder(self._next(entry), files)
        self.entries.append(entry)
        self.head = digest(files[MANIFEST])

    def results(self, up_to: int | None = None) -> Results:
        """Every look's estimates and profiles, with the latest look's other tables; or as they were `up_to` a look."""
        looks = self.looks[:up_to]
        latest = looks[-1]
        tables = latest.tables | {name: pl.concat(look[name] for look in looks) for name in _CUMULATIVE}
        series = tables["estimates"].with_row_index().select(pl.col("index").min().over(SERIES)).to_series()
        tables["estimates"] = tables["estimates"].sort(series, maintain_order=True)
        amended = (entry.facts for entry in self.entries)
        facts = replace(
            latest.facts,
            previous=None,
            files=None,
            looks=tuple(look.facts.looks[-1] for look in looks),
            outcome_names={key: name for look in looks for key, name in look.facts.outcome_names.items()},
            amendments=tuple(replace(entry.amendment, recorded=entry.created) for entry in amended if entry.amendment),
            ledger_head=self.head,
        )
        return Results.of(facts, tables)
