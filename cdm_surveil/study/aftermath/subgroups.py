"""Who: an analysis within each band of age, each sex and each dose number."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from ... import designs
from ...cohorts.subgroups import Subgroup
from ...designs.shared.data import Data
from ...designs.shared.evidence import Evidence
from ...protocol.analyses import SelfControlled
from ...protocol.variants import Variant

_MOST_BANDS, _OLDEST = 5, 150


class Part(NamedTuple):
    """One subgroup, with the evidence on each outcome of interest."""

    by: str
    level: str
    evidence: list[Evidence]


def _age_bands(data: Data) -> list[tuple[int, int]]:
    """The analysis's own bands, within the population's ages and below 100, joined in runs until they are few."""
    youngest, oldest = data.protocol.population.age or (0, _OLDEST)
    cuts = [youngest, *(age for age in data.strata.first_ages if youngest < age <= min(oldest, 99))]
    starts = cuts[:: -(-len(cuts) // _MOST_BANDS)]
    return [(first, following - 1) for first, following in pairwise([*starts, oldest + 1])]


def _variants(data: Data, variant: Variant) -> Iterator[tuple[str, str, Variant]]:
    for first, last in _age_bands(data):
        words = f"Age {first}" + (" and over" if last >= _OLDEST else f" to {last}" * (last > first))
        yield "age", words, replace(variant, subgroup=Subgroup(id="age", age=(first, last)))
    yield "sex", "Female", replace(variant, subgroup=Subgroup(id="sex", sex="female"))
    yield "sex", "Male", replace(variant, subgroup=Subgroup(id="sex", sex="male"))
    numbers, spec = variant.doses_to_explore(data.protocol.exposures[data.exposure]), variant.spec
    if isinstance(spec, SelfControlled):
        spec = spec.model_copy(update={"by_dose": numbers})
    yield from (("dose", f"Dose {number}", replace(variant, spec=spec, dose=number)) for number in numbers)


def parts(data: Data, variant: Variant) -> list[Part]:
    """The subgroups in which anybody was exposed, where there are at least two of a kind."""
    found = [Part(by, level, designs.analyse(data, part).evidence[-1]) for by, level, part in _variants(data, variant)]
    found = [part for part in found if any(evidence.doses or evidence.observed for evidence in part.evidence)]
    return [part for part in found if sum(other.by == part.by for other in found) > 1]
