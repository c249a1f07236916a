"""What an analysis is stratified by, beside age and sex."""

from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field

from ..inputs.fields import as_list
from .population import Membership

Trait = Literal["race", "ethnicity", "care_site", "state"]


class Factor(NamedTuple):
    """A trait of the person, or by its id a cohort, whose members on a day are those who were in it `lag` days before.

    A harm's first signs, or the outcome itself, can put a person in a cohort. Were that to move their event to a
    stratum where such events are common, the harm would be adjusted away. So the lag reaches back to before the dose.
    Comparison days have the same lag, or a fresh entry into the cohort would raise the rate on risk days alone.
    """

    name: str
    lag: int | None = None

    @property
    def is_cohort(self) -> bool:
        return self.lag is not None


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


def factors_of(strata: StratifiedBy, lag: int) -> list[Factor]:
    return [Factor(item) if isinstance(item, str) else Factor(item.id, lag) for item in strata]


def strata_in_words(strata: StratifiedBy) -> str:
    words = (item.replace("_", " ") if isinstance(item, str) else item.label for item in strata)
    return f"in strata of {' and '.join(words)}"
