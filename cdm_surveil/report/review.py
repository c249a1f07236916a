"""What a chart review found, in words."""

from collections.abc import Iterator
from typing import NamedTuple

from ..results.hiding.ties import HIDDEN
from ..results.records import ReviewAtLook, ReviewedEstimate
from ..words.cohorts import brighton_cases
from . import wording as w
from .view import View

_BASES = {
    "confirmed": "Every event that counts has been reviewed, and this uses the confirmed ones.",
    "both": "This allows for the share of true events on risk days and in comparison time, and for the error of each.",
    "risk": "This takes every comparison event as true, so it is the lowest that the review allows. If as many of "
    "those are false, the estimate for recorded events stands.",
    "comparison": "This takes false records to come at the same rate on risk days, where they dilute an effect. If the "
    "same share is false there, the estimate for recorded events stands.",
}
_TWO_BOUNDS = (
    "Take the two as bounds: the review and the controls may remove the same bias, so the second may correct for it "
    "twice."
)
_BOTH_TOO_LOW = "Both are too low if false records have masked a downward bias in the controls."
_IN_SHORT = {
    "confirmed": "all reviewed",
    "both": "from a sample",
    "risk": "the lowest that a review of risk days alone allows",
    "comparison": "from comparison time alone",
}


class InShort(NamedTuple):
    """A reviewed estimate for a table's cell: its two `bounds`, or why it has none, and its `basis`."""

    row: ReviewedEstimate | ReviewAtLook
    bounds: list[str]
    basis: str

    @property
    def words(self) -> str:
        return "; ".join(self.bounds) + f" ({self.basis})" * bool(self.basis)


def _review_of(view: View, exposure: str, analysis: str, outcome: str) -> ReviewedEstimate | None:
    return next(iter(view.rows(ReviewedEstimate, exposure=exposure, analysis=analysis, outcome=outcome)), None)


def _why_no_estimate(row: ReviewedEstimate | ReviewAtLook) -> str | None:
    if row.basis == "none":
        if row.reviewed_risk or row.reviewed_comparison:
            return "The reviewed events are no sample of all that this analysis counts, so there is no estimate."
        return "No event that counts has a verdict yet."
    if row.log_rr is not None:
        return None
    if row.reviewed_risk and not (row.confirmed_risk or row.confirmed_comparison):
        return "No reviewed event was a true case, so there is no estimate."
    return "There are too few true events for an estimate."


def _bounds(row: ReviewedEstimate | ReviewAtLook) -> list[str]:
    """The rate ratio for true events, without the controls' correction and with it; or why there is none."""
    if lacking := _why_no_estimate(row):
        return [lacking]
    found = [f"{w.interval(row.log_rr, row.log_ci_low, row.log_ci_high)} not corrected"]
    if row.posterior_median is not None:
        found.append(f"{w.interval(row.posterior_median, row.posterior_low, row.posterior_high)} corrected")
    return found


def _basis_in_short(row: ReviewedEstimate | ReviewAtLook) -> str:
    """What an estimate rests on, and whether any verdict is still open."""
    parts = [] if _why_no_estimate(row) else [_IN_SHORT[row.basis]]
    parts += ["cases that the review has not reached are taken as true"] * bool(row.has_unread)
    parts += [f"{w.many(row.disputed)} disputed"] * bool(row.disputed)
    parts += [f"{w.many(row.insufficient)} with insufficient information"] * bool(row.insufficient)
    return "; ".join(parts)


def in_short(view: View, exposure: str, analysis: str, outcome: str) -> InShort | None:
    row = _review_of(view, exposure, analysis, outcome)
    return row and InShort(row, _bounds(row), _basis_in_short(row))


def _about_two(row: ReviewedEstimate) -> str:
    """How to read the two bounds. Where they could be taken to refute an alert, it says why they may not."""
    reaches_one = any(low is not None and low <= 0 for low in (row.log_ci_low, row.posterior_low))
    return _TWO_BOUNDS + f" {_BOTH_TOO_LOW}" * reaches_one


def about_bounds(view: View) -> str:
    """What goes under a table of reviewed estimates."""
    rows = [row for row in view.rows(ReviewedEstimate) if row.posterior_median is not None and row.basis != "none"]
    about = max(map(_about_two, rows), key=len, default="")
    return f"A chart review neither raises an alert nor withdraws one. {about}".rstrip()


def _counts(row: ReviewedEstimate) -> Iterator[str]:
    if row.reviewed_risk or row.reviewed_comparison:
        events = "the" if row.observed == HIDDEN else w.count(row.observed)
        yield (
            f"Of {events} events on risk days, {w.many(row.reviewed_risk)} were reviewed and "
            f"{w.many(row.confirmed_risk)} confirmed; in comparison time, {w.many(row.reviewed_comparison)} and "
            f"{w.many(row.confirmed_comparison)}."
        )
    undecided = [f"{w.many(row.insufficient)} had insufficient information"] * bool(row.insufficient)
    undecided += [f"the reviewers disagree on {w.many(row.disputed)}"] * bool(row.disputed)
    if undecided:
        yield f"Besides, {' and '.join(undecided)}; those count as not reviewed."
    if row.last_level:
        yield f"In this review, {brighton_cases(row.last_level)}."
    if row.basis == "risk" and row.reviewed_comparison:
        yield "Those in comparison time are no sample of it, and are not used."
    if row.basis == "comparison" and row.reviewed_risk:
        yield "Those on risk days are no sample of them, and are not used."
    if row.has_unread:
        yield (
            "The review has not reached some period's events on risk days. The estimate takes them as true, and its "
            "interval reaches down to their being like the rest."
        )
    if row.with_ppv:
        yield "The predictive value that the protocol gives is used for comparison time."
    if row.moved:
        moved = f"Onset dates moved {w.many(row.moved)} to another kind of time"
        if row.true_events is None:
            yield f"{moved}, and unreviewed events are taken to move alike."
        else:
            yield f"{moved}, which leaves {w.many(row.true_events)} on risk days."
    if row.unmatched:
        yield f"Rows that match no event: {w.many(row.unmatched)}."


def _estimate(row: ReviewedEstimate) -> str:
    if lacking := _why_no_estimate(row):
        return lacking
    crude = f"The rate ratio for true events is {w.interval(row.log_rr, row.log_ci_low, row.log_ci_high)}"
    if row.posterior_median is None:
        return f"{crude}. {_BASES[row.basis]}"
    corrected = w.interval(row.posterior_median, row.posterior_low, row.posterior_high)
    return f"{crude}, or {corrected} corrected for bias. {_about_two(row)} {_BASES[row.basis]}"


def review_words(view: View, exposure: str, analysis: str, outcome: str) -> str | None:
    """What the review makes of one analysis; None where there is none."""
    row = _review_of(view, exposure, analysis, outcome)
    return row and " ".join([*_counts(row), _estimate(row)])


def history(view: View) -> list[InShort]:
    """The reviews that a live study has published, with the latest first."""
    return [InShort(row, _bounds(row), _basis_in_short(row)) for row in reversed(view.rows(ReviewAtLook))]
