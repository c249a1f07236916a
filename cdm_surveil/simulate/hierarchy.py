"""A hierarchy of simulated diagnoses for a scan to search, and their records.

Codes come in families of eight, families in groups of six, and groups in one root. A fifth of the codes have a second
family, and a fifth of the families a second group.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .population import Floats, Ints, People, Records, with_effect, within
from .scenario import ERAS, SIBLINGS, Scenario

ROOT, GROUPS, FAMILIES, CODES = 1_900_000_000, 1_910_000_000, 1_920_000_000, 1_930_000_000
_FAMILY, _GROUP, _SECOND_PARENT = 8, 6, 0.2
# New diagnoses for each person-year; and the shares with a sibling's code on the same day, and with a later record.
_RATE, _WITH_SIBLING, _REPEATED = 0.8, 0.3, 0.3
_YEAR = 365.25


@dataclass(frozen=True)
class Hierarchy:
    """Each concept's `parents`; and each code's share of the records, and its season's size and peak and its drift."""

    parents: dict[int, list[int]]
    shares: Floats
    season: Floats
    peak: Floats
    drift: Floats

    def ancestry(self) -> Iterator[tuple[int, int, int, int]]:
        """Rows of concept_ancestor, but for each concept's own. Every path to an ancestor has the same length."""
        for concept in self.parents:
            above, levels = set(self.parents[concept]), 1
            while above:
                yield from ((ancestor, concept, levels, levels) for ancestor in sorted(above))
                above, levels = {parent for ancestor in above for parent in self.parents[ancestor]}, levels + 1

    def names(self) -> dict[int, str]:
        kinds = {ROOT: "diagnosis of any kind", GROUPS: "group", FAMILIES: "family", CODES: "diagnosis"}
        starts = {concept: max(start for start in kinds if start <= concept) for concept in self.parents}
        return {c: f"Simulated {kinds[start]}" + f" {c - start + 1}" * (c != ROOT) for c, start in starts.items()}

    def log_rate(self, code: Ints, day: Ints, middle: int) -> Floats:
        wave = self.season[code] * np.cos(2 * np.pi * (day - self.peak[code]) / _YEAR)
        return np.asarray(wave + self.drift[code] * (day - middle) / _YEAR)


def hierarchy(scenario: Scenario) -> Hierarchy:
    count, rng = scenario.diagnoses, np.random.default_rng([scenario.seed, 3])
    families = -(-count // _FAMILY)
    groups = -(-families // _GROUP)
    parents: dict[int, list[int]] = {ROOT: []} | {GROUPS + group: [ROOT] for group in range(groups)}
    for start, size, above, each, choices in (
        (FAMILIES, families, GROUPS, _GROUP, groups),
        (CODES, count, FAMILIES, _FAMILY, families),
    ):
        second = np.where(rng.random(size) < _SECOND_PARENT, rng.integers(0, choices, size), np.arange(size) // each)
        # The first family keeps to its own codes, so that an effect on them is one on the family.
        second = np.where(second == 0, np.arange(size) // each, second)
        parents |= {start + n: sorted({above + n // each, above + int(second[n])}) for n in range(size)}
    # The first family's codes are equally common, so that none carries a planted effect alone.
    weights = np.exp(rng.normal(0, 1.2, count) * (np.arange(count) >= _FAMILY))
    season, peak = rng.uniform(0, 0.4, count) * scenario.has("season"), rng.normal(350, 45, count)
    drift = rng.normal(scenario.drift, 0.05, count) * scenario.has("drift")
    return Hierarchy(parents, weights / weights.sum(), season, peak, drift)


def _new_diagnoses(
    person: Ints, first: Ints, last: Ints, rates: Floats, scenario: Scenario, rng: np.random.Generator
) -> tuple[Ints, Ints, Ints]:
    """People, days and codes in these intervals, at the codes' yearly `rates`, thinned to follow season and drift."""
    tree, era = hierarchy(scenario), ERAS[scenario.era]
    highest = tree.season + np.abs(tree.drift) * (era.last_day - era.middle + 1) / _YEAR
    bounds = rates * np.exp(highest)
    row = np.repeat(np.arange(len(person)), rng.poisson(bounds.sum() * np.maximum(last - first + 1, 0) / _YEAR))
    day, code = rng.integers(first[row], last[row] + 1), rng.choice(len(rates), len(row), p=bounds / bounds.sum())
    keep = rng.random(len(row)) < np.exp(tree.log_rate(code, day, era.middle) - highest[code])
    return person[row][keep], day[keep], code[keep]


def draw_diagnoses(
    people: People, doses: dict[str, Records], scenario: Scenario, rng: np.random.Generator
) -> tuple[Ints, Ints, Ints]:
    """The people, days and concepts of the records."""
    rates, everyone = _RATE * hierarchy(scenario).shares, np.arange(len(people.born))
    siblings = np.arange(scenario.diagnoses) < _FAMILY
    found = np.array(_new_diagnoses(everyone, people.first, people.last, rates, scenario, rng))
    for effect in (effect for effect in scenario.effects if effect.outcome == SIBLINGS):
        given = with_effect(effect, doses[effect.vaccine], people)
        at_risk = siblings[found[2]] & within(found[0], found[1], given, effect.first_day, effect.last_day)
        found = found[:, ~at_risk | (rng.random(found.shape[1]) < effect.rr)]
        if effect.rr > 1:
            windows = given.windows(effect.first_day, effect.last_day, people)
            found = np.hstack([found, _new_diagnoses(*windows, rates * siblings * (effect.rr - 1), scenario, rng)])
    related, repeats = (found[:, rng.random(found.shape[1]) < share] for share in (_WITH_SIBLING, _REPEATED))
    related[2] = np.minimum(
        related[2] // _FAMILY * _FAMILY + rng.integers(0, _FAMILY, related.shape[1]), len(rates) - 1
    )
    repeats[1] += rng.integers(1, 31, repeats.shape[1])
    person, day, code = np.hstack([found, related, repeats[:, repeats[1] <= people.last[repeats[0]]]])
    return person, day, code + CODES
