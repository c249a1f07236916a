"""Where the work on each alert stands, in words."""

from collections import Counter
from collections.abc import Sequence

from ..results.signals import Signal, Status
from . import wording

_MOST_EARLIER = 3


def status_words(signal: Signal) -> str:
    """An alert's status, who gave it and when, and anything that calls it into question. It has no note."""
    if not signal.history:
        return "New, with no status yet."
    last = signal.history[-1]
    sentences = [f"{signal.status.words.capitalize()}, by {last.by} on {last.recorded[:10]}, at look {last.look}."]
    if signal.grown_on:
        sentences.append(f"Its evidence has since grown much, by {signal.grown_on}: look at it again.")
    if signal.raised is None:
        sentences.append("The study has been run again since, and these results do not show that alert.")
    return " ".join(sentences)


def history_words(signal: Signal) -> str:
    """The same, and then the latest of its earlier statuses."""
    earlier = signal.history[-2::-1]
    named = [f"{Status(row.status).words}, by {row.by} on {row.recorded[:10]}" for row in earlier[:_MOST_EARLIER]]
    if unnamed := len(earlier[_MOST_EARLIER:]):
        named.append(f"and {unnamed:,} more")
    return status_words(signal) + f" Before that: {'; '.join(named)}." * bool(named)


def _stage(signal: Signal) -> str:
    if signal.status is Status.NEW:
        return "to review"
    return signal.status.words + " but with much more evidence since" * bool(signal.grown_on)


def alerts_in_words(signals: Sequence[Signal]) -> str:
    """The alerts counted by where they stand, as in "3 alerts (1 to review, 2 closed)"."""
    stages = Counter(_stage(signal) for signal in signals if signal.raised)
    alerts = wording.plural(stages.total(), "alert")
    if len(stages) > 1:
        return f"{alerts} ({', '.join(f'{count:,} {stage}' for stage, count in stages.items())})"
    (stage,) = stages
    return f"{alerts} {stage}" if stage in ("to review", "under review") else f"{alerts}, {stage}"
