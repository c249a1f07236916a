"""People by age and sex."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ..inputs.fields import Ages, Id, Model

AgeBands = Annotated[
    tuple[Annotated[int, Field(ge=0, le=150)], ...],
    Field(max_length=50),
    AfterValidator(lambda ages: tuple(sorted(set(ages)))),
]


class AgeAndSex(Model):
    sex: Literal["female", "male"] | None = None
    """Both by default."""
    age: Ages | None = None
    """`[youngest, oldest]`, in years."""

    @property
    def age_cuts(self) -> set[int]:
        """The ages at which people come in or go out."""
        return {self.age[0], self.age[1] + 1} - {0} if self.age else set()

    def in_words(self) -> str:
        people = {"female": "females", "male": "males", None: "people"}[self.sex]
        return people + (f" aged {self.age[0]} to {self.age[1]}" if self.age else "")


class Subgroup(AgeAndSex):
    """People of one sex, of some ages, or both."""

    id: Id
    """Added to the analysis's id."""

    @model_validator(mode="after")
    def _restricts(self) -> Self:
        if self.sex is None and self.age is None:
            raise ValueError("a subgroup needs a sex, an age range or both")
        return self


Subgroups = Annotated[tuple[Subgroup, ...], Field(max_length=50)]
