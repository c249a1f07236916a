"""The members' zips, held to be one of each, for one list of members, one cutoff and one protocol."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

from ...errors import InputError
from ...protocol import Protocol
from ...results.manifest import Manifest
from ..pooling.exports import common_protocol
from .keys import Member
from .zips import FEWEST_MEMBERS, SealedZip, read_sealed


def _names(members: Sequence[Member]) -> str:
    return ", ".join(map(str, members))


def _missing(zips: Sequence[SealedZip]) -> list[Member]:
    """The members that some zip lists, and that have sent none."""
    listed = {member for each in zips for member in each.seal.members}
    return sorted(listed - {each.seal.sender for each in zips})


def _read(paths: Sequence[Path]) -> list[SealedZip]:
    """The zips. One that cannot be read may not say whose it is, but the others know who is missing."""
    zips = []
    refusals = []
    for path in paths:
        try:
            zips.append(read_sealed(path))
        except InputError as error:
            refusals.append(str(error))
    if refusals:
        missing = _missing(zips)
        raise InputError(refusals[0] + f" There is no usable zip from {_names(missing)}." * bool(missing))
    return sorted(zips, key=lambda each: each.export.site)


def _odd_and_usual(
    zips: Sequence[SealedZip], feature: Callable[[SealedZip], Hashable]
) -> tuple[SealedZip, SealedZip] | None:
    """The zip whose feature is rarest, and one whose is commonest; None if they all agree."""
    uses = Counter(map(feature, zips))
    if len(uses) == 1:
        return None
    usual = max(zips, key=lambda each: uses[feature(each)])
    odd = min((each for each in zips if feature(each) != feature(usual)), key=lambda each: uses[feature(each)])
    return odd, usual


def _refuse_twice(zips: Sequence[SealedZip]) -> None:
    for place, one in enumerate(zips):
        for other in zips[:place]:
            if one.seal.sender == other.seal.sender:
                raise InputError(
                    f"{other} and {one} were both sealed by {one.seal.sender}. Give one zip from each member."
                )
            if one.export.site == other.export.site:
                raise InputError(
                    f"{other.export.path} and {one.export.path}, sealed by {other.seal.sender} and {one.seal.sender}, "
                    f"come from the same database ({one.export.site}), which would count twice. If they are different "
                    "databases, run each with its own --database-id."
                )


def _refuse_other_members(zips: Sequence[SealedZip]) -> None:
    if found := _odd_and_usual(zips, lambda each: each.seal.members):
        odd, usual = found
        raise InputError(
            f"{odd} was sealed for other members than {usual}, so they do not add up:\n  {_names(odd.seal.members)}\n  "
            f"against {_names(usual.seal.members)}\nEvery site must give the same --member files."
        )
    if len(zips[0].seal.members) < FEWEST_MEMBERS:
        raise InputError(f"{zips[0]} was sealed for fewer than {FEWEST_MEMBERS} members, which would not hide a site.")


def _refuse_other_cutoff(zips: Sequence[SealedZip]) -> None:
    if found := _odd_and_usual(zips, lambda each: each.seal.cutoff):
        odd, usual = found
        raise InputError(
            f"{odd} was sealed at the cutoff {odd.seal.cutoff}, and {usual} at {usual.seal.cutoff}. Give every "
            "member's zip of one cutoff. A site that is ahead can seal an earlier one with `export --cutoff`."
        )


def _refuse_other_protocol(zips: Sequence[SealedZip]) -> None:
    if found := _odd_and_usual(zips, lambda each: each.seal.binding):
        odd, usual = found
        ours, theirs = ({outcome.id for outcome in each.export.results.protocol.outcomes} for each in found)
        if ours != theirs:
            cause = f"Only one has the outcome {min(ours ^ theirs)}, and under seal all must have the same."
        else:
            cause = "Their releases of cdm-surveil may read it differently; run and seal with the same one."
        raise InputError(f"{odd} was sealed under another protocol than {usual}. {cause}")


def read_members_zips(paths: Sequence[Path]) -> list[SealedZip]:
    """The zips, in order of their sites' ids, if they are all the members' at one cutoff."""
    zips = _read(paths)
    _refuse_twice(zips)
    _refuse_other_members(zips)
    _refuse_other_cutoff(zips)
    if missing := _missing(zips):
        raise InputError(
            f"There is no zip from {_names(missing)}. Sealed zips add up only when every member's is given, so wait "
            "for it. If a member has left, see docs/sealed-sums.md."
        )
    return zips


def sealed_protocol(zips: Sequence[SealedZip], earlier: Protocol | None) -> Protocol:
    """The members' protocol. A live network's `earlier` one settles only what sites may differ in."""
    protocol = common_protocol([each.export for each in zips], earlier)
    _refuse_other_protocol(zips)
    sealed = {outcome.id for outcome in zips[0].export.results.protocol.outcomes}
    outcomes = tuple(outcome for outcome in protocol.outcomes if outcome.id in sealed)
    return protocol.model_copy(update={"outcomes": outcomes}).afresh().as_analysed(zips[0].seal.analyses)


def refuse_other_than_ledgers(zips: Sequence[SealedZip], latest: Manifest) -> None:
    """Refuse zips that cannot follow a live network's `latest` look, or be those of that look."""
    before = {site.sealed_with: site.id for site in latest.sites or ()}
    now = {each.seal.sender.fingerprint: each.export.site for each in zips}
    if before.keys() != now.keys():
        changed = sorted({(before | now)[key] for key in before.keys() ^ now.keys()})
        raise InputError(
            f"The members or their keys are not those of the ledger: see {', '.join(changed)}. They are fixed for the "
            "study, as two sums that differ by one site give that site away. See docs/sealed-sums.md."
        )
    look = latest.looks[-1]
    cutoff = zips[0].seal.cutoff
    if cutoff < look.cutoff:
        raise InputError(
            f"The zips of {', '.join(now.values())} have the cutoff {cutoff}, and the ledger has reached "
            f"{look.cutoff}. Give their latest. No look was taken."
        )
    held = {site.checksum for site in look.sites or ()}
    others = [str(each) for each in zips if each.checksum not in held]
    if cutoff == look.cutoff and others:
        raise InputError(
            f"The ledger has a look at {cutoff}, from other zips than {', '.join(others)}. A cutoff is pooled once; "
            "new data or an amended protocol must wait for the next."
        )
