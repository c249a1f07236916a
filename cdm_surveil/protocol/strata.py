"""What an analysis is stratified by, beside age and sex."""

from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field

from ..inputs.fields import as_list
from .population import Membership

Trait = Literal["race", "ethnicity", "care_site", "state"]


class Factor(NamedTuple):
    """A trait of the person, or by its id a cohort.

    A harm's first signs, or the outcome itself, can put a person in a cohort. Were that to move their event to a
    stratum where such events are common, the harm would be adjusted away. So from a counted dose, or one of the
    `anchor`, so many `held_days` keep the membership of the day before it.
    """

    name: str
    held_days: int | None = None
    anchor: str | None = None

    @property
    def is_cohort(self) -> bool:
        return self.held_days is not None

    @property
    def lag(self) -> int:
        """Any other day takes the membership of so many days before, which is a held day's lag on average.

        With less, a fresh entry into the cohort would raise the rate of non-members on risk days alone.
        """
        return ((self.held_days or 0) + 1) // 2


def _name(item: Trait | Membership) -> str:
    return item if isinstance(item, str) else item.id


def _once_each(items: tuple[Trait | Membership, ...]) -> tuple[Trait | Membership, ...]:
    names = [_name(item) for item in items]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"'{name}' is listed twice; list each once, and give each cohort an `id` of its own")
    return items


StratifiedBy = Annotated[
    tuple[Trait | Membership, ...], BeforeValidator(as_list), Field(max_length=8), AfterValidator(_once_each)
]


def factors_of(strata: StratifiedBy, held_days: int, anchor: str | None = None) -> list[Factor]:
    return [Factor(item) if isinstance(item, str) else Factor(item.id, held_days, anchor) for item in strata]


def strata_in_words(strata: StratifiedBy) -> str:
    words = (item.replace("_", " ") if isinstance(item, str) else item.label for item in strata)
    return f"in strata of {' and '.join(words)}"
