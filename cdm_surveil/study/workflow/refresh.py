"""Whether a refresh of the data can be trusted: its counts against the last look's, for the same dates."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from ...cdm.attrition import Attrition, ExposureStep, OutcomeStep, PopulationStep, Step
from ...cdm.flow import in_words
from ...cdm.survey import About
from ...errors import InputError
from ...inputs.text import some
from ...protocol import Protocol
from ...results.manifest import AcceptedRefresh
from ...results.model import Results
from ...results.schema import SERIES
from .amendments import counted_alike

# A count has collapsed below this share of what it was. It has jumped above a multiple that is higher for what
# arrives late. Either change must also be this many Poisson standard errors.
_COLLAPSED, _STANDARD_ERRORS = 0.75, 3
_JUMPED, _DOSES_JUMPED, _RECENT_EVENTS_JUMPED = 1.5, 1.8, 3.0


class Recount(NamedTuple):
    """What the last look would count today. The `unchecked` cohorts are left out, as they could not be counted."""

    attrition: Attrition
    unchecked: tuple[str, ...] = ()

    @classmethod
    def under_amendment(cls, attrition: Attrition, old: Protocol, new: Protocol) -> "Recount":
        """From the counts under a `new` protocol, which stand for the `old` one's where the two are alike."""
        alike = counted_alike(old, new)
        kept = [count for count in attrition.counts if (count.role, count.cohort) in alike]
        return cls(attrition._replace(counts=kept), tuple(sorted(name for _, name in counted_alike(old, old) - alike)))


def _beyond_chance(then: float, now: float) -> bool:
    return abs(now - then) > _STANDARD_ERRORS * math.sqrt(max(now, then))


def has_collapsed(then: float, now: float) -> bool:
    """Whether a count has fallen by more than a revision would explain."""
    return _beyond_chance(then, now) and now < _COLLAPSED * then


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
        return has_collapsed(then, now) or (_beyond_chance(then, now) and now / self.jumped > then)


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
        own = [change for name, change in changes.items() if name in controls]
        return _Change(sum(change.then for change in own), sum(change.now for change in own))

    ever = at(OutcomeStep.RECORDED)
    total, recent = of_controls(ever), of_controls(at(OutcomeStep.IN_STUDY))
    earlier = _Change(total.then - recent.then, total.now - recent.now)
    yield from (_Count("people with eligible time", each, _JUMPED) for each in at(PopulationStep.ELIGIBLE).values())
    yield from (_Count(f"doses of {name}", change, _DOSES_JUMPED) for name, change in at(ExposureStep.IN_STUDY).items())
    yield _Count("the negative controls' events in the study", recent, _RECENT_EVENTS_JUMPED / _share_recorded(last))
    yield _Count("the negative controls' events before the study", earlier, _JUMPED)
    # An outcome can be in a table of its own. A rise in it is never held back: it may be the harm.
    yield from (_Count(f"records of {name}", ever[name], math.inf) for name in ever if name not in controls)


def _background(last: Results, look: Results) -> Iterator[_Count]:
    """The events in each analysis's history, where the two looks define it alike. It is small beside all the past."""
    keys = {"history", "population", "washout_days", "age_from", "analyses", "negative_controls", "exposures", "seed"}
    if last.protocol.model_dump(include=keys) != look.protocol.model_dump(include=keys):
        return
    both = last.estimates.join(look.estimates, on=SERIES).filter(pl.col("is_control") == pl.col("is_control").any())
    alike = counted_alike(last.protocol, look.protocol)
    both = both.filter(pl.col("outcome").is_in([name for role, name in alike if role == "outcome"]))
    for variant in last.protocol.variants:
        # With an estimated baseline, a stratum's history counts only once it has risk days.
        if variant.spec.against_history:
            exposure = next(each for each in last.protocol.exposures if variant.spec.analyses(each))
            own = both.filter(analysis=variant.id, exposure=exposure.id)
            change = _Change(int(own["comparison_events"].sum()), int(own["comparison_events_right"].sum()))
            yield _Count(
                f"events in the history of {variant.id}", change, _JUMPED if variant.spec.poisson else math.inf
            )


def check_refresh(
    look: Results, about: About, last: Results | None, now: Recount | None, reason: str | None
) -> Results:
    """The new look, unless its data lack records or have collapsed or jumped since the `last` look.

    `now` is what that look would count today. A `reason` accepts such data, and goes on the new look's record.
    """
    facts = look.facts.looks[-1]
    thin, known = about.thin_by(facts.cutoff), (last and last.facts.looks[-1].thin_months) or ()
    counts = [*_counts(last, now.attrition), *_background(last, look)] if last and now else []
    changes = [f"{c.what}: {c.change.then:,} then, {c.change.now:,} now" for c in counts if c.suspect]
    changes += in_words([month for month in thin if " ".join(month) not in known])
    changes += [f"{table} has no records at all" for table in about.empty]
    facts, cautions = replace(facts, thin_months=tuple(map(" ".join, thin)) or None), look.facts.cautions
    if changes and not re.search(r"\w", reason or ""):
        before = last and last.facts.looks[-1]
        since = f" Counts are up to {before.cutoff}, at look {before.look} and now." if before else ""
        listing = "".join(f"\n  {change}" for change in changes[:20])
        raise InputError(
            f"These data do not look whole.{since}{listing}\nNo look was taken. If a refresh failed or is under way, "
            'run again once it is whole. If the data are right, run once with --accept-refresh "the reason", which '
            "goes on the record."
        )
    if changes and reason:
        facts = replace(facts, accepted_refresh=AcceptedRefresh(" ".join(reason.split()), tuple(changes)))
        cautions += (f"Data that did not look whole were accepted: {' '.join(reason.split())}",)
    if now and now.unchecked:
        cautions += (
            "The last look's protocol can no longer be counted, so a collapse or jump in the data would not have been "
            f"noticed for: {some(now.unchecked)}.",
        )
    return Results.of(replace(look.facts, looks=(facts,), cautions=cautions), look.tables)
