"""The bias that each outcome is judged against at one look. A control is judged against the other controls alone."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..protocol.settings import Testing
from ..stats import NormalBias, PredictiveBias, Profile
from ..stats.bayes import Bias, bias_priors, fit_biases
from ..stats.null import fit_nulls

FEWEST_CONTROLS = 5


@dataclass(frozen=True)
class Calibration:
    """`null` and `predictive` are None with too few `controls`; `null` is also None where it has no finite maximum."""

    controls: int
    null: NormalBias | None = None
    predictive: PredictiveBias | None = None

    def for_boundary(self, testing: Testing) -> Bias | None:
        return self.null if testing.calibration == "fitted" else self.predictive


def calibrations(controls: Sequence[Profile], df: float | None) -> tuple[Calibration, list[Calibration]]:
    """From all the controls, for an outcome of interest; and for each control, from the rest."""
    places = [i for i, control in enumerate(controls) if control.informative]
    profiles, count = [controls[i] for i in places], len(places)
    whole, without = Calibration(count), dict.fromkeys(places, Calibration(count - 1))
    if count >= FEWEST_CONTROLS:
        leave_out = range(-1, count if count > FEWEST_CONTROLS else 0)
        fits = zip(fit_nulls(profiles, leave_out), fit_biases(profiles, leave_out, bias_priors(df)), strict=True)
        whole = Calibration(count, *next(fits))
        without |= {place: Calibration(count - 1, *fit) for place, fit in zip(places, fits, strict=False)}
    return whole, [without.get(i, whole) for i in range(len(controls))]
