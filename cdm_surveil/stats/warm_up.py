"""Tiny analyses that load the usual kernels, or compile them on a first run, while there is other work to wait for."""

from .bias.bayes import NO_BIAS, bias_table, correct_bias, fit_bias
from .bias.null import calibrate, fit_null
from .likelihood.profile import Profile
from .sequential.boundary import poisson_boundary
from .sequential.schedule import Schedule
from .sequential.spending import spend


def of_boundaries() -> None:
    poisson_boundary([2.0, 2.0])
    spend(Schedule.poisson([2.0, 2.0]), [0.02, 0.05], 1, bias_table(NO_BIAS))


def of_estimates() -> None:
    controls = [Profile.conditional(observed, [0.3] * 30) for observed in (7, 12, 16)]
    controls[0].interval()
    controls[0].log_likelihood(0.0)
    calibrate(controls[0], fit_null(controls))
    correct_bias(controls[0], fit_bias(controls)).interval()
