"""A network's looks: whose data each one holds, and how much of the study has gone by."""

import math
from collections.abc import Iterator, Sequence
from datetime import date

from ...errors import InputError
from ...protocol import Protocol
from ...results.manifest import LookFacts, SiteLook, now
from ...results.store import digest
from .exports import Export


def _site_looks(export: Export) -> list[SiteLook]:
    """The site's looks, in order. The data of a live site's look ended where they did when it was taken."""
    facts = export.results.facts
    recorded = {look.cutoff: look for look in facts.looks}
    checksum = digest("".join((facts.files or {})[name] for name in ("estimates.csv", "profiles.csv")).encode())[:16]
    looks = []
    for cutoff in export.results.estimates["cutoff"].unique().sort():
        look = recorded.get(cutoff, LookFacts(0, cutoff))
        covered = min(cutoff, look.data_end or facts.site.data_end)
        looks.append(SiteLook(export.site, cutoff, covered, look.taken or facts.created, checksum))
    return looks


def in_hindsight(exports: Sequence[Export], protocol: Protocol) -> list[LookFacts]:
    """A look at every cutoff that any site has, with each site's latest look on or before it."""
    by_site, looks = [_site_looks(export) for export in exports], []
    for number, cutoff in enumerate(sorted({look.cutoff for own in by_site for look in own}), 1):
        so_far = ([look for look in own if look.cutoff <= cutoff] for own in by_site)
        sites = tuple(own[-1] for own in so_far if own)
        looks.append(LookFacts(number, cutoff, sites=sites, elapsed=max(protocol.elapsed_by(s.covered) for s in sites)))
    return looks


def _seen(site: str, taken: Sequence[LookFacts]) -> list[SiteLook]:
    return [held for look in taken for held in look.sites or () if held.id == site]


def _refuse_older(export: Export, given: SiteLook, seen: Sequence[SiteLook]) -> None:
    if not seen or given.checksum == seen[-1].checksum:
        return
    last = seen[-1]
    # Times are kept to the second, so two exports can share one.
    superseded = any((given.checksum, given.taken) == (held.checksum, held.taken) for held in seen)
    if superseded or (given.covered, given.taken) < (last.covered, last.taken):
        raise InputError(
            f"{export.path} is older than the export of {given.id} that the ledger holds: it has data up to "
            f"{given.covered} (analysed {given.taken}), against {last.covered} (analysed {last.taken}). Give that "
            "site's latest zip. No look was taken."
        )


def _weights(exports: Sequence[Export]) -> list[int]:
    """Each site's people; or equal weights, where a site does not share that count."""
    counts = (export.results["attrition"].filter(role="population")["people"].to_list() for export in exports)
    people = [steps[-1] if steps else 0 for steps in counts]
    return people if min(people) > 0 else [1] * len(people)


def _elapsed(
    sites: Sequence[SiteLook], weights: Sequence[int], taken: Sequence[LookFacts], protocol: Protocol
) -> float:
    """The share of the study gone by: new person-time takes its share of what is left.

    With the same sites throughout, this is their mean share of the period, weighted by people. So a small site that is
    ahead spends little, and one that joins late still finds alpha to be tested with. Under open spending it is in
    horizons, and each site adds its share of the people times its own new time.
    """
    added = []
    left = []
    for site, weight in zip(sites, weights, strict=True):
        before = max((protocol.elapsed_by(held.covered) for held in _seen(site.id, taken)), default=0.0)
        added.append(weight * max(protocol.elapsed_by(site.covered) - before, 0.0))
        left.append(weight * (1 - protocol.elapsed_by(site.covered)))
    # These sums are exact, so the alpha does not depend on the sites' order.
    new = math.fsum(added)
    to_come = math.fsum(left)
    last = (taken[-1].elapsed or 0.0) if taken else 0.0
    if protocol.testing.open_ended:
        return last + new / sum(weights)
    # With no new person-time nothing is spent, so a zip that is left out by mistake cannot end the surveillance.
    return last if not new else last + (1 - last) * new / (new + to_come) if to_come else 1.0


def _with_latest_data(looks: Sequence[SiteLook]) -> SiteLook:
    """The first look that holds all the site's data. A `run` has later ones too, up to the study's end."""
    return next(look for look in looks if look.covered >= looks[-1].covered)


def next_live(exports: Sequence[Export], taken: Sequence[LookFacts], protocol: Protocol) -> LookFacts | None:
    """The look that these exports call for after those `taken`; None if they hold what the last one did."""
    sites = tuple(_with_latest_data(_site_looks(export)) for export in exports)
    for export, site in zip(exports, sites, strict=True):
        _refuse_older(export, site, _seen(site.id, taken))
    if taken and {(s.id, s.checksum) for s in sites} == {(s.id, s.checksum) for s in taken[-1].sites or ()}:
        return None
    cutoff = max(*(site.cutoff for site in sites), taken[-1].cutoff if taken else date.min)
    elapsed = _elapsed(sites, _weights(exports), taken, protocol)
    return LookFacts(len(taken) + 1, cutoff, now(), sites=sites, elapsed=elapsed)


def membership_cautions(protocol: Protocol, look: LookFacts, taken: Sequence[LookFacts]) -> Iterator[str]:
    """What a reader should know of the sites in a look, which follows those `taken` live."""
    for site in look.sites or ():
        if any(site.covered < other.covered for other in look.sites or ()):
            yield f"{site.id} is behind: its data run to {site.covered}."
    if not taken:
        return
    for name in sorted({site.id for site in taken[-1].sites or ()} - {site.id for site in look.sites or ()}):
        yield (
            f"{name} is no longer in the pool, as its zip was not given. Past decisions stand, and the alpha that was "
            "spent on its data does not come back."
        )
    if taken[-1].ends(protocol) and not protocol.testing.open_ended:
        yield (
            "Surveillance had ended, so this look makes no test. For a one-off test of these data, pool the zips into "
            "another folder without --monitor."
        )
