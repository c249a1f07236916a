"""Whose events a count holds, and on which days; and so which counts are parts of another."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from itertools import islice
from typing import NamedTuple

from ...protocol.variants import Variant
from ..records import SubgroupEstimate
from .ties import grouped

_EVERY_AGE = 0, 150
# Of the ways to fill one whole with several parts, no more are tied.
_MOST_SPLITS = 200


class Scope(NamedTuple):
    """Some days after some doses, in people of some ages and sex. None stands for all."""

    days: tuple[int, int]
    dose: int | None = None
    sex: str | None = None
    ages: tuple[int, int] = _EVERY_AGE

    def holds(self, other: "Scope") -> bool:
        """Whether all of the other's events are among its own."""
        return (
            _spans(self.days, other.days)
            and _spans(self.ages, other.ages)
            and self.dose in (None, other.dose)
            and self.sex in (None, other.sex)
        )

    def is_apart_from(self, other: "Scope") -> bool:
        """Whether no event is in both."""
        return (
            not (_overlap(self.days, other.days) and _overlap(self.ages, other.ages))
            or (None not in (self.dose, other.dose) and self.dose != other.dose)
            or (None not in (self.sex, other.sex) and self.sex != other.sex)
        )

    @property
    def of_everyone(self) -> bool:
        return self == Scope(self.days)


def _spans(outer: tuple[int, int], inner: tuple[int, int]) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]


def _overlap(one: tuple[int, int], other: tuple[int, int]) -> bool:
    return one[0] <= other[1] and other[0] <= one[1]


def scope_of_analysis(variant: Variant) -> Scope:
    if variant.subgroup is None:
        return Scope(variant.risk, variant.dose)
    return Scope(variant.risk, variant.dose, variant.subgroup.sex, variant.subgroup.age or _EVERY_AGE)


def scope_of_subgroup(row: SubgroupEstimate, whole: Scope) -> Scope:
    """From the row's `level`, such as "Female", "Dose 2", "Age 12 to 29" or "Age 60 and over"."""
    numbers = [int(number) for number in re.findall(r"\d+", row.level)]
    if row.by == "sex":
        return whole._replace(sex=row.level.lower())
    if row.by == "dose":
        return whole._replace(dose=numbers[0])
    return whole._replace(ages=(numbers[0], _EVERY_AGE[1] if row.level.endswith("over") else numbers[-1]))


class Split(NamedTuple):
    """A scope, and others within it that share no event."""

    whole: Scope
    parts: tuple[Scope, ...]

    @property
    def is_a_partition(self) -> bool:
        """Whether there are several parts, all sexes, say, or all doses. A reader expects those to fill the whole."""
        return len(self.parts) > 1 and len({_differences(self.whole, part) for part in self.parts}) == 1


def _sets_apart(scopes: Sequence[Scope]) -> Iterator[tuple[Scope, ...]]:
    """Each set of scopes that share no event, and that no other could join (Bron and Kerbosch 1973)."""

    def grow(chosen: tuple[Scope, ...], left: list[Scope], passed: list[Scope]) -> Iterator[tuple[Scope, ...]]:
        if not left and not passed:
            yield chosen
            return
        # Every such set has this scope, or one that overlaps it.
        pivot = (passed + left)[0]
        for scope in [each for each in left if not each.is_apart_from(pivot)]:
            left = [each for each in left if each != scope]
            is_apart = scope.is_apart_from
            yield from grow((*chosen, scope), list(filter(is_apart, left)), list(filter(is_apart, passed)))
            passed = [*passed, scope]

    return grow((), list(scopes), [])


def _differences(whole: Scope, part: Scope) -> tuple[bool, ...]:
    return tuple(one != other for one, other in zip(whole, part, strict=True))


@lru_cache
def splits(scopes: tuple[Scope, ...]) -> list[Split]:
    """The ways in which some of these scopes are parts of another."""
    found = []
    for whole in scopes:
        parts = [part for part in scopes if part != whole and whole.holds(part)]
        found += [Split(whole, (part,)) for part in parts]
        # Parts of one kind, such as the age bands, are the likeliest to fill the whole. So they are never left out.
        kinds = grouped(parts, partial(_differences, whole))
        sets = (each for group in (*kinds.values(), parts) for each in islice(_sets_apart(group), _MOST_SPLITS))
        found += [Split(whole, each) for each in dict.fromkeys(sets) if len(each) > 1]
    return found
