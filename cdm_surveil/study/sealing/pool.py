"""The coordinator's side: the sum of the members' zips, which then takes the open pool's path to an alert."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl

from ...designs import count_model_of
from ...errors import InputError
from ...evidence import CountModel, Evidence
from ...protocol import Protocol
from ...results.ledger import Ledger
from ...results.manifest import LookFacts, SiteLook, now
from ...results.model import Results
from ...results.records import DiagnosticResult
from ...results.records.estimates import SOME_SITES
from ...results.schema import ESTIMATE, TABLES, Frames, to_frame
from ...stats import Profile
from ...stats.kernels import Floats
from ...stats.network.summed import through_points
from ..pooling.alert import CountColumns, PooledAnalysis, decide_pool
from ..pooling.controls import centred_controls
from ..pooling.pool import Settings, network_manifest, with_decisions
from ..pooling.tally import Tally, evidence_of
from ..workflow.parallel import each, gather
from .keys import Words
from .layout import Flags, Layout, Section, SectionNumbers, section_numbers
from .zips import SealedZip, words_of

_SECONDS_A_LOOK = 0.2


class _Sum(NamedTuple):
    """All the members' zips added up: the words of each section at each look that they all hold, and the flags."""

    looks: dict[date, list[Words]]
    flags: Flags


def _added_up(zips: Sequence[SealedZip], layout: Layout) -> _Sum:
    total = np.zeros(layout.size, dtype=np.uint64)
    for sealed in zips:
        total += words_of(sealed, layout.size)
    looks = dict(layout.whole_looks(total))
    flags = layout.summed_flags(total)
    if flags is None or layout.cutoff not in looks:
        raise InputError(
            f"The masks of {', '.join(map(str, zips))} do not cancel. Ask each site to seal again with this release."
        )
    by_member = {sealed.seal.sender: sealed for sealed in zips}
    for (one, other), word in zip(combinations(zips[0].seal.members, 2), total[-layout.pairs :], strict=True):
        if word == 0:
            raise InputError(
                f"{by_member[one]} and {by_member[other]} hold the same data, which would count twice. Each member "
                "must run the study on its own database."
            )
    return _Sum(looks, flags)


@dataclass(frozen=True)
class _Task:
    """One section, with its words at each of the `looks`; and in a live network, its exposure's `recorded` rows."""

    protocol: Protocol
    section: Section
    test_controls: bool
    looks: Sequence[LookFacts]
    words: Sequence[Words]
    recorded: pl.DataFrame | None


def _for_bias(control: Tally, kind: CountModel) -> Profile:
    return through_points(control.curve, control.expected if kind is CountModel.POISSON else 0.0)


def _evidence(section: Section, look: LookFacts, numbers: SectionNumbers) -> Evidence:
    """One look's evidence, in the section's order. The controls are those of all the sites, for every outcome."""
    kind = count_model_of(section.variant.spec)
    controls = [_for_bias(control, kind) for control in numbers.tallies[section.interest :]]
    return Evidence.of(
        [evidence_of(tally, kind) for tally in numbers.tallies],
        kind=kind,
        cutoff=look.cutoff,
        elapsed=look.elapsed or 0.0,
        controls=centred_controls(numbers.centring, controls),
    )


def _with_withdrawn(looks: Sequence[Evidence], before: Floats) -> Iterator[Evidence]:
    """The looks, with any fall in size from the look `before` taken as a site's that has become blinded.

    The size is in events, as a case series' information falls by itself while its control time grows.
    """
    for evidence in looks:
        size = evidence.expected if evidence.kind is CountModel.POISSON else evidence.events
        kept = np.divide(size, before, out=np.ones(len(before)), where=before > 0)
        yield replace(evidence, withdrawn=np.where(evidence.is_control, 0.0, np.maximum(1 - kept, 0.0)))
        before = size


def _recorded_sizes(task: _Task, outcomes: Sequence[str]) -> Floats:
    """Each outcome's size at a live network's last look."""
    if task.recorded is None:
        return np.zeros(len(outcomes))
    variant = task.section.variant
    size = pl.col("expected") if variant.spec.poisson else pl.col("observed") + pl.col("comparison_events")
    rows = task.recorded.filter(analysis=variant.id, look=task.looks[0].look - 1)
    known = dict(rows.select("outcome", size).rows())
    return np.array([known.get(outcome) or 0.0 for outcome in outcomes], dtype=np.float64)


def _decide(task: _Task) -> Frames:
    section = task.section
    numbers = [section_numbers(words) for words in task.words]
    # The pool's rows are in the protocol's order.
    tested = sorted(list(section.outcomes)[: None if task.test_controls else section.interest])
    outcomes = {number: section.outcomes[number] for number in tested}
    place_of = {number: place for place, number in enumerate(section.outcomes)}
    looks = [
        _evidence(section, look, own).select([place_of[number] for number in tested])
        for look, own in zip(task.looks, numbers, strict=True)
    ]
    if task.protocol.diagnostics.blind:
        looks = list(_with_withdrawn(looks, _recorded_sizes(task, [outcome.id for outcome in outcomes.values()])))
    # A Poisson count's history stays at the sites.
    has_comparison = looks[0].kind is CountModel.BINOMIAL
    counts = CountColumns(
        doses=[[own.doses or None] * len(outcomes) for own in numbers],
        observed=[look.observed.tolist() for look in looks],
        comparison_events=[
            look.comparison_events.tolist() if has_comparison else [None] * len(outcomes) for look in looks
        ],
    )
    analysis = PooledAnalysis(task.protocol, section.exposure, section.variant, outcomes)
    by_number = {facts.look: look for facts, look in zip(task.looks, looks, strict=True)}
    return decide_pool(analysis, by_number, counts, task.recorded)


def _looks(protocol: Protocol, zips: Sequence[SealedZip], total: _Sum, ledger: Ledger | None) -> list[LookFacts]:
    """The looks that all the members hold; or the last of them, as the one that follows the `ledger`."""

    def look(number: int, cutoff: date, taken: str | None = None) -> LookFacts:
        sites = tuple(
            SiteLook(each.export.site, cutoff, cutoff, each.export.results.facts.created, each.checksum)
            for each in zips
        )
        return LookFacts(number, cutoff, taken, sites=sites, elapsed=protocol.elapsed_by(cutoff))

    if ledger:
        return [look(len(ledger.looks) + 1, max(total.looks), now())]
    return [look(number, cutoff) for number, cutoff in enumerate(total.looks, 1)]


def _sites_failures(layout: Layout, flags: Flags) -> Iterator[DiagnosticResult]:
    for section, failures in zip(layout.sections, flags.failures, strict=True):
        for outcome, by_diagnostic in zip(section.outcomes.values(), failures.tolist(), strict=False):
            for name, sites in zip(layout.diagnostics, by_diagnostic, strict=True):
                if sites:
                    keys = SOME_SITES, section.exposure, section.variant.id, outcome.id
                    yield DiagnosticResult(*keys, diagnostic=name, status="FAIL", value=sites)


def _network_rows(estimates: pl.DataFrame) -> pl.DataFrame:
    """The table `network`, which has no hierarchical model."""
    rows = estimates.select(
        *ESTIMATE,
        "cutoff",
        "is_control",
        status=pl.col("status").replace("ok", "sealed"),
        fixed_log_rr="log_rr",
        fixed_low="log_ci_low",
        fixed_high="log_ci_high",
    )
    return TABLES["network"].complete(rows)


def _cautions(layout: Layout, total: _Sum, live: bool) -> Iterator[str]:
    flags = total.flags
    if not live and (lacking := len(layout.cutoffs) - len(total.looks)):
        yield (
            f"Of the earlier looks, {lacking} could not be pooled, as a site lacks them or has revised them since it "
            "sealed them. Any test that was made of them is not allowed for. To test at each cutoff, use --monitor."
        )
    if flags.cautioned:
        yield (
            f"{flags.cautioned} of the sites had a warning about their records, which a sealed zip does not carry. Ask "
            "each site for its own."
        )
    if flags.behind:
        yield (
            f"The data of {flags.behind} of the sites end before the latest cutoff, so it lacks their last events. "
            "Every site is listed with the cutoff's date, since a sealed zip does not give its own."
        )
    if layout.protocol.diagnostics.blind:
        yield (
            "A site that blinded an outcome for failing a diagnostic gives nothing to it. Sealed zips do not show "
            "whether any did, so a harm at such a site would be missed."
        )


def pool_sealed(
    protocol: Protocol, zips: Sequence[SealedZip], settings: Settings, ledger: Ledger | None = None
) -> Results:
    """The results of every look that all the members hold; or, given a `ledger`, of the last as a live look."""
    seal = zips[0].seal
    layout = Layout(protocol, seal.cutoff, len(seal.members), seal.diagnostics)
    total = _added_up(zips, layout)
    looks = _looks(protocol, zips, total, ledger)

    places = {(section.exposure, section.variant.id): place for place, section in enumerate(layout.sections)}
    tasks = []
    for exposure in protocol.exposures:
        recorded = ledger.table("estimates").filter(exposure=exposure.id) if ledger else None
        own = protocol.of_exposure(exposure.id)
        for variant in own.variants:
            place = places[exposure.id, variant.id]
            test_controls = variant in own.primaries or settings.controls == "all"
            words = [total.looks[look.cutoff][place] for look in looks]
            tasks.append(_Task(protocol, layout.sections[place], test_controls, looks, words, recorded))
    done: dict[int, Frames] = {}
    settings.progress("Pooling", 0, len(tasks))
    seconds = _SECONDS_A_LOOK * len(tasks) * len(looks)
    for number, frames in each(_decide, dict(enumerate(tasks)), settings.jobs, seconds):
        done[number] = frames
        settings.progress("Pooling", len(done), len(tasks))

    tables = gather(done)
    listed = tables["estimates"].filter(~pl.col("is_control") | (settings.controls != "none"))
    tables["network"] = with_decisions(_network_rows(listed), tables["estimates"], ledger)
    failures = to_frame(DiagnosticResult, _sites_failures(layout, total.flags))
    tables["diagnostics"] = pl.concat([failures, tables["diagnostics"]])

    exports = [sealed.export for sealed in zips]
    manifest = network_manifest(
        protocol, exports, looks, settings, ledger, _cautions(layout, total, ledger is not None)
    )
    members = zip(manifest.sites or (), zips, strict=True)
    sites = tuple(replace(site, sealed_with=sealed.seal.sender.fingerprint) for site, sealed in members)
    return Results.of(
        replace(manifest, sites=sites, sealed=True),
        {name: tables[name] for name in TABLES if name in tables and len(tables[name])},
    )
