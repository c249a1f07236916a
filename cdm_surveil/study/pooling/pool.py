"""A network's looks cut into tasks, and the tasks' tables joined into its results."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import polars as pl

from ...errors import InputError, dispensable
from ...protocol import Protocol
from ...protocol.cautions import dose_cautions
from ...results.amended import inherited_cautions
from ...results.ledger import Ledger
from ...results.manifest import DatabaseFacts, Kind, LookFacts, Manifest
from ...results.model import Results
from ...results.schema import ESTIMATE, FIRST_WITH_ALERTS, SERIES, TABLES, Frames
from ...stats import NetworkPriors
from ..workflow.parallel import Progress, each, gather
from .alert import AlertTask, Recorded, pool_and_decide
from .control_lists import ControlList, reading_cautions
from .exports import Export, common_names
from .hierarchy import HierarchyTask, describe_sites
from .looks import membership_cautions
from .parts import Analysis, SiteTables
from .withheld import allowing_for_withheld

_SECONDS_A_LOOK = 0.2
_NO_HIERARCHY = "The model of how the sites differ could not be fitted to every analysis at this look."


class _Task(NamedTuple):
    """Work for one process. Where it has both steps, they share one reading of the sites' profiles."""

    alert: AlertTask | None
    hierarchy: HierarchyTask | None


@dataclass(frozen=True)
class Settings:
    """What a coordinator chooses. `controls` names the analyses whose controls get rows in the `network` table."""

    priors: NetworkPriors
    above: tuple[float, ...]
    controls: str
    jobs: int | None
    progress: Progress

    def __post_init__(self) -> None:
        if self.controls not in ("primary", "all", "none") or not all(0 < rr < math.inf for rr in self.above):
            raise InputError("--controls must be primary, all or none, and each --above a positive rate ratio.")


def _alone(protocol: Protocol, exports: Sequence[Export], ledger: Ledger | None) -> bool:
    """Whether the network has only ever been one site, whose alerts can stand as its own.

    A live network cannot take those of a site that spends by `planned_events`: sites that join would find no alpha.
    """
    site = exports[0].results
    if len(exports) > 1 or site.facts.format_version < FIRST_WITH_ALERTS:
        return False
    if site.protocol.testing.bias_df != protocol.testing.bias_df:
        return False
    if ledger is None:
        return True
    planned = site.protocol.testing.planned_events or any(o.planned_events for o in site.protocol.outcomes)
    ended = any(look.facts.status == "ended" for look in ledger.looks)
    only = all(held.id == exports[0].site for look in ledger.looks for held in look.facts.sites or ())
    return only and not planned and not ended


def _centres(ledger: Ledger | None) -> bool:
    """Whether the sites are centred on their own controls. A live network keeps the rule of its first look."""
    return not (ledger and ledger.looks) or bool(ledger.looks[0].facts.centred)


def _site_tables(
    site: Results, exposure: str, analysis: str, control_parts: Mapping[str, Sequence[str]] | None
) -> SiteTables:
    estimates, profiles = (
        site[name].filter(exposure=exposure, analysis=analysis) for name in ("estimates", "profiles")
    )
    return SiteTables(estimates, profiles, site.protocol.min_cell_count if site.facts.withheld else 0, control_parts)


def _tasks(
    protocol: Protocol, exports: Sequence[Export], looks: Sequence[LookFacts], settings: Settings, ledger: Ledger | None
) -> Iterator[_Task]:
    pooled = ControlList.of(protocol.negative_controls)
    control_parts = {export.site: export.controls.parts_of(pooled) for export in exports}
    for exposure in protocol.exposures:
        past = None
        if ledger:
            shares = ledger.table("network_shares").filter(look=len(ledger.looks), exposure=exposure.id)
            past = Recorded(ledger.table("estimates").filter(exposure=exposure.id), shares)
        own = protocol.of_exposure(exposure.id)
        for variant in own.variants:
            primary = variant in own.primaries
            sites = {
                export.site: _site_tables(export.results, exposure.id, variant.id, control_parts[export.site])
                for export in exports
            }
            analysis = Analysis(protocol, exposure.id, variant, sites, looks, _centres(ledger))
            listed = settings.controls == "all" or (settings.controls == "primary" and primary)
            alert = AlertTask(analysis, primary or listed, _alone(protocol, exports, ledger), past)
            hierarchy = HierarchyTask(analysis, listed, settings.priors, settings.above, looks[-1].look)
            if listed:
                # A fit for every control is most of the work, so then each look is a task.
                yield _Task(alert, None)
                yield from (_Task(None, replace(hierarchy, analysis=replace(analysis, looks=[k]))) for k in looks)
            else:
                yield _Task(alert, hierarchy)


def _work(task: _Task) -> Frames:
    decided = pool_and_decide(task.alert) if task.alert else {}
    return decided | (describe_sites(task.hierarchy) if task.hierarchy else {})


def _work_live(task: _Task) -> Frames:
    """The same, but no alert rests on the hierarchical model, so it must not hold up a live look."""
    frames = _work(task._replace(hierarchy=None))
    with dispensable(_NO_HIERARCHY):
        frames |= _work(task._replace(alert=None))
    return frames


def with_decisions(network: pl.DataFrame, estimates: pl.DataFrame, ledger: Ledger | None) -> pl.DataFrame:
    """The hierarchical model's rows with the pool's alert and estimate. A signal stands from its first look on."""
    recorded = ledger.table("network") if ledger else TABLES["network"].frame()
    pooled = {f"pooled_{part}": f"posterior_{part}" for part in ("median", "low", "high")}
    joined = network.drop("alert", *pooled).join(
        estimates.select(*ESTIMATE, "alert", **pooled), on=ESTIMATE, how="left", maintain_order="left"
    )
    signalled = pl.col("bayes_signal").fill_null(False).cum_sum().over(SERIES) > 0
    standing = pl.when(signalled).then(True).otherwise("bayes_signal")
    return pl.concat([recorded, joined]).with_columns(bayes_signal=standing).slice(len(recorded))


def _cautions(protocol: Protocol, exports: Sequence[Export]) -> Iterator[str]:
    testing = protocol.testing
    if others := [each.site for each in exports if each.results.protocol.testing.bias_df != testing.bias_df]:
        yield f"The pool's bias is {testing.bias_in_words}, unlike that of the own results of {', '.join(others)}."
    if len(exports) == 1:
        yield "With one site, heterogeneity cannot be learnt. It is set to 0, so the overall effect is that site's."
    for export in exports:
        site = export.results
        yield from reading_cautions(export.site, export.controls, ControlList.of(protocol.negative_controls))
        yield from (f"{export.site}: {caution}" for caution in site.facts.record_cautions or ())
        if len(site.estimates.filter(status="blinded").join(site["profiles"], on=ESTIMATE, how="anti")):
            yield f"{export.site} blinded some estimates for failing a diagnostic; they are not pooled."


def _as_member(site: Results) -> DatabaseFacts:
    return replace(site.facts.site, package_version=site.facts.package_version, protocol_digest=site.protocol.digest())


def network_manifest(
    protocol: Protocol,
    exports: Sequence[Export],
    looks: Sequence[LookFacts],
    settings: Settings,
    ledger: Ledger | None,
    cautions: Iterable[str],
) -> Manifest:
    """The manifest of a pool's looks, with the `cautions` of its kind among those that any pool may have."""
    earlier = ledger.looks if ledger else []
    names = earlier[-1].facts.outcome_names if earlier else {}
    inherited = inherited_cautions([export.results.facts for export in exports])
    membership = membership_cautions(protocol, looks[-1], [look.facts.looks[-1] for look in earlier])
    return replace(
        Manifest.new(Kind.NETWORK_MONITOR if ledger else Kind.NETWORK, protocol),
        status=("ended" if looks[-1].ends(protocol) else "ongoing") if ledger else None,
        sites=tuple(_as_member(export.results) for export in exports),
        looks=tuple(looks),
        priors=asdict(settings.priors),
        above=settings.above,
        centred=_centres(ledger) or None,
        outcome_names=names | common_names(exports, protocol),
        cautions=(*inherited, *membership, *cautions, *dose_cautions(protocol)),
        lasting_cautions=inherited or None,
    )


def pool_looks(
    protocol: Protocol,
    exports: Sequence[Export],
    looks: Sequence[LookFacts],
    settings: Settings,
    ledger: Ledger | None = None,
) -> Results:
    """The results of these looks in hindsight; or, given a `ledger`, of the one that follows it."""
    tasks = dict(enumerate(_tasks(protocol, exports, looks, settings, ledger)))
    # The tasks that take in the controls are the longest, so they go first.
    order = sorted(tasks, key=lambda number: all(tasks[number]))
    seconds = _SECONDS_A_LOOK * protocol.analyses_in_all * len(looks) * len(exports)
    done: dict[int, Frames] = {}
    settings.progress("Pooling", 0, len(tasks))
    work = _work_live if ledger else _work
    for number, frames in each(work, {number: tasks[number] for number in order}, settings.jobs, seconds):
        done[number] = frames
        settings.progress("Pooling", len(done), len(tasks))
    tables = {"network": TABLES["network"].frame()} | gather(done)
    unfitted = any(task.hierarchy and "network" not in done[number] for number, task in tasks.items())
    tables["network"] = with_decisions(tables["network"], tables["estimates"], ledger)
    tables["diagnostics"] = pl.concat([*(export.results.diagnostics for export in exports), tables["diagnostics"]])

    cautions = [*_cautions(protocol, exports), *[_NO_HIERARCHY] * unfitted]
    manifest = network_manifest(protocol, exports, looks, settings, ledger, cautions)
    pooled = Results.of(manifest, {name: tables[name] for name in TABLES if name in tables and len(tables[name])})
    return allowing_for_withheld(pooled, exports)
