"""The bias that each outcome is judged against at one look. A control is judged against the other controls alone."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..evidence import Controls
from ..stats import NormalBias, PredictiveBias, Profile
from ..stats.bias.bayes import bias_priors, fit_biases, moved_bias
from ..stats.bias.null import fit_nulls

FEWEST_CONTROLS = 5


@dataclass(frozen=True)
class Calibration:
    """The bias that some `controls` show. With too few there is none, and `null` may have no finite maximum."""

    controls: int
    null: NormalBias | None = None
    predictive: PredictiveBias | None = None

    def moved(self, offset: float, extra_variance: float) -> "Calibration":
        """The calibration of an outcome whose bias has a further, independent part: N(offset, extra_variance)."""
        if offset == 0 and extra_variance == 0:
            return self
        extra = NormalBias(offset, math.sqrt(extra_variance))
        return Calibration(
            self.controls,
            null=self.null and NormalBias(self.null.mean + extra.mean, math.hypot(self.null.sd, extra.sd)),
            predictive=self.predictive and moved_bias(self.predictive, extra),
        )


class Calibrations(NamedTuple):
    """The calibration from all of an analysis's controls, and the one that each outcome is judged against."""

    overall: Calibration
    each: Sequence[Calibration]


def leave_one_out(
    controls: Sequence[Profile], df: float | None, wanted: Collection[int] | None = None, *, with_nulls: bool = True
) -> Calibrations:
    """The calibration from all the controls; and each control's, from the rest.

    Where the places of the controls that are `wanted` are given, no bias is fitted for the others. A caller that has
    the nulls already need not have them fitted.
    """
    places = [place for place, control in enumerate(controls) if control.informative]
    profiles = [controls[place] for place in places]
    count = len(places)
    overall = Calibration(count)
    without = dict.fromkeys(places, Calibration(count - 1))
    if count >= FEWEST_CONTROLS:
        left_out = [k for k, place in enumerate(places) if wanted is None or place in wanted]
        left_out = left_out if count > FEWEST_CONTROLS else []
        nulls = fit_nulls(profiles, [-1, *left_out]) if with_nulls else [None] * (1 + len(left_out))
        predictives = fit_biases(profiles, [-1, *left_out], bias_priors(df))
        overall = Calibration(count, nulls[0], predictives[0])
        for k, null, predictive in zip(left_out, nulls[1:], predictives[1:], strict=True):
            without[places[k]] = Calibration(count - 1, null, predictive)
    return Calibrations(overall, [without.get(place, overall) for place in range(len(controls))])


def _centred_sets(controls: Controls) -> Sequence[Sequence[Profile]]:
    """Each set of controls, less their offsets."""
    if controls.centring is None:
        return controls.sets
    return [
        [each.shift(-offset) if offset else each for each, offset in zip(profiles, offsets.tolist(), strict=True)]
        for profiles, offsets in zip(controls.sets, controls.centring.control_offsets, strict=True)
    ]


def fit_calibrations(controls: Controls, df: float | None) -> Calibrations:
    """Each outcome's calibration, from its own set of controls. In a pool, the overall one is a typical control's."""
    by_set = [
        leave_one_out(profiles, df, wanted=set(controls.place_of[controls.set_of == number].tolist()))
        for number, profiles in enumerate(_centred_sets(controls))
    ]
    each = [
        by_set[number].overall if place < 0 else by_set[number].each[place]
        for number, place in zip(controls.set_of.tolist(), controls.place_of.tolist(), strict=True)
    ]
    if (centring := controls.centring) is not None:
        each = list(map(Calibration.moved, each, centring.offsets.tolist(), centring.extra_variances.tolist()))
    return Calibrations(by_set[0].overall, each)
