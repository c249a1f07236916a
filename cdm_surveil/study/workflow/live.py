"""What every live surveillance does with a look, at a site or in a network: record it, publish it and announce it.

An alert is announced at least once. It is owed from the moment that the ledger has it on view, until its delivery is on
record. Between the ledger and the delivery, no failure is more than a warning.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import NamedTuple

import polars as pl

from ...errors import SurveilError, dispensable
from ...protocol import Protocol
from ...protocol.counts import CountsProtocol
from ...results.advice import false_alerts_range
from ...results.announced import Announced, announced_by_publishing, read_announced, write_announced
from ...results.journal import Journal, with_journal
from ...results.ledger import Ledger
from ...results.manifest import Amendment, Json, Kind, Manifest
from ...results.masking import blind
from ...results.model import Results
from ...results.progress import alpha_used, next_cutoff
from ...results.signals import reviewed_beside_recorded, signals_of
from ...results.store import LEDGER, REPORT, claim, half_published, load_tables, publish, read_manifest
from ...results.unwatched import awaiting_a_look
from .options import Render

# An earlier look's report must not stay, as it may say "No alert".
_NO_REPORT = (
    '<!DOCTYPE html>\n<html lang="en"><meta charset="utf-8"><title>No report</title><p>The report of the latest look '
    "could not be made, and that look may have an alert. Read the output of its run, and try "
    "<code>cdm-surveil report</code> on this folder.</p></html>\n"
)


@dataclass(frozen=True)
class MonitorOutcome:
    """What one run of `monitor` did, and what it has to announce.

    `action` is `look`, `recovered` (an interrupted run's look was published or announced) or `nothing_due`. `status` is
    `not_started`, `ongoing` or `ended`.

    `alerts` are the rows of `Results.alerts()` that no run is known to have delivered. A repeat has the same `id`.
    `unwatched` has the `exposure`, `outcome`, `reason` and `detail` of each pair that could not have raised an alert at
    the latest look; it is None if that could not be worked out. `new_signals` are supporting evidence: the outcomes of
    interest that a calibrated rule flags for the first time, in any analysis.

    `false_alerts_expected` is the most to expect over the whole surveillance if no outcome is affected, and
    `false_alerts_range` runs from that up to what real negative controls show. `cautions` are those of the results.
    `waiting_for_records` says why a cutoff that the database claims to cover was not taken, if one was not. `report` is
    None if the latest look's could not be written.

    `statuses` says where the work on each alert stands, `reviews` has each reviewed estimate beside the recorded one,
    and `alpha` what each pair has spent and has left. They are None before the first look.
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
    unwatched: list[Json] | None = None
    report: Path | None = None
    false_alerts_range: tuple[float, float] | None = None
    cautions: tuple[str, ...] = ()
    statuses: list[Json] | None = None
    reviews: list[Json] | None = None
    alpha: list[Json] | None = None

    def __str__(self) -> str:
        done = {
            "look": f"Took look {self.look}, with data up to {self.cutoff}.",
            "recovered": f"Finished look {self.look}, which an earlier run had left unfinished.",
            "nothing_due": "Nothing is due." + (f" The data run to {self.data_end}." if self.data_end else ""),
        }
        if self.next_cutoff:
            following = f"The next cutoff is {self.next_cutoff}."
        elif self.status == "ended":
            following = "Surveillance has ended."
        else:
            following = "The next look needs a later date's counts."
        return " ".join(filter(None, (done[self.action], following, self.waiting_for_records)))


# Passes a run's outcome on to its reader. It raises an error unless all of that has gone.
Deliver = Callable[[MonitorOutcome], object]


class Outlets(NamedTuple):
    """How a look is made known. With no `deliver`, the outcome is delivered by being returned."""

    render: Render
    deliver: Deliver | None = None


class Reach(NamedTuple):
    """How far a run's data go, and why they hold a cutoff back, if they do."""

    data_end: date | None = None
    waiting_for_records: str | None = None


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


def _awaits_counts(ledger: Ledger, protocol: Protocol) -> bool:
    return isinstance(protocol, CountsProtocol) and ledger.looks[-1].facts.looks[-1].cutoff < protocol.period.last_day


def _record(ledger: Ledger, announced: Announced) -> None:
    with dispensable("What has been announced could not be recorded, so the next run may repeat it."):
        write_announced(ledger, announced)


def _with_its_review_kept(folder: Path, results: Results) -> Results:
    """The results with their folder's journal, to which their review has been added."""
    with dispensable("This look's chart review could not be added to the journal."):
        journal = Journal.open(folder)
        published = read_manifest(folder)
        if published and published.review_version and not journal.reviews:
            # A release that kept no journal published this one.
            journal.keep_review(load_tables(folder, ["estimates", "review"]), published.created)
        journal.keep_review(results)
    with dispensable("The statuses could not be shown, so every alert reads as new."):
        return with_journal(results, folder)
    return results


def _publish(folder: Path, results: Results, shown: Results, render: Render) -> bool:
    """Publish the results, and say whether their report, which is of those `shown`, is in place."""
    page = _NO_REPORT
    with dispensable(f"The report could not be made; `cdm-surveil report {folder}` tries again."):
        page = render(shown)
    with dispensable("The look is in the ledger, but the report and the tables beside it are out of date."):
        publish(folder, results, page)
        return page != _NO_REPORT
    return False


def _has_report(folder: Path) -> bool:
    with suppress(OSError), (folder / REPORT).open("rb") as file:
        return file.read(len(_NO_REPORT)) != _NO_REPORT.encode()
    return False


def _with_context(done: MonitorOutcome, protocol: Protocol) -> MonitorOutcome:
    """The outcome with what a reader needs to weigh its alerts, or their absence."""
    results = done.results
    with dispensable("The unwatched pairs could not be listed, so the absence of an alert is no reassurance."):
        pairs = results.unwatched() if results else []
        pairs += awaiting_a_look(protocol, results.protocol if results else None)
        done = replace(done, unwatched=[pair.as_json() for pair in pairs])
    if results:
        with dispensable("The number of false alerts to expect could not be worked out."):
            low, high = false_alerts_range(results)
            done = replace(done, false_alerts_expected=low, false_alerts_range=(low, high))
        with dispensable("The alerts' statuses, the reviews and the alpha spent could not be listed."):
            done = replace(
                done,
                statuses=[signal.as_json() for signal in signals_of(results)],
                reviews=reviewed_beside_recorded(results),
                alpha=[used._asdict() for used in alpha_used(results)],
            )
    return done


def conclude(
    ledger: Ledger,
    protocol: Protocol,
    look: Results | None,
    outlets: Outlets,
    reach: Reach,
    review: Callable[[], PublishedReview] = PublishedReview,
) -> MonitorOutcome:
    """Record the new `look`, if any; publish what the folder lacks; deliver what is owed; and then record that.

    The `review` is asked for once the look is safe in the ledger.
    """
    if look:
        ledger.append(look)
    following = next_cutoff(protocol, ledger.looks[-1].facts.looks[-1] if ledger.looks else None)
    done = MonitorOutcome(
        action="nothing_due",
        status="not_started",
        look=None,
        cutoff=None,
        next_cutoff=following,
        data_end=reach.data_end,
        new_signals=[],
        results=None,
        waiting_for_records=reach.waiting_for_records,
    )
    if not ledger.looks:
        return _deliver(_with_context(done, protocol), outlets)

    reviewed = review()
    results = blind(reviewed.beside(ledger.results()))
    results = Results.of(replace(results.facts, records_announcements=True, next_cutoff=following), results.tables)
    shown = _with_its_review_kept(ledger.folder, results)
    inherited = announced_by_publishing(ledger)
    announced = read_announced(ledger).including(inherited)
    news = announced.owed(results)

    published = ledger.as_published()
    stored = read_manifest(ledger.folder)
    behind = published.head != ledger.head
    other_review = stored is not None and stored.review_version != reviewed.version
    if news or behind or other_review or half_published(ledger.folder):
        if inherited:
            # The results that show it are about to be replaced.
            _record(ledger, announced)
        has_report = _publish(ledger.folder, results, shown, outlets.render)
    else:
        has_report = _has_report(ledger.folder)

    # News that comes with an unpublished amendment is of a blind that has lifted, and not of an interrupted look.
    interrupted = len(published.looks) < len(ledger.looks) or (news and not behind)
    done = replace(
        done,
        action="look" if look else "recovered" if interrupted else "nothing_due",
        status="ongoing" if following or _awaits_counts(ledger, protocol) else "ended",
        look=len(ledger.looks),
        cutoff=results.facts.looks[-1].cutoff,
        results=shown,
        cautions=shown.facts.cautions,
        alerts=news.alerts,
        new_signals=news.signals,
        report=(ledger.folder / REPORT).resolve() if has_report else None,
    )
    done = _deliver(_with_context(done, protocol), outlets)
    if news:
        _record(ledger, announced.including(news))
    return done


def _deliver(done: MonitorOutcome, outlets: Outlets) -> MonitorOutcome:
    if outlets.deliver:
        outlets.deliver(done)
    return done


def _deliver_owed_alerts(folder: Path, kind: Kind, outlets: Outlets) -> None:
    with ExitStack() as locked:
        try:
            locked.enter_context(claim(folder, kind))
            ledger = Ledger.open(folder)
        except SurveilError:
            # The run has failed already, most likely for this very reason.
            return
        announced = read_announced(ledger).including(announced_by_publishing(ledger))
        if ledger.looks and announced.owed(blind(ledger.results())).alerts:
            conclude(ledger, ledger.entries[-1].protocol, None, outlets, Reach())


@contextmanager
def delivering_despite_failure(
    folder: Path, kind: Kind, render: Render, deliver: Deliver | None
) -> Iterator[Deliver | None]:
    """The `deliver` for one run. If it fails before it delivers, the alerts that are owed go out ahead of its error.

    So a database that is down, or a protocol or a zip that is refused, holds up no alert that the ledger has.
    """
    if deliver is None:
        yield None
        return
    attempted = False

    def attempt(done: MonitorOutcome) -> None:
        nonlocal attempted
        attempted = True
        deliver(done)

    try:
        yield attempt
    except Exception:
        with dispensable("Any alert that an earlier run left undelivered is still owed."):
            if not attempted and (folder / LEDGER).is_dir():
                _deliver_owed_alerts(folder, kind, Outlets(render, deliver))
        raise
