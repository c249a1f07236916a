"""Diagrams of an analysis's windows."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from ..cohorts.model import Exposure, OtherVaccine
from ..cohorts.windows import END, in_words
from ..protocol import Protocol
from ..protocol.analyses import (
    CaseCrossover,
    ConcurrentComparator,
    Cox,
    Design,
    HistoricalComparator,
    Sccs,
    Scri,
    SelfControlled,
)
from ..words.phrases import listed
from .model import DayKind, Diagram, Lane, Stretch

Window = tuple[int, int]
# Further from the dose than any window's day, even one that follows the end of treatment.
_FAR = 10 * END
_ALWAYS = (-_FAR, _FAR)
# With more, the columns are too narrow for their words.
_MOST_WINDOWS = 3


class _Bar(NamedTuple):
    days: Window
    kind: DayKind
    text: str


class _Row(NamedTuple):
    """A lane before the axis is cut. A later bar covers an earlier one."""

    label: str
    bars: tuple[_Bar, ...]


def _risk(window: Window) -> _Bar:
    return _Bar(window, DayKind.RISK, "Risk")


def _comparison(window: Window, text: str = "Comparison") -> _Bar:
    return _Bar(window, DayKind.COMPARISON, text)


def _background(spec: HistoricalComparator, window: Window) -> _Row:
    if not spec.against_history:
        return _Row("People not yet exposed, on the same dates", (_comparison(window),))
    if isinstance(spec.anchor, OtherVaccine):
        return _Row(f"In the history, from a dose of {spec.anchor.label}", (_comparison(window),))
    if spec.anchor == "visit":
        return _Row("In the history, from a random visit", (_comparison(window),))
    days = "All days of the history" if spec.background == "everyone" else "The history, less earlier doses' risk days"
    return _Row("The whole population", (_comparison(_ALWAYS, days),))


def _case(spec: Sccs | Scri, windows: Sequence[Window]) -> Iterator[_Row]:
    left_out = (_Bar(spec.exclude, DayKind.LEFT_OUT, "Left out"),) if spec.exclude else ()
    risks = tuple(map(_risk, windows))
    if isinstance(spec, Sccs):
        control = (0, _FAR) if spec.post_exposure_only else _ALWAYS
        yield _Row("A case", (_comparison(control, "Control"), *left_out, *risks))
    elif spec.anchor == "dose":
        yield _Row("A case", (_comparison(spec.control, "Control"), *left_out, *risks))
    else:
        yield _Row("A case, from each counted dose", (*left_out, *risks))
        yield _Row("The same case, from the first dose", (_comparison(spec.control, "Control"), *left_out))


def _comparators(spec: Cox) -> str:
    if isinstance(spec.comparator, Exposure):
        return f"Comparators, from a dose of {spec.comparator.label}"
    return f"Comparators, from {'a visit' if spec.comparator == 'visit' else 'a random day'}"


def _back_from_event(window: Window) -> Window:
    return -window[1], -window[0]


def _rows(spec: Design, windows: Sequence[Window]) -> Iterator[_Row]:
    """The lanes of one model, which has several `windows` only if it fits them jointly."""
    window = windows[0]
    exposed = _Row("Exposed people", (_risk(window),))
    match spec:
        case HistoricalComparator():
            yield from (exposed, _background(spec, window))
        case Sccs() | Scri():
            yield from _case(spec, windows)
        case ConcurrentComparator():
            yield from (exposed, _Row("People exposed earlier, on the same dates", (_comparison(spec.control),)))
        case CaseCrossover():
            yield _Row(
                "A case", (_comparison(_back_from_event(spec.control), "Reference"), _risk(_back_from_event(window)))
            )
        case Cox():
            yield from (exposed, _Row(_comparators(spec), (_comparison(window),)))


def _co_exposures(spec: Design) -> Iterator[_Row]:
    for each in spec.co_exposures if isinstance(spec, SelfControlled) else ():
        bars = tuple(_Bar(window, DayKind.CO_EXPOSURE, "Own term") for window in each.risk)
        yield _Row(f"From a dose of {each.label}", bars)


def _day(day: int) -> str:
    if day < END:
        return str(day).replace("-", "\u2212")
    return "end" if day == END else f"end+{day - END}"


def _column(days: Window, origin: str) -> str:
    first, last = days
    if days == (0, 0):
        return f"0 ({origin})"
    if first == -_FAR:
        return "Earlier"
    if last == _FAR:
        return "Later"
    return _day(first) if first == last else f"{_day(first)} to {_day(last)}"


def _lane(row: _Row, columns: Sequence[Window]) -> Lane:
    def on_top(column: Window) -> _Bar | None:
        return next((bar for bar in reversed(row.bars) if bar.days[0] <= column[0] <= bar.days[1]), None)

    stretches = []
    for bar, alike in groupby(columns, on_top):
        width = len(list(alike))
        stretches.append(Stretch(width, bar.kind, bar.text) if bar else Stretch(width, DayKind.UNUSED, ""))
    return Lane(row.label, stretches)


def _rows_of_all(spec: Design, models: Sequence[Sequence[Window]]) -> list[_Row]:
    """Each model's lanes, named by its window where there are several. A lane that they share comes once, last."""
    rows: list[_Row] = []
    for windows in models:
        for row in _rows(spec, windows):
            if row in rows:
                rows.remove(row)
            is_named = len(models) > 1 and any(bar.kind is DayKind.RISK for bar in row.bars)
            rows.append(row._replace(label=f"{row.label}: {in_words(windows[0])}") if is_named else row)
    return [*rows, *_co_exposures(spec)]


def _diagram(spec: Design, models: Sequence[Sequence[Window]]) -> Diagram:
    rows = _rows_of_all(spec, models)
    starts = {-_FAR, 0, 1, _FAR + 1}
    starts.update(day for row in rows for bar in row.bars for day in (bar.days[0], bar.days[1] + 1))
    columns = [(first, following - 1) for first, following in pairwise(sorted(starts))]
    risks = listed(dict.fromkeys(in_words(window) for windows in models for window in windows))
    origin = "event" if isinstance(spec, CaseCrossover) else "dose"
    return Diagram(
        caption=f"The windows of '{spec.id}', with risk on {risks}. The columns are not to scale.",
        axis=f"Days from the {origin}",
        columns=[_column(days, origin) for days in columns],
        lanes=[_lane(row, columns) for row in rows],
    )


def diagrams(protocol: Protocol, spec: Design) -> list[Diagram]:
    """Diagrams of an analysis in its own risk windows, and in those that outcomes bring."""
    paired = [each.comparator for each in protocol.exposures if each.comparator and spec.analyses(each)]
    if isinstance(spec, Cox) and paired:
        # One lane stands for all the comparators.
        comparator = paired[0].model_copy(update={"name": spec.against(protocol.exposures)})
        spec = spec.model_copy(update={"comparator": comparator})
    joint = isinstance(spec, SelfControlled) and spec.joint
    own = (variant for variant in protocol.variants if variant.spec.id == spec.id)
    models = list(dict.fromkeys(variant.spec.risk if joint else (variant.risk,) for variant in own))
    at_once = 1 if joint else _MOST_WINDOWS
    return [_diagram(spec, models[first : first + at_once]) for first in range(0, len(models), at_once)]
