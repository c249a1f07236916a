"""The settings of a propensity score."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..inputs.fields import Concepts, Model, Positive

MOST_MATCHES = 1_000


class Propensity(Model):
    """An L1 logistic score from age, sex, year and the prior year's conditions, drugs and procedures."""

    method: Literal["matching", "stratification"] = "matching"
    """Nearest neighbours, or strata of the score."""
    caliper: Positive = 0.2
    """The widest match, in SDs of the score's logit."""
    max_ratio: Annotated[int, Field(ge=1, le=MOST_MATCHES)] = 1
    """The most comparators that are matched to one exposed person. Everyone gets a first before anyone gets a
    second."""
    strata: Annotated[int, Field(ge=2, le=100)] = 10
    """Strata at quantiles of the exposed people's scores."""
    penalty: Positive | Literal["cross_validation"] = 3.0
    """The weight of the L1 penalty against the log likelihood; or `cross_validation`, to have it chosen."""
    exclude_concepts: Concepts = ()
    """Concepts to keep out of the score and of the balance, such as codes for giving the drug. Those that define the
    two arms are always kept out."""
    descendants: bool = True
    """Whether `exclude_concepts` takes in their descendants."""

    @model_validator(mode="after")
    def _settings_are_used(self) -> Self:
        if self.max_ratio != 1 and self.method != "matching":
            raise ValueError("max_ratio applies only to `method: matching`")
        if not self.descendants and not self.exclude_concepts:
            raise ValueError("`descendants` applies only to exclude_concepts")
        return self
