"""Numbers and names as a reader sees them."""

import math

from ..results.hiding.ties import HIDDEN
from ..results.records import Estimate, PooledEstimate, SiteEstimate
from ..words.phrases import plural as plural

NONE = "\u2013"
HAS_NOTES = "For use inside the site only: the team's notes are not masked."
WHY_HIDDEN = "A count is \u201chidden\u201d where a sum or a difference would otherwise give a small one back."
SEALED = (
    "This pool is sealed: only the sums over all its sites are known. So it cannot show any site's results, how the "
    "sites differ, whether a site blinded an outcome, or a site's cautions about its records. A diagnostic that fails "
    "is shown without the site's name."
)

RULES = {
    "alert": "Alert",
    "p_value": "Repeated p-values",
    "calibrated_p_value": "Repeated calibrated p-values",
    "maxsprt": "MaxSPRT",
    "calibrated_maxsprt": "Calibrated MaxSPRT",
    "bayes": "Bayesian, uncorrected",
    "bayes_corrected": "Bayesian, corrected",
}
ESTIMATORS = {"mle": "Maximum likelihood", "calibrated": "Calibrated"} | {
    key: RULES[key] for key in ("bayes", "bayes_corrected")
}


def number(value: float | None, digits: int = 2) -> str:
    if value is None:
        return NONE
    if math.isinf(value):
        return "\u221e" if value > 0 else "\u2212\u221e"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.{digits}f}"


def ratio(log_rr: float | None) -> str:
    if log_rr is None:
        return NONE
    if math.isinf(log_rr):
        return "\u221e" if log_rr > 0 else "0"
    return "<0.01" if log_rr < math.log(0.005) else ">9,999" if log_rr > math.log(9999) else number(math.exp(log_rr))


def interval(middle: float | None, low: float | None, high: float | None) -> str:
    """A log rate ratio and its interval, as rate ratios."""
    return NONE if middle is None else f"{ratio(middle)} ({ratio(low)} to {ratio(high)})"


def crude(row: Estimate | SiteEstimate) -> str:
    """The estimate before bias correction."""
    return interval(row.log_rr, row.log_ci_low, row.log_ci_high)


def corrected_ratio(row: Estimate | PooledEstimate) -> str:
    """The estimate corrected for bias, without its interval."""
    return ratio(row.mu_median if isinstance(row, PooledEstimate) else row.posterior_median)


def corrected(row: Estimate | PooledEstimate) -> str:
    """The estimate corrected for bias; of the hierarchical model, the overall one."""
    if isinstance(row, PooledEstimate):
        return interval(row.mu_median, row.mu_low, row.mu_high)
    return interval(row.posterior_median, row.posterior_low, row.posterior_high)


def headline(row: Estimate | PooledEstimate, *, classical: bool) -> str:
    """The estimate that goes with the alert: corrected for bias, unless the alert is not."""
    return crude(row) if classical and isinstance(row, Estimate) else corrected(row)


def headline_ratio(row: Estimate | PooledEstimate, *, classical: bool) -> str:
    """The same without its interval."""
    return ratio(row.log_rr) if classical and isinstance(row, Estimate) else corrected_ratio(row)


def count(value: int | None) -> str:
    """A masked count is stored as the negative of the threshold, and one that protects another as `HIDDEN`."""
    if value == HIDDEN:
        return "hidden"
    return NONE if value is None else f"<{-value}" if value < 0 else f"{value:,}"


def many(value: int | None) -> str:
    """A count that stands alone in a sentence."""
    return "a hidden number" if value == HIDDEN else count(value)


def the(value: int | None, things: str) -> str:
    """As in "the 36 events", or "the events" where their count is hidden."""
    return f"the {things}" if value == HIDDEN else f"the {count(value)} {things}"


def inside_only(*, network: bool) -> str:
    return f"For use inside the {'network' if network else 'site'} only"


def for_inside(*, network: bool = False) -> str:
    """The notice that goes with estimates which tell their counts."""
    return f"{inside_only(network=network)}: a small count can be worked out from the estimates."


def percent(share: float | None) -> str:
    return NONE if share is None else f"{share:.1%}"


def probability(value: float | None) -> str:
    return NONE if value is None else ">0.999" if value > 0.9995 else f"{value:.3f}"


def share_of(part: int, total: int) -> str:
    return f"{part} of {total} ({part / total:.0%})" if total else NONE
