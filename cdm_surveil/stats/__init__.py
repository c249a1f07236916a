"""The statistics of safety surveillance, with no database: arrays in, frozen results out. Effects are on the log
scale."""

from .bayes import PredictiveBias, correct_bias, fit_bias
from .boundary import Boundary, binomial_boundary, poisson_boundary
from .distribution import Posterior
from .network import NetworkPriors, fit_network, pool_profiles
from .null import NormalBias, calibrate, fit_null
from .planning import maxsprt_spending, plan
from .profile import Profile
from .spending import spending_boundary
from .wald import WaldSprt

__all__ = [
    "Boundary",
    "NetworkPriors",
    "NormalBias",
    "Posterior",
    "PredictiveBias",
    "Profile",
    "WaldSprt",
    "binomial_boundary",
    "calibrate",
    "correct_bias",
    "fit_bias",
    "fit_network",
    "fit_null",
    "maxsprt_spending",
    "plan",
    "poisson_boundary",
    "pool_profiles",
    "spending_boundary",
]
