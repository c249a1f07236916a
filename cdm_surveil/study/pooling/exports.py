"""The sites' exports: read, held to one protocol, and counted once each.

Sites may differ in names, order and local settings. The pool chooses among them by content alone, so that renaming a
site changes no result.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

from ...cohorts.model import Control, Outcome
from ...errors import InputError
from ...protocol import Protocol
from ...protocol.compare import LOCAL, PRIMARY, Difference, differences, primary_names
from ...protocol.settings import HEAVY_DF
from ...results.exchange import read_export
from ...results.model import Results
from .control_lists import ControlList


class Export(NamedTuple):
    """One site's zip, and the results in it."""

    path: Path
    results: Results

    @property
    def site(self) -> str:
        return self.results.facts.site.id

    @property
    def controls(self) -> ControlList:
        return ControlList.in_results(self.results)


def _versions(export: Export) -> set[str | None]:
    return {look.data_version for look in export.results.facts.looks} - {None}


def read_exports(paths: Sequence[Path]) -> list[Export]:
    """The exports, in order of their sites' ids."""
    if not paths:
        raise InputError("Give the sites' zips, which `cdm-surveil export` makes.")
    exports: list[Export] = []
    # Inflating and parsing release the GIL. Few at once, since each holds its CSV text in memory.
    with ThreadPoolExecutor(2) as threads:
        read = list(threads.map(read_export, paths))
    for path, results in zip(paths, read, strict=True):
        export = Export(path, results)
        for other in exports:
            if export.site == other.site or _versions(export) & _versions(other):
                raise InputError(
                    f"{other.path} and {path} come from the same database ({other.site}), which would count twice. "
                    "Keep the later one; if they are different databases, run each with its own --database-id."
                )
        exports.append(export)
    return sorted(exports, key=lambda export: export.site)


def _could_be_default_bias(protocol: Protocol) -> bool:
    """Whether its bias is one that `family: study` gets with no `bias_df`: a t, or in version 0.2 and its ledgers a
    normal. Sites with the same file can so differ. That does no harm, as the pool fits a bias of its own."""
    return protocol.testing.family == "study" and protocol.testing.bias_df in (None, HEAVY_DF)


def _pools_bias_df(protocols: Sequence[Protocol], earlier: Protocol | None) -> float | None:
    """The sites' `bias_df`. Between the two defaults, a live network keeps its own, and another takes the heavier."""
    if earlier and earlier.testing.bias_df in (None, HEAVY_DF) and all(map(_could_be_default_bias, protocols)):
        return earlier.testing.bias_df
    return next((protocol.testing.bias_df for protocol in protocols if protocol.testing.bias_df), None)


def _clashes(one: Protocol, other: Protocol) -> list[Difference]:
    """Their differences. A site may lack an outcome, but those that two both have must be the same."""
    # With none marked, the order of the analyses says which is primary, and `differences` passes over order.
    primary = Difference(PRIMARY, primary_names(one), primary_names(other))
    shared = {outcome.id for outcome in one.outcomes} & {outcome.id for outcome in other.outcomes}
    one, other = (
        protocol.model_copy(update={"outcomes": tuple(o for o in protocol.outcomes if o.id in shared)})
        for protocol in (one, other)
    )
    both_default = _could_be_default_bias(one) and _could_be_default_bias(other)
    found = differences(one, other, LOCAL | {"bias_df"} if both_default else LOCAL)
    return found if primary.old == primary.new else [primary, *found]


def _between(one: Export, other: Export) -> list[Difference]:
    """The differences between two sites, other than in how their releases read one list of controls."""
    clashes = _clashes(one.results.protocol, other.results.protocol)
    if not clashes:
        return []
    ours = one.controls
    theirs = other.controls
    if ours.is_earlier_reading_of(theirs) or theirs.is_earlier_reading_of(ours):
        return [clash for clash in clashes if clash.path[0] != "negative_controls"]
    # What one of them lacks comes first. The rest may be a long list that comes only from their releases.
    return sorted(clashes, key=lambda clash: not (clash.added or clash.removed))


def _by_precedence(exports: Sequence[Export], earlier: Protocol | None) -> list[Export]:
    """The exports in the order in which the pool takes from them whatever sites may differ in.

    The protocol nearest to a live network's `earlier` one leads, so that the network's changes as little as it can.
    Then come the commonest and the one with most outcomes, and their text settles any tie.
    """
    texts = {export.site: json.dumps(export.results.protocol.as_json(), sort_keys=True) for export in exports}
    uses = Counter(texts.values())

    def rank(export: Export) -> tuple[int, bool, int, int, str]:
        protocol = export.results.protocol
        text = texts[export.site]
        changes = len(differences(earlier, protocol)) if earlier else 0
        reordered = earlier is not None and _order_of(earlier) != _order_of(protocol)
        return changes, reordered, -uses[text], -len(protocol.outcomes), text

    return sorted(exports, key=rank)


def _order_of(protocol: Protocol) -> list[str]:
    return [entry.id for entry in protocol.exposures] + [entry.id for entry in protocol.analyses]


def _pools_outcomes(protocols: Sequence[Protocol], earlier: Protocol | None) -> tuple[Outcome, ...]:
    """Each outcome as the first of the `protocols` that has it does. A live network keeps its own, in their order."""
    of_sites: dict[str, Outcome] = {}
    for protocol in protocols:
        for outcome in protocol.outcomes:
            of_sites.setdefault(outcome.id, outcome)
    kept = {outcome.id: outcome for outcome in earlier.outcomes} if earlier else {}
    return tuple((kept | of_sites).values())


def _pools_controls(exports: Sequence[Export], earlier: Protocol | None) -> tuple[Control, ...]:
    """The latest reading of the sites' controls. A live network does not go back to an earlier one."""
    readings = {export.controls for export in exports}
    if earlier and all(each.is_earlier_reading_of(ControlList.of(earlier.negative_controls)) for each in readings):
        return earlier.negative_controls
    latest = exports[0]
    for export in exports[1:]:
        if latest.controls.is_earlier_reading_of(export.controls):
            latest = export
    return latest.results.protocol.negative_controls


def rereads_controls(exports: Sequence[Export], earlier: Protocol, common: Protocol) -> bool:
    """Whether a live network's controls change only because a site now has a later reading of them."""
    then = ControlList.of(earlier.negative_controls)
    # The ledger does not say which release read its list, but a site that still has that list does.
    readings = [then, *(export.controls for export in exports if export.controls.controls == then.controls)]
    return any(each.is_earlier_reading_of(ControlList.of(common.negative_controls)) for each in readings)


def _all_agree(exports: Sequence[Export]) -> bool:
    """Whether no two sites differ, found without comparing every pair."""
    protocols = [export.results.protocol for export in exports]
    whole = protocols[0].model_copy(update={"outcomes": _pools_outcomes(protocols, None)})
    if any(clash.path[0] != "negative_controls" for protocol in protocols for clash in _clashes(whole, protocol)):
        return False
    # Two lists of controls can each be a reading of a third, and not of each other.
    by_reading = {export.controls: export for export in exports}
    return not any(_between(one, other) for one, other in combinations(by_reading.values(), 2))


def _refuse_the_odd_one(exports: Sequence[Export], earlier: Protocol | None) -> None:
    """Name the zip that differs from most others; of two, the one that differs from the ledger, or else the last."""
    if _all_agree(exports):
        return
    against = [[(other, found) for other in exports if (found := _between(other, export))] for export in exports]
    amended = [bool(earlier and _clashes(earlier, export.results.protocol)) for export in exports]
    odd = max(range(len(exports)), key=lambda number: (len(against[number]), amended[number], number))
    other, changes = against[odd][0]
    listing = "".join(f"\n  {change}" for change in changes[:20])
    why = " With no analysis marked `primary`, the first one is." * (changes[0].path == PRIMARY)
    raise InputError(
        f"{exports[odd].path} ran a different protocol from {other.path}:{listing}\n"
        f"All must run the same one, {exports[odd].site} too.{why}"
    )


def with_ledgers_primary(exports: Sequence[Export], earlier: Protocol) -> Sequence[Export]:
    """The exports with their analyses in the ledger's order, where the sites' own orders give different primaries.

    Version 0.2 accepted such sites, and a live network that it began goes on with the primary analysis that it has.
    """
    if len({primary_names(export.results.protocol) for export in exports}) == 1:
        return exports
    places = {spec.id: place for place, spec in enumerate(earlier.analyses)}

    def reordered(export: Export) -> Export:
        facts = export.results.facts
        analyses = sorted(facts.protocol["analyses"], key=lambda spec: places.get(spec["id"], len(places)))
        facts = replace(facts, protocol=facts.protocol | {"analyses": analyses})
        return export._replace(results=Results.of(facts, export.results.tables))

    return [reordered(export) for export in exports]


def common_protocol(exports: Sequence[Export], earlier: Protocol | None = None) -> Protocol:
    """The sites' protocol, with every outcome that any of them has, or that a live network's `earlier` protocol had."""
    _refuse_the_odd_one(exports, earlier)
    exports = _by_precedence(exports, earlier)
    first = exports[0].results
    protocols = [export.results.protocol for export in exports]
    known = [earlier, *protocols] if earlier else protocols
    testing = first.facts.protocol["testing"] | {"bias_df": _pools_bias_df(protocols, earlier)}
    least = max(protocol.min_cell_count for protocol in known)
    common = Protocol.model_validate(
        first.facts.protocol
        | {"outcomes": _pools_outcomes(protocols, earlier), "min_cell_count": least, "testing": testing}
        | {"negative_controls": _pools_controls(exports, earlier)}
    )
    # No site is left out of an alert because its release did not take the doses together.
    if any(variant.dose for protocol in protocols for variant in protocol.primaries):
        return common.as_analysed([variant.id for variant in common.variants if not variant.joins_doses])
    return common


def common_names(exports: Sequence[Export], protocol: Protocol) -> dict[str, str]:
    """Each outcome's and control's name: that in the pool's `protocol`, or else the one that most sites give it."""
    uses: dict[str, Counter[str]] = defaultdict(Counter)
    for export in exports:
        for outcome, name in export.results.facts.outcome_names.items():
            uses[outcome][name] += 1

    def commonest(outcome: str) -> str:
        # A site whose vocabulary lacks a concept can only call it by its id.
        return min(uses[outcome], key=lambda name: (name == outcome, -uses[outcome][name], name))

    names = {outcome: commonest(outcome) for outcome in sorted(uses)}
    names |= {outcome.id: outcome.name for outcome in protocol.outcomes if outcome.name}
    groups = (control for control in protocol.negative_controls if control.is_group and control.name)
    return names | {str(control.concept): control.name for control in groups}
