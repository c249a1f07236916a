"""The further counts that a report hides, so that no small one follows from sums and differences of the rest.

Masking looks at one count at a time, and is all that an export gets. Here each count that a report prints is tied to
the others, and `suppression` chooses what else must go. `ties` says how, and the other modules what is tied to what.
`shares` rounds the figures that have too many ties to hide.
"""

import polars as pl

from ..manifest import Kind
from ..model import Results
from ..schema import ESTIMATE
from .events import tie_events
from .people import tie_people
from .scan import tie_scan
from .series import tie_series
from .shares import with_rounded_shares
from .ties import HIDDEN, Place, Ties, grouped

# By table and count: what is in proportion to that count, and so goes with it. No estimate is among these.
_TELLING = {
    ("clusters", "total"): ["expected"],
    ("other_vaccines", "doses"): ["share"],
    ("other_vaccines", "counted"): ["share"],
    ("survival", "events"): ["risk", "risk_low", "risk_high"],
    ("scan", "events"): ["expected"],
    ("scan_controls", "events"): ["expected"],
}


def without_pools_of_unseen_counts(results: Results) -> Results:
    """The results with a pool's events hidden unless every site's are shown.

    Hiding a second site would not do, since the sites read the report, and each knows its own count. A sealed pool
    shows no site's count, so its own are masked and hidden as one database's are.
    """
    if not results.facts.kind.pooled or results.facts.sealed or "estimates" not in results.tables:
        return results
    pooled = results["network_sites"].join(results["network_shares"], on=["database_id", *ESTIMATE], how="semi")
    pools = pooled.group_by(ESTIMATE).agg(seen=pl.col("observed").ge(0).fill_null(False).all())
    seen = pl.lit(results.estimates.select(ESTIMATE).join(pools, ESTIMATE, "left", maintain_order="left")["seen"])
    # A pool that has no count, such as a blinded one, has none to hide.
    is_unseen = ~seen & pl.col("observed").is_not_null()
    observed = pl.when(seen).then("observed").when(is_unseen).then(pl.lit(HIDDEN, pl.Int64))
    return Results(results.manifest, results.tables | {"estimates": results.estimates.with_columns(observed=observed)})


def _with_hidden(results: Results, places: list[Place]) -> Results:
    tables = dict(results.tables)
    for (table, column), own in grouped(places, lambda place: (place.table, place.column)).items():
        is_hidden = pl.int_range(pl.len()).is_in([place.row for place in own])
        tables[table] = tables[table].with_columns(
            pl.when(is_hidden).then(HIDDEN).otherwise(column).alias(column),
            *(pl.when(~is_hidden).then(name) for name in _TELLING.get((table, column), ())),
        )
    return Results(results.manifest, tables)


def hide_further(masked: Results, original: Results) -> Results:
    """The `masked` results, with `HIDDEN` for each count that would give away a small one of the `original`."""
    masked = without_pools_of_unseen_counts(masked)
    # A description is exported as it is shown, so its masking has seen to its totals.
    if masked.protocol.min_cell_count <= 1 or masked.facts.kind == Kind.DESCRIBE:
        return masked
    ties = Ties(masked, original)
    if masked.facts.kind == Kind.SCAN:
        tie_scan(ties)
    else:
        series = tie_series(ties)
        tie_events(ties, series)
        tie_people(ties, series)
    masked = with_rounded_shares(_with_hidden(masked, list(ties.hidden())), original)
    return without_pools_of_unseen_counts(masked)
