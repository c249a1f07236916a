"""The self-controlled case series: each case's risk days against all their other days in the study period."""

import numpy as np

from ..protocol.analyses import Sccs, Variant
from .shared.arrays import Ints
from .shared.case_series import NO_TERMS, Terms
from .shared.cases import Cases, Doses
from .shared.data import Data
from .shared.days import Days
from .shared.findings import Findings
from .shared.self_controlled import analyse_cases


def _terms(data: Data, cases: Cases, spec: Sccs) -> Terms:
    """The terms for age and season, which change with each calendar month."""
    if not spec.needs_unexposed_cases:
        return NO_TERMS
    first, last = np.array([data.start, data.cutoffs[-1]], dtype="datetime64[D]").astype("datetime64[M]")
    calendar = np.arange(first, last + 1)
    months, born = calendar.astype(np.int64), cases.birth_months()

    def age(person: Ints, segment: Ints) -> Ints:
        return np.asarray(np.minimum(months[segment] - born[person], 12 * 150))

    def month(person: Ints, segment: Ints) -> Ints:
        return months[segment] % 12

    return Terms(
        np.maximum(calendar.astype("datetime64[D]").astype(np.int64) - data.start, 0),
        age if "age" in spec.adjust or spec.age_bands else None,
        month if "season" in spec.adjust else None,
        12.0 * np.unique(spec.age_bands) if spec.age_bands else None,
    )


def analyse(data: Data, variant: Variant, spec: Sccs) -> Findings:
    def comparison(counted: Doses, end: int) -> tuple[Doses, Days | None]:
        if not spec.post_exposure_only:
            return counted, None
        return counted, Days.of(counted.person, counted.day, np.full(len(counted.day), end), end + 1)

    cases = Cases(data, variant.subgroup)
    return analyse_cases(data, cases, variant, spec, comparison, _terms(data, cases, spec))
