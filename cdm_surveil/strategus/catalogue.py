"""The cohorts, subsets and negative controls that a specification's modules share."""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from ..cohorts.atlas import assumptions, from_atlas
from ..cohorts.definition import Limit
from ..errors import InputError
from .names import slug
from .reading import parsed
from .settings import Setting, Unstatable
from .subsets import Keys, given, subset_steps

_LONGEST_FILE_NAME = 80
_LONGEST_NAME = 200
_MOST_STEPS = 15
_ABOUT_A_SUBSET = ("packageVersion", "identifierExpression", "operatorNameConcatString", "subsetCohortNameTemplate")


class AtlasFile(NamedTuple):
    """A definition's JSON `text`, the concepts by which people enter it, and whether a person enters only `once`."""

    text: str
    entry_concepts: frozenset[int]
    once: bool
    assumed: tuple[str, ...]


@dataclass(frozen=True)
class SharedCohort:
    """An ATLAS definition, or a subset of one. `numbers` are the ids of all the cohorts that it is made of."""

    name: str
    id: str
    path: str
    atlas: AtlasFile
    numbers: frozenset[int]
    subset: tuple[Keys, ...] = ()

    @property
    def once(self) -> bool:
        """Whether nobody has more than one entry."""
        return self.atlas.once or any("entry" in step for step in self.subset)

    def narrowed(self, *steps: Keys) -> "SharedCohort":
        return replace(self, subset=(*self.subset, *(step for step in steps if step)))

    def keys(self, named: bool = True) -> Keys:
        subset = self.subset[0] if len(self.subset) == 1 else list(self.subset)
        return given(id=self.id, name=named and self.name, atlas=self.path, subset=subset)


class SharedControl(NamedTuple):
    """A negative control, as a row of their file."""

    concept: int
    name: str
    descendants: bool


@lru_cache(maxsize=100)
def _atlas_file(text: str) -> AtlasFile:
    try:
        expression = json.loads(text)
        definition = from_atlas(expression, "it")
    except (ValueError, RecursionError):
        raise Unstatable("its definition is not ATLAS JSON.") from None
    except InputError as error:
        raise Unstatable(str(error)) from None
    sets = [criterion.concepts for criterion in definition.entry if criterion.concepts]
    return AtlasFile(
        text=json.dumps(expression, indent=2) + "\n",
        entry_concepts=frozenset(item.concept for each in sets for item in each.items if not item.excluded),
        once=any(isinstance(step, Limit) for step in definition.steps),
        assumed=tuple(assumptions(expression)),
    )


def _unpacked(definitions: Setting) -> list[Setting]:
    """Subset definitions are JSON within the JSON. Each is parsed in its place, so that the table has its keys."""
    for definition in definitions.each():
        if isinstance(definition.value, str):
            try:
                definitions.value[definition.place[-1]] = parsed(definition.value)
            except ValueError:
                raise definition.wrong("a subset definition in JSON") from None
    return definitions.each()


class Catalogue:
    """A cohort is read only when an analysis asks for it, so one that cannot be stated costs only those analyses."""

    def __init__(self, resources: Setting) -> None:
        self._cohorts: dict[int, Setting] = {}
        self._definitions: dict[int, Setting] = {}
        self._controls: dict[int, tuple[Setting, Setting]] = {}
        self._read: dict[int, SharedCohort] = {}
        self._open: list[int] = []
        self._first_with_concept: dict[int, int] = {}
        for resource in resources.each():
            if isinstance(resource["subsetDefs"].value, str) and resource["subsetDefs"]:
                resource.value["subsetDefs"] = [resource.value["subsetDefs"]]
            for cohort in (*resource["cohortDefinitions"].each(), *resource["cohortSubsets"].each()):
                self._cohorts[self._new_number(cohort, "Cohorts")] = cohort
            for definition in _unpacked(resource["subsetDefs"]):
                number = definition["definitionId"].whole()
                if self._definitions.setdefault(number, definition) is not definition:
                    raise definition["definitionId"].wrong("an id that no other subset has")
                definition.scope("Subsets", number)
            controls = resource["negativeControlOutcomes"]
            controls.scope("Negative controls")
            for control in controls["negativeControlOutcomeCohortSet"].each():
                self._controls[self._new_number(control, "Negative controls")] = control, controls

    def _new_number(self, cohort: Setting, part: str) -> int:
        number = cohort["cohortId"].whole(least=0)
        if number in self._cohorts or number in self._controls:
            raise cohort["cohortId"].wrong("an id that no other cohort has")
        cohort.scope(part, number)
        cohort["cohortId"].same("the cohort that analyses name")
        return number

    def _defined(self, number: int, cohort: Setting) -> SharedCohort:
        definition = cohort["cohortDefinition"]
        atlas = _atlas_file(definition.value if isinstance(definition.value, str) else json.dumps(definition.value))
        name = cohort["cohortName"].text(f"Cohort {number}")[:_LONGEST_NAME].strip()
        cohort["cohortName"].same("name")
        definition.same("atlas")
        for assumed in atlas.assumed:
            definition.differs(f"In cohort {number}, {assumed}.")
        return SharedCohort(
            name=name,
            id=slug(name, f"cohort_{number}"),
            path=f"cohorts/{number}_{slug(name, 'cohort', _LONGEST_FILE_NAME)}.json",
            atlas=atlas,
            numbers=frozenset({number}),
        )

    def _subset(self, number: int, cohort: Setting) -> SharedCohort:
        parent = self.cohort(cohort["targetCohortId"].whole())
        definition = self._definitions.get(cohort["subsetId"].whole())
        if definition is None:
            raise Unstatable(f"the file has no subset {cohort['subsetId'].whole()}.")
        numbers = {number, *parent.numbers}

        def other(other_number: int) -> Keys:
            found = self.cohort(other_number)
            numbers.update(found.numbers)
            return found.keys(named=False)

        subset = parent.narrowed(*subset_steps(definition, other))
        if len(subset.subset) > _MOST_STEPS or len(json.dumps(subset.keys(), default=str)) > 20_000:
            raise Unstatable("its subsets have too many steps.")
        name = f"{parent.name} - {definition['name'].text('subset')}"[:_LONGEST_NAME].strip()
        for setting in (cohort["targetCohortId"], cohort["subsetId"], definition["definitionId"]):
            setting.same("subset")
        definition["name"].same("name")
        for key in _ABOUT_A_SUBSET:
            definition[key].idle("it is about R's names and ids for the subset.")
        return replace(subset, name=name, id=slug(name, f"cohort_{number}"), numbers=frozenset(numbers))

    def cohort(self, number: int) -> SharedCohort:
        if number in self._read:
            return self._read[number]
        if number in self._controls:
            raise Unstatable(f"Cohort {number} is in the set of negative controls, but is not used as one.")
        if number not in self._cohorts:
            raise Unstatable(f"The file does not define cohort {number}.")
        if number in self._open or len(self._open) > _MOST_STEPS:
            raise Unstatable(f"Cohort {number} is a subset of itself, or of too many others.")
        cohort = self._cohorts[number]
        self._open.append(number)
        try:
            self._read[number] = (self._subset if cohort["subsetId"] else self._defined)(number, cohort)
        except Unstatable as reason:
            raise Unstatable(f"Cohort {number} cannot be stated: {reason}") from None
        finally:
            self._open.pop()
        return self._read[number]

    def control(self, number: int) -> SharedControl:
        if number not in self._controls:
            raise Unstatable("A negative control here is a concept, and this one is not in the file's set of those.")
        control, shared = self._controls[number]
        control["outcomeConceptId"].same("negative_controls")
        control["cohortName"].same("negative_controls")
        shared["detectOnDescendants"].same("negative_controls")
        if shared["occurrenceType"].word(("first", "all"), "all") == "first":
            shared["occurrenceType"].same("negative_controls")
        else:
            shared["occurrenceType"].differs("Only a person's first record of a control counts.")
        shared["tables searched"].differs(
            "Ours are conditions, and wherever the vocabulary puts the concept. CohortGenerator may search others, or "
            "conditions alone, by its version."
        )
        concept = control["outcomeConceptId"].whole(least=1)
        if self._first_with_concept.setdefault(concept, number) != number:
            control["outcomeConceptId"].differs(
                "The file lists this concept twice. Here it is one control, and in R two."
            )
        return SharedControl(
            concept=concept,
            name=control["cohortName"].text()[:_LONGEST_NAME].strip(),
            descendants=shared["detectOnDescendants"].flag(),
        )

    def files(self, used: Collection[int]) -> Iterator[tuple[str, str]]:
        """The path and text of each of these cohorts' definitions."""
        for number in sorted(self._read.keys() & used):
            yield self._read[number].path, self._read[number].atlas.text

    def leave_out_all_but(self, used: Collection[int]) -> None:
        why = "No analysis that was imported uses it."
        controls = {number: control for number, (control, _) in self._controls.items()}
        for number, cohort in (self._cohorts | controls).items():
            if number not in used:
                cohort.left_out(why)
        in_use = {cohort["subsetId"].whole(-1) for number, cohort in self._cohorts.items() if number in used}
        for number, definition in self._definitions.items():
            if number not in in_use:
                definition.left_out(why)
        sets_in_use = {shared.place for number, (_, shared) in self._controls.items() if number in used}
        for _, shared in self._controls.values():
            if shared.place not in sets_in_use:
                shared.left_out(why)
