"""What the controls say: whether to trust an analysis, and which design to prefer."""

import math
from dataclasses import dataclass

import polars as pl

from .model import Results

_Z = 1.959963984540054


def wilson(count: int, total: int) -> tuple[float, float]:
    """The 95% score interval of a share (Wilson 1927)."""
    centre, half = count + _Z**2 / 2, _Z * math.sqrt(count * (total - count) / total + _Z**2 / 4)
    return max((centre - half) / (total + _Z**2), 0.0), min((centre + half) / (total + _Z**2), 1.0)


def holds_error_rate(count: int, total: int, alpha: float) -> bool:
    """Whether this many false signals are compatible with alpha: its interval reaches down to it."""
    return wilson(count, total)[0] <= alpha


@dataclass(frozen=True)
class Recommendation:
    """The analysis whose calibrated MaxSPRT finds the most controls shifted to a rate ratio of 2, among those that hold
    their error rate; None if none does. `threshold` holds alpha for its corrected Bayesian rule, with prior variance
    4."""

    exposure: str
    analysis: str | None = None
    type_1_error: float | None = None
    power: float | None = None
    threshold: float | None = None

    def __str__(self) -> str:
        if self.analysis is None:
            return f"{self.exposure}: no analysis is both calibrated and holding its error rate on the controls."
        bayes = ""
        if self.threshold is not None:
            rounded_up = math.ceil(self.threshold * 1000) / 1000
            bayes = f" Its Bayesian rule would hold alpha with a threshold of {rounded_up:.3f}."
        return (
            f"{self.exposure}: {self.analysis} is the most powerful analysis that holds its error rate, with "
            f"{self.type_1_error:.1%} false signals and {self.power:.0%} power at a rate ratio of 2.{bayes}"
        )


def recommendations(results: Results) -> list[Recommendation]:
    """One for each exposure, from the last look of an evaluation. Empty before `evaluate`."""
    final = results["evaluation"].filter(pl.col("look") == pl.col("look").max())
    found = []
    for exposure in results.protocol.exposures if len(final) else ():
        own = final.filter(exposure=exposure.id)
        rule = own.filter(rule="calibrated_maxsprt")
        holding = rule.filter(pl.col("low") <= results.protocol.testing.alpha, true_rr=1.0).select(
            "analysis", error="signal_rate"
        )
        # Ranked by the number found, so that an analysis gains nothing from controls that it cannot estimate.
        ranked = holding.join(rule.filter(true_rr=2.0), on="analysis", maintain_order="left").sort(
            (pl.col("signal_rate") * pl.col("controls")).round(), -pl.col("error"), descending=True, maintain_order=True
        )
        if ranked.is_empty():
            found.append(Recommendation(exposure.id))
            continue
        analysis, error, power = ranked.select("analysis", "error", "signal_rate").row(0)
        bayes = own.filter(analysis=analysis, rule="bayes_corrected", prior_variance=4.0, matched_to="alpha")[
            "threshold"
        ]
        found.append(Recommendation(exposure.id, analysis, error, power, bayes[0] if len(bayes) else None))
    return found
