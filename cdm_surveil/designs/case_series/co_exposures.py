"""Co-exposures: other vaccines or drugs, whose windows are further terms of a case series.

A day can be in the exposure's window and in a co-exposure's at once. Their rate ratios then multiply, so the two are
told apart by the days that only one of them covers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...cohorts.model import CoExposure
from ...evidence import Evidence
from ...frames import ints
from ...protocol.analyses import SelfControlled
from ...stats.kernels import Floats, Ints
from ..shared.data import Data
from .cases import Cases, Doses, Window, risk_classes, windows
from .days import Days


class CoDoses(NamedTuple):
    """A co-exposure's name, its risk windows, and the cases' doses of it."""

    name: str
    risk: Sequence[Window]
    doses: Doses

    @classmethod
    def on(cls, name: str, risk: Sequence[Window], *, person: Ints, day: Ints) -> "CoDoses":
        """From doses that are in order of person and day. Each counts, and its windows run wherever there is time."""
        doses = Doses(
            person=person,
            day=day,
            number=np.arange(len(person)) - np.searchsorted(person, person) + 1,
            counted=np.ones(len(person), dtype=bool),
            first=day,
            last=day + max(last for _, last in risk),
            era_end=day,
        )
        return cls(name, risk, doses)


class Term(NamedTuple):
    """The days in one risk `window` of a co-exposure; or, with None, those that `exclude` covers round its doses."""

    name: str
    window: Window | None
    days: Days


def terms_of(co_exposures: Sequence[CoDoses], exclude: Window | None, end: int) -> list[Term]:
    """The terms of the doses that are known on day `end`.

    The days to `exclude` get a term, and are not dropped: some of them are the exposure's risk days, which must stay.
    """
    terms = []
    for name, risk, all_doses in co_exposures:
        doses = all_doses.where(all_doses.day <= end)
        at_risk = risk_classes(doses, risk, (), end + 1)
        terms += [Term(name, window, days) for (window, _), days in at_risk.items()]
        if exclude:
            excluded = windows(doses, exclude, end + 1, clipped=False)
            for days in at_risk.values():
                excluded -= days
            terms.append(Term(name, None, excluded))
    return terms


def fitted_co_exposures(data: Data, spec: SelfControlled) -> list[CoExposure]:
    """The analysis's co-exposures, less any that is the exposure itself."""
    return spec.co_exposures_beside(data.protocol.exposures[data.exposure])


def co_doses(data: Data, cases: Cases, spec: SelfControlled) -> list[CoDoses]:
    ids = [each.id for each in data.protocol.co_exposures]
    found = []
    for each in fitted_co_exposures(data, spec):
        person_id, day = ints(data.cases.co_doses.filter(co_exposure=ids.index(each.id)), "person_id", "day")
        found.append(CoDoses.on(each.id, each.risk, person=np.searchsorted(cases.ids, person_id), day=day - data.start))
    return found


def information_kept(evidence: Evidence) -> Floats:
    """The share of each outcome's information that is left once the other terms are fitted; NaN where it had none."""
    kept = np.full(len(evidence), np.nan)
    for outcome, null in enumerate(evidence.null_chances):
        if null and len(null.chances):
            kept[outcome] = min(null.variance / (null.chances @ (1 - null.chances)), 1.0)
    return kept
