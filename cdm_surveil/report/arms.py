"""A cohort study's arms before and after adjustment, and the largest terms of its propensity score."""

import math
from collections.abc import Callable, Iterator

from ..protocol.analyses import Cox
from ..results.records import Balance, ScoreTerm
from ..words.phrases import figure
from . import wording as w
from .page import Item, paragraph, table
from .view import View

_RECORDS_OF_EACH_KIND = 10
CHARACTERISTICS = "The arms' characteristics"
TERMS = "The propensity score's largest terms"


def _share(share: float | None) -> str:
    """A negative share is a limit, as `results/hiding/shares.py` gives for the lowest and highest."""
    if share is None or share == 0 or share == 1 or 0.001 <= share <= 0.999:
        return w.percent(share)
    distance = min(abs(share), 1 - abs(share))
    limit = math.ceil(round(1000 * distance, 6)) / 1000
    return f"<{w.percent(limit)}" if abs(share) < 0.5 else f">{w.percent(1 - limit)}"


def _signed(value: float | None, digits: int) -> str:
    # Adding zero takes the sign from one that rounds to nothing.
    return w.number(value and round(value, digits) + 0.0, digits)


BEFORE: dict[str, Callable[[Balance], str]] = {
    "Exposed, before": lambda row: _share(row.exposed_before),
    "Comparators, before": lambda row: _share(row.comparators_before),
    "Difference before": lambda row: _signed(row.before, 2),
}
AFTER: dict[str, Callable[[Balance], str]] = {
    "Exposed, after": lambda row: _share(row.exposed_after),
    "Comparators, after": lambda row: _share(row.comparators_after),
    "Difference after": lambda row: _signed(row.after, 2),
}


def has_an_after(view: View, exposure: str, analysis: str) -> bool:
    """Whether an analysis matches or stratifies. Terms in the model leave the arms as they are."""
    own = next(each for each in view.protocol.exposures if each.id == exposure)
    spec = view.variants[analysis].spec.as_used_for(own)
    assert isinstance(spec, Cox)
    return spec.adjust in ("age_sex", "propensity") or bool(spec.strata) or isinstance(spec.comparator, str)


def characteristics(view: View, exposure: str, analysis: str) -> list[Balance]:
    """Sex, age and year; then the records that are commonest, or least balanced before or after, by how common."""

    def commonness(row: Balance) -> float:
        return abs(row.exposed_before or 0)

    rows = [row for row in view.rows(Balance, exposure=exposure, analysis=analysis) if row.exposed_before is not None]
    records = sorted((row for row in rows if not row.is_demographic), key=commonness, reverse=True)
    chosen = {*records[:_RECORDS_OF_EACH_KIND], *(row for row in records if row.marks)}
    chosen.update(sorted(records, key=lambda row: -abs(row.before or 0))[:_RECORDS_OF_EACH_KIND])
    chosen.update(sorted(records, key=lambda row: -abs(row.after or 0))[:_RECORDS_OF_EACH_KIND])
    return [*(row for row in rows if row.is_demographic), *(row for row in records if row in chosen)]


def about_characteristics(view: View) -> str:
    words = (
        "Differences are standardised. After adjustment, comparators are weighted to the exposed. Any records are of "
        "the year before entry: the commonest, and the least balanced."
    )
    if not view.facts.masked or view.protocol.min_cell_count <= 1:
        return words
    return (
        f"{words} So that none tells a small count, shares are rounded to steps of at least "
        f"{view.protocol.min_cell_count} people, and differences are those of the rounded shares. A dash is a figure "
        "that would be too coarse. The diagnostic of balance uses the exact figures."
    )


def coefficient(term: ScoreTerm) -> str:
    """To one decimal, as more would narrow down the counts of a model with few terms."""
    return _signed(term.coefficient, 1)


def points_to(term: ScoreTerm) -> str:
    return {"exposed": "Exposed", "comparator": "Comparators"}.get(term.favours or "", w.NONE)


def about_terms(view: View) -> str:
    words = "A coefficient is the log odds ratio of being exposed, shrunk by the penalty, in the latest score."
    return words + " One that could tell a small count is a dash, and is listed first." * bool(view.facts.masked)


def _characteristics_items(view: View, exposure: str, analysis: str) -> Iterator[Item | None]:
    if rows := characteristics(view, exposure, analysis):
        columns = BEFORE | AFTER if has_an_after(view, exposure, analysis) else BEFORE
        cells = ((row.covariate, *(read(row) for read in columns.values())) for row in rows)
        yield table(("Characteristic", *columns), cells, CHARACTERISTICS)
        yield paragraph(about_characteristics(view))
    elif any(row.is_demographic for row in view.rows(Balance, exposure=exposure, analysis=analysis)):
        yield paragraph(f"{CHARACTERISTICS} are left out, as an arm is so small that its shares would tell counts.")


def _terms_items(view: View, exposure: str, analysis: str) -> Iterator[Item | None]:
    terms = view.rows(ScoreTerm, exposure=exposure, analysis=analysis)
    if not terms:
        return
    penalty = f"a penalty of {figure(terms[0].penalty)}"
    if terms[0].covariate is None:
        yield paragraph(f"With {penalty}, the propensity score has no terms, and is the same for everyone.")
        return
    cells = ((term.covariate, points_to(term), coefficient(term)) for term in terms)
    yield table(("Term", "Points to", "Coefficient"), cells, f"{TERMS}, with {penalty}")
    yield paragraph(about_terms(view))


def arms_items(view: View, exposure: str, analysis: str) -> Iterator[Item | None]:
    """The tables of one analysis, with their notes. Other designs, and results from earlier releases, have none."""
    yield from _characteristics_items(view, exposure, analysis)
    yield from _terms_items(view, exposure, analysis)
