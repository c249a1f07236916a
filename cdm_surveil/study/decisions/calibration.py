"""The bias that each outcome is judged against at one look. A control is judged against the other controls alone."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import polars as pl

from ...protocol import Protocol
from ...protocol.settings import Testing
from ...stats import NormalBias, PredictiveBias, Profile
from ...stats.bias.bayes import Bias, bias_priors, fit_biases
from ...stats.bias.null import fit_nulls

FEWEST_CONTROLS = 5
# With a null variance under this, a control's own noise is above 0.45 on the log scale, and drowns a usual bias.
_SPARSE = 5.0


@dataclass(frozen=True)
class Calibration:
    """The bias that some `controls` show. With too few there is none, and `null` may have no finite maximum."""

    controls: int
    null: NormalBias | None = None
    predictive: PredictiveBias | None = None

    def for_boundary(self, testing: Testing) -> Bias | None:
        return self.null if testing.calibration == "fitted" else self.predictive


def calibrations(
    controls: Sequence[Profile], df: float | None, tested: Collection[int] | None = None, *, with_nulls: bool = True
) -> tuple[Calibration, list[Calibration]]:
    """The calibration from all the controls, for the outcomes of interest; and each control's, from the rest.

    Where the places of the controls that are `tested` are given, no bias is fitted for the others. A caller that
    has the nulls already need not have them fitted.
    """
    places = [i for i, control in enumerate(controls) if control.informative]
    profiles, count = [controls[i] for i in places], len(places)
    of_all, without = Calibration(count), dict.fromkeys(places, Calibration(count - 1))
    if count >= FEWEST_CONTROLS:
        wanted = [k for k, place in enumerate(places) if tested is None or place in tested]
        leave_out = [-1, *wanted] if count > FEWEST_CONTROLS else [-1]
        nulls = fit_nulls(profiles, leave_out) if with_nulls else [None] * len(leave_out)
        fits = zip(nulls, fit_biases(profiles, leave_out, bias_priors(df)), strict=True)
        of_all = Calibration(count, *next(fits))
        without |= {places[k]: Calibration(count - 1, *fit) for k, fit in zip(leave_out[1:], fits, strict=True)}
    return of_all, [without.get(i, of_all) for i in range(len(controls))]


def sparse_null_cautions(protocol: Protocol, estimates: pl.DataFrame) -> list[str]:
    """A warning where `calibration: fitted` rests on sparse controls, at the latest look or at a first signal."""
    if protocol.testing.calibration != "fitted":
        return []
    signals = pl.col("calibrated_signal").fill_null(False) & ~pl.col("is_control")
    first_signal = signals & (signals.cum_sum().over("exposure", "analysis", "outcome") == 1)
    looks = (
        estimates.with_columns(decisive=first_signal | (pl.col("look") == pl.col("look").max()))
        .group_by("exposure", "analysis", "look", maintain_order=True)
        .agg(pl.col("information").filter("calibrates").median(), pl.any("decisive"), pl.max("null_sd"))
    )
    sparse = looks.filter("decisive", pl.col("null_sd").is_not_null(), pl.col("information") < _SPARSE)
    names = sparse["analysis"].unique(maintain_order=True).to_list()
    listing = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
    caution = (
        f"`calibration: fitted` rests on sparse controls in {listing}: most have too few events to show how much the "
        "bias varies, so calibrated MaxSPRT can give too many false signals. Alerts allow for this, and so does "
        "`calibration: predictive`."
    )
    return [caution] if names else []
