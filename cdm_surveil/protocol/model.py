"""The protocol, and the rules that tie its parts together."""

import hashlib
import json
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from datetime import date
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ..cohorts.model import CoExposure, Cohort, Control, Exposure, OtherVaccine, Outcome
from ..cohorts.subgroups import AgeBands
from ..inputs.fields import Completeness, Days, Id, Model
from .analyses import Analysis, Cox, Design, Stratified
from .conflicts import conflicts
from .periods import Looks, Period, Periods, StudyPeriod, add_intervals, each_period
from .population import Membership, Population
from .scan import Scan
from .settings import Diagnostics, Testing
from .spans import Span
from .strata import Factor
from .variants import OwnAnalyses, Variant, variants

MOST_OUTCOMES, MOST_CONTROLS = 1_000, 5_000
AnyDesign = Annotated[Design, Field(discriminator="design")]
_USUAL_HORIZON = "12 months"
_DECADES = tuple(range(10, 160, 10))


class Protocol(Model):
    """A study: what is watched, when, how it is analysed and how it is tested. Read one with `load_protocol`."""

    name: Id
    """The study's name."""
    period: StudyPeriod
    """The surveillance period."""
    history: Periods | None = None
    """The earlier period that gives a historical comparator its background rates, or a list of them."""
    looks: Looks = Looks()
    """When the data are tested."""
    washout_days: Days = 365
    """Days of observation that a person needs before their time counts."""
    population: Population = Population()
    """Whose time counts; everyone's by default."""
    age_from: Literal["year_of_birth", "birth_date"] = "year_of_birth"
    """Age on a day is that day's year less the year of birth; or completed years, with 1 July or the 15th for a
    missing month or day."""
    age_bands: AgeBands = ()
    """The ages at which strata start; every ten years by default."""
    exposures: tuple[Exposure, ...] = Field(min_length=1, max_length=100)
    """The vaccines or drugs. An entry may take its definition from `cohort:`, a shipped cohort's name or a YAML
    file."""
    outcomes: tuple[Outcome, ...] = Field((), max_length=MOST_OUTCOMES)
    """The outcomes of interest, which take `cohort:` too. A set's name, such as `li2021`, stands for its outcomes, and
    an entry with the id of one of them changes it. Leave them out to evaluate designs on the controls first."""
    negative_controls: tuple[Control, ...] = Field((), max_length=MOST_CONTROLS)
    """Concept ids; or the path of a CSV, TSV or xlsx file or an ATLAS concept-set export; or a shipped set's name.
    Where a file has a list for each of several drugs, `{file: PATH, target: ID}` picks one, and `target: all` merges
    them."""
    analyses: tuple[AnyDesign, ...] = Field(min_length=1, max_length=200)
    """The designs."""
    testing: Testing = Testing()
    """The sequential tests."""
    diagnostics: Diagnostics = Diagnostics()
    """The diagnostics' thresholds."""
    scan: Scan = Scan()
    """The settings of `cdm-surveil scan`."""
    lag_days: Days = 0
    """For `monitor`: the most recent days of data that are too incomplete to use."""
    completeness: Completeness = Field(default_factory=dict)
    """The share of events recorded after so many days, as `{0: 0.4, 30: 0.9, 90: 1}`; joined by lines. It serves the
    controls, and each outcome that has none of its own."""
    min_cell_count: Annotated[int, Field(ge=0, le=1000)] = 5
    """Reports and exports mask counts from 1 up to, but not including, this."""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 1
    """Fixes the random choice of visits and comparators."""

    @field_validator("negative_controls")
    @classmethod
    def _once_each(cls, controls: tuple[Control, ...]) -> tuple[Control, ...]:
        named_last = sorted(controls, key=lambda control: (control.concept, bool(control.name)))
        return tuple({control.concept: control for control in named_last}.values())

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        parts = {
            key: dict(enumerate(value)) if isinstance(value, tuple) and key != "history" else value
            for key, value in self
            if value is not None
        }
        problems = [problem for _, problem in conflicts(parts)]
        if problems:
            raise ValueError("; ".join(problems))
        return self

    @cached_property
    def cutoffs(self) -> list[date]:
        """The planned looks. With no end they run on for a century, and each command stops where its data do."""
        return self.looks.cutoffs(self.period)

    @property
    def horizon(self) -> str | None:
        """Under open spending, the interval by which time is measured."""
        return (self.testing.horizon or _USUAL_HORIZON) if self.testing.open_ended else None

    def elapsed_by(self, day: date) -> float:
        """The time gone by at the end of this day: as a share of the period, or under open spending in horizons."""
        period = self.period
        if self.horizon:
            return period.days_by(day) / (add_intervals(period.start, self.horizon) - period.start).days
        return period.days_by(day) / period.days_by(period.last_day)

    @cached_property
    def variants(self) -> list[Variant]:
        found = [variant.of_all(self.exposures) for spec in self.analyses for variant in variants(spec, self.outcomes)]
        # Another entry may have the id that the doses together would take, and then keeps it.
        uses = Counter(variant.id for variant in found)
        return [variant for variant in found if not variant.joins_doses or uses[variant.id] == 1]

    @cached_property
    def _of_exposures(self) -> dict[str, OwnAnalyses]:
        return {exposure.id: OwnAnalyses(exposure, self.variants, self.outcomes) for exposure in self.exposures}

    def of_exposure(self, exposure: str | None) -> OwnAnalyses:
        """An exposure's analyses; with None, the first exposure's."""
        return self._of_exposures[exposure or self.exposures[0].id]

    @property
    def analyses_in_all(self) -> int:
        """The number of pairs of an exposure and one of its analyses."""
        return sum(len(own.variants) for own in self._of_exposures.values())

    def as_analysed(self, analyses: Collection[str]) -> "Protocol":
        """The protocol of results with these analyses, which in version 0.2 never took `by_dose`'s doses together."""
        made = [variant for variant in self.variants if not variant.joins_doses or variant.id in analyses]
        if len(made) == len(self.variants) or not analyses:
            return self
        protocol = self.afresh()
        vars(protocol)["variants"] = made
        return protocol

    def first_dose_of(self, variant: Variant) -> Variant | None:
        """For an analysis that joins doses, the same analysis of the first of them alone."""
        same = (each for each in self.variants if each.dose and replace(each, id=variant.id, dose=None) == variant)
        return next(same, None)

    @property
    def primary(self) -> Variant:
        """The primary analysis; where the exposures differ in that, the first exposure's."""
        return self.of_exposure(None).primary

    @cached_property
    def all_outcomes(self) -> list[Outcome]:
        """The outcomes of interest, then the controls. Frames number outcomes in this order."""
        return [*self.outcomes, *(control.outcome() for control in self.negative_controls)]

    @cached_property
    def comparators(self) -> list[Exposure]:
        """The active comparators, once each."""
        used = (spec.active_comparator(exposure) for spec in self.analyses for exposure in self.exposures)
        active = [comparator for comparator in used if comparator]
        return [comparator for i, comparator in enumerate(active) if comparator not in active[:i]]

    @cached_property
    def covariates(self) -> list[Cohort]:
        """The covariates that are cohorts."""
        return [item for s in self.analyses if isinstance(s, Cox) for item in s.covariates if isinstance(item, Cohort)]

    @cached_property
    def _analyses_cohorts(self) -> list[Cohort]:
        """The anchors, co-exposures and cohorts of strata. Those of one kind that share an id are the same."""
        return list({(type(each), each.id): each for spec in self.analyses for each in spec.cohorts}.values())

    @property
    def co_exposures(self) -> list[CoExposure]:
        """Frames number them in this order. Their windows are for each analysis to give."""
        return [each for each in self._analyses_cohorts if isinstance(each, CoExposure)]

    @property
    def anchors(self) -> list[OtherVaccine]:
        """The anchors that are cohorts."""
        return [each for each in self._analyses_cohorts if type(each) is OtherVaccine]

    @property
    def strata_cohorts(self) -> list[Membership]:
        return [each for each in self._analyses_cohorts if isinstance(each, Membership)]

    @cached_property
    def factors(self) -> list[Factor]:
        """All that the population's time is stratified by, beside age and sex. Frames number them in this order."""
        return list(dict.fromkeys(factor for variant in self.variants for factor in variant.factors))

    @property
    def cohorts(self) -> list[Cohort]:
        """Every cohort that it defines, other than the controls."""
        exposures = [*self.exposures, *self.comparators]
        series = [exposure.series for exposure in exposures if exposure.series]
        own = [
            *exposures,
            *series,
            *self.outcomes,
            *self.covariates,
            *self.population.cohorts,
            *self._analyses_cohorts,
        ]
        return [*own, *(other for cohort in own for other in cohort.asked_about)]

    @property
    def histories(self) -> list[Period]:
        return each_period(self.history)

    def primary_for(self, outcome: str, exposure: str | None = None) -> Variant:
        """An exposure's primary analysis in an outcome's first window. For a control, in the analysis's own."""
        return self.of_exposure(exposure).primary_for(outcome)

    @cached_property
    def primaries(self) -> list[Variant]:
        """The primary analysis of any exposure, in each window that decides an alert."""
        by_id = {variant.id: variant for variant in self.variants}
        deciding = (variant.id for own in self._of_exposures.values() for variant in own.primaries)
        return [by_id[name] for name in dict.fromkeys(deciding)]

    @property
    def primary_analyses(self) -> list[Design]:
        """The entries of `analyses` that are primary for any exposure. Most studies have one."""
        by_id = {spec.id: spec for spec in self.analyses}
        return [by_id[name] for name in dict.fromkeys(own.primary.spec.id for own in self._of_exposures.values())]

    def spans_of(self, variant: Variant, exposure: Exposure) -> list[Span]:
        """The population time that an analysis of an exposure needs. A primary one needs it for each dose too."""
        primary = any(variant.id == self.primary_for(outcome.id, exposure.id).id for outcome in self.outcomes)
        by_dose = (replace(variant, dose=dose) for dose in variant.doses_to_explore(exposure) if primary)
        return list(dict.fromkeys(span for each in (variant, *by_dose) for span in each.spans))

    def decides(self, variant: Variant, outcome: Outcome) -> bool:
        """Whether the outcome has an alert in this analysis, of the exposure that it is for."""
        return self.of_exposure(variant.exposure).decides(variant, outcome)

    def outcomes_of(self, variant: Variant) -> dict[int, Outcome]:
        """The outcomes of interest that an analysis has, and the controls, by their numbers."""
        interest = len(self.outcomes)
        return {n: o for n, o in enumerate(self.all_outcomes) if n >= interest or o.id in variant.outcomes}

    @property
    def alerts_watched(self) -> int:
        return len(self.exposures) * sum(outcome.test for outcome in self.outcomes)

    @cached_property
    def family_size(self) -> int:
        """The number of alerts that share alpha."""
        return max(self.alerts_watched, len(self.exposures)) if self.testing.family == "study" else 1

    def null_rr(self, variant: Variant, outcome: Outcome | None = None) -> float:
        return (outcome and outcome.null_rr) or variant.spec.null_rr or self.testing.null_rr

    def completeness_of(self, outcome: Outcome) -> dict[int, float]:
        return outcome.completeness or self.completeness

    def age_bands_of(self, spec: Analysis) -> tuple[int, ...]:
        """The first age of each of an analysis's strata."""
        own = spec.age_bands if isinstance(spec, Stratified) else ()
        return tuple(sorted({0, *(own or self.age_bands or _DECADES)}))

    @property
    def age_cuts(self) -> set[int]:
        """Every age at which a stratum, a subgroup or the population starts or ends."""
        groups = [self.population, *(variant.subgroup for variant in self.variants if variant.subgroup)]
        return {age for spec in self.analyses for age in self.age_bands_of(spec)}.union(*(g.age_cuts for g in groups))

    def as_json(self) -> dict[str, Any]:
        """Complete in itself: named cohorts and files are written out. Reviews are no part of it."""
        return self.model_dump(mode="json")

    def afresh(self) -> "Protocol":
        """The protocol validated again, as a copy that was edited in code keeps what its original had worked out."""
        stored = self.as_json()
        for entry, outcome in zip(stored["outcomes"], self.outcomes, strict=True):
            entry |= {"review": outcome.review, "review_levels": outcome.review_levels, "ppv": outcome.ppv}
        if not self.testing.bias_is_given:
            del stored["testing"]["bias_df"]
        return type(self).model_validate(stored)

    def with_bias_df(self, bias_df: float | None) -> "Protocol":
        return self.model_copy(update={"testing": self.testing.model_copy(update={"bias_df": bias_df})}).afresh()

    def digest(self) -> str:
        """What an analysis plan and a report both carry, to show that they are of one study.

        Keys at their defaults are left out, so that it stays the same when a later release adds a key. Plans are
        registered with it, so the recipe must stay.
        """
        chosen = self.model_dump(mode="json", exclude_defaults=True)
        return hashlib.sha256(json.dumps(chosen, sort_keys=True).encode()).hexdigest()
