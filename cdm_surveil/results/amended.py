"""The cautions that amendments leave on a live study for good.

They are worked out from the protocols that its looks were taken under, and not from what each amendment recorded. So a
ledger of any release has them, and a change that was undone before any look used it leaves none.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from ..protocol.amendable import HARMLESS, sort_changes
from ..protocol.compare import LOCAL, UNRECORDED, Difference
from ..protocol.counts import stored_protocol
from .manifest import Manifest

_MOST_NAMED = 6
_CONSEQUENCE = "So the false alert rate is not guaranteed, and a harm may be missed."


def unrecorded_keys(look: Manifest) -> frozenset[str]:
    """The keys that can change after this look with no amendment."""
    return LOCAL if look.kind.pooled else UNRECORDED


def is_reread(difference: Difference, before: Manifest) -> bool:
    """Whether it is in the controls' descendants or exclusions, which format 1 did not read from their file."""
    of_concept_set = difference.path[-1] in ("descendants", "exclude_concepts", "exclude_exact")
    return before.format_version == 1 and difference.path[0] == "negative_controls" and of_concept_set


def _cautioned_places(look: Manifest, following: Manifest) -> list[str]:
    """Where the protocol changed in a way that is not harmless. An earlier release accepted some that are refused."""
    if look.protocol_hash == following.protocol_hash:
        return []
    old, new = (stored_protocol(facts.protocol) for facts in (look, following))
    changes = sort_changes(old, new, unrecorded_keys(look))
    return [each.place for each, ruling in changes if ruling is not HARMLESS and not is_reread(each, look)]


def lasting_cautions(looks: Sequence[Manifest], latest: Manifest) -> Iterator[str]:
    """The cautions of a ledger with these looks, whose `latest` entry may be an amendment that awaits a look."""
    yield from dict.fromkeys(caution for look in looks for caution in look.lasting_cautions or ())
    for number, (look, following) in enumerate(pairwise([*looks, latest]), 1):
        if places := _cautioned_places(look, following):
            more = f" and {len(places) - _MOST_NAMED} more" * (len(places) > _MOST_NAMED)
            yield (
                f"The protocol was amended after look {number}, in a way that the alert does not allow for "
                f"({', '.join(places[:_MOST_NAMED])}{more}). {_CONSEQUENCE}"
            )


def _may_be_cautioned(site: Manifest) -> bool:
    if site.lasting_cautions is not None:
        return bool(site.lasting_cautions)
    # An earlier release's export has its amendments only in words.
    changes = (change for amendment in site.amendments or () for change in amendment.changes)
    shared_alpha = site.protocol["testing"].get("family") == "study"
    return any(shared_alpha or not (each.startswith("outcomes.") and each.endswith(": added")) for each in changes)


def inherited_cautions(sites: Sequence[Manifest]) -> tuple[str, ...]:
    """The caution of a network whose sites' own surveillance was amended; none if it was not."""
    amended = [site.site.id for site in sites if _may_be_cautioned(site)]
    if not amended:
        return ()
    return (f"The protocol was amended between the looks of {', '.join(amended)}. {_CONSEQUENCE}",)
