"""What every live surveillance does with a look, at a site or in a network: record it, publish it, announce it once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from operator import itemgetter
from typing import NamedTuple

import polars as pl

from ...protocol import Protocol
from ...results.advice import false_alerts_expected
from ...results.ledger import Ledger
from ...results.manifest import Amendment, Json, Kind, Manifest
from ...results.masking import blind
from ...results.model import Results
from ...results.schema import SERIES
from ...results.store import publish, read_manifest
from .options import Render


@dataclass(frozen=True)
class MonitorOutcome:
    """What one run of `monitor` did, and what it has to announce.

    `action` is `look`, `recovered` (an interrupted look was finished) or `nothing_due`. `status` is
    `not_started`, `ongoing` or `ended`.

    `alerts` are the rows of `Results.alerts()` that this run announces, each once. `new_signals` are supporting
    evidence: the outcomes of interest that a calibrated rule flags for the first time, in any analysis.
    `false_alerts_expected` is the most to expect over the whole surveillance if no outcome is affected.
    `waiting_for_records` says why a cutoff that the database claims to cover was not taken, if one was not.
    """

    action: str
    status: str
    look: int | None
    cutoff: date | None
    next_cutoff: date | None
    data_end: date | None
    new_signals: list[Json]
    results: Results | None
    alerts: list[Json] = field(default_factory=list)
    false_alerts_expected: float | None = None
    waiting_for_records: str | None = None

    def __str__(self) -> str:
        done = {
            "look": f"Took look {self.look}, with data up to {self.cutoff}.",
            "recovered": f"Finished look {self.look}, which had been recorded but not published.",
            "nothing_due": "Nothing is due." + (f" The data run to {self.data_end}." if self.data_end else ""),
        }
        following = f"The next cutoff is {self.next_cutoff}." if self.next_cutoff else "Surveillance has ended."
        return " ".join(filter(None, (done[self.action], following, self.waiting_for_records)))


class PublishedReview(NamedTuple):
    """What stands beside a ledger's results and is no part of them: a review's `version`, table and cautions."""

    version: str | None = None
    table: pl.DataFrame | None = None
    cautions: tuple[str, ...] = ()

    def beside(self, results: Results) -> Results:
        facts = replace(results.facts, review_version=self.version, cautions=results.facts.cautions + self.cautions)
        return Results.of(facts, results.tables | ({} if self.table is None else {"review": self.table}))


def amend_ledger(ledger: Ledger, protocol: Protocol, changes: Sequence[str], reason: str | None) -> None:
    """Record the protocol's `changes`, if there are any."""
    if changes:
        reread = any(change.startswith("negative_controls") for change in changes)
        usual = "The controls' descendants and exclusions now follow their file." if reread else "Outcomes were added."
        amendment = Amendment(reason or usual, tuple(changes), len(ledger.looks))
        ledger.append(Results.of(replace(Manifest.new(Kind.AMENDMENT, protocol), amendment=amendment), {}))


def _news(results: Results, before: Results | None) -> tuple[list[Json], list[Json]]:
    """The signals and the alerts that are on view now, and were not `before`.

    One that crossed under a blind is news when the blind lifts, whether a diagnostic or an amendment lifts it.
    """

    def unseen(listed: Callable[[Results], list[Json]], *keys: str) -> list[Json]:
        seen = set(map(itemgetter(*keys), listed(before))) if before else set()
        return [row for row in listed(results) if itemgetter(*keys)(row) not in seen]

    return (
        unseen(lambda shown: shown.new_signals(0), *SERIES, "rule"),
        unseen(lambda shown: shown.alerts().to_dicts(), "exposure", "outcome"),
    )


def conclude(
    ledger: Ledger,
    look: Results | None,
    render: Render,
    next_cutoff: date | None,
    data_end: date | None,
    review: Callable[[], PublishedReview] = PublishedReview,
) -> MonitorOutcome:
    """Record the new `look`, if any; then publish and announce all that the ledger has and its folder does not.

    A look that an interrupted run recorded but never published has not been announced either. The `review`
    is asked for once the look is safe in the ledger.
    """
    if look:
        ledger.append(look)
    if not ledger.looks:
        return MonitorOutcome("nothing_due", "not_started", None, None, next_cutoff, data_end, [], None)
    reviewed, published, stored = review(), ledger.as_published(), read_manifest(ledger.folder)
    results = blind(reviewed.beside(ledger.results()))
    news: tuple[list[Json], list[Json]] = [], []
    if published.head != ledger.head:
        news = _news(results, blind(published.results()) if published.looks else None)
    if published.head != ledger.head or (stored and stored.review_version != reviewed.version):
        publish(ledger.folder, results, render(results))
    return MonitorOutcome(
        "look" if look else "recovered" if len(published.looks) < len(ledger.looks) else "nothing_due",
        "ongoing" if next_cutoff else "ended",
        len(ledger.looks),
        results.facts.looks[-1].cutoff,
        next_cutoff,
        data_end,
        news[0],
        results,
        news[1],
        false_alerts_expected(results),
    )
