"""What is hidden before results are shown or shared: small counts, and estimates under blinding."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import polars as pl

from ..protocol import Protocol
from .diagnostics import AN_EFFECT_MAY_FAIL, BIASING, BLINDING
from .model import Results
from .schema import ESTIMATE, SERIES, TABLES, Blinding, Masking, TableSchema
from .totals import masked_with_totals, rounded, without_totals_of_doses

_EXCESS = ["excess_per_million", "excess_low", "excess_high"]
_WITHHELD = "A count, or its increase since the last look shown, is small; or this row would reveal one that is."


def _small(column: str, least: int) -> pl.Expr:
    return pl.col(column).is_between(1, least - 1).fill_null(False)


def _blank(columns: list[str], where: pl.Expr) -> list[pl.Expr]:
    return [pl.when(where).then(None).otherwise(pl.col(column)).alias(column) for column in columns]


def _hide(
    frame: pl.DataFrame, schema: TableSchema[Any], where: pl.Expr, marks: Mapping[str, str], kept: Collection[str] = ()
) -> pl.DataFrame:
    """The frame with nothing left of these rows but their keys and the `kept` columns. They get the `marks`."""
    hidden = [column for column in schema.named("count", "derived", "pooled") if column not in kept]
    marked = [pl.when(where).then(pl.lit(mark)).otherwise(column).alias(column) for column, mark in marks.items()]
    return frame.with_columns(*_blank(hidden, where), *marked)


def _without(frame: pl.DataFrame, rows: pl.DataFrame, on: list[str]) -> pl.DataFrame:
    return frame.join(rows, on=on, how="anti", maintain_order="left")


def _among(frame: pl.DataFrame, rows: pl.DataFrame, on: list[str]) -> pl.Expr:
    """Whether each of the frame's rows has its keys among these `rows`."""
    marked = rows.select(on).unique().with_columns(among=True)
    return pl.lit(frame.select(on).join(marked, on=on, how="left", maintain_order="left")["among"].is_not_null())


def declared(results: Results) -> Results:
    """The results without any table whose schema does not say how it is masked and blinded."""
    tables = {name: frame for name, frame in results.tables.items() if TABLES[name].masking and TABLES[name].blinding}
    return results if len(tables) == len(results.tables) else Results(results.manifest, tables)


def _fails(estimates: pl.DataFrame, diagnostics: Collection[str]) -> pl.Series:
    """Whether each row is of an outcome of interest that fails one of these diagnostics, and not by its own effect."""
    failed = estimates["failed_diagnostics"].str.split(",")

    def any_of(names: Collection[str]) -> pl.Series:
        return failed.list.eval(pl.element().is_in(list(names))).list.any().fill_null(False)

    whatever_the_effect = any_of(set(diagnostics).difference(AN_EFFECT_MAY_FAIL))
    return (whatever_the_effect | (any_of(diagnostics) & ~any_of(["only_after_doses"]))) & ~estimates["is_control"]


def unblinded(estimates: pl.DataFrame, protocol: Protocol) -> pl.DataFrame:
    """The rows that the protocol's blinding leaves on view."""
    return estimates.filter(~_fails(estimates, BLINDING)) if protocol.diagnostics.blind else estimates


def _blinded(frame: pl.DataFrame, schema: TableSchema[Any], estimates: pl.DataFrame) -> pl.DataFrame:
    """One table under the blinding that its schema declares. `estimates` say which diagnostics fail at each look."""
    hidden = estimates.filter(_fails(estimates, BLINDING))
    hidden_now = estimates.filter(_fails(estimates, BLINDING), pl.col("look") == pl.col("look").max())
    match schema.blinding:
        case Blinding.SHOWN:
            return frame
        case Blinding.BLANKED:
            return _hide(frame, schema, _among(frame, hidden, ESTIMATE), schema.set_when_blind, schema.kept_when_blind)
        case Blinding.DROPPED:
            frame = _without(frame, hidden_now, [key for key in SERIES if key in frame.columns])
            return _without(frame, hidden, ESTIMATE) if "look" in frame.columns else frame
        case Blinding.DROPPED_FOR_EVERY_EXPOSURE:
            return _without(frame, hidden_now, ["analysis", "outcome"])
        case Blinding.DROPPED_IF_BIASED:
            return _without(frame, estimates.filter(_fails(estimates, BIASING)), ESTIMATE)
        case None:
            return frame.clear()


def blind(results: Results) -> Results:
    """The results with an outcome of interest hidden at each look where a diagnostic fails, if the protocol asks.

    One that lacks only power keeps its profile, which nothing shows: a network gains its power from such sites.
    """
    if not results.protocol.diagnostics.blind:
        return results
    tables = {name: _blinded(frame, TABLES[name], results.estimates) for name, frame in results.tables.items()}
    return Results(results.manifest, tables)


def _coarse_steps(survival: pl.DataFrame, least: int) -> pl.DataFrame:
    shown: dict[tuple[str, ...], int] = defaultdict(int)
    keep = []
    for *curve, events in survival.select(*SERIES, "arm", "events").rows():
        keep.append(not 0 < events - shown[tuple(curve)] < least)
        if keep[-1]:
            shown[tuple(curve)] = events
    return survival.filter(pl.Series(keep, dtype=pl.Boolean))


def _withheld_rows(results: Results, least: int) -> pl.Series:
    """Rows with a small count or increase, and rows that are parts or the whole of the same total as one of those."""
    protocol = results.protocol
    cohort = {exposure.id: exposure.whole.source for exposure in protocol.exposures}
    entry = {variant.id: (variant.spec.id, variant.risk) for variant in protocol.variants}
    counts = TABLES["estimates"].named("count")
    families = defaultdict(list)
    for position, (exposure, analysis, outcome, look, *values) in enumerate(
        results.estimates.select(*ESTIMATE, *counts).rows()
    ):
        families[look, cohort[exposure], entry[analysis], outcome].append(
            (position, (exposure, analysis, outcome), values)
        )
    shown: dict[tuple[str, str, str], list[list[int]]] = defaultdict(lambda: [[0] * len(counts)])
    hidden = [False] * len(results.estimates)
    for _, members in sorted(families.items()):
        # A blinded row has no count, and a table of counts has no doses.
        known = [
            (series, [value or 0 for value in values])
            for _, series, values in members
            if values.count(None) < len(counts)
        ]
        gaps = [
            abs(a - b)
            for series, values in known
            for before in shown[series]
            for a, b in zip(values, before, strict=True)
        ]
        # One part's difference from another is the rest of the total.
        gaps += [abs(a - b) for _, one in known for _, other in known for a, b in zip(one, other, strict=True)]
        withhold = any(0 < gap < least for gap in gaps)
        for position, _, _ in members:
            hidden[position] = withhold
        for series, values in [] if withhold else known:
            shown[series].append(values)
    return pl.Series(hidden, dtype=pl.Boolean)


def withhold(results: Results, least: int) -> Results:
    """Leave out everything that is derived from a small count. Of the tables, only estimates and profiles stay."""
    marks = {"status": "withheld", "reason": _WITHHELD}
    estimates = _hide(results.estimates, TABLES["estimates"], pl.lit(_withheld_rows(results, least)), marks)
    unseen = estimates.filter(pl.col("status").is_in(["withheld", "blinded"]))
    tables = {"estimates": estimates, "profiles": _without(results["profiles"], unseen, ESTIMATE)}
    gone = pl.col("status") == "withheld"
    # Nulls, boundaries and signals draw on the controls and on other looks, so they could give a withheld count back.
    tainted = gone.any().over(SERIES) | (gone & pl.col("is_control")).any().over("exposure", "analysis")
    tables["estimates"] = tables["estimates"].with_columns(_blank(TABLES["estimates"].named("pooled"), tainted))
    # Excess events and diagnostics also rest on events that no column shows.
    tables["estimates"] = tables["estimates"].with_columns(_blank([*_EXCESS, "failed_diagnostics"], pl.lit(True)))
    looks = tuple(replace(look, data_version=None) for look in results.facts.looks)
    cautions = (*(results.facts.lasting_cautions or ()), *(results.facts.record_cautions or ()))
    return Results.of(replace(results.facts, withheld=True, looks=looks, cautions=cautions, ledger_head=None), tables)


def _any_small(schema: TableSchema[Any], least: int) -> pl.Expr:
    """Whether a row has a small count."""
    return pl.any_horizontal(_small(column, least) for column in schema.named("count"))


def _without_ratios(estimates: pl.DataFrame, protocol: Protocol) -> pl.DataFrame:
    """The estimates, less each value that is a small count times or over a number that is shown."""
    small = _any_small(TABLES["estimates"], protocol.min_cell_count)
    # Alpha that is spent by `planned_events` is in proportion to the events so far.
    planned = [o.id for o in protocol.all_outcomes if o.planned_events or protocol.testing.planned_events]
    return estimates.with_columns(
        *_blank([*_EXCESS, "information"], small),
        *_blank(["alpha_target", "alpha_spent", "alert_alpha"], small & pl.col("outcome").is_in(planned)),
    )


def _without_revealing_values(diagnostics: pl.DataFrame, results: Results) -> pl.DataFrame:
    """The diagnostics, less the values of an outcome whose latest estimate or whose attrition has a small count."""
    least = results.protocol.min_cell_count
    latest = results.estimates.filter(_any_small(TABLES["estimates"], least), pl.col("look") == pl.col("look").max())
    rare = results["attrition"].filter(_any_small(TABLES["attrition"], least), role="outcome")["cohort"].to_list()
    revealing = _among(diagnostics, latest, ["database_id", *SERIES]) | pl.col("outcome").is_in(rare)
    # The power check repeats `mdrr`, which is no more a ratio of counts than the interval is.
    return diagnostics.with_columns(_blank(["value", "low", "high"], revealing & (pl.col("diagnostic") != "power")))


def _masked(frame: pl.DataFrame, schema: TableSchema[Any], results: Results) -> pl.DataFrame:
    """One table of the results under the masking that its schema declares."""
    least = results.protocol.min_cell_count
    if schema.masking is Masking.ROUNDED:
        frame = rounded(frame, least)
    if schema.masking is Masking.ESTIMATES:
        frame = _without_ratios(frame, results.protocol)
    if schema.masking is Masking.DIAGNOSTICS:
        frame = _without_revealing_values(frame, results)
    if schema.masking is Masking.CURVE:
        frame = _coarse_steps(frame, least)
    if schema.masking in (Masking.COUNTS, Masking.CURVE):
        frame = frame.with_columns(_blank(schema.named("derived"), _any_small(schema, least)))
    return frame.with_columns(
        pl.when(_small(count, least)).then(-least).otherwise(count).alias(count) for count in schema.named("count")
    )


def mask(results: Results, withhold_small: bool = False) -> Results:
    """The results with their small counts masked.

    Counts from 1 up to `min_cell_count` become its negative, as in OHDSI's results. Zero stays.

    An estimate from a masked count stays, with its expected count, tests and profile, unless `withhold_small`. All else
    that is derived from one is blanked. A report goes on to `hiding`, so that no sum gives one back.
    """
    if withhold_small:
        results = withhold(results, results.protocol.min_cell_count)
    tables = {name: _masked(frame, TABLES[name], results) for name, frame in declared(results).tables.items()}
    with_totals = {name: results[name] for name, schema in TABLES.items() if schema.masking is Masking.WITH_TOTALS}
    if with_totals.keys() & tables.keys():
        tables |= masked_with_totals(with_totals, results.protocol.min_cell_count)
        tables["record_checks"] = without_totals_of_doses(tables["record_checks"], tables["uptake"])
    looks = tuple(
        replace(look, accepted_refresh=look.accepted_refresh and replace(look.accepted_refresh, changes=()))
        for look in results.facts.looks
    )
    return Results.of(replace(results.facts, masked=True, looks=looks, review_version=None), tables)
