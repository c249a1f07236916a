"""The cohorts, sets and files that a protocol names, put in place of their names."""

from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from .. import shipped
from ..cohorts.atlas import holds_atlas, read_atlas
from ..cohorts.concept_sets import SET_KEYS, cohort_keys, holds_concept_set
from ..cohorts.controls import read_controls
from ..cohorts.model import CoExposure, Cohort, Exposure, OtherCohort, OtherVaccine, Outcome
from ..errors import InputError
from ..inputs.fields import as_list
from ..inputs.text import did_you_mean
from ..inputs.yaml_document import Document, Place
from .mistakes import Problems, refusal

_Entry = dict[str, Any]
_DEFINING = {"cohort", "concepts", "source_concepts", "codes", "domain", "atlas", "cohort_table"}
_IN_A_SUBSET = ("in_all", "in_any", "in_none")
_IN_AN_ANALYSIS: dict[str, type[Cohort]] = {
    "covariates": Cohort,
    "strata": Cohort,
    "anchor": OtherVaccine,
    "co_exposures": CoExposure,
}


class Resolved(NamedTuple):
    """What could not be found; and for each outcome, the place in the written list that it comes from."""

    problems: Problems
    origins: list[int]

    def as_written(self, place: Place) -> Place:
        if place[:1] == ("outcomes",) and len(place) > 1 and isinstance(place[1], int) and self.origins:
            return "outcomes", self.origins[place[1]], *place[2:]
        return place


def find(name: str, beside: Path, known: Mapping[str, Path], what: str) -> Path:
    """A file beside the protocol, else a shipped one."""
    for path in (beside / Path(name).expanduser(), beside / name.replace("\\", "/")):
        if len(name) < 250 and path.is_file():
            return path
    if name in known:
        return known[name]
    listing = f" Shipped: {', '.join(known)}." if known else ""
    raise InputError(f"there is no {what} or file '{name}'{did_you_mean(name, list(known)) or '.'}{listing}")


def _entries(holder: Any, key: str, place: Place) -> Iterator[tuple[Place, _Entry]]:
    """The entries under a key that holds a list of them, or one."""
    value = holder.get(key) if isinstance(holder, dict) else None
    if isinstance(value, dict):
        yield (*place, key), value
    elif isinstance(value, list):
        yield from (((*place, key, i), item) for i, item in enumerate(value) if isinstance(item, dict))


def _exposure_places(place: Place, exposure: _Entry) -> Iterator[tuple[Place, _Entry, type[Cohort]]]:
    yield place, exposure, Exposure
    yield from ((*found, Cohort) for found in _entries(exposure, "series", place))


def _cohort_places(data: _Entry) -> Iterator[tuple[Place, _Entry, type[Cohort]]]:
    """Each cohort with its kind. An exposure comes before its series, which its file may bring."""
    analyses = list(_entries(data, "analyses", ()))
    comparators = (found for place, analysis in analyses for found in _entries(analysis, "comparator", place))
    for place, exposure in (*_entries(data, "exposures", ()), *comparators):
        yield from _exposure_places(place, exposure)
        for found in _entries(exposure, "comparator", place):
            yield from _exposure_places(*found)
    yield from ((*found, Outcome) for found in _entries(data, "outcomes", ()))
    for place, analysis in analyses:
        for key, kind in _IN_AN_ANALYSIS.items():
            yield from ((*found, kind) for found in _entries(analysis, key, place))
    for key in ("within", "without", "censor"):
        yield from ((*found, Cohort) for found in _entries(data.get("population"), key, ("population",)))


def _other_cohort(item: object, folder: Path, within: tuple[Path, ...]) -> object:
    if not isinstance(item, str | dict):
        return item
    entry = {"cohort": item} if isinstance(item, str) else dict(item)
    resolve_cohort(entry, folder, OtherCohort, within)
    return entry


def _subset(written: object, folder: Path, within: tuple[Path, ...]) -> object:
    """A copy with its cohorts in place, since a YAML alias may give several cohorts the same subset."""
    if not isinstance(written, dict):
        return written
    subset = dict(written)
    for key in _IN_A_SUBSET:
        if isinstance(others := as_list(subset.get(key)), list):
            subset[key] = [_other_cohort(other, folder, within) for other in others]
    return subset


def _resolve_subsets(entry: _Entry, folder: Path, within: tuple[Path, ...]) -> None:
    if isinstance(subsets := as_list(entry.get("subset")), list):
        entry["subset"] = [_subset(subset, folder, within) for subset in subsets]


def _take_yaml(entry: _Entry, path: Path, kind: type[Cohort] | None, within: tuple[Path, ...]) -> None:
    if path.resolve() in within:
        circle = " names ".join(each.name for each in (*within[within.index(path.resolve()) :], path))
        raise InputError(f"a cohort cannot be part of its own subset, but {circle}; take one of them out")
    named = Document(path)
    if named.repeated:
        raise refusal(path, named, [], "cohort")
    _resolve_subsets(named.data, path.parent, (*within, path.resolve()))
    # A subset of a named cohort is taken of all that the file says, so it follows the file's own.
    if isinstance(named.data.get("subset"), list) and isinstance(entry.get("subset"), list):
        entry["subset"] = named.data["subset"] + entry["subset"]
    foreign = {*Outcome.model_fields, *Exposure.model_fields} - set(kind.model_fields) if kind else set()
    # Some of the file's keys only qualify ones that the entry replaces.
    foreign |= {"clean_days"} if entry.get("occurrence") == "first" else set()
    foreign |= {"exact"} if "concepts" in entry else set()
    entry.update({"id": path.stem} | {k: v for k, v in named.data.items() if k not in foreign} | entry)


def _take_export(entry: _Entry, path: Path) -> None:
    """Put in place what ATLAS exported: a cohort definition, or a concept set."""
    if not holds_concept_set(path):
        entry["atlas"] = read_atlas(path)
        return
    if given := [key for key in SET_KEYS if key in entry]:
        raise InputError(f"{path} is a concept set, which gives the concepts; change it there, and remove `{given[0]}`")
    entry.pop("atlas", None)
    entry.update(cohort_keys(path) | entry)


def _name_series(entry: _Entry) -> None:
    if isinstance(entry.get("series"), str):
        entry["series"] = {"cohort": entry["series"]}


def _review_path(name: object, folder: Path) -> object:
    if not isinstance(name, str):
        return name
    return str((folder / Path(name.replace("\\", "/")).expanduser()).absolute())


def resolve_cohort(
    entry: _Entry, folder: Path, kind: type[Cohort] | None = None, within: tuple[Path, ...] = ()
) -> None:
    """Put the entry's files in place. A named cohort's keys for another `kind` of cohort are passed over.

    `within` are the cohort files whose subsets led here.
    """
    beside = folder
    _resolve_subsets(entry, folder, within)
    # It need not exist yet, as `cases` may be about to write it.
    if isinstance(entry.get("review"), list):
        entry["review"] = [_review_path(name, folder) for name in entry["review"]]
    elif "review" in entry:
        entry["review"] = _review_path(entry["review"], folder)
    _name_series(entry)
    if isinstance(entry.get("cohort"), str):
        path = find(entry.pop("cohort"), folder, shipped.files(shipped.COHORTS, ".yaml"), "shipped cohort")
        if holds_concept_set(path) or holds_atlas(path):
            entry.setdefault("id", path.stem)
            _take_export(entry, path)
            return
        beside = folder if "atlas" in entry else path.parent
        _take_yaml(entry, path, kind, within)
        _name_series(entry)
    if isinstance(entry.get("atlas"), str):
        _take_export(entry, find(entry["atlas"], beside, {}, "ATLAS definition"))
    elif entry.get("atlas") is not None:
        raise InputError("atlas should be the path of a JSON file")


def _set_members(name: str, folder: Path) -> list[_Entry]:
    path = find(name, folder, shipped.files(shipped.OUTCOME_SETS, ".yaml"), "shipped set of outcomes")
    members = Document(path).data.get("outcomes")
    if not isinstance(members, list) or not all(isinstance(member, dict) for member in members):
        raise InputError(f"{path} is not a set, which lists cohorts under `outcomes:`; for one, write `cohort: {name}`")
    for member, key in product(members, ("cohort", "atlas")):
        if isinstance(member.get(key), str) and (path.parent / member[key]).is_file():
            member[key] = str((path.parent / member[key]).resolve())
    return [{"id": Path(str(member.get("cohort", ""))).stem} | member for member in members]


def _expand_sets(data: _Entry, folder: Path) -> Resolved:
    """Put each set's outcomes in place of its name. A later entry with one's id or cohort adds its keys to it."""
    listed = [data["outcomes"]] if isinstance(data.get("outcomes"), str) else data.get("outcomes")
    resolved = Resolved([], [])
    if not isinstance(listed, list):
        return resolved
    outcomes: list[Any] = []
    from_sets: dict[str, int] = {}
    for place, item in enumerate(listed):
        if isinstance(item, str):
            try:
                members = _set_members(item, folder)
            except InputError as error:
                resolved.problems.append((("outcomes", place), str(error)))
                members = [{}]
            for i, member in enumerate(members, len(outcomes)):
                from_sets |= {str(member[key]): i for key in ("id", "cohort") if key in member}
            outcomes += members
            resolved.origins.extend([place] * len(members))
            continue
        name = str(item.get("id", item.get("cohort"))) if isinstance(item, dict) else ""
        if (changed := from_sets.get(name)) is not None:
            outcomes[changed], resolved.origins[changed] = outcomes[changed] | item, place
        else:
            if name and any(isinstance(other, str) for other in listed) and not item.keys() & _DEFINING:
                hint = did_you_mean(name, list(from_sets))
                resolved.problems.append((("outcomes", place), f"no set before this line has the outcome {name}{hint}"))
            outcomes.append(item)
            resolved.origins.append(place)
    data["outcomes"] = outcomes
    return resolved


def _controls(entry: _Entry, folder: Path) -> list[dict[str, object]]:
    if unknown := entry.keys() - {"file", "target"}:
        raise InputError(f"a file of controls takes the keys `file` and `target`, not `{min(map(str, unknown))}`")
    path = find(str(entry["file"]), folder, shipped.files(shipped.COHORTS, ".csv"), "shipped control set")
    return read_controls(path, None if entry.get("target") is None else str(entry["target"]))


def resolve(data: _Entry, folder: Path) -> Resolved:
    """Put everything that is named in place. What cannot be found is reported once, here."""
    resolved = _expand_sets(data, folder)
    for place, entry, kind in _cohort_places(data):
        try:
            resolve_cohort(entry, folder, kind)
        except InputError as error:
            resolved.problems.append((resolved.as_written(place), str(error)))
    given = data.get("negative_controls")
    if isinstance(given, str) or (isinstance(given, dict) and "file" in given):
        try:
            data["negative_controls"] = _controls(given if isinstance(given, dict) else {"file": given}, folder)
        except InputError as error:
            resolved.problems.append((("negative_controls",), str(error)))
    return resolved
