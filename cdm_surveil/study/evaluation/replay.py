"""A finished study's controls as evidence again, altered to have a known effect, and decided as the study decides.

A shifted control keeps its events and is tested against a lower null (Bu et al. 2024). A real effect adds events, and
with them evidence. Stored results hold no event's own null chance, so a look's events all get their mean chance here.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from scipy.special import pdtr, pdtrik

from ...decide import Decisions
from ...decide.calibration import Calibration, Calibrations, leave_one_out
from ...decide.look import decide_each_look, with_flat_maxsprt
from ...designs import count_model_of
from ...evidence import Controls, CountModel, Evidence, NullChances
from ...protocol import Protocol
from ...protocol.analyses import HistoricalComparator
from ...protocol.variants import Variant
from ...results.model import stored_profiles
from ...results.records import Estimate
from ...results.schema import to_records
from ...stats import NormalBias, Profile
from ...stats.bias.bayes import bias_table
from ...stats.kernels import Floats, Ints, Mask
from ...stats.likelihood.profile import even_profile
from ...stats.sequential.exposed_count import STEP, variance_and_chance
from ..decisions import rules_for

_SURE = 1e-9


@dataclass(frozen=True)
class StoredLook:
    """One control at one look. `profile` is flat without an estimate, and `calibration` is from the other controls."""

    row: Estimate
    profile: Profile
    calibration: Calibration

    @property
    def observed(self) -> int:
        return self.row.observed or 0

    @property
    def in_study(self) -> bool:
        """Whether the study had this control at this look. An amendment can add or drop one."""
        return self.row.status != "absent"

    def mean(self, beta: float = 0.0) -> float:
        """The mean of the exposed count at this log rate ratio."""
        return max(self.observed - self.profile.score(beta), 0.0) if self.profile.informative else 0.0

    def mean_with_bias(self) -> float:
        """That mean at the control's own bias, which its data and the other controls estimate together."""
        if self.calibration.predictive is None:
            return self.mean()
        table = bias_table(self.calibration.predictive)
        weights = np.log(table.masses) + self.profile.log_likelihood(table.points)
        return self.mean(float(np.average(table.points, weights=np.exp(weights - weights.max()))))


@dataclass(frozen=True)
class StoredControls:
    """The controls of one analysis: `looks[control][look]`; and by look, the calibration from them all."""

    looks: Sequence[Sequence[StoredLook]]
    overall: Sequence[Calibration]

    @classmethod
    def read(cls, estimates: pl.DataFrame, profiles: pl.DataFrame, protocol: Protocol) -> Self:
        """From the controls' stored rows. One that joined late is absent from the looks before."""
        stored = stored_profiles(profiles)
        flat = Profile.flat()
        rows = {(row.outcome, row.look): row for row in to_records(Estimate, estimates)}
        cutoffs = {row.look: row.cutoff for row in rows.values()}
        looks: dict[str, list[StoredLook]] = {outcome: [] for outcome, _ in rows}
        overall = []
        for look in range(1, max(cutoffs) + 1):
            cutoff = cutoffs.get(look, protocol.period.start)
            absent = Estimate("", "", "", outcome="", look=look, cutoff=cutoff, is_control=True, status="absent")
            at_look = [rows.get((outcome, look), absent) for outcome in looks]
            fitted = [stored[row.outcome, look] if row.calibrates else flat for row in at_look]
            calibrations = leave_one_out(fitted, protocol.testing.bias_df, with_nulls=False)
            overall.append(calibrations.overall)
            for control, row, calibration in zip(looks.values(), at_look, calibrations.each, strict=True):
                if row.null_mean is not None and row.null_sd is not None:
                    calibration = replace(calibration, null=NormalBias(row.null_mean, row.null_sd))
                control.append(StoredLook(row, stored[row.outcome, look] if row.status == "ok" else flat, calibration))
        return cls(list(looks.values()), overall)


def _poisson_quantiles(chances: Floats, means: Floats) -> Ints:
    """The least count whose cumulative chance is at least each of these. scipy.stats is slow to import."""
    above = np.where(means > 0, np.ceil(pdtrik(chances, means)), 0)
    below = np.maximum(above - 1, 0)
    return np.where(pdtr(below, means) >= chances, below, above).astype(np.int64)


def _arrived(means: Floats, in_study: Mask) -> Floats:
    """The share of the exposed events that has arrived by each look, from the controls' means (controls, looks).

    Each look's growth is that of the controls which both it and the look before have.
    """
    both = in_study[:, :-1] & in_study[:, 1:]
    before = (means[:, :-1] * both).sum(axis=0)
    after = (means[:, 1:] * both).sum(axis=0)
    backwards = np.append(means[:, -1].any(), (before / np.where(after > 0, after, np.inf))[::-1])
    return np.minimum.accumulate(np.cumprod(backwards))[::-1]


class Replay:
    """The controls of one analysis, to be decided again. Its arrays have the shape (controls, looks)."""

    def __init__(self, controls: StoredControls, protocol: Protocol, variant: Variant, data_end: date) -> None:
        self._controls = controls.looks
        self._protocol = protocol
        self._kind = count_model_of(variant.spec)
        self._against_background = isinstance(variant.spec, HistoricalComparator)
        self._data_end = data_end
        self._observed = np.array([[look.observed for look in control] for control in self._controls])
        self._compared = np.array([[look.row.comparison_events or 0 for look in control] for control in self._controls])
        self._means = np.array([[look.mean() for look in control] for control in self._controls])
        self._in_study = np.array([[look.in_study for look in control] for control in self._controls])
        self._arrived = _arrived(self._means, self._in_study)
        # The bias stays as the study found it: a control with an effect must not help to calibrate itself or others.
        self._calibrations = [
            Calibrations(overall, [control[look].calibration for control in self._controls])
            for look, overall in enumerate(controls.overall)
        ]
        size = len(self._controls)
        self._rules = replace(
            rules_for(protocol, variant, [], live=False),
            tested=np.ones(size, dtype=bool),
            has_alert=np.zeros(size, dtype=bool),
            margins=np.full(size, protocol.null_rr(variant)),
            planned_events=np.full(size, protocol.testing.planned_events or math.nan),
            crossings_only=True,
        )

    @cached_property
    def _chances(self) -> Floats:
        """The mean null chance of each binomial count. A control that has none yet gets that of all the controls."""
        events = (self._observed + self._compared) * (self._means > 0)
        usual = self._means.sum(axis=0) / np.maximum(events.sum(axis=0), 1)
        chances = np.where(self._means > 0, self._means / np.maximum(events, 1), usual)
        return np.asarray(np.clip(chances, _SURE, 1 - _SURE))

    @cached_property
    def _final_means(self) -> Floats:
        """Each control's mean at the last look. That of one which was dropped grows on as the others' do."""
        last = [np.flatnonzero(in_study)[-1] for in_study in self._in_study]
        means = np.array([control[look].mean_with_bias() for control, look in zip(self._controls, last, strict=True)])
        return np.asarray(means / np.where(self._arrived[last] > 0, self._arrived[last], 1.0))

    def _means_to_raise(self) -> Floats:
        """The means to which a real effect adds evidence."""
        return self._final_means

    def _added(self, rr: float) -> Ints:
        """The events that a real effect has added to each control by each look."""
        rng = np.random.default_rng(self._protocol.seed)
        size = len(self._controls)
        # Evenly spread quantiles keep the noise of so few draws down.
        totals = _poisson_quantiles((rng.permutation(size) + 0.5) / size, (rr - 1) * self._means_to_raise())
        shares = np.diff(self._arrived, prepend=0) if self._arrived[-1] else np.eye(len(self._arrived))[-1]
        # Where a control is absent so are its comparison events, and added ones alone would look like an effect.
        return np.asarray(rng.multinomial(totals, shares).cumsum(axis=1) * self._in_study)

    def _evidence(self, look: int, observed: Ints) -> Evidence:
        """One look's evidence, had the controls so many exposed events."""
        compared = self._compared[:, look]
        if self._kind is CountModel.POISSON:
            events = np.full(len(observed), math.inf)
            means = expected = self._means[:, look]
        else:
            events = (observed + compared).astype(np.float64)
            chances = self._chances[:, look]
            means = events * chances
            expected = compared * chances / (1 - chances) if self._against_background else means
        cutoff = min(self._cutoffs[look], self._data_end)
        return Evidence(
            kind=self._kind,
            cutoff=self._cutoffs[look],
            elapsed=self._protocol.elapsed_by(cutoff),
            observed=observed,
            expected=expected,
            comparison_events=compared,
            risk_events=observed,
            information=means * (1 - means / np.maximum(events, 1)),
            profiles=list(map(even_profile, observed.tolist(), means.tolist(), events.tolist())),
            reasons=[""] * len(observed),
            null_chances=[None] * len(observed),
            controls=Controls.last_of(len(observed), [control[look].profile for control in self._controls]),
            against_background=self._against_background,
        )

    @cached_property
    def _cutoffs(self) -> list[date]:
        return [look.row.cutoff for look in self._controls[0]]

    @cached_property
    def _as_stored(self) -> list[Evidence]:
        return [self._evidence(look, observed) for look, observed in enumerate(self._observed.T)]

    def shifted(self, rr: float) -> list[Decisions]:
        """The alerts of the controls, each shifted to this rate ratio."""
        rules = replace(self._rules, margins=self._rules.margins / rr)
        return decide_each_look(self._as_stored, rules, self._calibrations)

    def with_real_effect(self, rr: float) -> list[Decisions]:
        """The alerts and calibrated signals of the controls, each with the events that this rate ratio adds."""
        looks = [self._evidence(look, observed) for look, observed in enumerate((self._observed + self._added(rr)).T)]
        return with_flat_maxsprt(decide_each_look(looks, self._rules, self._calibrations), self._rules)


class _Informing(NamedTuple):
    """The part of an adjusted count that informs: so many `exposed` of so many `events`, each with this null `chance`.

    It is the binomial that has the profile's score, variance and skewness, so its counts need not be whole.
    """

    exposed: float = 0.0
    events: float = 0.0
    chance: float = 0.0

    @classmethod
    def of(cls, profile: Profile) -> Self:
        if not profile.informative:
            return cls()
        score = profile.score(0.0)
        rise = score - profile.score(STEP)
        fall = profile.score(-STEP) - score
        if min(rise, fall) <= _SURE:
            return cls()
        variance, chance = variance_and_chance(rise, fall)
        events = variance / (chance * (1 - chance))
        return cls(exposed=min(max(events * chance + score, 0.0), events), events=events, chance=chance)

    @property
    def mean(self) -> float:
        return self.events * self.chance

    def with_more(self, exposed: int) -> "_Informing":
        return self._replace(exposed=self.exposed + exposed, events=self.events + exposed) if self.events else self

    def profile(self) -> Profile:
        return Profile.binomial(self.exposed, self.events - self.exposed, z=1 / self.chance - 1)


class CoExposureReplay(Replay):
    """The controls of an analysis with co-exposures, whose terms take up many of the events on risk days.

    A real effect adds to those events too, but the terms take up the added ones alike. So evidence is added only to
    the part of the count that informs.
    """

    @cached_property
    def _informing(self) -> list[list[_Informing]]:
        return [[_Informing.of(look.profile) for look in control] for control in self._controls]

    @cached_property
    def _informing_means(self) -> Floats:
        return np.array([[part.mean for part in control] for control in self._informing])

    @cached_property
    def _informing_shares(self) -> Floats:
        """The share of each control's mean that informs, at the last look that has it."""
        last = [np.flatnonzero(in_study)[-1] for in_study in self._in_study]
        at_last = np.arange(len(last)), last
        return np.asarray(np.minimum(self._informing_means[at_last] / np.maximum(self._means[at_last], _SURE), 1.0))

    def _means_to_raise(self) -> Floats:
        return self._final_means * self._informing_shares

    def _evidence(self, look: int, observed: Ints) -> Evidence:
        added = observed - self._observed[:, look]
        parts = [control[look].with_more(more) for control, more in zip(self._informing, added.tolist(), strict=True)]
        # A count with little information is tested on all its events, so those that inform of nothing are added too.
        in_all = np.round(added / np.maximum(self._informing_shares, _SURE)).astype(np.int64)
        plain = super()._evidence(look, self._observed[:, look] + in_all)
        profiles = [
            part.profile() if more and part.events else control[look].profile
            for control, part, more in zip(self._controls, parts, added, strict=True)
        ]
        return replace(
            plain,
            information=np.array([max(part.mean * (1 - part.chance), _SURE) for part in parts]),
            profiles=profiles,
            null_chances=[
                NullChances(np.array([chance]), repeats=np.array([events]), fitted=True)
                for chance, events in zip(self._chances[:, look], plain.events, strict=True)
            ],
        )
