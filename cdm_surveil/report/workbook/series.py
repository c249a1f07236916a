"""One outcome in one analysis, as a row of a sheet; and the columns that many sheets have."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol, TypeVar

from ...results.records import Estimate, PooledEstimate
from .. import summary, verdicts
from .. import wording as w
from ..view import View
from .model import Column, Content, Row, interval_columns, prose

AnyEstimate = Estimate | PooledEstimate


class _OfExposure(Protocol):
    @property
    def exposure(self) -> str: ...


class _OfPair(_OfExposure, Protocol):
    @property
    def outcome(self) -> str: ...


class _OfAnalysis(Protocol):
    @property
    def analysis(self) -> str: ...


_Exposed = TypeVar("_Exposed", bound=_OfExposure)
_Pair = TypeVar("_Pair", bound=_OfPair)
_Analysed = TypeVar("_Analysed", bound=_OfAnalysis)


class Latest(NamedTuple):
    """Where a series stands. It has no `last` estimate if it was never analysed."""

    exposure: str
    analysis: str
    outcome: str
    last: AnyEstimate | None
    verdict: verdicts.Verdict


def latest(view: View, exposure: str, analysis: str, outcome: str) -> Latest:
    series = view.any_series(exposure, analysis, outcome)
    verdict = verdicts.verdict_of(view, exposure, analysis, outcome)
    return Latest(exposure, analysis, outcome, series[-1] if series else None, verdict)


def series_of_interest(view: View) -> Iterable[tuple[str, str, str]]:
    """The exposure, analysis and outcome of each series of an outcome of interest. A pair's primary one is first."""
    for exposure in view.exposures:
        for outcome in view.interest:
            primary = view.protocol.primary_for(outcome, exposure).id
            yield exposure, primary, outcome
            yield from ((exposure, name, outcome) for name in view.analyses_of(exposure, outcome) if name != primary)


def exposure_column(view: View) -> Column[_Exposed]:
    return Column("Exposure", Content.NAME, lambda row: view.exposures[row.exposure])


def pair_columns(view: View) -> list[Column[_Pair]]:
    return [
        exposure_column(view),
        Column("Outcome", Content.NAME, lambda row: view.results.label(row.outcome)),
    ]


def analysis_column(view: View) -> Column[_Analysed]:
    return Column("Analysis", Content.SENTENCES, lambda row: view.analysis_names[row.analysis])


def status_words(status: str) -> str:
    """A stored status in words."""
    return "Estimated" if status == "ok" else prose(status.replace("_", " "))


def events(row: AnyEstimate | None) -> str:
    return w.count(row.observed if isinstance(row, Estimate) else None)


def expected(row: AnyEstimate | None) -> str:
    return w.number(row.expected) if isinstance(row, Estimate) else w.NONE


def both_ratios(view: View, crude: Callable[[Row], str], corrected: Callable[[Row], str]) -> list[Column[Row]]:
    """The estimate that goes with the alert, as text and as numbers; then the other one, as text."""
    heading = f"Rate ratio, {summary.estimate_words(view)}"
    if not view.classical:
        before = Column("Before correction (95% interval)", Content.INTERVAL, crude)
        return [*interval_columns(heading, "Rate ratio", corrected), before]
    columns = interval_columns(heading, "Rate ratio", crude)
    if view.controls:
        columns.append(Column("Corrected by the controls (95% interval)", Content.INTERVAL, corrected))
    return columns


def ratio_columns(view: View, estimate_of: Callable[[Row], AnyEstimate | None]) -> list[Column[Row]]:
    """Both ratios of a site's or a pool's estimate."""

    def crude(row: Row) -> str:
        estimate = estimate_of(row)
        if isinstance(estimate, PooledEstimate):
            return w.interval(estimate.fixed_log_rr, estimate.fixed_low, estimate.fixed_high)
        return w.crude(estimate) if estimate else w.NONE

    def corrected(row: Row) -> str:
        estimate = estimate_of(row)
        return w.corrected(estimate) if estimate else w.NONE

    return both_ratios(view, crude, corrected)


def failed_column(view: View) -> Column[Latest]:
    def failed(row: Latest) -> str:
        if view.facts.withheld:
            return "Withheld"
        return prose(verdicts.labels(verdicts.failed_checks(view, row.exposure, row.analysis, row.outcome)))

    heading = "Failed diagnostics, in the pool or at a site" if view.is_network else "Failed diagnostics"
    return Column(heading, Content.NAME, failed)
