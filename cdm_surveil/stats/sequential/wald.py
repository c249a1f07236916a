"""Wald's sequential probability ratio test of a rate ratio of 1 against one stated alternative."""

import math
from dataclasses import dataclass
from typing import Literal

from ..kernels import require
from ..likelihood.profile import Profile


@dataclass(frozen=True)
class WaldSprt:
    """Wald's (1945) sequential test of a rate ratio of 1 against `rr`, with error rates `alpha` and `beta`.

    It stops for harm at an LLR of log((1 - beta) / alpha), and for no harm at log(beta / (1 - alpha)).

    Example:
        >>> WaldSprt(rr=2).decide(Profile.poisson(20, 10.0))
        'signal'
    """

    rr: float
    alpha: float = 0.05
    beta: float = 0.2

    def __post_init__(self) -> None:
        require(1 < self.rr < math.inf, f"rr, the alternative, must be above 1; got {self.rr}")
        require(
            self.alpha > 0 and self.beta > 0 and self.alpha + self.beta < 1,
            "alpha and beta (1 - power) must be positive and add up to less than 1",
        )

    @property
    def upper(self) -> float:
        return math.log((1 - self.beta) / self.alpha)

    @property
    def lower(self) -> float:
        return math.log(self.beta / (1 - self.alpha))

    def llr(self, profile: Profile) -> float:
        return float(profile.log_likelihood(math.log(self.rr)) - profile.log_likelihood(0.0))

    def decide(self, profile: Profile) -> Literal["signal", "accept", "continue"]:
        llr = self.llr(profile)
        return "signal" if llr >= self.upper else "accept" if llr <= self.lower else "continue"
