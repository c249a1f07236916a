"""What the controls say: whether to trust an analysis, and which design to prefer."""

import math
from dataclasses import dataclass

import polars as pl

from ..cohorts.model import CoExposure
from ..protocol import Protocol
from ..protocol.analyses import SelfControlled
from .model import Results
from .primary import in_primary_analysis
from .real_controls import real_rate

_Z = 1.959963984540054


def wilson(count: int, total: int) -> tuple[float, float]:
    """The 95% score interval of a share (Wilson 1927)."""
    centre, half = count + _Z**2 / 2, _Z * math.sqrt(count * (total - count) / total + _Z**2 / 4)
    return max((centre - half) / (total + _Z**2), 0.0), min((centre + half) / (total + _Z**2), 1.0)


def holds_error_rate(count: int, total: int, alpha: float) -> bool:
    """Whether this many false signals are compatible with alpha: its interval reaches down to it."""
    return wilson(count, total)[0] <= alpha


def _alert_levels(results: Results) -> list[float]:
    """The alpha of each alert over the whole surveillance."""
    protocol = results.protocol
    alpha, family = protocol.testing.alpha, protocol.family_size
    latest = results.latest().filter(in_primary_analysis(protocol, tested=True))
    # A live study's family can grow by amendment, and then what was allowed before still counts.
    allowed = pl.col("alert_alpha") + (alpha - pl.col("alpha_target")).clip(lower_bound=0) / family
    return latest.select(allowed.fill_null(alpha / family)).to_series().to_list()


def false_alerts_expected(results: Results) -> float:
    """The most false alerts to expect over the whole surveillance, with no effect and a bias that fits its model."""
    return round(math.fsum(_alert_levels(results)), 12)


def false_alerts_range(results: Results) -> tuple[float, float]:
    """From `false_alerts_expected` up to the number that real negative controls would give at the same levels."""
    testing = results.protocol.testing
    levels = _alert_levels(results)
    as_real = math.fsum(real_rate(level, testing.bias_df, calibrated=testing.calibrated) for level in levels)
    return false_alerts_expected(results), round(as_real, 12)


def co_exposures_in(protocol: Protocol, exposure: str, analysis: str) -> list[CoExposure]:
    """The co-exposures that an analysis fits beside this exposure."""
    spec = next((variant.spec for variant in protocol.variants if variant.id == analysis), None)
    own = next((each for each in protocol.exposures if each.id == exposure), None)
    return spec.co_exposures_beside(own) if own and isinstance(spec, SelfControlled) else []


@dataclass(frozen=True)
class Recommendation:
    """The analysis whose alert finds the most real effects of a rate ratio of 2, among those that hold their error
    rate; None if none does. `shifted_power` is on controls shifted to 2, and is all that an evaluation stored in
    format 1 has. `threshold` holds alpha for the corrected Bayesian rule, with prior variance 4."""

    exposure: str
    analysis: str | None = None
    type_1_error: float | None = None
    power: float | None = None
    shifted_power: float | None = None
    threshold: float | None = None
    calibrated: bool = True

    def __str__(self) -> str:
        if self.analysis is None and not self.calibrated:
            return f"{self.exposure}: alerts are not calibrated, and no analysis holds its error rate on the controls."
        if self.analysis is None:
            return f"{self.exposure}: no analysis is both calibrated and holding its error rate on the controls."
        rates = f"false signals and {self.shifted_power:.0%} power on controls shifted to a rate ratio of 2"
        if self.power is not None:
            rates = (
                f"false alerts and {self.power:.0%} power for a real rate ratio of 2 ({self.shifted_power:.0%} on "
                "shifted controls)"
            )
        mark = "" if self.calibrated else " These alerts are not calibrated."
        bayes = ""
        if self.threshold is not None:
            rounded_up = math.ceil(self.threshold * 1000) / 1000
            bayes = f" Its Bayesian rule would hold alpha with a threshold of {rounded_up:.3f}."
        return (
            f"{self.exposure}: {self.analysis} is the most powerful analysis that holds its error rate, with "
            f"{self.type_1_error:.1%} {rates}.{mark}{bayes}"
        )


def recommendations(results: Results) -> list[Recommendation]:
    """One for each exposure, from the last look of an evaluation. Empty before `evaluate`."""
    final, protocol = results["evaluation"].filter(pl.col("look") == pl.col("look").max()), results.protocol
    name, family = ("alert", protocol.family_size) if "alert" in final["rule"] else ("calibrated_maxsprt", 1)
    calibrated = protocol.testing.calibrated
    advice = []
    for exposure in protocol.exposures if len(final) else ():
        rates = final.filter(exposure=exposure.id)
        rule = rates.filter(rule=name)
        holding = rule.filter(pl.col("low") <= protocol.testing.alpha / family, true_rr=1.0)
        # Ranked by the number found, so that an analysis gains nothing from controls that it cannot estimate.
        detected = (pl.coalesce("real_power", "signal_rate") * pl.col("controls")).round()
        ranked = (
            holding.select("analysis", error="signal_rate")
            .join(rule.filter(true_rr=2.0), on="analysis", maintain_order="left")
            .sort(detected, -pl.col("error"), descending=True, maintain_order=True)
        )
        if ranked.is_empty():
            advice.append(Recommendation(exposure.id, calibrated=calibrated))
            continue
        analysis, error, power, shifted = ranked.select("analysis", "error", "real_power", "signal_rate").row(0)
        bayes = rates.filter(analysis=analysis, rule="bayes_corrected", prior_variance=4.0, matched_to="alpha")
        threshold = bayes["threshold"][0] if len(bayes) else None
        advice.append(Recommendation(exposure.id, analysis, error, power, shifted, threshold, calibrated))
    return advice
