"""The single analyses that a protocol's entry stands for."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

from ..cohorts.model import Exposure, Outcome
from ..cohorts.native import longest_gap_days
from ..cohorts.subgroups import Subgroup
from ..cohorts.windows import days_after_end, in_words, written
from .analyses import Cox, Design, SelfControlled
from .spans import Span
from .strata import Factor

_Windows = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Variant:
    """One analysis in the results: one risk window, and perhaps one dose and one subgroup, of a protocol's entry.

    It has the `outcomes` of interest that use that window and subgroup, and every control. In an outcome's own window,
    `spec` is the entry with that window in place of its own. Where it is one `exposure`'s, `spec` has that exposure's
    comparator. Where it stands for all, `against` says in words what they are compared with, if `spec` does not.
    """

    id: str
    spec: Design
    risk: tuple[int, int]
    dose: int | None
    subgroup: Subgroup | None
    outcomes: frozenset[str] = frozenset()
    exposure: str | None = field(default=None, compare=False)
    against: str | None = field(default=None, compare=False)

    def of(self, exposure: Exposure) -> "Variant":
        """The analysis of one exposure."""
        return replace(self, spec=self.spec.as_used_for(exposure), exposure=exposure.id, against=None)

    def of_all(self, exposures: Sequence[Exposure]) -> "Variant":
        """The analysis, told what its exposures are compared with."""
        return replace(self, against=self.spec.against(exposures)) if isinstance(self.spec, Cox) else self

    @property
    def doses(self) -> Span:
        """Its counted doses, as a span of one day each."""
        return Span("risk", (0, 0), self.dose)

    @property
    def doses_apart(self) -> tuple[int, ...]:
        """The dose numbers that each have a rate ratio of their own in its model."""
        return self.spec.by_dose if self.dose and isinstance(self.spec, SelfControlled) else ()

    @property
    def joins_doses(self) -> bool:
        """Whether it takes together the doses that `by_dose` also takes one by one."""
        return self.dose is None and isinstance(self.spec, SelfControlled) and bool(self.spec.by_dose)

    @property
    def factors(self) -> list[Factor]:
        return self.spec.factors(self.risk)

    @property
    def spans(self) -> list[Span]:
        return [
            self.doses,
            *(span._replace(dose=self.dose) if span.kind == "risk" else span for span in self.spec.spans(self.risk)),
        ]

    def doses_to_explore(self, exposure: Exposure) -> tuple[int, ...]:
        """The dose numbers that can each have an estimate after an alert: the first three, where all count.

        A cohort study has one dose a person, and a drug's refills are no doses to compare.
        """
        numbers = exposure.dose_numbers[:10] or (1, 2, 3)
        single = len(numbers) == 1 or self.dose or isinstance(self.spec, Cox) or self.spec.on_treatment
        return () if single else numbers

    def longest_gap_days(self, exposure: Exposure) -> int:
        """The most uncovered days that an era can bridge, in either arm."""
        return max(longest_gap_days(arm) for arm in (exposure, self.spec.active_comparator(exposure)) if arm)

    def days_that_need_a_refill(self, exposure: Exposure) -> int | None:
        """The most days of a gap in treatment that are risk days only if it goes on; None where eras bridge no gap."""
        after_end = days_after_end(self.risk)
        if after_end is None or not self.spec.analyses(exposure):
            return None
        gap = self.longest_gap_days(exposure)
        return max(gap - after_end, 0) if gap else None

    def describe_design(self) -> str:
        return self.spec.describe(self.against) if isinstance(self.spec, Cox) else self.spec.describe()

    def describe(self) -> str:
        words = [self.describe_design(), f"risk {in_words(self.risk)}"]
        words += [f"dose {self.dose}"] if self.dose else []
        return "; ".join(words + ([self.subgroup.in_words()] if self.subgroup else []))


def _in_windows(spec: Design, windows: _Windows, subgroups: Sequence[Subgroup]) -> list[Variant]:
    # The doses together come first, so that the alert covers them all.
    doses = (None, *(spec.by_dose if isinstance(spec, SelfControlled) else ()))
    joint, found = isinstance(spec, SelfControlled) and spec.joint, []
    for risk, dose, subgroup in product(windows, doses, (None, *spec.subgroups, *subgroups)):
        own = windows == spec.risk if joint else risk in spec.risk
        window = "" if own and len(spec.risk) == 1 else "_{}_{}".format(*written(risk))
        name = spec.id + window + (f"_dose{dose}" if dose else "") + (f"_{subgroup.id}" if subgroup else "")
        used = spec if own else spec.model_copy(update={"risk": windows if joint else (risk,)})
        found.append(Variant(name, used, risk, dose, subgroup))
    return found


def variants(spec: Design, outcomes: Sequence[Outcome] = ()) -> list[Variant]:
    """The entry's own windows and subgroups first, and then those that only some outcomes have."""
    users: dict[tuple[_Windows, tuple[Subgroup, ...]], set[str]] = {(spec.risk, ()): set()}
    for outcome in outcomes:
        extra = tuple(subgroup for subgroup in outcome.subgroups if subgroup not in spec.subgroups)
        users.setdefault((outcome.risk or spec.risk, extra), set()).add(outcome.id)
    found: list[Variant] = []
    for (windows, subgroups), ids in users.items():
        places = {(v.id, v.spec.risk, v.subgroup): place for place, v in enumerate(found)}
        for variant in _in_windows(spec, windows, subgroups):
            place = places.get((variant.id, variant.spec.risk, variant.subgroup), len(found))
            known = found[place].outcomes if place < len(found) else frozenset()
            found[place : place + 1] = [replace(variant, outcomes=known | ids)]
    return found


class OwnAnalyses:
    """The analyses of one exposure, and those among them that decide its alerts.

    Its primary analysis is the one that is marked so, or else the first that it has. So no exposure goes unwatched
    because another's primary analysis leaves it out.
    """

    def __init__(self, exposure: Exposure, every: Sequence[Variant], outcomes: Sequence[Outcome]) -> None:
        self.variants = [variant.of(exposure) for variant in every if variant.spec.analyses(exposure)]
        self.primary = next((variant for variant in self.variants if variant.spec.primary), self.variants[0])
        self._outcomes = outcomes

    @cached_property
    def _deciding(self) -> dict[str, Variant]:
        entry = self.primary.spec
        own = [variant for variant in self.variants if variant.spec.id == entry.id]
        return {
            outcome.id: next(v for v in own if v.risk == (outcome.risk or entry.risk)[0] and outcome.id in v.outcomes)
            for outcome in self._outcomes
        }

    @cached_property
    def primaries(self) -> list[Variant]:
        """The primary analysis, in each window that decides an alert."""
        tested = [self._deciding[outcome.id] for outcome in self._outcomes if outcome.test]
        return list({variant.id: variant for variant in (tested or [self.primary])}.values())

    def primary_for(self, outcome: str) -> Variant:
        return self._deciding.get(outcome, self.primary)

    def decides(self, variant: Variant, outcome: Outcome) -> bool:
        """Whether the outcome has an alert in this analysis. A control has one wherever any outcome might."""
        if outcome.id in self._deciding:
            return outcome.test and variant.id == self._deciding[outcome.id].id
        return variant.id in {primary.id for primary in (self.primary, *self.primaries)}
