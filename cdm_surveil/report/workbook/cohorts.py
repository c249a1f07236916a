"""The sheets of a cohort study: its arms' characteristics, and its propensity score's largest terms."""

from collections.abc import Callable

from ...results.records import Balance, ScoreTerm
from ...words.phrases import figure
from .. import arms
from ..view import View
from .model import Column, Content, Sheet
from .series import analysis_column, exposure_column


def characteristics(view: View) -> Sheet[Balance]:
    def if_adjusted(read: Callable[[Balance], str]) -> Callable[[Balance], str | None]:
        return lambda row: read(row) if arms.has_an_after(view, row.exposure, row.analysis) else None

    rows = [
        row
        for exposure in view.exposures
        for analysis in view.variants
        for row in arms.characteristics(view, exposure, analysis)
    ]
    columns: list[Column[Balance]] = [
        exposure_column(view),
        analysis_column(view),
        Column("Characteristic", Content.SENTENCES, lambda row: row.covariate),
        *(Column(heading, Content.NUMBER, read) for heading, read in arms.BEFORE.items()),
        *(Column(heading, Content.NUMBER, if_adjusted(read)) for heading, read in arms.AFTER.items()),
    ]
    notes = [arms.about_characteristics(view), "An analysis that neither matches nor stratifies has no figures after."]
    return Sheet("Characteristics", f"{arms.CHARACTERISTICS}, before and after adjustment", columns, rows, notes)


def score_terms(view: View) -> Sheet[ScoreTerm]:
    rows = [
        term
        for exposure in view.exposures
        for analysis in view.variants
        for term in view.rows(ScoreTerm, exposure=exposure, analysis=analysis)
    ]
    columns: list[Column[ScoreTerm]] = [
        exposure_column(view),
        analysis_column(view),
        Column("Term", Content.SENTENCES, lambda term: term.covariate or "The score has no terms"),
        Column("Points to", Content.NAME, arms.points_to),
        Column("Coefficient", Content.NUMBER, arms.coefficient),
        Column("Penalty", Content.NUMBER, lambda term: figure(term.penalty)),
    ]
    return Sheet("Propensity score", arms.TERMS, columns, rows, [arms.about_terms(view)])
