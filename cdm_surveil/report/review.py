"""What a chart review found, in words."""

from ..results.records import ReviewedEstimate
from . import wording as w
from .view import View

_BASES = {
    "confirmed": "Every event that counts has been reviewed, and this uses the confirmed ones.",
    "both": "This allows for the share of true events on risk days and in comparison time, and for the error of each.",
    "risk": "This takes every comparison event as true, so it is the lowest that the review allows. If as many of "
    "those are false, the first estimate stands.",
    "comparison": "This takes false records to come at the same rate on risk days, where they dilute an effect. If the "
    "same share is false there, the first estimate stands.",
    "none": "No event that counts has a verdict yet.",
}


def review_words(view: View, exposure: str, analysis: str, outcome: str) -> str | None:
    """What the review makes of one analysis; None where there is none."""
    for row in view.rows(ReviewedEstimate, exposure=exposure, analysis=analysis, outcome=outcome):
        estimate = f"The rate ratio for true events is {w.interval(row.log_rr, row.log_ci_low, row.log_ci_high)}"
        if row.posterior_median is not None:
            estimate += (
                f", or {w.interval(row.posterior_median, row.posterior_low, row.posterior_high)} corrected for bias"
            )
        ppv = "The predictive value that the protocol gives is used for comparison time."
        none_true = row.reviewed_risk and not (row.confirmed_risk or row.confirmed_comparison)
        lacking = (
            "No reviewed event was a true case, so there is no estimate."
            if none_true
            else "There are too few true events for an estimate."
        )
        parts = [
            (
                f"Of {w.count(row.observed)} events on risk days, {w.count(row.reviewed_risk)} were reviewed and "
                f"{w.count(row.confirmed_risk)} confirmed; in comparison time, {w.count(row.reviewed_comparison)} and "
                f"{w.count(row.confirmed_comparison)}."
            )
            * bool(row.reviewed_risk or row.reviewed_comparison),
            ppv * row.with_ppv,
            (
                f"Onset dates moved {w.count(row.moved)} to another kind of time"
                + (
                    ", and unreviewed events are taken to move alike."
                    if row.true_events is None
                    else f", which leaves {w.count(row.true_events)} on risk days."
                )
            )
            * bool(row.moved),
            f"Rows that match no event: {w.count(row.unmatched)}." * bool(row.unmatched),
            f"{estimate}. {_BASES[row.basis]}" if row.status == "ok" else lacking,
        ]
        return " ".join(filter(None, parts))
    return None
