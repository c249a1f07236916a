"""What is hidden before results are shown or shared: small counts, and estimates under blinding."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import polars as pl

from ..protocol import Protocol
from .diagnostics import BLINDING, SCREENING
from .model import Results
from .schema import ESTIMATE, SERIES, TABLES

_BLINDED = "A diagnostic failed, and the protocol asks for blinding."
_EXCESS = ["excess_per_million", "excess_low", "excess_high"]
_WITHHELD = "A count, or its increase since the last look shown, is small; or this row would reveal one that is."


def _small(column: str, least: int) -> pl.Expr:
    return pl.col(column).is_between(1, least - 1).fill_null(False)


def _blank(columns: list[str], where: pl.Expr) -> list[pl.Expr]:
    return [pl.when(where).then(None).otherwise(pl.col(column)).alias(column) for column in columns]


def _hide(results: Results, hidden: pl.Series, status: str, reason: str) -> pl.DataFrame:
    """The estimates, with nothing left of the hidden rows but their keys."""
    where = pl.lit(hidden)
    return results.estimates.with_columns(
        *_blank(TABLES["estimates"].named("count", "derived", "pooled"), where),
        status=pl.when(where).then(pl.lit(status)).otherwise("status"),
        reason=pl.when(where).then(pl.lit(reason)).otherwise("reason"),
    )


def _without(frame: pl.DataFrame, rows: pl.DataFrame, on: list[str]) -> pl.DataFrame:
    return frame.join(rows, on=on, how="anti", maintain_order="left")


def _among(frame: pl.DataFrame, rows: pl.DataFrame, on: list[str]) -> pl.Expr:
    """Whether each of the frame's rows has its keys among these `rows`."""
    marked = rows.select(on).unique().with_columns(among=True)
    return pl.lit(frame.select(on).join(marked, on=on, how="left", maintain_order="left")["among"].is_not_null())


def _blind_network(results: Results, hidden: pl.DataFrame) -> dict[str, pl.DataFrame]:
    """A network's own tables, with nothing that says how large a hidden effect is."""
    network, sites = results["network"], results["network_sites"]
    where = _among(network, hidden, ESTIMATE)
    effects = [column for column in TABLES["network"].named("pooled") if column != "sites"]
    of_sites = TABLES["network_sites"].named("count", "derived", "pooled")
    return {
        "network": network.with_columns(
            *_blank(effects, where), status=pl.when(where).then(pl.lit("blinded")).otherwise("status")
        ),
        "network_sites": sites.with_columns(_blank(of_sites, _among(sites, hidden, ESTIMATE))),
    }


def _fails(estimates: pl.DataFrame, diagnostics: Collection[str]) -> pl.Series:
    """Whether each row is of an outcome of interest that fails one of these diagnostics."""
    listed = estimates["failed_diagnostics"].str.split(",").list.eval(pl.element().is_in(list(diagnostics)))
    return listed.list.any().fill_null(False) & ~estimates["is_control"]


def unblinded(estimates: pl.DataFrame, protocol: Protocol) -> pl.DataFrame:
    """The rows that the protocol's blinding leaves on view."""
    return estimates.filter(~_fails(estimates, BLINDING)) if protocol.diagnostics.blind else estimates


def blind(results: Results) -> Results:
    """The results with an outcome of interest hidden at each look where a diagnostic fails, if the protocol asks.

    One that lacks only power keeps its profile, which nothing shows: a network gains its power from such sites.
    """
    if not results.protocol.diagnostics.blind:
        return results
    estimates, failed = results.estimates, results.estimates["failed_diagnostics"]
    hidden = _fails(estimates, BLINDING)
    ever, now = estimates.filter(hidden), estimates.filter(hidden, pl.col("look") == pl.col("look").max())
    tables = results.tables | {
        "estimates": _hide(results, hidden, "blinded", _BLINDED).with_columns(failed),
        "profiles": _without(results["profiles"], estimates.filter(_fails(estimates, SCREENING)), ESTIMATE),
    }
    if results.facts.kind.pooled:
        tables |= _blind_network(results, ever) | {"network_priors": _without(results["network_priors"], now, SERIES)}
    else:
        for name in ("survival", "revisions", "events_by_day", "clusters", "corrected_excess", "subgroups", "review"):
            tables[name] = _without(results[name], now, [key for key in SERIES if key in TABLES[name].types])
        tables["revisions"] = _without(tables["revisions"], ever, ESTIMATE)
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
    cohort = {exposure.id: exposure.source for exposure in protocol.exposures}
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
        known = [(series, values) for _, series, values in members if None not in values]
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
    estimates = _hide(results, _withheld_rows(results, least), "withheld", _WITHHELD)
    unseen = estimates.filter(pl.col("status").is_in(["withheld", "blinded"]))
    tables = {"estimates": estimates, "profiles": _without(results["profiles"], unseen, ESTIMATE)}
    gone = pl.col("status") == "withheld"
    # Nulls, boundaries and signals draw on the controls and on other looks, so they could give a withheld count back.
    tainted = gone.any().over(SERIES) | (gone & pl.col("is_control")).any().over("exposure", "analysis")
    tables["estimates"] = tables["estimates"].with_columns(_blank(TABLES["estimates"].named("pooled"), tainted))
    # Excess events and diagnostics also rest on events that no column shows.
    tables["estimates"] = tables["estimates"].with_columns(_blank([*_EXCESS, "failed_diagnostics"], pl.lit(True)))
    looks = tuple(replace(look, data_version=None) for look in results.facts.looks)
    return Results.of(replace(results.facts, withheld=True, looks=looks, cautions=(), ledger_head=None), tables)


def _without_ratios(results: Results, least: int) -> dict[str, pl.DataFrame]:
    """The estimates and diagnostics, less each value that is a small count times or over a number that is shown."""
    protocol, estimates, diagnostics = results.protocol, results.estimates, results.diagnostics
    small = pl.any_horizontal(_small(column, least) for column in TABLES["estimates"].named("count"))
    # Alpha that is spent by `planned_events` is in proportion to the events so far.
    planned = [o.id for o in protocol.all_outcomes if o.planned_events or protocol.testing.planned_events]
    latest = estimates.filter(small, pl.col("look") == pl.col("look").max())
    rare = results["attrition"].filter(_small("people", least) | _small("records", least), role="outcome")
    revealing = _among(diagnostics, latest, ["database_id", *SERIES]) | pl.col("outcome").is_in(
        rare["cohort"].to_list()
    )
    tables = {
        "estimates": estimates.with_columns(
            *_blank([*_EXCESS, "information"], small),
            *_blank(["alpha_target", "alpha_spent", "alert_alpha"], small & pl.col("outcome").is_in(planned)),
        ),
        # The power check repeats `mdrr`, which is no more a ratio of counts than the interval is.
        "diagnostics": diagnostics.with_columns(
            _blank(["value", "low", "high"], revealing & (pl.col("diagnostic") != "power"))
        ),
    }
    return {name: frame for name, frame in tables.items() if name in results.tables}


def mask(results: Results, withhold_small: bool = False) -> Results:
    """The results with their small counts masked.

    Counts from 1 up to `min_cell_count` become its negative, as in OHDSI's results. Zero stays.

    An estimate from a masked count stays, with its expected count, tests and profile, unless `withhold_small`. All else
    that is derived from one is blanked.
    """
    least = results.protocol.min_cell_count
    if withhold_small:
        results = withhold(results, least)
    tables = {}
    for name, frame in (results.tables | _without_ratios(results, least)).items():
        counts = TABLES[name].named("count")
        if name == "survival":
            frame = _coarse_steps(frame, least)
        if counts and name not in ("estimates", "network_sites"):
            frame = frame.with_columns(
                _blank(TABLES[name].named("derived"), pl.any_horizontal(_small(c, least) for c in counts))
            )
        tables[name] = frame.with_columns(pl.when(_small(c, least)).then(-least).otherwise(c).alias(c) for c in counts)
    looks = tuple(
        replace(look, accepted_refresh=look.accepted_refresh and replace(look.accepted_refresh, changes=()))
        for look in results.facts.looks
    )
    return Results.of(replace(results.facts, masked=True, looks=looks, review_version=None), tables)
