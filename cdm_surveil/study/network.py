"""Pool the sites' exports, look by look."""

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from datetime import date
from pathlib import Path

import polars as pl

from ..errors import InputError
from ..protocol import Protocol
from ..protocol.compare import differences
from ..results.exchange import read_export
from ..results.manifest import Kind, LookFacts, Manifest
from ..results.model import Results, stored_profiles
from ..results.records import Estimate, PooledEstimate, PriorSensitivity, SiteEstimate
from ..results.schema import Frames, to_frame, to_records
from ..results.store import claim, publish
from ..stats import NetworkPriors, Profile, pool_profiles
from ..stats.bias.distribution import Distribution
from ..stats.network.hierarchical import NetworkFit, SiteBias, pool
from .decisions.calibration import FEWEST_CONTROLS
from .workflow.options import Render
from .workflow.parallel import Progress, each, gather

# Each site sets these for itself.
_LOCAL = {"name", "min_cell_count", "lag_days", "completeness", "schema", "table", "cohort_id", "planned_events"}
_CONTROL_DRAWS, _OTHER_DRAWS = 128, 256
_MU_SDS, _TAU_SDS = (0.1, 1.0, 5.0, 10.0), (0.25, 1.0, 5.0)


def _common_protocol(sites: dict[Path, Results]) -> Protocol:
    (first_path, first), *others = sites.items()
    outcomes = {outcome.id: outcome for site in sites.values() for outcome in site.protocol.outcomes}
    for path, site in [(first_path, first), *others]:
        # A site may lack an outcome, but those that it has must be the network's.
        shared = tuple(outcomes[outcome.id] for outcome in site.protocol.outcomes)
        if changes := differences(first.protocol.model_copy(update={"outcomes": shared}), site.protocol, _LOCAL):
            listing = "".join(f"\n  {change}" for change in changes[:20])
            raise InputError(
                f"{path} ran a different protocol from the other sites:{listing}\nAll must run the same one."
            )
    least = max(site.protocol.min_cell_count for site in sites.values())
    return Protocol.model_validate(
        first.facts.protocol | {"outcomes": list(outcomes.values()), "min_cell_count": least}
    )


def read_sites(paths: Sequence[Path]) -> tuple[Protocol, dict[str, Results]]:
    if not paths:
        raise InputError("Give the sites' zips, which `cdm-surveil export` makes.")
    sites: dict[str, tuple[Path, Results]] = {}
    for path in paths:
        site = read_export(path)
        name = site.facts.site.id
        versions = {look.data_version for look in site.facts.looks} - {None}
        for other_name, (other_path, other) in sites.items():
            if name == other_name or versions & {look.data_version for look in other.facts.looks}:
                raise InputError(
                    f"{other_path} and {path} come from the same database ({other_name}), which would count twice. "
                    "Keep the later one; if they are different databases, run each with its own --database-id."
                )
        sites[name] = path, site
    ordered = sorted(sites.items())
    return _common_protocol(dict(by_path for _, by_path in ordered)), {name: site for name, (_, site) in ordered}


@dataclass(frozen=True)
class _Task:
    """One exposure and analysis to pool. `sites` holds each one's estimates and profiles."""

    exposure: str
    analysis: str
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
        self.rows = {row.outcome: row for row in to_records(Estimate, rows)}
        self.profiles = {name: profiles.get((name, row.look), Profile.flat()) for name, row in self.rows.items()}
        informative = [name for name in task.controls if name in self.profiles and self.profiles[name].informative]
        # A site that withholds small counts does not say which controls it screened out.
        self.controls = [name for name in informative if self.rows[name].calibrates is not False]
        self.bias = SiteBias.fit([self.profiles[name] for name in self.controls], task.priors)

    def bias_for(self, outcome: str) -> SiteBias:
        return self.bias.without(self.controls.index(outcome)) if outcome in self.controls else self.bias


def _summary(distribution: Distribution) -> tuple[float, float, float]:
    """The median and the ends of the 95% interval."""
    return distribution.median, *distribution.interval()


def _fit(sites: dict[str, _Site], outcome: str, priors: NetworkPriors, draws: int) -> NetworkFit:
    profiles = {name: site.profiles.get(outcome, Profile.flat()) for name, site in sites.items()}
    return pool(profiles, {name: site.bias_for(outcome) for name, site in sites.items()}, priors, draws)


def _pooled(sites: dict[str, _Site], outcome: str, look: int, task: _Task) -> tuple[PooledEstimate, NetworkFit | None]:
    """An outcome's pooled row at one look, before its decision; and the hierarchical fit, if there is one."""
    keys = task.exposure, task.analysis, outcome, look, task.cutoffs[look - 1], outcome in task.controls
    profiles = [p for site in sites.values() if (p := site.profiles.get(outcome)) and p.informative]
    if not profiles:
        return PooledEstimate(*keys, "not_estimable", 0), None
    fixed = pool_profiles(profiles)
    crude = len(profiles), fixed.mle, *fixed.interval()
    if sum(len(set(site.controls) - {outcome}) for site in sites.values()) < FEWEST_CONTROLS:
        return PooledEstimate(*keys, "not_calibrated", *crude), None
    fit = _fit(sites, outcome, task.priors, _CONTROL_DRAWS if outcome in task.controls else 1024)
    p1, *p_above = (fit.mu.probability_above(math.log(rr)) for rr in (task.margin, *task.above))
    posteriors = *_summary(fit.mu), *_summary(fit.tau), *_summary(fit.new_site)
    status = "ok" if fit.converged else "not_converged"
    return PooledEstimate(*keys, status, *crude, *posteriors, p1, p_above, effective_draws=fit.effective_draws), fit


def _site_rows(
    sites: dict[str, _Site], pooled: PooledEstimate, fit: NetworkFit | None, task: _Task
) -> Iterator[SiteEstimate]:
    for name in task.sites:
        keys, site = (name, task.exposure, task.analysis, pooled.outcome, pooled.look), sites.get(name)
        row = SiteEstimate(*keys, None, "absent")
        if site and (crude := site.rows.get(pooled.outcome)):
            estimates = crude.observed, crude.log_rr, crude.log_ci_low, crude.log_ci_high
            row = SiteEstimate(*keys, crude.cutoff, crude.status, *estimates)
        row = row._replace(controls=len(site.controls) if site else 0)
        if fit and site:
            effect, bias = _summary(fit.sites[name]), _summary(fit.site_biases[name])
            row = row._replace(effect_median=effect[0], effect_low=effect[1], effect_high=effect[2])
            row = row._replace(bias_median=bias[0], bias_low=bias[1], bias_high=bias[2])
        yield row


def _sensitivity(sites: dict[str, _Site], outcome: str, task: _Task) -> Iterator[PriorSensitivity]:
    choices = [replace(task.priors, mu_sd=sd) for sd in _MU_SDS]
    choices += [replace(task.priors, tau_sd=sd) for sd in _TAU_SDS if len(task.sites) > 1]
    for priors in dict.fromkeys(choices):
        mu = _fit(sites, outcome, priors, _OTHER_DRAWS).mu
        keys = task.exposure, task.analysis, outcome, priors.mu_sd, priors.tau_sd
        yield PriorSensitivity(*keys, *_summary(mu), mu.probability_above(math.log(task.margin)))


def _pool_task(task: _Task) -> Frames:
    profiles = {name: stored_profiles(frame) for name, (_, frame) in task.sites.items()}
    sites: dict[str, _Site] = {}
    pooled: list[PooledEstimate] = []
    by_site: list[SiteEstimate] = []
    by_prior: list[PriorSensitivity] = []
    signalled: set[str] = set()
    for look, cutoff in enumerate(task.cutoffs, 1):
        for name, (estimates, _) in task.sites.items():
            if len(rows := estimates.filter(cutoff=cutoff)):
                sites[name] = _Site(rows, profiles[name], task)
        for outcome in task.outcomes + task.controls * task.pool_controls:
            row, fit = _pooled(sites, outcome, look, task)
            if row.status == "ok" and (row.p1 or 0) > task.threshold:
                signalled.add(outcome)
            pooled.append(row._replace(bayes_signal=outcome in signalled or (False if fit else None)))
            if outcome in task.outcomes:
                by_site += _site_rows(sites, row, fit, task)
                if fit and cutoff == task.cutoffs[-1]:
                    by_prior += _sensitivity(sites, outcome, task)
    tables = {
        "network": to_frame(PooledEstimate, pooled),
        "network_sites": to_frame(SiteEstimate, by_site),
        "network_priors": to_frame(PriorSensitivity, by_prior),
    }
    return {name: frame for name, frame in tables.items() if len(frame)}


def _cautions(sites: dict[str, Results], last: date) -> Iterator[str]:
    if len(sites) == 1:
        yield "With one site, heterogeneity cannot be learnt. It is set to 0, so the overall effect is that site's."
    for name, site in sites.items():
        if (latest := max(site.estimates["cutoff"].to_list())) < last:
            yield f"{name} is behind: its latest look is {latest}."
        if site.facts.withheld:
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
            by_site = {
                name: (site.estimates.filter(**keys), site["profiles"].filter(**keys)) for name, site in sites.items()
            }
            wanted = controls == "all" or (controls == "primary" and variant == protocol.primary)
            settings = priors, protocol.null_rr(variant), protocol.testing.threshold, above
            tasks.append(_Task(exposure.id, variant.id, by_site, cutoffs, interest, negative, wanted, *settings))
    with claim(out, Kind.NETWORK) if out else nullcontext():
        done: dict[int, Frames] = {}
        progress("Pooling", 0, len(tasks))
        for number, frames in each(_pool_task, dict(enumerate(tasks)), jobs, 0.5 * len(tasks) * len(cutoffs)):
            done[number] = frames
            progress("Pooling", len(done), len(tasks))
        diagnostics = pl.concat(site.diagnostics for site in sites.values())
        facts = [site.facts for site in sites.values()]
        manifest = replace(
            Manifest.new(Kind.NETWORK, protocol),
            sites=tuple(replace(site.site, package_version=site.package_version) for site in facts),
            looks=tuple(LookFacts(look, cutoff) for look, cutoff in enumerate(cutoffs, 1)),
            priors=asdict(priors),
            above=above,
            outcome_names={key: name for site in facts for key, name in site.outcome_names.items()},
            cautions=tuple(_cautions(sites, cutoffs[-1])),
        )
        results = Results.of(manifest, gather(done) | {"diagnostics": diagnostics})
        if out:
            publish(out, results, render(results))
    return results
