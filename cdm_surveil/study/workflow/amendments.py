"""Which changes a live surveillance's protocol may undergo. None may give a hypothesis its alpha back."""

import re
from collections.abc import Collection, Iterator

from ...errors import InputError
from ...protocol import Protocol
from ...protocol.compare import differences

_OF_CONCEPT_SET = re.compile(r"negative_controls\.\d+\.(descendants|exclude_concepts|exclude_exact):")


def _definitions(protocol: Protocol) -> dict[str, dict[str, object]]:
    return {
        "exposure": {e.id: e.model_dump(exclude={"id", "name"}) for e in protocol.exposures},
        "outcome": {
            o.id: o.model_dump(exclude={"id", "name", "planned_events", "test", "subgroups", "risk", "null_rr"})
            for o in protocol.outcomes
        },
        "analysis": {
            v.id: (
                v.spec.model_dump(exclude={"id", "risk", "primary", "subgroups"}),
                v.risk,
                v.dose,
                v.subgroup and (v.subgroup.sex, v.subgroup.age),
            )
            for v in protocol.variants
        },
    }


def _forbidden(old: Protocol, new: Protocol, earlier: list[Protocol]) -> Iterator[str]:
    if new.period.start != old.period.start:
        yield "the study's start cannot move"
    if new.testing.alpha > old.testing.alpha:
        yield "alpha cannot rise"
    if (old.testing.family, new.testing.family) == ("study", "outcome"):
        yield "alpha cannot go back from the study to each outcome"
    history = [_definitions(protocol) for protocol in earlier]
    for kind, after in _definitions(new).items():
        before = _definitions(old)[kind]
        yield from (f"the {kind} {name} cannot be removed or renamed" for name in before if name not in after)
        for name, definition in after.items():
            twins = {twin for known in history for twin, same in known[kind].items() if same == definition}
            if twins and name not in twins:
                yield f"the {kind} {name} is {min(twins)} under a new id"
    analysed = {variant.id: variant.outcomes for variant in new.variants}
    yield from (
        f"the outcome {min(lost)} cannot leave the analysis {variant.id}"
        for variant in old.variants
        if (
            lost := variant.outcomes
            & {outcome.id for outcome in new.outcomes} - analysed.get(variant.id, variant.outcomes)
        )
    )
    was_tested = {outcome.id: outcome.test for outcome in old.outcomes}
    for outcome in (outcome for outcome in new.outcomes if outcome.id in was_tested):
        then, now = old.primary_for(outcome.id), new.primary_for(outcome.id)
        if then.spec.id == now.spec.id and then.id != now.id and outcome.risk:
            yield f"the alert of {outcome.id} cannot move to another window"
        if outcome.test != was_tested[outcome.id]:
            yield f"`test` cannot change for the outcome {outcome.id}"
    designs = {variant.id: variant.spec.design for variant in old.variants}
    yield from (
        f"the analysis {v.id} cannot change its design"
        for v in new.variants
        if designs.get(v.id, v.spec.design) != v.spec.design
    )


def changes_to_record(
    earlier: list[Protocol],
    new: Protocol,
    reason: str | None,
    ignore: Collection[str] = ("name", "scan"),
    reread: bool = False,
) -> list[str]:
    """The differences from the protocol in force, the last of `earlier`.

    Added outcomes need no `reason`. Nor, if `reread`, do the controls' descendants and exclusions, which format 1 did
    not read from their file.
    """
    changes = differences(earlier[-1], new, ignore)
    # With none marked, the first analysis is the primary one, so their order can change it.
    if (was := earlier[-1].primary.id) != new.primary.id:
        changes.append(f"the primary analysis: was {was}, now {new.primary.id}")
    listing = "".join(f"\n  {change}" for change in changes[:40])
    if forbidden := list(_forbidden(earlier[-1], new, earlier)):
        raise InputError(
            f"The protocol has changed since the last look:{listing}\nEven as an amendment, "
            f"{'; '.join(forbidden[:10])}, since that could reset alpha already spent. Restore the protocol."
        )
    added = {f"outcomes.{outcome.id}: added" for outcome in new.outcomes}
    added |= {change for change in changes if reread and _OF_CONCEPT_SET.match(change)}
    if set(changes) - added and not re.search(r"\w", reason or ""):
        raise InputError(
            f"The protocol has changed since the last look:{listing}\nRestore it, or record the change by running "
            'once with --amend "the reason".'
        )
    return changes
