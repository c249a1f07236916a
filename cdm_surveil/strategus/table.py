"""The table that says what became of every setting."""

import csv
import hashlib
import io
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ..inputs.yaml_document import Place
from .settings import NO_EFFECT, Account, Fidelity, Finding, Scope, Setting

_UNKNOWN = Finding(Fidelity.LEFT_OUT, "This key is not known here. Check whether it matters to the study.")
_R_ATTRIBUTE = Finding(Fidelity.SAME, NO_EFFECT + "R's own label for an object.")
_EMPTY = Finding(Fidelity.SAME, NO_EFFECT + "it is empty.")
_NOT_GIVEN = "not given"
_LONGEST_VALUE = 2_000
_MOST_ROWS_A_SETTING = 4
_LONGEST_PRINTED = 40
_MOST_NAMED = 10


class Leaf(NamedTuple):
    """One value of the file. Its finding was made on the place `judged`, which is its own or holds it."""

    place: Place
    judged: Place
    value: str
    finding: Finding


class SettingRow(NamedTuple):
    """A row of the saved table: a setting that has one finding so many `times`, in the analyses or cohorts `of`."""

    part: str
    of: str
    setting: str
    value: str
    times: int
    ours: str
    note: str


class BriefRow(NamedTuple):
    """A row of the printed table, for all of a part's settings that have one finding."""

    part: str
    settings: str
    ours: str
    note: str


def _shown(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    text = text if text.isprintable() else json.dumps(value)
    if len(text) <= _LONGEST_VALUE:
        return text
    return f"{len(text):,} characters, SHA-256 {hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _gravest(findings: Iterable[Finding]) -> Finding:
    """A setting that serves several analyses may have a finding from each."""
    fidelity = max(finding.fidelity for finding in findings)
    notes = [finding.note for finding in findings if finding.fidelity == fidelity]
    return Finding(fidelity, " ".join([note for note in notes if not note.startswith(NO_EFFECT)] or notes[:1]))


def _leaves(value: Any, place: Place, account: Account, held: tuple[Place, Finding] | None) -> Iterator[Leaf]:
    if place in account.findings and not (held and held[1].fidelity == Fidelity.LEFT_OUT):
        held = place, _gravest(account.findings[place])
    if isinstance(value, dict) and value:
        for key in sorted(value):
            yield from _leaves(value[key], (*place, key), account, held)
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        for i, item in enumerate(value):
            yield from _leaves(item, (*place, i), account, held)
    elif held:
        yield Leaf(place, held[0], _shown(value), held[1])
    elif any(str(step).startswith("attr_") for step in place):
        yield Leaf(place, place, _shown(value), _R_ATTRIBUTE)
    else:
        yield Leaf(place, place, _shown(value), _UNKNOWN if Setting(value, account) else _EMPTY)


def leaves_of(specification: Setting) -> list[Leaf]:
    """Every value of the file; then each default of R's, and each matter with no key, in which ours is not the same."""
    account = specification.account
    leaves = list(_leaves(specification.value, (), account, None))
    in_file = {leaf.place[:n] for leaf in leaves for n in range(len(leaf.place) + 1)}
    dropped = {leaf.judged for leaf in leaves if leaf.finding.fidelity == Fidelity.LEFT_OUT}
    for place, findings in account.findings.items():
        finding = _gravest(findings)
        if finding.fidelity and place not in in_file and not any(place[:n] in dropped for n in range(len(place))):
            leaves.append(Leaf(place, place, _NOT_GIVEN, finding))
    return leaves


def _scoped(place: Place, account: Account) -> tuple[Scope, str]:
    """The innermost scope that holds a place, and the keys from there on."""
    depth = next((n for n in range(len(place), 0, -1) if place[:n] in account.scopes), 0)
    keys = (_shown(step)[1:-1] for step in place[depth:] if isinstance(step, str))
    return account.scopes.get(place[:depth], Scope("The file")), ".".join(keys)


def _part_order(account: Account) -> list[str]:
    return list(dict.fromkeys([*(scope.part for scope in account.scopes.values()), "The file"]))


def setting_rows(leaves: Sequence[Leaf], account: Account) -> list[SettingRow]:
    """A row for each value of a setting; or one for all, where it has many, as a list of ids does."""
    groups: dict[tuple[str, str, Finding], list[tuple[str, str]]] = {}
    for leaf in leaves:
        scope, setting = _scoped(leaf.place, account)
        groups.setdefault((scope.part, setting, leaf.finding), []).append((leaf.value, scope.one))
    rows = []
    for (part, setting, finding), found in groups.items():
        counts = Counter(value for value, _ in found)
        for values in [counts] if len(counts) > _MOST_ROWS_A_SETTING else [{v: n} for v, n in counts.items()]:
            listed = (value + f" ({n} times)" * (n > 1 and len(values) > 1) for value, n in values.items())
            row = SettingRow(
                part=part,
                of=", ".join(dict.fromkeys(one for value, one in found if one and value in values)),
                setting=setting,
                value="; ".join(listed),
                times=sum(values.values()),
                ours=finding.fidelity.word,
                note=finding.note,
            )
            rows.append(row)
    order = _part_order(account)
    return sorted(rows, key=lambda row: order.index(row.part))


def _few(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = len(distinct) - _MOST_NAMED
    return ", ".join(distinct[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def brief_rows(leaves: Sequence[Leaf], account: Account) -> list[BriefRow]:
    """What is left out first, then what differs, then the names of what is the same."""
    groups: dict[tuple[str, Finding], dict[str, dict[str, None]]] = {}
    for leaf in leaves:
        if leaf.finding in (_R_ATTRIBUTE, _EMPTY):
            continue
        scope, setting = _scoped(leaf.judged, account)
        finding = leaf.finding
        if finding.fidelity == Fidelity.SAME:
            idle = finding.note.startswith(NO_EFFECT)
            finding = Finding(Fidelity.SAME, "No effect on the results, here or in R." * idle)
        name = setting if finding == _UNKNOWN else setting.rpartition(".")[2]
        details = groups.setdefault((scope.part, finding), {}).setdefault(name, {})
        if not name:
            details[scope.one or "all of it"] = None
        elif finding.fidelity and leaf.judged == leaf.place and len(leaf.value) <= _LONGEST_PRINTED:
            details |= {} if leaf.value == _NOT_GIVEN else {leaf.value: None}
    order = _part_order(account)
    rows = []
    for part, finding in sorted(groups, key=lambda key: (order.index(key[0]), -key[1].fidelity)):
        named = (
            f"{name} ({_few(details)})" if name and details else name or _few(details)
            for name, details in groups[part, finding].items()
        )
        rows.append(BriefRow(part=part, settings=", ".join(named), ours=finding.fidelity.word, note=finding.note))
    return rows


def as_csv(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """No cell starts as a spreadsheet's formula does, since the text is someone else's."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(head)
    writer.writerows([re.sub(r"^(?=[=+@]|-(?![\d.]+$))", "'", str(cell)) for cell in row] for row in rows)
    return text.getvalue()
