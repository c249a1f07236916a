"""Results that an earlier release stored, brought to the current format in memory. The files are left as they are."""

from dataclasses import replace

import polars as pl

from ..protocol.analyses import HistoricalComparator
from ..protocol.cautions import dose_cautions
from .lower_bounds import with_lower_bounds_marked
from .model import Results
from .schema import FIRST_WITH_ALERTS, SERIES, TABLES


def _information(results: Results) -> pl.Expr:
    """The null variance of each count, taking its events' chances as equal."""
    observed, other, expected = pl.col("observed"), pl.col("comparison_events"), pl.col("expected")
    baselines = {v.id: v.spec.baseline for v in results.protocol.variants if isinstance(v.spec, HistoricalComparator)}
    baseline = pl.col("analysis").replace_strict(baselines, default=None, return_dtype=pl.String)
    chance = expected / pl.when(baseline == "estimated").then(expected + other).otherwise(observed + other)
    conditional = ((observed + other) * chance * (1 - chance)).fill_nan(0.0)
    unmasked = (observed >= 0) & (other >= 0)
    return pl.when(baseline == "known").then(expected).when(unmasked).then(conditional)


def _from_format_1(results: Results) -> Results:
    """The results with the columns of the alert, which format 1 did not have.

    A live look's calibrated signal in the primary analysis was the decision then, and stands as its alert. A study in
    hindsight made no such test, and is marked so.
    """
    estimates = results.estimates
    live = pl.col("alpha_target").is_not_null()
    failed = [",".join(results.failed_diagnostics(*key)) for key in estimates.select(SERIES).rows()]
    # Each entry of a ledger has its own look's diagnostics, which blinding needs.
    latest = pl.col("look") == pl.col("look").max()
    estimates = estimates.with_columns(
        information=_information(results),
        calibrates=pl.when("is_control").then(pl.col("status") == "ok"),
        alert=pl.when(live, pl.col("analysis") == results.protocol.primary.id).then("calibrated_signal"),
        would_alert=pl.when(live).then("calibrated_signal"),
        alert_alpha=pl.col("alpha_target"),
        failed_diagnostics=pl.when(live, latest, results.protocol.diagnostics.blind).then(
            pl.Series(failed, dtype=pl.String)
        ),
    )
    facts = results.facts if estimates.select(live.any()).item() else replace(results.facts, without_alerts=True)
    return Results.of(facts, results.tables | {"estimates": estimates})


def upgrade(results: Results) -> Results:
    """The same results with today's columns, no unfounded upper limit, and a caution of any doses left out."""
    results = with_lower_bounds_marked(_in_current_format(results))
    if not any(analysis.get("by_dose") for analysis in results.facts.protocol["analyses"]):
        return results
    unsaid = [caution for caution in dose_cautions(results.protocol) if caution not in results.facts.cautions]
    if not unsaid:
        return results
    return Results.of(replace(results.facts, cautions=(*results.facts.cautions, *unsaid)), results.tables)


def _in_current_format(results: Results) -> Results:
    """The same results with today's columns. Those that cannot be worked out are empty."""
    tables = {name: TABLES[name].complete(frame) for name, frame in results.tables.items()}
    results = Results(results.manifest, tables)
    if results.facts.format_version >= FIRST_WITH_ALERTS:
        return results
    if results.facts.kind.pooled:
        return Results.of(replace(results.facts, without_alerts=True), tables)
    return _from_format_1(results) if "estimates" in tables else results
