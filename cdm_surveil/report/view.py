"""Results indexed for a report, which looks up thousands of small pieces."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache, cached_property, partial
from operator import attrgetter
from typing import Any, TypeVar

import polars as pl

from ..errors import InputError
from ..protocol.counts import CountsProtocol
from ..protocol.variants import Variant
from ..results.lower_bounds import sites_without_diagnostics
from ..results.manifest import Json
from ..results.masking import declared
from ..results.model import Results, latest_bias, stored_profiles
from ..results.records import (
    CoExposureEstimate,
    DiagnosticResult,
    Estimate,
    PooledEstimate,
    ReviewAtLook,
    ReviewedEstimate,
    SiteEstimate,
    SubgroupEstimate,
)
from ..results.records.estimates import NOT_CALIBRATED
from ..results.schema import SERIES, Record, table_name, to_records
from ..results.unwatched import Unwatched
from ..stats import Profile

_Decided = TypeVar("_Decided", Estimate, PooledEstimate)
_Estimated = Estimate | SiteEstimate | SubgroupEstimate | ReviewedEstimate
_COUNTS_BEHIND_AN_ESTIMATE: dict[type[Any], list[str]] = {
    Estimate: ["observed", "comparison_events"],
    SiteEstimate: ["observed"],
    SubgroupEstimate: ["observed"],
    CoExposureEstimate: ["observed"],
    ReviewAtLook: ["reviewed_risk", "confirmed_risk", "reviewed_comparison", "confirmed_comparison"],
    ReviewedEstimate: ["reviewed_risk", "confirmed_risk", "reviewed_comparison", "confirmed_comparison", "true_events"],
}


def _rests_on_an_unseen_count(row: _Estimated) -> bool:
    counts = (getattr(row, column) for column in _COUNTS_BEHIND_AN_ESTIMATE[type(row)])
    return row.log_rr is not None and any((count or 0) < 0 for count in counts)


class View:
    """Results as typed rows, found by their keys."""

    def __init__(self, results: Results) -> None:
        self.results = declared(results)
        self.protocol = results.protocol
        self.facts = results.facts
        self.is_network = self.facts.kind.pooled
        self.sealed = bool(self.facts.sealed)
        self.from_counts = isinstance(self.protocol, CountsProtocol)
        self.classical = not self.protocol.testing.calibrated
        self.exposures = {exposure.id: exposure.label for exposure in self.protocol.exposures}
        self.variants: dict[str, Variant] = {variant.id: variant for variant in self.protocol.variants}
        self.interest = [outcome.id for outcome in self.protocol.outcomes]
        self.controls = sorted((str(c.concept) for c in self.protocol.negative_controls), key=results.label)
        self._indexes: dict[tuple[object, ...], dict[object, list[Any]]] = {}
        self.latest_bias = cache(partial(latest_bias, results))

    @cached_property
    def analysis_names(self) -> dict[str, str]:
        """Each analysis in words, with its id where the words alone do not tell two apart."""
        words = {name: variant.describe() for name, variant in self.variants.items()}
        uses = Counter(words.values())
        return {name: text + f" ({name})" * (uses[text] > 1) for name, text in words.items()}

    def variants_of(self, exposure: str) -> dict[str, Variant]:
        """An exposure's analyses, each with the comparator that it has there."""
        return {variant.id: variant for variant in self.protocol.of_exposure(exposure).variants}

    def primaries_by_outcome(self, exposure: str) -> dict[str, str]:
        """The id of an exposure's primary analysis for each outcome of interest, and under "" for the controls."""
        return {outcome: self.protocol.primary_for(outcome, exposure).id for outcome in ("", *self.interest)}

    def analyses_of(self, exposure: str, outcome: str) -> list[str]:
        """The analyses that have this exposure and this outcome."""
        own = self.protocol.of_exposure(exposure).variants
        return [variant.id for variant in own if outcome in variant.outcomes or outcome not in self.interest]

    @cached_property
    def synthetic(self) -> bool:
        return any(site.synthetic for site in self.facts.sites or [self.facts.site])

    @cached_property
    def alerts(self) -> dict[tuple[str, str], Json]:
        """The rows of `Results.alerts()`, by exposure and outcome."""
        return {(row["exposure"], row["outcome"]): row for row in self.results.alerts().to_dicts()}

    @cached_property
    def new_signals(self) -> frozenset[tuple[str, ...]]:
        """The exposure, analysis and outcome of each alert and signal that a live study's latest look brought."""
        if not self.facts.kind.live:
            return frozenset()
        look = len(self.facts.looks)
        rows = [*self.results.new_signals(look - 1), *(row for row in self.alerts.values() if row["look"] == look)]
        return frozenset(tuple(row[name] for name in SERIES) for row in rows)

    def alert_mark(self, exposure: str, outcome: str) -> str:
        """What follows the word "alert" wherever this pair's is named: that it is not calibrated, or nothing."""
        alert = self.alerts.get((exposure, outcome))
        classical = alert["calibration"] == NOT_CALIBRATED if alert else self.classical
        return f", {NOT_CALIBRATED}" * classical

    @cached_property
    def unwatched(self) -> dict[tuple[str, str], Unwatched]:
        """The pairs that could not have raised an alert, by exposure and outcome."""
        return {(pair.exposure, pair.outcome): pair for pair in self.results.unwatched()}

    @cached_property
    def sites_without_diagnostics(self) -> list[str]:
        return sites_without_diagnostics(self.results)

    @cached_property
    def has_lower_bounds(self) -> bool:
        """Whether any of a pool's estimates is only a lower bound."""
        return self.is_network and any(row.is_lower_bound for row in self.rows(Estimate))

    def rows(self, record: type[Record], **keys: object) -> list[Record]:
        """The rows of this record's table that have these values, in stored order."""
        if (record,) not in self._indexes:
            self._indexes[record,] = {(): to_records(record, self.results[table_name(record)])}
        if (record, *keys) not in self._indexes:
            index: dict[object, list[Any]] = defaultdict(list)
            values = attrgetter(*keys)
            for row in self._indexes[record,][()]:
                index[values(row) if len(keys) > 1 else (values(row),)].append(row)
            self._indexes[record, *keys] = index
        return self._indexes[record, *keys].get(tuple(keys.values()), [])

    def series(self, exposure: str, analysis: str, outcome: str) -> list[Estimate]:
        """The estimates, of a site or a pool, of one outcome in one analysis, look by look."""
        return self.rows(Estimate, exposure=exposure, analysis=analysis, outcome=outcome)

    def pooled_series(self, exposure: str, analysis: str, outcome: str) -> list[PooledEstimate]:
        """A network's hierarchical estimates of one outcome in one analysis, look by look."""
        return self.rows(PooledEstimate, exposure=exposure, analysis=analysis, outcome=outcome)

    def any_series(self, exposure: str, analysis: str, outcome: str) -> Sequence[Estimate | PooledEstimate]:
        """The estimates that decide. A network that was stored in format 1 has only the hierarchical ones."""
        return self.series(exposure, analysis, outcome) or self.pooled_series(exposure, analysis, outcome)

    @cached_property
    def estimates_tell_counts(self) -> bool:
        """Whether any estimate rests on a count that is masked or hidden. With its interval, it fits no other count."""
        if not self.facts.masked:
            return False
        for record, counts in _COUNTS_BEHIND_AN_ESTIMATE.items():
            unseen = pl.any_horizontal(pl.col(counts) < 0)
            if len(self.results[table_name(record)].filter(unseen, pl.col("log_rr").is_not_null())):
                return True
        return False

    def alert_tells_counts(self, exposure: str, analysis: str, outcome: str) -> bool:
        """The same of the estimates on one alert's sheet."""
        keys = {"exposure": exposure, "analysis": analysis, "outcome": outcome}
        series = self.series(exposure, analysis, outcome)
        # The sheet of a table of counts, or of a network, draws every look.
        own = series if self.from_counts or self.is_network else series[-1:]
        rows: list[_Estimated] = [*own, *self.rows(SubgroupEstimate, **keys), *self.rows(ReviewedEstimate, **keys)]
        rows += self.rows(SiteEstimate, **keys, look=len(self.facts.looks))
        others = [
            row for name in self.analyses_of(exposure, outcome) for row in self.series(exposure, name, outcome)[-1:]
        ]
        # Another analysis's expected count is not there, but can follow from the primary one's.
        rows += [row for row in others if (row.observed or 0) < 0]
        return bool(self.facts.masked) and any(map(_rests_on_an_unseen_count, rows))

    def check(self, exposure: str, analysis: str | None, outcome: str | None) -> None:
        for name, value, known in (
            ("exposure", exposure, self.exposures),
            ("analysis", analysis, self.variants),
            ("outcome", outcome, self.interest + self.controls),
        ):
            if value is not None and value not in known:
                raise InputError(f"These results have no {name} '{value}'. They have: {', '.join(list(known)[:30])}.")
        if analysis is not None and analysis not in (own := self.variants_of(exposure)):
            raise InputError(f"The analysis {analysis} does not have {exposure}, which is in: {', '.join(own)}.")

    def latest_profiles(self, exposure: str, analysis: str) -> dict[str, Profile]:
        last = pl.col("look") == len(self.facts.looks)
        profiles = stored_profiles(self.results["profiles"].filter(last, exposure=exposure, analysis=analysis))
        return {outcome: profile for (outcome, _), profile in profiles.items()}

    def nulls(self, exposure: str, analysis: str) -> list[Estimate]:
        """A row for each look whose bias was learnt from all the controls; failing that, from all but one."""
        best: dict[int, Estimate] = {}
        for row in self.rows(Estimate, exposure=exposure, analysis=analysis):
            if row.look not in best or (row.controls or 0) > (best[row.look].controls or 0):
                best[row.look] = row
        return [best[look] for look in sorted(best)]

    def checks(self, exposure: str, analysis: str, outcome: str) -> list[DiagnosticResult]:
        keys = {"exposure": exposure, "analysis": analysis}
        return self.rows(DiagnosticResult, **keys, outcome=None) + self.rows(DiagnosticResult, **keys, outcome=outcome)


def first_signal(series: Sequence[_Decided], rule: str) -> _Decided | None:
    """The first row in which this rule's column is true."""
    return next((row for row in series if getattr(row, rule)), None)
