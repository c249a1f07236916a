"""Tiny analyses that load the usual kernels, or compile them on a first run, while there is other work to wait for."""

import numpy as np

from .bias.bayes import NO_BIAS, bias_table, correct_each, fit_bias
from .bias.null import calibrate, fit_null
from .likelihood.excess import conditional_excess
from .likelihood.profile import Profile
from .likelihood.stacked import intervals, stack_curves, stack_exact_forms
from .sequential.boundary import poisson_boundary
from .sequential.schedule import Schedule
from .sequential.spending import spend


def of_boundaries() -> None:
    poisson_boundary([2.0, 2.0])
    spend(Schedule.poisson([2.0, 2.0]), [0.02, 0.05], 1, bias_table(NO_BIAS))


def of_estimates() -> None:
    controls = [Profile.conditional(observed, [0.3] * 30) for observed in (7, 12, 16)]
    calibrate(controls[0], fit_null(controls))
    bias = fit_bias(controls)
    correct_each(controls, [bias] * 3, 2.0, np.zeros(3))
    curves = stack_curves(controls)
    forms = stack_exact_forms(controls)
    intervals(curves, forms)
    conditional_excess(curves, forms, np.ones(3), np.ones(3), np.zeros((3, 3)))
