"""What is hidden before results are shown or shared: small counts, and estimates under blinding."""

from collections import defaultdict
from dataclasses import replace

import polars as pl

from .diagnostics import BLINDING
from .model import Results
from .schema import ESTIMATE, SERIES, TABLES

_WITHHELD = "A count, or its increase since the last look shown, is small; or this row would reveal one that is."


def _small(column: str, least: int) -> pl.Expr:
    return pl.col(column).is_between(1, least - 1).fill_null(False)


def _blank(columns: list[str], where: pl.Expr) -> list[pl.Expr]:
    return [pl.when(where).then(None).otherwise(pl.col(column)).alias(column) for column in columns]


def _hide(results: Results, hidden: pl.Series, status: str, reason: str) -> dict[str, pl.DataFrame]:
    """The estimates and profiles, with nothing left of the hidden rows but their keys."""
    where = pl.lit(hidden)
    estimates = results.estimates.with_columns(
        *_blank(TABLES["estimates"].named("count", "derived", "pooled"), where),
        status=pl.when(where).then(pl.lit(status)).otherwise("status"),
        reason=pl.when(where).then(pl.lit(reason)).otherwise("reason"),
    )
    return {
        "estimates": estimates,
        "profiles": results["profiles"].join(estimates.filter(where), on=ESTIMATE, how="anti", maintain_order="left"),
    }


def blind(results: Results) -> Results:
    """The results with an outcome of interest hidden at each look where a diagnostic fails, if the protocol asks."""
    if not results.protocol.diagnostics.blind:
        return results
    estimates, failed = results.estimates, results.estimates["failed_diagnostics"]
    blinding = failed.str.split(",").list.eval(pl.element().is_in(BLINDING)).list.any().fill_null(False)
    hidden = blinding & ~estimates["is_control"]
    tables = results.tables | _hide(
        results, hidden, "blinded", "A diagnostic failed, and the protocol asks for blinding."
    )
    tables["estimates"] = tables["estimates"].with_columns(failed)
    ever, now = estimates.filter(hidden), estimates.filter(hidden, pl.col("look") == pl.col("look").max())
    for name, on in (("survival", SERIES), ("revisions", SERIES), ("events_by_day", ["exposure", "outcome"])):
        tables[name] = results[name].join(now, on=on, how="anti", maintain_order="left")
    tables["revisions"] = tables["revisions"].join(ever, on=ESTIMATE, how="anti", maintain_order="left")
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
    tables = _hide(results, _withheld_rows(results, least), "withheld", _WITHHELD)
    gone = pl.col("status") == "withheld"
    # Nulls, boundaries and signals draw on the controls and on other looks, so they could give a withheld count back.
    tainted = gone.any().over(SERIES) | (gone & pl.col("is_control")).any().over("exposure", "analysis")
    tables["estimates"] = tables["estimates"].with_columns(_blank(TABLES["estimates"].named("pooled"), tainted))
    # Excess events and diagnostics also rest on events that no column shows.
    tables["estimates"] = tables["estimates"].with_columns(
        _blank(["excess_per_million", "excess_low", "excess_high", "failed_diagnostics"], pl.lit(True))
    )
    looks = tuple(replace(look, data_version=None) for look in results.facts.looks)
    return Results.of(replace(results.facts, withheld=True, looks=looks, cautions=(), ledger_head=None), tables)


def mask(results: Results, withhold_small: bool = False) -> Results:
    """The results with their small counts masked.

    Counts from 1 up to `min_cell_count` become its negative, as in OHDSI's results. Zero stays.

    In the estimates, what is derived from a masked count stays unless `withhold_small`; elsewhere it is blanked.
    """
    least = results.protocol.min_cell_count
    if withhold_small:
        results = withhold(results, least)
    tables = {}
    for name, frame in results.tables.items():
        counts = TABLES[name].named("count")
        if name == "survival":
            frame = _coarse_steps(frame, least)
        if counts and name not in ("estimates", "network_sites"):
            frame = frame.with_columns(
                _blank(TABLES[name].named("derived"), pl.any_horizontal(_small(c, least) for c in counts))
            )
        tables[name] = frame.with_columns(pl.when(_small(c, least)).then(-least).otherwise(c).alias(c) for c in counts)
    return Results.of(replace(results.facts, masked=True), tables)
