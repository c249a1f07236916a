"""A pool's estimates where a site withheld its small counts. They are only lower bounds.

A count is then shown because it is large, and the pool's allowance for that takes away most of a real effect on a rare
outcome. So such an estimate has no upper limit, and its test no known power. That holds for a common outcome too, since
its bias is fitted to controls that are withheld in the same way.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import polars as pl

from .model import Results
from .records.estimates import LOWER_BOUND, POOL
from .schema import ESTIMATE, SERIES

_UPPER_LIMITS = {
    "estimates": ("log_ci_high", "calibrated_log_ci_high", "posterior_high", "excess_high"),
    "network": ("fixed_high", "mu_high", "tau_high", "new_site_high", "pooled_high"),
    "network_sites": ("effect_high",),
    "network_priors": ("mu_high",),
}
_DETECTABLE = "mdrr", "detectable_rr", "alert_detectable_rr"


def _opening(site: str) -> str:
    """How every release has begun its caution of such a site. Stored results have no other record of one."""
    return f"{site} withheld small counts. "


def withholding_caution(site: str) -> str:
    return _opening(site) + (
        "The pool's estimates are therefore only lower bounds, with no upper limit and no known power: a harm can be "
        "missed, and the false-alert rate is not assured. A withheld look gives way to an earlier one: see "
        "`site_cutoff`. Sealed sums hide a site's counts without that loss: see `cdm-surveil keys`, "
        "`cdm-surveil export --seal` and docs/sealed-sums.md."
    )


def sites_without_diagnostics(results: Results) -> list[str]:
    """The sites of an open pool that withheld their small counts. Only such an export has no diagnostics."""
    if results.facts.sealed:
        return []
    diagnosed = set(results.diagnostics["database_id"].unique())
    return [site.id for site in results.facts.sites or () if site.id not in diagnosed]


def _is_affected(results: Results, sites: Collection[str], keys: pl.DataFrame) -> pl.Expr:
    """Whether each of these estimates is of a look that holds one of the `sites`, and of an outcome that it has.

    A site counts even where it gave nothing to the pool, since what it withheld may be the harm.
    """
    lacking = set(results["network_sites"].filter(status="absent").select("database_id", *ESTIMATE).rows())
    # Format 1 does not say which sites a look holds.
    held = {
        look.look: [site.id for site in look.sites if site.id in sites] if look.sites else list(sites)
        for look in results.facts.looks
    }
    if "look" not in keys.columns:
        keys = keys.with_columns(look=results.facts.looks[-1].look)
    affected = [
        any((site, *series, look) not in lacking for site in held[look])
        for *series, look in keys.select(*SERIES, "look").rows()
    ]
    return pl.lit(pl.Series(affected, dtype=pl.Boolean))


def _without_power(estimates: pl.DataFrame, affected: pl.Expr) -> pl.DataFrame:
    """An infinite rate ratio stays, as it claims no power: it says that no count could have crossed."""
    note = pl.concat_str("note", pl.lit(LOWER_BOUND), separator=" ", ignore_nulls=True)
    return estimates.with_columns(
        *(pl.when(~affected | pl.col(name).is_infinite()).then(name) for name in _DETECTABLE),
        note=pl.when(affected, pl.col("status") == "ok").then(note).otherwise("note"),
    )


def _without_passing_power(diagnostics: pl.DataFrame, affected: pl.Expr) -> pl.DataFrame:
    """A failure stays, as the real power is lower still."""
    of_power = affected & (pl.col("database_id") == POOL) & (pl.col("diagnostic") == "power")
    return diagnostics.with_columns(
        status=pl.when(of_power, pl.col("status") == "PASS").then(pl.lit("NOT EVALUATED")).otherwise("status"),
        value=pl.when(~of_power).then("value"),
    )


def as_lower_bounds(results: Results, sites: Collection[str]) -> Results:
    """A pool's results with no upper limit and no power wherever one of these withholding `sites` bears on them."""
    if not sites:
        return results
    tables = dict(results.tables)
    for name in tables.keys() & {*_UPPER_LIMITS, "diagnostics"}:
        affected = _is_affected(results, sites, tables[name])
        frame = tables[name].with_columns(
            pl.when(affected, pl.col(limit).is_not_null()).then(math.inf).otherwise(limit).alias(limit)
            for limit in _UPPER_LIMITS.get(name, ())
        )
        if name == "estimates":
            frame = _without_power(frame, affected)
        elif name == "diagnostics":
            frame = _without_passing_power(frame, affected)
        elif name == "network":
            # A small chance that the rate ratio is above 2 is an upper limit in other words.
            frame = frame.with_columns(pl.when(~affected).then("p_above"))
        tables[name] = frame
    return Results(results.manifest, tables)


def with_lower_bounds_marked(stored: Results) -> Results:
    """A pool as it is stored now, if an earlier release stored it with upper limits that it could not give."""
    facts = stored.facts
    outdated = {
        caution: site.id
        for site in facts.sites or ()
        for caution in facts.cautions
        if caution.startswith(_opening(site.id)) and "lower bounds" not in caution.removeprefix(_opening(site.id))
    }
    if not outdated:
        return stored
    cautions = tuple(withholding_caution(outdated[each]) if each in outdated else each for each in facts.cautions)
    return as_lower_bounds(Results.of(replace(facts, cautions=cautions), stored.tables), set(outdated.values()))
