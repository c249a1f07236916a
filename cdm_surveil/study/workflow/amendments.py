"""Whether a live surveillance takes a changed protocol. `protocol.amendable` sorts each key's changes."""

import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import polars as pl

from ...cohorts.controls import ungrouped
from ...cohorts.model import Outcome
from ...errors import InputError, InputWarning
from ...protocol import Protocol
from ...protocol.amendable import HARMLESS, NEW_WINDOW, Refused, SortedChange, sort_changes
from ...protocol.compare import Difference
from ...results.amended import is_reread, unrecorded_keys
from ...results.ledger import Ledger
from ...results.masking import unblinded

# Outcomes that differ only in these keys have the same events.
_NAMES: dict[str, Any] = {"id": True, "name": True}
_OF_ITS_TEST = {"id", "name", "planned_events", "test", "subgroups", "risk", "null_rr", "completeness"}


def counts_same_events(old: Protocol, new: Protocol, outcome: Outcome) -> bool:
    """Whether both protocols have this outcome, and would find the same events of it on the same days."""

    def definition(protocol: Protocol) -> object:
        own = [each.model_dump(exclude=_OF_ITS_TEST) for each in protocol.outcomes if each.id == outcome.id]
        return own, protocol.period.start, protocol.washout_days, protocol.population, protocol.age_from

    return definition(old) == definition(new)


def counted_alike(old: Protocol, new: Protocol) -> set[tuple[str, str]]:
    """The role and id of each cohort whose records both protocols count in the same way, as in the attrition."""

    def cohorts(protocol: Protocol) -> dict[tuple[str, str], object]:
        found: dict[tuple[str, str], object] = {
            ("population", "population"): (protocol.washout_days, protocol.population, protocol.age_from)
        }
        for role, exposures in (("exposure", protocol.exposures), ("comparator", protocol.comparators)):
            found |= {(role, each.id): each.model_dump(exclude={"name", "comparator"}) for each in exposures}
        found |= {("outcome", each.id): each.model_dump(exclude=_OF_ITS_TEST) for each in protocol.outcomes}
        found |= {("outcome", str(c.concept)): c.model_dump(exclude={"name"}) for c in protocol.negative_controls}
        return found

    before = cohorts(old)
    return {key for key, definition in cohorts(new).items() if before.get(key) == definition}


def _definitions(protocol: Protocol) -> dict[str, dict[str, object]]:
    return {
        "exposure": {e.id: e.model_dump(exclude=_NAMES | {"comparator": _NAMES}) for e in protocol.exposures},
        "outcome": {o.id: o.model_dump(exclude=_OF_ITS_TEST) for o in protocol.outcomes},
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


def _lost_or_doubled(tested: Sequence[Protocol], new: Protocol) -> Iterator[Refused]:
    """What was `tested` must go on under its id: removal would hide its harm, and a new id would give it new alpha."""
    history = [_definitions(protocol) for protocol in tested]
    for kind, after in _definitions(new).items():
        for name in history[-1][kind]:
            if name not in after:
                fix = f"Keep every {kind} that has been tested, and add others beside it."
                yield Refused(f"the {kind} {name} cannot be removed or renamed", fix)
        for name, definition in after.items():
            twins = {twin for known in history for twin, same in known[kind].items() if same == definition}
            if twins and name not in twins:
                yield Refused(f"the {kind} {name} is {min(twins)} under a new id")
    analysed = {variant.id: variant.outcomes for variant in new.variants}
    kept = {outcome.id for outcome in new.outcomes}
    for then, now in product(tested[-1].analyses, new.analyses):
        left = [each.id for each in tested[-1].exposures if then.analyses(each) and not now.analyses(each)]
        if then.id == now.id and left:
            fix = "Keep it among the analysis's `exposures`, and add another analysis beside it."
            yield Refused(f"the exposure {left[0]} cannot leave the analysis {now.id}", fix)
    for variant in tested[-1].variants:
        if lost := (variant.outcomes & kept) - analysed.get(variant.id, variant.outcomes):
            yield Refused(f"the outcome {min(lost)} cannot leave the analysis {variant.id}", NEW_WINDOW)


def _refused_keys(ledger: Ledger, new: Protocol, changes: Sequence[SortedChange]) -> Iterator[Refused]:
    """The refusals of those `changes` that also depart from the last look. What no look has used can be corrected."""
    look = ledger.looks[-1]
    changed = {change.difference.path for change in changes}
    for difference, ruling in sort_changes(look.protocol.afresh(), new, unrecorded_keys(look.facts)):
        if isinstance(ruling, Refused) and difference.path in changed:
            yield ruling


def _hidden_alerts(ledger: Ledger, new: Protocol) -> Iterator[Refused]:
    """A blind acts on the earlier looks too, so it could take back an alert that has been shown."""
    old = ledger.entries[-1].protocol
    if old.diagnostics.blind or not new.diagnostics.blind:
        return
    alerts = ledger.table("estimates").filter("alert", ~pl.col("is_control"))
    pairs = ["exposure", "outcome"]
    for exposure, outcome in (
        alerts.join(unblinded(alerts, new), on=pairs, how="anti")[pairs].unique().sort(pairs).rows()
    ):
        yield Refused(f"a blind cannot hide the alert of {outcome} after {exposure}", "Leave `blind` off.")


def _needs_no_reason(difference: Difference, ledger: Ledger, controls_reread: bool) -> bool:
    if controls_reread and difference.path[0] == "negative_controls":
        return True
    is_new_outcome = difference.added and difference.path[:-1] == ("outcomes",)
    return is_new_outcome or is_reread(difference, ledger.entries[-1].facts)


def with_ledgers_bias(ledger: Ledger, protocol: Protocol) -> Protocol:
    """The protocol as the ledger runs it. One that has had a normal bias keeps it, unless another is asked for."""
    if ledger.entries and not protocol.testing.bias_is_given and ledger.entries[-1].protocol.testing.bias_df is None:
        return protocol.with_bias_df(None)
    return protocol


def with_ledgers_controls(ledger: Ledger, protocol: Protocol) -> Protocol:
    """The protocol as the ledger runs it. One with a control for each concept of a codelist keeps them apart, for as
    long as it has the same concepts: other controls would move every boundary."""
    given = protocol.negative_controls
    if not ledger.looks or not any(control.is_group for control in given) or any(c.domain for c in given):
        return protocol
    in_force = ledger.entries[-1].protocol.negative_controls
    names = {control.concept: control.name for control in in_force}
    apart = ungrouped(given)
    if any(control.is_group for control in in_force) or names.keys() != {control.concept for control in apart}:
        return protocol
    warnings.warn(
        f"This live study began with a control for each of {len(apart)} concepts, and keeps them. They make only "
        f"{len(given)} outcomes, so its bias is less well known than it seems. `run` has a control for each outcome.",
        InputWarning,
        stacklevel=2,
    )
    kept = tuple(control.model_copy(update={"name": names[control.concept]}) for control in apart)
    return protocol.model_copy(update={"negative_controls": kept}).afresh()


def changes_to_record(ledger: Ledger, new: Protocol, reason: str | None, *, controls_reread: bool = False) -> list[str]:
    """The differences from the protocol in force, in words. Raises InputError unless the ledger can take them.

    With `controls_reread`, those in the controls come from a new release and not from a choice, so need no reason.
    """
    if not ledger.looks:
        return []
    # Each is read as this release reads it, whatever analyses an earlier one made of it.
    new = new.afresh()
    in_force = ledger.entries[-1].protocol.afresh()
    changes = list(sort_changes(in_force, new, unrecorded_keys(ledger.looks[-1].facts)))
    if not changes:
        return []
    listing = "".join(f"\n  {change.difference}" for change in changes[:40])
    tested = {look.facts.protocol_hash: look for look in ledger.looks[:-1]}.values()
    refusals = [
        *_refused_keys(ledger, new, changes),
        *_lost_or_doubled([look.protocol.afresh() for look in (*tested, ledger.looks[-1])], new),
        *_hidden_alerts(ledger, new),
    ][:10]
    if refusals:
        fixes = "".join(f" {fix}" for fix in dict.fromkeys(refusal.fix for refusal in refusals) if fix)
        raise InputError(
            f"The protocol has changed since the last look:{listing}\nEven as an amendment, "
            f"{'; '.join(refusal.what for refusal in refusals)}, since that could reset alpha already spent or hide a "
            f"harm. Restore the protocol.{fixes}"
        )
    needs_reason = not all(_needs_no_reason(change.difference, ledger, controls_reread) for change in changes)
    if needs_reason and not re.search(r"\w", reason or ""):
        harmless = all(change.ruling is HARMLESS for change in changes)
        cost = "" if harmless else " Every later result will then say that the false alert rate is not guaranteed."
        raise InputError(
            f"The protocol has changed since the last look:{listing}\nRestore it, or record the change by running "
            f'once with --amend "the reason".{cost}'
        )
    return [str(change.difference) for change in changes]
