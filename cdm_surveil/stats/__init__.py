"""The statistics of safety surveillance, with no database: arrays in, frozen results out. Effects are on the log
scale."""

from .bias.bayes import PredictiveBias, correct_bias, fit_bias
from .bias.distribution import Posterior
from .bias.null import NormalBias, calibrate, fit_null
from .likelihood.profile import Profile
from .network.fixed_effect import pool_profiles
from .network.hierarchical import NetworkPriors, fit_network
from .sequential.boundary import Boundary, binomial_boundary, poisson_boundary
from .sequential.continuous import maxsprt_spending
from .sequential.planning import plan
from .sequential.spending import spending_boundary
from .sequential.wald import WaldSprt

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
