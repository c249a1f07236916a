"""Pool the sites' exports, look by look."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from ..errors import InputError
from ..protocol import Protocol
from ..protocol.compare import differences
from ..results.exchange import read_export
from ..results.model import Results, stored_profiles
from ..results.schema import TABLES
from ..results.store import claim, publish
from ..stats import NetworkPriors, Profile, pool_profiles
from ..stats.bias.distribution import Distribution
from ..stats.network.hierarchical import NetworkFit, SiteBias, pool
from .assemble import Render, base_manifest
from .calibration import FEWEST_CONTROLS
from .parallel import Frames, Progress, each, gather

# Each site sets these for itself.
_LOCAL = {"name", "min_cell_count", "lag_days", "completeness", "schema", "table", "cohort_id", "planned_events"}
_CONTROL_DRAWS, _OTHER_DRAWS = 128, 256
_MU_SDS, _TAU_SDS = (0.1, 1.0, 5.0, 10.0), (0.25, 1.0, 5.0)


def _common_protocol(sites: dict[Path, Results]) -> Protocol:
    (first_path, first), *others = sites.items()
    outcomes = {outcome.id: outcome for site in sites.values() for outcome in site.protocol.outcomes}
    for path, site in [(first_path, first), *others]:
        # A site may lack an outcome, but those that it has must be the network's.
        own = tuple(outcomes[outcome.id] for outcome in site.protocol.outcomes)
        if changes := differences(first.protocol.model_copy(update={"outcomes": own}), site.protocol, _LOCAL):
            listing = "".join(f"\n  {change}" for change in changes[:20])
            raise InputError(
                f"{path} ran a different protocol from the other sites:{listing}\nAll must run the same one."
            )
    least = max(site.protocol.min_cell_count for site in sites.values())
    return Protocol.model_validate(
        first.manifest["protocol"] | {"outcomes": list(outcomes.values()), "min_cell_count": least}
    )


def read_sites(paths: Sequence[Path]) -> tuple[Protocol, dict[str, Results]]:
    if not paths:
        raise InputError("Give the sites' zips, which `cdm-surveil export` makes.")
    sites: dict[str, tuple[Path, Results]] = {}
    for path in paths:
        site = read_export(path)
        name = site.manifest["database"]["id"]
        versions = {look.get("data_version") for look in site.manifest["looks"]} - {None}
        for other_name, (other_path, other) in sites.items():
            if name == other_name or versions & {look.get("data_version") for look in other.manifest["looks"]}:
                raise InputError(
                    f"{other_path} and {path} come from the same database ({other_name}), which would count twice. "
                    "Keep the later one; if they are different databases, run each with its own --database-id."
                )
        sites[name] = path, site
    ordered = sorted(sites.items())
    return _common_protocol(dict(found for _, found in ordered)), {name: site for name, (_, site) in ordered}


@dataclass(frozen=True)
class _Task:
    """One exposure and analysis. `sites` holds each one's estimates and profiles."""

    keys: dict[str, str]
    sites: dict[str, tuple[pl.DataFrame, pl.DataFrame]]
    cutoffs: list[date]
    outcomes: list[str]
    controls: list[str]
    pool_controls: bool
    priors: NetworkPriors
    margin: float
    threshold: float
    above: tuple[float, ...]


class _Site:
    """A site at its latest look on or before a cutoff."""

    def __init__(self, rows: pl.DataFrame, profiles: dict[tuple[str, int], Profile], task: _Task) -> None:
        self.rows = {row["outcome"]: row for row in rows.to_dicts()}
        self.profiles = {name: profiles.get((name, row["look"]), Profile.flat()) for name, row in self.rows.items()}
        informative = [name for name in task.controls if name in self.profiles and self.profiles[name].informative]
        # A site that withholds small counts does not say which controls it screened out.
        self.controls = [name for name in informative if self.rows[name]["calibrates"] is not False]
        self.bias = SiteBias.fit([self.profiles[name] for name in self.controls], task.priors)

    def bias_for(self, outcome: str) -> SiteBias:
        return self.bias.without(self.controls.index(outcome)) if outcome in self.controls else self.bias


def _summary(name: str, distribution: Distribution) -> dict[str, float]:
    return dict(
        zip(
            (f"{name}_median", f"{name}_low", f"{name}_high"),
            (distribution.median, *distribution.interval()),
            strict=True,
        )
    )


def _fit(sites: dict[str, _Site], outcome: str, priors: NetworkPriors, draws: int) -> NetworkFit:
    profiles = {name: site.profiles.get(outcome, Profile.flat()) for name, site in sites.items()}
    return pool(profiles, {name: site.bias_for(outcome) for name, site in sites.items()}, priors, draws)


def _pooled(sites: dict[str, _Site], outcome: str, task: _Task) -> tuple[dict[str, Any], NetworkFit | None]:
    profiles = [p for site in sites.values() if (p := site.profiles.get(outcome)) and p.informative]
    if not profiles:
        return {"status": "not_estimable", "sites": 0}, None
    fixed = pool_profiles(profiles)
    row: dict[str, Any] = dict(
        zip(("fixed_log_rr", "fixed_low", "fixed_high"), (fixed.mle, *fixed.interval()), strict=True)
    )
    row["sites"] = len(profiles)
    if sum(len(set(site.controls) - {outcome}) for site in sites.values()) < FEWEST_CONTROLS:
        return row | {"status": "not_calibrated"}, None
    fit = _fit(sites, outcome, task.priors, _CONTROL_DRAWS if outcome in task.controls else 1024)
    row |= _summary("mu", fit.mu) | _summary("tau", fit.tau) | _summary("new_site", fit.new_site)
    row["p1"], *row["p_above"] = (fit.mu.probability_above(math.log(rr)) for rr in (task.margin, *task.above))
    return row | {"status": "ok" if fit.converged else "not_converged", "effective_draws": fit.effective_draws}, fit


def _site_rows(sites: dict[str, _Site], outcome: str, fit: NetworkFit | None, task: _Task) -> Iterator[dict[str, Any]]:
    for name in task.sites:
        own = sites[name].rows.get(outcome, {}) if name in sites else {}
        row = own | {"database_id": name, "site_cutoff": own.get("cutoff"), "status": own.get("status", "absent")}
        row["controls"] = len(sites[name].controls) if name in sites else 0
        if fit and name in sites:
            row |= _summary("effect", fit.sites[name]) | _summary("bias", fit.site_biases[name])
        yield row


def _sensitivity(sites: dict[str, _Site], outcome: str, task: _Task) -> Iterator[dict[str, Any]]:
    choices = [replace(task.priors, mu_sd=sd) for sd in _MU_SDS]
    choices += [replace(task.priors, tau_sd=sd) for sd in _TAU_SDS if len(task.sites) > 1]
    for priors in dict.fromkeys(choices):
        mu = _fit(sites, outcome, priors, _OTHER_DRAWS).mu
        yield asdict(priors) | _summary("mu", mu) | {"p1": mu.probability_above(math.log(task.margin))}


def _pool_task(task: _Task) -> Frames:
    profiles = {name: stored_profiles(frame) for name, (_, frame) in task.sites.items()}
    sites: dict[str, _Site] = {}
    tables: dict[str, list[dict[str, Any]]] = defaultdict(list)
    signalled: set[str] = set()
    for look, cutoff in enumerate(task.cutoffs, 1):
        for name, (estimates, _) in task.sites.items():
            if len(rows := estimates.filter(cutoff=cutoff)):
                sites[name] = _Site(rows, profiles[name], task)
        for outcome in task.outcomes + task.controls * task.pool_controls:
            keys = task.keys | {
                "outcome": outcome,
                "look": look,
                "cutoff": cutoff,
                "is_control": outcome in task.controls,
            }
            row, fit = _pooled(sites, outcome, task)
            if row["status"] == "ok" and row["p1"] > task.threshold:
                signalled.add(outcome)
            tables["network"].append(keys | row | {"bayes_signal": outcome in signalled or (False if fit else None)})
            if outcome in task.outcomes:
                tables["network_sites"] += [site | keys for site in _site_rows(sites, outcome, fit, task)]
                if fit and cutoff == task.cutoffs[-1]:
                    tables["network_priors"] += [keys | prior for prior in _sensitivity(sites, outcome, task)]
    return {name: TABLES[name].frame(rows) for name, rows in tables.items()}


def _cautions(sites: dict[str, Results], last: date) -> Iterator[str]:
    if len(sites) == 1:
        yield "With one site, heterogeneity cannot be learnt. It is set to 0, so the overall effect is that site's."
    for name, site in sites.items():
        if (latest := max(site.estimates["cutoff"].to_list())) < last:
            yield f"{name} is behind: its latest look is {latest}."
        if site.manifest.get("withheld"):
            yield f"{name} withheld small counts. Leaving out results for their size can bias the pool either way."
        if (site.estimates["status"] == "blinded").any():
            yield f"{name} blinded some estimates for failing a diagnostic; they are not pooled."


def pool_network(
    paths: Sequence[Path],
    out: Path | None,
    priors: NetworkPriors,
    above: tuple[float, ...],
    controls: str,
    jobs: int | None,
    progress: Progress,
    render: Render,
) -> Results:
    if controls not in ("primary", "all", "none") or not all(0 < rr < math.inf for rr in above):
        raise InputError("--controls must be primary, all or none, and each --above a positive rate ratio.")
    protocol, sites = read_sites(paths)
    priors = replace(priors, tau_sd=0.001) if len(sites) == 1 else priors
    cutoffs = sorted({cutoff for site in sites.values() for cutoff in site.estimates["cutoff"]})
    interest, negative = [o.id for o in protocol.outcomes], [str(c.concept) for c in protocol.negative_controls]
    tasks = []
    for exposure in protocol.exposures:
        for variant in protocol.variants:
            keys = {"exposure": exposure.id, "analysis": variant.id}
            own = {
                name: (site.estimates.filter(**keys), site["profiles"].filter(**keys)) for name, site in sites.items()
            }
            wanted = controls == "all" or (controls == "primary" and variant == protocol.primary)
            settings = priors, protocol.null_rr(variant), protocol.testing.threshold, above
            tasks.append(_Task(keys, own, cutoffs, interest, negative, wanted, *settings))
    with claim(out, "network") if out else nullcontext():
        done: dict[int, Frames] = {}
        progress("Pooling", 0, len(tasks))
        for number, frames in each(_pool_task, dict(enumerate(tasks)), jobs, 0.5 * len(tasks) * len(cutoffs)):
            done[number] = frames
            progress("Pooling", len(done), len(tasks))
        diagnostics = pl.concat(site.diagnostics for site in sites.values())
        manifest = base_manifest("network", protocol) | {
            "sites": [
                site.manifest["database"] | {"package_version": site.manifest.get("package_version")}
                for site in sites.values()
            ],
            "looks": [{"look": k, "cutoff": cutoff.isoformat()} for k, cutoff in enumerate(cutoffs, 1)],
            "priors": asdict(priors),
            "above": list(above),
            "outcome_names": {
                key: name for site in sites.values() for key, name in site.manifest["outcome_names"].items()
            },
            "cautions": list(_cautions(sites, cutoffs[-1])),
        }
        results = Results(manifest, gather(done) | {"diagnostics": diagnostics})
        if out:
            publish(out, results, render(results))
    return results
