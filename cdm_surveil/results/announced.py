"""The record of which alerts and signals a live surveillance has delivered.

It is written only after the delivery, so a crash between the two repeats an alert and never loses one. It is no part of
the ledger, and no decision rests on it. Whatever is wrong with it, the worst is a repeat.
"""

import json
from contextlib import suppress
from dataclasses import dataclass

from ..errors import InputError
from .ledger import Ledger
from .manifest import Json
from .model import Results
from .schema import SERIES, TABLES
from .store import load_tables, read_manifest, write_file

ANNOUNCED = "announced.json"
_Keys = frozenset[tuple[str, ...]]


def _alert_key(alert: Json) -> tuple[str, ...]:
    return alert["exposure"], alert["outcome"]


def _signal_key(signal: Json) -> tuple[str, ...]:
    return tuple(signal[name] for name in (*SERIES, "rule"))


@dataclass(frozen=True)
class News:
    """Rows of `Results.alerts()` and of `Results.new_signals()`."""

    alerts: list[Json]
    signals: list[Json]

    @classmethod
    def shown_in(cls, results: Results) -> "News":
        return cls(results.alerts().to_dicts(), results.new_signals(0))

    def __bool__(self) -> bool:
        return bool(self.alerts or self.signals)


@dataclass(frozen=True)
class Announced:
    """What has been delivered: alerts by exposure and outcome, and signals by series and rule."""

    alerts: _Keys = frozenset()
    signals: _Keys = frozenset()

    def owed(self, results: Results) -> News:
        """What these results show that has not been delivered. What a blind hides is owed once the blind lifts."""
        shown = News.shown_in(results)
        return News(
            alerts=[alert for alert in shown.alerts if _alert_key(alert) not in self.alerts],
            signals=[signal for signal in shown.signals if _signal_key(signal) not in self.signals],
        )

    def including(self, news: News) -> "Announced":
        return Announced(
            alerts=self.alerts.union(map(_alert_key, news.alerts)),
            signals=self.signals.union(map(_signal_key, news.signals)),
        )


def read_announced(ledger: Ledger) -> Announced:
    """The record beside this ledger. One that is missing, damaged or another ledger's is empty."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        stored = json.loads((ledger.folder / ANNOUNCED).read_bytes())
        if stored["ledger_head"] in ledger.heads:
            return Announced(frozenset(map(tuple, stored["alerts"])), frozenset(map(tuple, stored["signals"])))
    return Announced()


def write_announced(ledger: Ledger, announced: Announced) -> None:
    stored = {"ledger_head": ledger.head, "alerts": sorted(announced.alerts), "signals": sorted(announced.signals)}
    write_file(ledger.folder / ANNOUNCED, json.dumps(stored).encode())


def announced_by_publishing(ledger: Ledger) -> News:
    """What a release that kept no record announced, which is all that its published results show.

    Those are read as it stored them, since it may have blinded what this release would show.
    """
    published = read_manifest(ledger.folder)
    if published and not published.records_announcements:
        with suppress(InputError):
            return News.shown_in(load_tables(ledger.folder, TABLES))
    return News([], [])
