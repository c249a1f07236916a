"""The sheets that help to judge an alert: its excess, subgroups, chart review, statuses and co-exposures."""

from collections.abc import Iterator
from datetime import date
from typing import Any, NamedTuple, TypeVar

from ...cohorts.windows import in_words
from ...results.records import CoExposureEstimate, ReviewAtLook, ReviewedEstimate, StatusChange, SubgroupEstimate
from ...results.signals import Status
from .. import summary
from .. import wording as w
from ..aftermath import AlertPage, alert_pages, correction_words, shown_subgroups
from ..review import about_bounds, history, review_words
from ..view import View
from .model import Column, Content, Sheet, interval_columns, prose
from .series import analysis_column, both_ratios, pair_columns, status_words

_Refitted = TypeVar("_Refitted", SubgroupEstimate, ReviewedEstimate)


class Remark(NamedTuple):
    """One paragraph of an alert's page."""

    exposure: str
    outcome: str
    topic: str
    text: str


def _alerts(view: View, pages: list[AlertPage]) -> Sheet[AlertPage]:
    columns: list[Column[AlertPage]] = pair_columns(view)
    columns += [
        Column("Finding", Content.NAME, lambda page: f"Alert{view.alert_mark(page.exposure, page.outcome)}"),
        Column("Alert date", Content.DATE, lambda page: page.raised.cutoff),
        Column("Events by then", Content.NUMBER, lambda page: w.count(page.raised.observed)),
        Column("Events now", Content.NUMBER, lambda page: w.count(page.last.observed)),
        Column("Expected now", Content.NUMBER, lambda page: w.number(page.last.expected)),
    ]
    has_doses = not view.from_counts and not view.is_network
    if has_doses:
        columns.append(Column("Doses now", Content.NUMBER, lambda page: w.count(page.last.doses)))
    corrected = summary.estimate_words(view)
    columns += interval_columns(
        f"Rate ratio now, {corrected}", "Rate ratio", lambda page: w.headline(page.last, classical=view.classical)
    )
    if has_doses:
        heading = f"Excess cases for a million doses, {corrected}"
        columns += interval_columns(heading, "Excess", lambda page: prose(page.excess))
    return Sheet(
        "Alerts", "Each alert, and its size at the latest look", columns, pages, ["An alert is not proof of cause."]
    )


def _remarks(view: View, page: AlertPage) -> Iterator[Remark]:
    has_records = not view.from_counts and not view.is_network
    topics = {
        "When": [page.cluster] if has_records else [],
        "Diagnostics": page.diagnostics,
        "Chart review": [page.review] if has_records else [],
        "What stays at the sites": [page.at_the_sites],
        "What remains unknown": page.unknown,
    }
    for topic, texts in topics.items():
        yield from (Remark(page.exposure, page.outcome, topic, prose(text)) for text in texts if text)


def alert_sheets(view: View) -> list[Sheet[Any]]:
    """The figures of each alert's page, and its words."""
    pages = list(alert_pages(view))
    columns: list[Column[Remark]] = pair_columns(view)
    columns.append(Column("Topic", Content.NAME, lambda remark: remark.topic))
    columns.append(Column("Details", Content.PARAGRAPHS, lambda remark: remark.text))
    remarks = [remark for page in pages for remark in _remarks(view, page)]
    return [
        _alerts(view, pages),
        Sheet("Alert notes", "What is known of each alert, and what is not", columns, remarks),
    ]


def _refitted_ratios(view: View) -> list[Column[_Refitted]]:
    def crude(row: _Refitted) -> str:
        return w.interval(row.log_rr, row.log_ci_low, row.log_ci_high)

    def corrected(row: _Refitted) -> str:
        return w.interval(row.posterior_median, row.posterior_low, row.posterior_high)

    return both_ratios(view, crude, corrected)


def subgroups(view: View) -> Sheet[SubgroupEstimate]:
    def status(row: SubgroupEstimate) -> str:
        is_uncorrected = view.controls and row.status == "ok" and not row.controls
        return "Estimated, uncorrected" if is_uncorrected else status_words(row.status)

    columns: list[Column[SubgroupEstimate]] = pair_columns(view)
    columns += [
        Column("By", Content.NAME, lambda row: row.by.capitalize()),
        Column("Subgroup", Content.NAME, lambda row: row.level),
        Column("Status", Content.NAME, status),
        Column("Events", Content.NUMBER, lambda row: w.count(row.observed)),
    ]
    columns += _refitted_ratios(view)
    notes = ["Subgroups are exploratory: among so many, some differ by chance."]
    if correction := correction_words(view, view.rows(SubgroupEstimate)):
        notes.append(correction)
    title = "The primary analysis by age, sex and dose, at the latest look"
    return Sheet("Subgroups", title, columns, shown_subgroups(view), notes)


def _review_counts() -> list[Column[Any]]:
    return [
        Column("Reviewed on risk days", Content.NUMBER, lambda row: w.count(row.reviewed_risk)),
        Column("Confirmed on risk days", Content.NUMBER, lambda row: w.count(row.confirmed_risk)),
        Column("Reviewed in comparison time", Content.NUMBER, lambda row: w.count(row.reviewed_comparison)),
        Column("Confirmed in comparison time", Content.NUMBER, lambda row: w.count(row.confirmed_comparison)),
    ]


def review(view: View) -> Sheet[ReviewedEstimate]:
    def words(row: ReviewedEstimate) -> str:
        return prose(review_words(view, row.exposure, row.analysis, row.outcome))

    columns: list[Column[ReviewedEstimate]] = pair_columns(view)
    columns += [
        analysis_column(view),
        *_review_counts(),
    ]
    columns += _refitted_ratios(view)
    columns.append(Column("Explanation", Content.SENTENCES, words))
    notes = [about_bounds(view)]
    # With no basis, a row only repeats the estimate for recorded events.
    rows = [
        row._replace(log_rr=None, posterior_median=None) if row.basis == "none" else row
        for row in view.rows(ReviewedEstimate)
    ]
    return Sheet("Chart review", "Rate ratios for true events", columns, rows, notes)


def review_history(view: View) -> Sheet[ReviewAtLook]:
    words = {each.row: each.words for each in history(view)}
    columns: list[Column[ReviewAtLook]] = pair_columns(view)
    columns += [
        Column("Look", Content.NUMBER, lambda row: str(row.look)),
        Column("Shown from", Content.DATE, lambda row: date.fromisoformat(row.recorded[:10])),
        Column("Events on risk days", Content.NUMBER, lambda row: w.count(row.observed)),
        *_review_counts(),
        Column("Rate ratio for true events", Content.SENTENCES, lambda row: words[row]),
    ]
    return Sheet("Earlier reviews", "Chart review, as each look's report showed it", columns, view.rows(ReviewAtLook))


def statuses(view: View) -> Sheet[StatusChange]:
    columns: list[Column[StatusChange]] = pair_columns(view)
    columns += [
        Column("Recorded", Content.DATE, lambda row: date.fromisoformat(row.recorded[:10])),
        Column("Look", Content.NUMBER, lambda row: str(row.look)),
        Column("Status", Content.NAME, lambda row: Status(row.status).words.capitalize()),
        Column("By", Content.NAME, lambda row: row.by),
        Column("Why", Content.PARAGRAPHS, lambda row: row.note),
    ]
    return Sheet("Statuses", "Every status that has been given", columns, view.rows(StatusChange))


def co_exposures(view: View) -> Sheet[CoExposureEstimate]:
    labels = {each.id: each.label for each in view.protocol.co_exposures}

    def ratio(row: CoExposureEstimate) -> str:
        if row.status != "ok":
            return status_words(row.status)
        return "Masked" if row.log_rr is None else w.interval(row.log_rr, row.log_ci_low, row.log_ci_high)

    columns: list[Column[CoExposureEstimate]] = pair_columns(view)
    columns += [
        analysis_column(view),
        Column("Co-exposure", Content.NAME, lambda row: labels.get(row.co_exposure, row.co_exposure)),
        Column("Window", Content.NAME, lambda row: prose(in_words((row.first_day, row.last_day)))),
        Column("Events", Content.NUMBER, lambda row: w.count(row.observed)),
        *interval_columns("Rate ratio", "Rate ratio", ratio),
    ]
    title = "Co-exposures in the same model, neither corrected for bias nor tested"
    return Sheet("Co-exposures", title, columns, view.rows(CoExposureEstimate))
