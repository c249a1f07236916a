"""A covering array: few studies, in which every pair of values that can go together does.

Studies are built one at a time. Each starts from a pair that is still wanted, with every other option at its first
value, and then makes the changes that add most pairs.
"""

from collections.abc import Iterator
from functools import cache
from itertools import cycle, product

import numpy as np

from .options import AIMED, DESIGNS, OPTIONS, SILENCING
from .studies import Study, can_be_run, completed
from .worlds import HARMS

VALUES = [(name, label) for name, option in OPTIONS.items() for label in option.values]
_NUMBER = {value: number for number, value in enumerate(VALUES)}
_OPTION = np.array([list(OPTIONS).index(name) for name, _ in VALUES])
_FIRST = np.array([label == OPTIONS[name].first for name, label in VALUES])
_SILENT = np.array([value in SILENCING for value in VALUES])
_IN_DESIGN = np.array(
    [[OPTIONS[name].applies_to(design) and (name != "design" or label == design) for name, label in VALUES]
     for design in DESIGNS]
)  # fmt: skip

# With many more options at once, few people are left, and a study says little and takes long.
_MOST_CHOSEN, _MOST_CHOSEN_IN_THE_CUT = 24, 16


def _present(study: Study) -> np.ndarray:
    present = np.zeros(len(VALUES), dtype=bool)
    present[[_NUMBER[value] for value in study.items()]] = True
    return present


def _counted(present: np.ndarray) -> np.ndarray:
    """The values whose pairs a study tries. One that asks for no alert tries only the pairs of that request."""
    return present & _SILENT if (present & _SILENT).any() else present


class _Array:
    """The studies so far, and for each two values whether a study with both is still `wanted`.

    `unvaried` marks the harms and designs that no study has had, and the values of the keys that none has changed.
    """

    def __init__(self) -> None:
        self.wanted = (_IN_DESIGN.T @ _IN_DESIGN) & np.not_equal.outer(_OPTION, _OPTION)
        self.unvaried = ~_FIRST

    def add(self, study: Study) -> Study:
        study = completed(study)
        present = _present(study)
        counted = _counted(present)
        self.wanted[np.ix_(counted, present)] = False
        self.wanted[np.ix_(present, counted)] = False
        for number in np.flatnonzero(counted & ~_FIRST):
            self.unvaried[np.equal(_OPTION, _OPTION[number]) if "." in VALUES[number][0] else number] = False
        return study

    def start(self, *numbers: int) -> Study | None:
        """A study with these values, in the design that lacks most pairs; None if they cannot go together."""
        lacking = _IN_DESIGN @ (self.wanted.sum(axis=0) + self.wanted.size * self.unvaried)
        for _, design in sorted(zip(lacking, DESIGNS, strict=True), reverse=True):
            study = {"design": design} | dict(VALUES[number] for number in numbers)
            if study["design"] == design and can_be_run(study):
                return study
        return None

    def _gains(self, study: Study) -> np.ndarray:
        """For each value of an open option, the wanted pairs that the study would gain by changing to it."""
        present = _present(completed(study))
        counted = _counted(present)
        pairs = self.wanted[counted].sum(axis=0, dtype=float)
        if not _SILENT[counted].any():
            # A key that no study has changed comes first, and a design's own before the others.
            pairs += len(VALUES) * self.unvaried * np.where(_IN_DESIGN.all(axis=0), 1, 2)
        standing = np.full(len(OPTIONS), np.inf)
        standing[_OPTION[present]] = pairs[present]
        standing[_OPTION[_present(study)]] = np.inf
        return np.where(_SILENT, 0, pairs - standing[_OPTION])

    def fill(self, study: Study, most: int) -> Study:
        """The study with up to so many options chosen, added to the array."""
        refused = np.zeros(len(VALUES), dtype=bool)
        while len(study) < most and (gains := np.where(refused, 0, self._gains(study))).max() > 0:
            name, label = VALUES[gains.argmax()]
            if can_be_run({**study, name: label}):
                study = {**study, name: label}
            else:
                refused[gains.argmax()] = True
        return self.add(study)


def _cut(array: _Array) -> Iterator[Study]:
    yield from map(array.add, AIMED)
    harms = cycle(reversed(HARMS))
    for number in range(len(VALUES)):
        if array.unvaried[number] and (study := array.start(number)):
            harmed = {"harm": next(harms), **study}
            yield array.fill(harmed if can_be_run(harmed) else study, 0 if _SILENT[number] else _MOST_CHOSEN_IN_THE_CUT)


@cache
def cut() -> list[Study]:
    """The first studies of the whole: those that are aimed at a fault, and then enough to vary every option."""
    return list(_cut(_Array()))


@cache
def whole() -> list[Study]:
    """The cut; each harm in each design under a blind; and then enough for every pair."""
    array = _Array()
    studies = list(_cut(array))
    for harm, design in product(HARMS, DESIGNS):
        studies.append(array.fill({"harm": harm, "design": design, "Diagnostics.blind": "true"}, _MOST_CHOSEN))
    while array.wanted.any():
        lacking = array.wanted.sum(axis=0)
        one = int(lacking.argmax())
        other = int((lacking * array.wanted[one]).argmax())
        if study := array.start(one, other):
            studies.append(array.fill(study, _MOST_CHOSEN))
        else:
            array.wanted[one, other] = array.wanted[other, one] = False
    return studies
