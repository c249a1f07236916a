"""What each site gives to the pool, and the evidence that those parts add up to."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from ...cohorts.model import Outcome
from ...evidence import CountModel, NullChances, OutcomeEvidence
from ...protocol import Protocol
from ...protocol.variants import Variant
from ...results.manifest import LookFacts
from ...results.model import stored_profiles
from ...results.records import Estimate
from ...results.schema import to_records
from ...stats import Profile, pool_profiles
from ...stats.network import counts
from ...stats.sequential.exposed_count import MOST_OWN_CHANCES

# Anything less is rounding.
_LEAST_DESIGN_EFFECT = 1 + 1e-6


class Part(NamedTuple):
    """One site's estimate of one outcome. `profile` is what it says of the effect, and `for_bias` of the bias."""

    row: Estimate
    profile: Profile
    for_bias: Profile


# Parts by site, and then by outcome.
Parts = dict[str, dict[str, Part]]


class SiteTables(NamedTuple):
    """One site's rows of one exposure and analysis. It has withheld those with a count from 1 to `least_shown` - 1."""

    estimates: pl.DataFrame
    profiles: pl.DataFrame
    least_shown: int


def _latest(rows: Sequence[Estimate], cutoff: date) -> list[Estimate]:
    """The latest row by the cutoff, if any. One that is withheld for a small increase gives way to the last shown."""
    so_far = [row for row in rows if row.cutoff <= cutoff]
    return ([row for row in so_far if row.status != "withheld"] or so_far)[-1:]


def _parts(tables: SiteTables, cutoffs: Sequence[date | None]) -> list[dict[str, Part] | None]:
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
        if (allowed := counts.given_shown(stored, tables.least_shown)) is not stored:
            stored, row = allowed, row._replace(expected=None)
        # A site that withholds small counts does not say which controls it screened out.
        screened = row.calibrates is False
        return Part(row, flat if row.status == "not_estimable" else stored, flat if screened else stored)

    return [{row.outcome: part(row) for row in chosen[cutoff]} if cutoff else None for cutoff in cutoffs]


@dataclass(frozen=True)
class Analysis:
    """One exposure in one analysis, at every site, with the network's `looks` at which to pool it."""

    protocol: Protocol
    exposure: str
    variant: Variant
    sites: dict[str, SiteTables]
    looks: Sequence[LookFacts]

    def outcomes(self, with_controls: bool) -> dict[int, Outcome]:
        """Its outcomes of interest, and perhaps the controls, by their numbers."""
        interest = len(self.protocol.outcomes)
        return {n: o for n, o in self.protocol.outcomes_of(self.variant).items() if with_controls or n < interest}

    @cached_property
    def parts(self) -> list[Parts]:
        """The parts of the sites in each look."""
        cutoffs = [{site.id: site.cutoff for site in look.sites or ()} for look in self.looks]
        by_site = {
            name: _parts(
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


def _count(shown: int | None, from_profile: int) -> int:
    """A count as the site shows it; or, where it is masked or blinded, as its profile has it."""
    if shown is None:
        return from_profile
    return shown if shown >= 0 else min(max(from_profile, 1), -shown - 1)


def _design_effect(part: Part) -> float:
    """That of a site's Poisson count. Its profile was divided by it, and so has a mean of `expected` over it."""
    ratio = (part.row.expected or 0) / counts.poisson_mean(part.profile)
    return ratio if ratio > _LEAST_DESIGN_EFFECT else 1.0


def pooled_evidence(parts: Sequence[Part], kind: CountModel, *, recurs: bool) -> OutcomeEvidence:
    """The evidence of these informative parts, as if they were one database.

    If the outcome `recurs`, each site has allowed for its people's repeat events.
    """
    if not parts:
        reason = "No site has shared an estimate of this outcome."
        return OutcomeEvidence(profile=Profile.flat(), observed=0, expected=0.0, reason=reason)
    profile = pool_profiles(part.profile for part in parts)
    if kind is CountModel.NORMAL:
        return OutcomeEvidence(
            profile=profile,
            observed=sum(max(part.row.observed or 0, 0) for part in parts),
            expected=math.fsum(part.row.expected or 0 for part in parts),
        )
    # A binomial count is tested on its profile's score, which already allows for repeat events.
    effects = [_design_effect(part) if recurs and kind is CountModel.POISSON else 1.0 for part in parts]
    exposed = [
        _count(part.row.observed, counts.exposed_events(part.profile, effect))
        for part, effect in zip(parts, effects, strict=True)
    ]
    means = [
        max(count - part.profile.score(0.0), 1e-12) if part.row.expected is None else part.row.expected
        for part, count in zip(parts, exposed, strict=True)
    ]
    observed = sum(exposed)
    expected = math.fsum(means)
    if kind is CountModel.POISSON:
        design_effect = float(np.average(effects, weights=means)) if max(effects) > 1 else 1.0
        return OutcomeEvidence(profile=profile, observed=observed, expected=expected, design_effect=design_effect)
    others = sum(_count(part.row.comparison_events, counts.unexposed_events(part.profile)) for part in parts)
    events = max(observed + others, 1)
    groups = min(events, MOST_OWN_CHANCES)
    chances = counts.null_chances(profile, observed, events, groups)
    return OutcomeEvidence(
        profile=profile,
        observed=observed,
        expected=expected,
        comparison_events=events - observed,
        null_chances=NullChances(chances, repeats=np.full(groups, events / groups), fitted=True),
    )
