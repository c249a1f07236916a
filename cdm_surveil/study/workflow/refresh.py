"""Whether a refresh of the data can be trusted: its counts against the last look's, for the same dates."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...cdm.attrition import Attrition, ExposureStep, OutcomeStep, PopulationStep, Step
from ...errors import InputError
from ...results.manifest import AcceptedRefresh
from ...results.model import Results

# A count has collapsed below this share of what it was. It has jumped above a multiple that is higher for what
# arrives late. Either change must also be this many Poisson standard errors.
_COLLAPSED, _STANDARD_ERRORS = 0.75, 3
_JUMPED, _DOSES_JUMPED, _RECENT_EVENTS_JUMPED = 1.5, 1.8, 3.0


class _Change(NamedTuple):
    then: int
    now: int


class _Count(NamedTuple):
    what: str
    change: _Change
    jumped: float

    @property
    def suspect(self) -> bool:
        then, now = self.change
        beyond_chance = abs(now - then) > _STANDARD_ERRORS * math.sqrt(max(now, then))
        return beyond_chance and (now < _COLLAPSED * then or now / self.jumped > then)


def _share_recorded(last: Results) -> float:
    """The share of the study's events that the protocol's `completeness` expected the last look to have."""
    protocol, look = last.protocol, last.facts.looks[-1]
    if not protocol.completeness:
        return 1.0
    end = look.data_end or look.cutoff
    delays = np.arange((end - look.cutoff).days, (end - protocol.period.start).days + 1)
    return float(np.interp(delays, list(protocol.completeness), list(protocol.completeness.values())).mean())


def _counts(last: Results, now: Attrition) -> Iterator[_Count]:
    stored = last["attrition"]
    then = {row[:3]: row[3:] for row in stored.select("role", "cohort", "step", "people", "records").rows()}
    controls = {str(control.concept) for control in last.protocol.negative_controls}

    def at(step: Step) -> dict[str, _Change]:
        """Each cohort's records; or the population's people."""
        place = int(step is not PopulationStep.ELIGIBLE)
        counts = (count for count in now.at(step) if count[:3] in then)
        return {c.cohort: _Change(then[c[:3]][place], (c.people, c.records)[place]) for c in counts}

    def of_controls(changes: dict[str, _Change]) -> _Change:
        return _Change(sum(changes[c].then for c in controls), sum(changes[c].now for c in controls))

    ever = at(OutcomeStep.RECORDED)
    total, recent = of_controls(ever), of_controls(at(OutcomeStep.IN_STUDY))
    earlier = _Change(total.then - recent.then, total.now - recent.now)
    yield _Count("people with eligible time", at(PopulationStep.ELIGIBLE)["population"], _JUMPED)
    yield from (_Count(f"doses of {name}", change, _DOSES_JUMPED) for name, change in at(ExposureStep.IN_STUDY).items())
    yield _Count("the negative controls' events in the study", recent, _RECENT_EVENTS_JUMPED / _share_recorded(last))
    yield _Count("the negative controls' events before the study", earlier, _JUMPED)
    # An outcome can be in a table of its own. A rise in it is never held back: it may be the harm.
    yield from (_Count(f"records of {name}", ever[name], math.inf) for name in ever if name not in controls)


def check_refresh(last: Results, now: Attrition, reason: str | None) -> AcceptedRefresh | None:
    """Refuse data whose counts up to the last look's cutoff have collapsed or jumped, unless a `reason` accepts them.

    `now` is what that look would count today. Returns what to record, if there was anything to accept.
    """
    changes = tuple(f"{c.what}: {c.change.then:,} then, {c.change.now:,} now" for c in _counts(last, now) if c.suspect)
    if not changes:
        return None
    if reason and re.search(r"\w", reason):
        return AcceptedRefresh(" ".join(reason.split()), changes)
    look, listing = last.facts.looks[-1], "".join(f"\n  {change}" for change in changes[:20])
    raise InputError(
        f"The data up to {look.cutoff} are not as they were at look {look.look}:{listing}\nNo look was taken. If a "
        "refresh failed or is under way, run again once it is whole. If these data are right, run once with "
        '--accept-refresh "the reason", which goes on the record.'
    )
