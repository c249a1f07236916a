"""What each site gives to the pool."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from ...cohorts.model import Outcome
from ...evidence import CountModel
from ...protocol import Protocol
from ...protocol.variants import Variant
from ...results.manifest import LookFacts
from ...results.model import stored_profiles
from ...results.records import Estimate
from ...results.schema import to_records
from ...stats import Profile, pool_profiles
from ...stats.likelihood.profile import discounted
from ...stats.network import counts
from ...stats.network.summed import at_points, through_points


class Part(NamedTuple):
    """One site's estimate of one outcome. `profile` is what it says of the effect, and `for_bias` of the bias."""

    row: Estimate
    profile: Profile
    for_bias: Profile

    @property
    def design_effect(self) -> float:
        """What the site divided the profile by. Format 2 made no allowance for repeat events."""
        return self.row.design_effect or 1.0


# Parts by site, and then by outcome.
Parts = dict[str, dict[str, Part]]


class SiteTables(NamedTuple):
    """One site's rows of one exposure and analysis. It has withheld those with a count from 1 to `least_shown` - 1.

    Where its controls are not the pool's, `control_parts` has those of them that make up each of the pool's.
    """

    estimates: pl.DataFrame
    profiles: pl.DataFrame
    least_shown: int
    control_parts: Mapping[str, Sequence[str]] | None = None


def _latest(rows: Sequence[Estimate], cutoff: date) -> list[Estimate]:
    """The latest row by the cutoff, if any. One that is withheld for a small increase gives way to the last shown."""
    so_far = [row for row in rows if row.cutoff <= cutoff]
    return ([row for row in so_far if row.status != "withheld"] or so_far)[-1:]


def _given_shown(profile: Profile, row: Estimate, least: int) -> tuple[Profile, Estimate]:
    """The profile and row of a site that withholds counts under `least`, allowing for that."""
    effect = row.design_effect or 1.0
    of_count = discounted(profile, 1 / effect) if effect > 1 and profile.informative else profile
    allowed = counts.given_shown(of_count, least)
    if allowed is of_count:
        return profile, row
    return discounted(allowed, effect) if effect > 1 and allowed.informative else allowed, row._replace(expected=None)


def _largest_piece(control: str, parts: Sequence[Part]) -> Part:
    """What stands for a control that a site counted in pieces. They may share their events, so they are not added."""
    # Masking blanks `information` by the observed count, so a choice by that would favour pieces with no events.
    largest = max(parts, key=lambda part: part.row.expected or 0)
    return largest._replace(row=largest.row._replace(outcome=control))


def _with_pools_controls(own: dict[str, Part], control_parts: Mapping[str, Sequence[str]] | None) -> dict[str, Part]:
    if control_parts is None:
        return own
    parts = {outcome: part for outcome, part in own.items() if not part.row.is_control}
    for control, ids in control_parts.items():
        if pieces := [own[each] for each in ids if each in own]:
            parts[control] = _largest_piece(control, pieces)
    return parts


def parts_at_cutoffs(tables: SiteTables, cutoffs: Sequence[date | None]) -> list[dict[str, Part] | None]:
    """The site's parts at each of these cutoffs; None where it has no look."""
    series = defaultdict(list)
    for row in sorted(to_records(Estimate, tables.estimates), key=lambda row: row.cutoff):
        series[row.outcome].append(row)
    chosen = {
        cutoff: [row for rows in series.values() for row in _latest(rows, cutoff)] for cutoff in cutoffs if cutoff
    }
    looks = list({row.look for rows in chosen.values() for row in rows})
    profiles, flat = stored_profiles(tables.profiles.filter(pl.col("look").is_in(looks))), Profile.flat()

    def part(row: Estimate) -> Part:
        stored = profiles.get((row.outcome, row.look), flat)
        if tables.least_shown > 1:
            stored, row = _given_shown(stored, row, tables.least_shown)
        # A site that withholds small counts does not say which controls it screened out.
        screened = row.calibrates is False
        return Part(row, flat if row.status == "not_estimable" else stored, flat if screened else stored)

    def parts_at(cutoff: date) -> dict[str, Part]:
        return _with_pools_controls({row.outcome: part(row) for row in chosen[cutoff]}, tables.control_parts)

    return [parts_at(cutoff) if cutoff else None for cutoff in cutoffs]


@dataclass(frozen=True)
class Analysis:
    """One exposure in one analysis, at every site, with the network's `looks` at which to pool it.

    The sites are `centred` on their own controls, except in a live network that began before they were.
    """

    protocol: Protocol
    exposure: str
    variant: Variant
    sites: dict[str, SiteTables]
    looks: Sequence[LookFacts]
    centred: bool = True

    def outcomes(self, with_controls: bool) -> dict[int, Outcome]:
        """Its outcomes of interest, and perhaps the controls, by their numbers."""
        interest = len(self.protocol.outcomes)
        return {n: o for n, o in self.protocol.outcomes_of(self.variant).items() if with_controls or n < interest}

    @cached_property
    def parts(self) -> list[Parts]:
        """The parts of the sites in each look."""
        cutoffs = [{site.id: site.cutoff for site in look.sites or ()} for look in self.looks]
        by_site = {
            name: parts_at_cutoffs(
                tables if self.variant.spec.sequential else tables._replace(least_shown=0),
                [held.get(name) for held in cutoffs],
            )
            for name, tables in self.sites.items()
        }
        return [
            {name: parts for name, looks in by_site.items() if (parts := looks[number]) is not None}
            for number in range(len(self.looks))
        ]


def informative(parts: Parts, outcome: str) -> dict[str, Part]:
    """The parts that say something of an outcome's effect, by site."""
    return {name: own[outcome] for name, own in parts.items() if outcome in own and own[outcome].profile.informative}


def pooled_for_bias(parts: Sequence[Part], kind: CountModel) -> Profile:
    """What these parts of one control say together of the bias."""
    profiles = [part.for_bias for part in parts if part.for_bias.informative]
    if kind is CountModel.NORMAL or len(profiles) < 2:
        return pool_profiles(profiles)
    return through_points(np.sum([at_points(profile) for profile in profiles], axis=0))
