"""The modules' diagnostic thresholds, as a protocol's `diagnostics`."""

import math

from .settings import Setting
from .subsets import Keys

# A protocol's limits are finite and above 0, and its shares under 1.
_LEAST = 0.000001
_MOST = 1_000_000
_BLINDING = (
    "Strategus hides an estimate that fails a diagnostic. Here it is shown beside its failures, so that no alert is "
    "held back. To hide both, set `blind: true` before the first run."
)


def _limit(setting: Setting, key: str, default: float, most: float = _MOST) -> Keys:
    asked = setting.number(default)
    limit = min(max(asked, _LEAST), most)
    setting.same(f"diagnostics.{key}")
    if limit != asked:
        setting.differs(f"It is {limit:,}, the nearest that a protocol can have.")
    return {key: limit}


def _bounds(setting: Setting, key: str) -> Keys:
    """Ours run from 1/x to x."""
    if not setting:
        return {}
    bounds = [each.number() for each in setting.each()]
    if len(bounds) != 2:
        raise setting.wrong("two numbers")
    upper = min(max(bounds[1], 1), _MOST)
    setting.same(f"diagnostics.{key}")
    if not math.isclose(bounds[0] * upper, 1, rel_tol=0.001) or upper != bounds[1]:
        setting.differs(f"Ours are 1/{upper:g} to {upper:g}.")
    return {key: upper}


def _of_both(thresholds: Setting) -> Keys:
    thresholds["blinding"].differs(_BLINDING)
    mdrr = _limit(thresholds["mdrrThreshold"], "mdrr", 10)
    return {"blind": False} | mdrr | _limit(thresholds["easeThreshold"], "ease", 0.25)


def cohort_thresholds(thresholds: Setting) -> Keys:
    lacking = {
        "generalizabilitySdmThreshold": "No diagnostic here judges how far adjustment changes the target.",
        "attritionFractionThreshold": "No diagnostic here judges the share of the target that is lost.",
        "sdmAlpha": "Any difference over the threshold fails, with no test of its significance.",
    }
    for key, why in lacking.items():
        if thresholds[key]:
            thresholds[key].left_out(why)
    balance = _limit(thresholds["sdmThreshold"], "balance", 0.1)
    return _of_both(thresholds) | balance | _limit(thresholds["equipoiseThreshold"], "equipoise", 0.2, 1 - _LEAST)


def case_series_thresholds(thresholds: Setting) -> Keys:
    for key in ("timeTrendPThreshold", "timeTrendMaxRatio"):
        if thresholds[key]:
            thresholds[key].left_out("A case series here has no diagnostic of a trend in time.")
    if thresholds["preExposurePThreshold"]:
        thresholds["preExposurePThreshold"].differs(
            "Ours has no p-value: it fails if the interval of the rate ratio before exposure misses 0.8 to 1.25."
        )
    rare = thresholds["rareOutcomeMaxPrevalence"]
    rare.differs("Ours is the share of exposed people with the outcome, and fails only if its whole interval is over.")
    keys = _of_both(thresholds) | _limit(rare, "rare_outcome", 0.1, 1 - _LEAST)
    before = thresholds["eventExposureDependenceNullBounds"]
    keys |= _bounds(before, "pre_exposure")
    if before:
        before.differs("The limits are the same, but our rate ratio before exposure is not adjusted for age or time.")
    return keys | _bounds(thresholds["eventObservationDependenceNullBounds"], "event_dependent_end")
