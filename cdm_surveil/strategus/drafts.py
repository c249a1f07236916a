"""Comparisons, gathered into as few protocols as can hold them."""

import json
from collections.abc import Iterator, Sequence
from datetime import date

from .catalogue import SharedControl
from .comparisons import Comparison
from .names import slug, told_apart, unused
from .subsets import Keys, given
from .yaml_text import block, comment, list_item

# With no dates in the file, all the data count. These are fixed so that every site writes the same protocol.
EARLIEST = date(1900, 1, 1)
LATEST = date(2049, 12, 31)
_MOST_EXPOSURES = 100
_LONGEST_NAME = 100


def _identity(*values: object) -> str:
    return json.dumps(values, default=str, sort_keys=True)


def controls_of(comparison: Comparison) -> tuple[SharedControl, ...]:
    """One for each concept, in their order."""
    return tuple({control.concept: control for control in sorted(comparison.watched.controls)}.values())


def place_of(comparison: Comparison) -> tuple[str, str]:
    """Keys that are equal for comparisons of one protocol, and for those of one exposure in it."""
    outcomes = sorted(set(map(_identity, comparison.watched.outcomes)))
    protocol = _identity(comparison.dates, comparison.shared, outcomes, controls_of(comparison))
    return protocol, _identity(comparison.exposure)


def grouped(comparisons: Sequence[Comparison]) -> Iterator[list[Comparison]]:
    """Comparisons can share a protocol if they have its dates, population, outcomes and controls."""
    groups: dict[str, dict[str, list[Comparison]]] = {}
    for each in comparisons:
        protocol, exposure = place_of(each)
        groups.setdefault(protocol, {}).setdefault(exposure, []).append(each)
    for group in groups.values():
        by_exposure = list(group.values())
        for first in range(0, len(by_exposure), _MOST_EXPOSURES):
            yield [each for same in by_exposure[first : first + _MOST_EXPOSURES] for each in same]


def _period(start: date | None, end: date | None, by_calendar: bool) -> list[str]:
    first = start or min(EARLIEST, end or EARLIEST)
    last = end or max(LATEST, first)
    lines = []
    if not start:
        lines += comment("FILL IN: the specification has no first date, so this one takes in all the data.")
    if not end:
        lines += comment("FILL IN: the specification has no last date, so this one takes in all the data.")
    if by_calendar and not (start and end):
        lines += comment("The term for calendar time is spread over this period, so narrow it to the data's years.")
    lines += block({"period": {"start": first, "end": last}})
    lines += comment(
        "FILL IN to watch it live. One look is the study as published: `run` takes it now, and `monitor` only once the "
        "data reach its date. For regular looks, give the period the dates to watch, and write "
        "`looks: {every: 3 months}`. For no end, also remove `end` and add "
        "`testing: {spending: open, horizon: 24 months}`."
    )
    return lines + block({"looks": {"dates": [last]}})


class Draft:
    """One protocol. Its exposures and analyses are those of its comparisons, once each."""

    def __init__(self, comparisons: Sequence[Comparison]) -> None:
        self._first = comparisons[0]
        self._exposures: dict[str, Comparison] = {}
        self._names: dict[str, str] = {}
        self._analyses: dict[str, tuple[Comparison, list[str]]] = {}
        ids: dict[str, str] = {}
        for each in comparisons:
            exposure = _identity(each.exposure)
            if exposure not in ids:
                ids[exposure] = self._add_exposure(each)
            _, exposures = self._analyses.setdefault(_identity(each.analysis, each.description), (each, []))
            if ids[exposure] not in exposures:
                exposures.append(ids[exposure])

    def _add_exposure(self, comparison: Comparison) -> str:
        name = comparison.label
        namesake = next((each for each in self._exposures.values() if each.label == name), None)
        if namesake and (difference := told_apart(comparison.target, namesake.target)):
            name += f" ({difference})"
        new = unused(slug(name, "exposure"), self._exposures)
        self._exposures[new] = comparison
        self._names[new] = unused(name[:400].strip(), self._names.values(), " ")
        return new

    def _exposure_lines(self) -> Iterator[str]:
        comparators: dict[str, str] = {}
        for new, each in self._exposures.items():
            keys: Keys = each.exposure | {"id": new, "name": self._names[new]}
            if comparator := keys.get("comparator"):
                free = unused(comparator["id"], {*comparators.values(), *self._exposures})
                keys["comparator"] = comparator | {"id": comparators.setdefault(_identity(comparator), free)}
            if self._names[new] != each.target:
                yield from comment(each.target, "  ")
            yield from list_item(keys, "  ")

    def _outcome_lines(self) -> Iterator[str]:
        taken: set[str] = set()
        for outcome in {_identity(each): each for each in self._first.watched.outcomes}.values():
            new = unused(outcome["id"], taken)
            taken.add(new)
            yield from list_item(outcome | {"id": new}, "  ")

    def _analysis_lines(self) -> Iterator[str]:
        """Those with a propensity score come first, as an exposure's first analysis decides its alerts."""
        taken: set[str] = set()
        decided: set[str] = set()
        for each, exposures in sorted(self._analyses.values(), key=lambda pair: "propensity" not in pair[0].analysis):
            new = unused(each.analysis["id"], taken)
            taken.add(new)
            own = given(
                primary=decided.isdisjoint(exposures), exposures=len(exposures) < len(self._exposures) and exposures
            )
            decided.update(exposures)
            yield from comment(each.description, "  ")
            yield from list_item(
                {"id": new, "design": each.analysis["design"]} | own | each.analysis | {"id": new}, "  "
            )

    def text(self, stem: str, module: str, controls: str | None, diagnostics: Keys) -> str:
        """The YAML. `controls` is the path of their file."""
        by_calendar = any("calendar" in each.analysis.get("adjust", "") for each, _ in self._analyses.values())
        lines = [
            *comment(
                f"From the {module} module of a Strategus analysis specification. settings.csv says what is the same "
                "as there, what differs and what is left out. A network pools only equal protocols, so agree on any "
                "change with the other sites."
            ),
            *block({"name": f"{stem}-{next(iter(self._exposures))}"[:_LONGEST_NAME]}),
            "",
            *_period(*self._first.dates, by_calendar),
            "",
            *comment("Whose time counts."),
            *block(self._first.shared),
            "",
            "exposures:",
            *self._exposure_lines(),
            "",
            *comment("Each outcome has an alert for each exposure, with an alpha of its own, unless `test: false`."),
            "outcomes:",
            *self._outcome_lines(),
            *(
                block({"negative_controls": controls})
                if controls
                else comment("FILL IN: an alert needs `negative_controls`, or else `testing: {calibration: none}`.")
            ),
            "",
            *comment("Alerts come from an exposure's primary analysis."),
            "analyses:",
            *self._analysis_lines(),
            "",
            *comment(
                "FILL IN before the first run: Strategus hides an estimate that fails a diagnostic. `blind: true` does "
                "that here, and holds back its alert too. Small arms often fail on balance by chance."
            ),
            *block({"diagnostics": diagnostics}),
        ]
        return "\n".join(lines) + "\n"
