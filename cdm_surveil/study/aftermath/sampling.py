"""Where a review was drawn from, and so which events it can speak for.

Reviewers choose charts from a line list, by its `exposure` and `window`: often all of one vaccine's risk days, and few
of the rest. Another exposure or analysis cuts the same events differently, and there the reviewed ones are no random
sample. So events are put in strata by their window in each list that was drawn from. Within a stratum all had the same
chance of review, whichever of an event's rows its verdict was typed on.

A live review also lags behind its list, and the cases that it has not reached may be of another kind: a real harm that
follows a false alarm. So each kind of time is cut into periods wherever the share that has been read changes.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import betaln, logsumexp

from ...designs.shared.conditional import Side
from ...stats.bias.misclassification import Sample, post_stratified
from ...stats.kernels import Floats
from .recount import EVENT

# The fate of an event that was not confirmed. A confirmed one's is the `Side` of its onset.
FALSE = len(Side)
# In place of a window, for an event that a list lacks and for one that was drawn from another study's list.
_UNLISTED = -1
_ELSEWHERE = -2
_AGREEMENT_IF_RENAMED = 0.9
_SIDES = {side.name.lower(): int(side) for side in Side}
# The log odds that a list was of the primary analysis and not some other, and against a row whose window has changed.
_FOR_THE_PRIMARY = math.log(20)
_AGAINST_A_CHANGED_WINDOW = math.log(100)
# The log Bayes factor at which the share that was read is taken to change. Chance passes it at most once in 20.
_FOR_A_CHANGE = math.log(20)
_FEWEST_IN_A_PERIOD = 5


class Frame(NamedTuple):
    """The sampling frame: what the line lists that the reviewers chose from say of an outcome's events."""

    lists: Mapping[str, pl.DataFrame]
    """For each exposure, its listed events and the `side` of each."""
    drawn: pl.DataFrame
    """Each reviewed event, once for each `exposure` whose list it may have been drawn from."""
    elsewhere: pl.DataFrame
    """The events that were drawn from the list of an exposure that this study lacks. They speak only for themselves."""

    def on_risk_days(self) -> pl.DataFrame:
        """The events that any exposure's list has on risk days."""
        return pl.concat(self.lists.values()).filter(side=Side.RISK).select(EVENT).unique()


def _log_likelihood(listed: pl.DataFrame, rows: pl.DataFrame) -> float:
    """Of these filled `rows`, if each window of this list was sampled at random, at a rate with a uniform prior."""
    found = rows.join(listed, on=EVENT, how="left")
    changed = found.filter(pl.col("side").is_null() | (pl.col("side") != pl.col("window")))
    sizes = np.bincount(listed["side"].to_numpy(), minlength=len(Side))
    chosen = np.bincount(found.unique(EVENT)["side"].drop_nulls().to_numpy(), minlength=len(Side))
    return float(betaln(chosen + 1, sizes - chosen + 1).sum()) - _AGAINST_A_CHANGED_WINDOW * len(changed)


def _likeliest_list(candidates: Sequence[pl.DataFrame], rows: pl.DataFrame) -> pl.DataFrame:
    """The list that an exposure's filled `rows` came from, as a file does not name its analysis."""
    lists = [listed.sort("side").unique(EVENT, keep="first") for listed in candidates]
    # Lists are compared on the same events, so one that a list lacks is in its `other` window.
    events = pl.concat(lists).select(EVENT).unique()
    rows = rows.join(events, on=EVENT, how="semi")
    if rows.is_empty():
        return lists[0]
    whole = (events.join(listed, on=EVENT, how="left").fill_null(int(Side.OTHER)) for listed in lists)
    scores = [_log_likelihood(listed, rows) for listed in whole]
    scores[0] += _FOR_THE_PRIMARY
    return lists[int(np.argmax(scores))]


def _from_elsewhere(candidates: Mapping[str, Sequence[pl.DataFrame]], drawn: pl.DataFrame) -> pl.DataFrame:
    """The rows of exposures that this study lacks. One whose windows are those of a list here was only renamed."""
    unknown = drawn.filter(~pl.col("exposure").is_in(list(candidates)), pl.col("window").is_not_null())
    lists = [listed.rename({"side": "window"}) for each in candidates.values() for listed in each]
    found = [unknown.clear()]
    for rows in unknown.partition_by("exposure"):
        agreeing = max(len(rows.join(listed, on=[*EVENT, "window"], how="semi")) for listed in lists)
        if agreeing < _AGREEMENT_IF_RENAMED * len(rows):
            found.append(rows)
    return pl.concat(found)


def sampling_frame(candidates: Mapping[str, Sequence[pl.DataFrame]], drawn: pl.DataFrame) -> Frame:
    """The frame of a review, from the `Verdicts.drawn` of its file.

    `candidates` has each exposure's list under each analysis, with the primary first. A row that names none of these
    exposures may be from the list of any that has its event.
    """
    window = pl.col("window").str.strip_chars().str.to_lowercase()
    drawn = drawn.with_columns(window.replace_strict(_SIDES, default=None, return_dtype=pl.Int64))
    elsewhere = _from_elsewhere(candidates, drawn)
    drawn = drawn.join(elsewhere, on=[*EVENT, "exposure"], how="anti")
    if len(candidates) == 1:
        drawn = drawn.with_columns(exposure=pl.lit(next(iter(candidates))))
    is_named = pl.col("exposure").is_in(list(candidates)).fill_null(False)
    unnamed = drawn.filter(~is_named).with_columns(window=pl.lit(None, pl.Int64))

    lists = {}
    sources = []
    for exposure, each in candidates.items():
        rows = pl.concat([drawn.filter(exposure=exposure), unnamed])
        lists[exposure] = _likeliest_list(each, rows)
        listed = rows.join(lists[exposure], on=EVENT, how="semi")
        sources.append(listed.select(*EVENT, exposure=pl.lit(exposure)).unique())
    return Frame(lists=lists, drawn=pl.concat(sources), elsewhere=elsewhere.select(EVENT).unique())


def with_strata(events: pl.DataFrame, frame: Frame) -> pl.DataFrame:
    """The events with their `stratum`, and the one list that each was surely drawn from, if any, as its `source`.

    `stratum` has an event's window in each list, by the exposure's id; a list that nobody drew from says nothing.
    """

    def sides_in(listed: pl.DataFrame) -> pl.Series:
        return events.select(EVENT).join(listed, on=EVENT, how="left", maintain_order="left")["side"]

    used = set(frame.drawn["exposure"])
    apart = sides_in(frame.elsewhere.with_columns(side=pl.lit(_ELSEWHERE, pl.Int64)))
    windows = {
        exposure: apart.fill_null(sides_in(listed)) if exposure in used else apart
        for exposure, listed in frame.lists.items()
    }
    strata = pl.DataFrame(windows).fill_null(_UNLISTED).to_struct()
    sources = frame.drawn.filter(pl.len().over(EVENT) == 1).rename({"exposure": "source"})
    return events.with_columns(stratum=strata).join(sources, on=EVENT, how="left")


def _changes(events: Floats, read: Floats) -> list[int]:
    """The places at which the share that was read changes, among days with so many `events` and so many `read`.

    It is binary segmentation, with a uniform prior on each share and on the place.
    """
    if len(events) < 2:
        return []
    unread = events - read
    before = betaln(read.cumsum()[:-1] + 1, unread.cumsum()[:-1] + 1)
    after = betaln(read.sum() - read.cumsum()[:-1] + 1, unread.sum() - unread.cumsum()[:-1] + 1)
    if logsumexp(before + after) - math.log(len(before)) - betaln(read.sum() + 1, unread.sum() + 1) < _FOR_A_CHANGE:
        return []
    place = int(np.argmax(before + after)) + 1
    later = (place + each for each in _changes(events[place:], read[place:]))
    return [*_changes(events[:place], read[:place]), place, *later]


def _with_periods(events: pl.DataFrame) -> pl.DataFrame:
    """One kind of time's events with their `period`, and whether each is `unread` in one that has hardly a verdict.

    They are ordered by the `wave` in which they were listed before their day, since a late record has an early day.
    """
    is_read = pl.col("fate").is_not_null() | pl.col("undecided")
    events = events.with_columns(order=pl.struct("wave", "day").rank("dense") - 1)
    days = events.group_by("order").agg(pl.len(), read=is_read.sum()).sort("order")
    places = _changes(days["len"].to_numpy().astype(np.float64), days["read"].to_numpy().astype(np.float64))
    period = np.searchsorted(places, events["order"].to_numpy(), side="right")
    verdicts = pl.col("fate").count()
    is_barely_read = ((verdicts < _FEWEST_IN_A_PERIOD) & (2 * verdicts < pl.len())).over("period") & bool(places)
    return events.with_columns(period=pl.Series(period)).with_columns(unread=is_barely_read & pl.col("fate").is_null())


def _tally(events: pl.DataFrame, *by: str) -> tuple[Floats, Floats, Floats]:
    """For each group of these events: its size, its undecided ones, and its count of each fate."""
    counts = ((pl.col("fate") == fate).sum().alias(str(fate)) for fate in range(FALSE + 1))
    groups = events.group_by(by).agg(pl.len(), pl.col("undecided").sum(), *counts).sort(by)
    table = groups.drop(by).to_numpy().astype(np.float64)
    return table[:, 0], table[:, 1], table[:, 2:]


def _fates(events: pl.DataFrame) -> Floats:
    """The fates of a simple random sample that says as much as these verdicts. Unread periods are like the rest."""
    sizes, _, fates = _tally(events, "stratum", "period")
    sampled = fates.any(axis=1)
    return post_stratified(sizes[sampled], fates[sampled])


def if_unread_are_true(events: pl.DataFrame, sample: Sample) -> Sample | None:
    """The `sample` of these risk events if all that are `unread` were true cases; None if none is."""
    events = _with_periods(events)
    if not sample.of_all.reviewed or not events["unread"].any():
        return None
    presumed = events.with_columns(fate=pl.when("unread").then(int(Side.RISK)).otherwise("fate"))
    return sample._replace(fates=_fates(presumed))


def _sampled_as_one(events: pl.DataFrame) -> bool:
    """Whether these events all lie in one window of a list, from which one of them was surely drawn."""
    sources = events["source"].drop_nulls().unique()
    return any(events["stratum"].struct.field(source).n_unique() == 1 for source in sources)


def sample_of(events: pl.DataFrame) -> Sample:
    """What a review says of one kind of time, from its events `with_strata`, their `fate` and if they are `undecided`.

    It speaks for them all unless some strata have no verdict. Even then it does if chance alone missed those strata, or
    if they are too small to matter: their share is under 0.5 / sqrt(n), the largest standard error of n verdicts.
    """
    sizes, undecided, fates = _tally(events, "stratum")
    sampled = fates.any(axis=1)
    if not sampled.any():
        return Sample(events=len(events), fates=np.zeros(FALSE + 1), coverage=0.0)
    missed = float((sizes - undecided)[~sampled].sum() / len(events))
    speaks_for_all = missed < 0.5 / math.sqrt(fates.sum()) or _sampled_as_one(events)
    return Sample(
        events=len(events),
        fates=_fates(_with_periods(events)),
        coverage=1.0 if speaks_for_all else 1 - missed,
    )
