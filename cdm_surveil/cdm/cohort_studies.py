"""A protocol's Cox cohorts: what their templates need, and the frames that their rows become.

One query serves every pair, so doses and outcomes are built once. What is recorded before an entry does not depend on
whom it is compared with. So it is read once too, and each pair then leaves out its own concepts.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from ..cohorts.definition import ConceptSet, Definition, Item
from ..cohorts.domains import DOMAINS
from ..cohorts.model import Cohort, CohortTable, Exposure
from ..cohorts.native import Homes, define, with_descendants
from ..cohorts.windows import window_row
from ..frames import CohortFrames, Covariates, stratum_column
from ..protocol import Protocol
from ..protocol.analyses import Cox
from ..protocol.population import Membership
from .engines.base import Schema
from .stacking import in_order, schema_of
from .strata import StrataQuestions

# An exposure's number, and an analysis's id and risk windows.
CohortKey = tuple[int, str, tuple[tuple[int, int], ...]]
PRIOR_RECORDS: Schema = {"person_id": pl.Int64, "entry_day": pl.Int32, "covariate": pl.Int64, "source": pl.Int64}
_COLUMNS = "study part person_id entry_day item first_day last_day is_event block sex age draw era_end"
_ENTRIES, _OUTCOMES, _LISTED, _GAPS, _SWITCHES, _KEPT_OUT, _PRIOR = range(7)


class Enrolment(NamedTuple):
    """All that decides an analysis's entries and their rows. Analyses with equal enrolments share them.

    `target` and `active` are the arms' numbers among the exposures. With no `active` arm, comparators are `sampled`.
    `window_ends` has each risk window's last day, and whether that counts from the era's end.
    """

    target: int
    active: int | None
    sampled: str | None
    ratio: int
    in_both_arms: str
    end_at_switch: bool
    age_bands: Sequence[int]
    window_ends: list[tuple[int, bool]]
    reach: int
    strata: Sequence[str | Membership]
    covariates: dict[int, Definition | CohortTable]

    @property
    def heeds_switches(self) -> bool:
        """Whether a later dose of the other arm's drug ends an entry, or removes it."""
        return self.active is not None and (self.end_at_switch or self.in_both_arms == "remove_all")


class _KeptOut(NamedTuple):
    """What one score leaves out: the records of some `concepts`, and those of some `sources`."""

    concepts: list[ConceptSet]
    sources: list[ConceptSet]


class _CohortAnalysis(NamedTuple):
    """An analysis of one exposure: its enrolment's number, and for a propensity score what that leaves out."""

    study: int
    kept_out: _KeptOut | None


def _excluded_concepts(spec: Cox) -> ConceptSet:
    score = spec.propensity
    return ConceptSet(tuple(Item(concept, score.descendants) for concept in dict.fromkeys(score.exclude_concepts)))


def _kept_out(spec: Cox, arms: list[Definition | CohortTable]) -> _KeptOut:
    """The analysis's own list, and the concepts by which people enter its arms, with their descendants."""
    criteria = [criterion for arm in arms if isinstance(arm, Definition) for criterion in arm.entry]
    standard = [each.concepts for each in criteria if each.concepts]
    defining = [with_descendants([item.concept for item in each.items if not item.excluded]) for each in standard]
    return _KeptOut(
        concepts=[concepts for concepts in (*defining, _excluded_concepts(spec)) if concepts.items],
        sources=[each.source_concepts for each in criteria if each.source_concepts],
    )


class CohortStudies:
    """The Cox analyses of every exposure. `exposures` are the protocol's, and then the active comparators.

    A study is a distinct enrolment, and goes by its place in `enrolments` and in `strata`.
    """

    domains = tuple(DOMAINS[name] for name in ("condition", "drug", "procedure"))

    def __init__(self, protocol: Protocol, exposures: Sequence[Exposure], homes: Homes) -> None:
        self._protocol = protocol
        self._exposures = exposures
        self._homes = homes
        self.enrolments: list[Enrolment] = []
        self.strata: list[StrataQuestions] = []
        # An entry's analyses in its own windows share a cohort.
        specs = {
            (number, variant.spec.id, variant.spec.risk): variant.spec
            for number, exposure in enumerate(protocol.exposures)
            for variant in protocol.of_exposure(exposure.id).variants
            if isinstance(variant.spec, Cox)
        }
        self._analyses = {key: self._add(key[0], spec) for key, spec in specs.items()}
        self.excluded_concepts = [_excluded_concepts(s) for s in specs.values() if s.propensity.exclude_concepts]
        scores = [analysis.kept_out for analysis in self._analyses.values() if analysis.kept_out]
        self.with_scores = [key for key, analysis in self._analyses.items() if analysis.kept_out]
        self.scored = sorted({self._analyses[key].study for key in self.with_scores})
        self.source_sets = list(dict.fromkeys(concepts for score in scores for concepts in score.sources))
        self.kept_out_sets = list(dict.fromkeys(each for score in scores for each in (*score.concepts, *score.sources)))

    def _add(self, target: int, spec: Cox) -> _CohortAnalysis:
        active = None
        if isinstance(spec.comparator, Exposure):
            active = self._exposures.index(spec.comparator, len(self._protocol.exposures))
        listed = {place: item for place, item in enumerate(spec.covariates) if isinstance(item, Cohort)}
        enrolment = Enrolment(
            target=target,
            active=active,
            sampled=spec.comparator if isinstance(spec.comparator, str) else None,
            ratio=spec.ratio,
            in_both_arms=spec.in_both_arms,
            end_at_switch=spec.end_at_switch,
            age_bands=self._protocol.age_bands_of(spec),
            window_ends=[window_row(window)[1:] for window in spec.risk],
            reach=spec.reach,
            strata=spec.strata,
            covariates={place: define(cohort, self._homes) for place, cohort in listed.items()},
        )
        if enrolment not in self.enrolments:
            self.enrolments.append(enrolment)
            self.strata.append(StrataQuestions(self._protocol, spec.strata, spec.factors_at_entry, self._homes))
        arms = [define(self._exposures[number], self._homes) for number in (target, active) if number is not None]
        kept_out = _kept_out(spec, arms) if spec.adjust == "propensity" else None
        return _CohortAnalysis(study=self.enrolments.index(enrolment), kept_out=kept_out)

    @property
    def reads_prior_records_apart(self) -> bool:
        """Whether they have a query of their own. That finds the entries again, but its rows take under half the
        memory, which matters where they are those of many cohorts."""
        return len(self.scored) > 1

    @property
    def stratum_columns(self) -> list[str]:
        """Those of the study that has the most."""
        return [stratum_column(factor) for factor in range(max(len(each.columns) for each in self.strata))]

    @property
    def listed_cohorts(self) -> dict[int, Definition | CohortTable]:
        """The cohorts that any analysis lists under `covariates`, once each and numbered."""
        cohorts = (cohort for enrolment in self.enrolments for cohort in enrolment.covariates.values())
        return dict(enumerate(dict.fromkeys(cohorts)))

    @property
    def listed_places(self) -> list[tuple[int, int, int]]:
        """Rows of a study, a place in its `covariates`, and the number among `listed_cohorts` of what is there."""
        cohorts = list(self.listed_cohorts.values())
        return [
            (study, place, cohorts.index(cohort))
            for study, enrolment in enumerate(self.enrolments)
            for place, cohort in enrolment.covariates.items()
        ]

    @property
    def schema(self) -> Schema:
        """That of sql/cohort_study.sql."""
        return schema_of([*_COLUMNS.split(), *self.stratum_columns])

    def _study_frames(self, study: int, rows: pl.DataFrame) -> CohortFrames:
        rows = in_order(rows.filter(pl.col("part") < _KEPT_OUT, study=study).drop("study"))
        entry = "person_id", "entry_day"
        traits = "last_day", "block", "sex", "age", "draw", "era_end", *self.strata[study].columns
        removes = self.enrolments[study].in_both_arms == "remove_all"
        return CohortFrames(
            entries=rows.filter(part=_ENTRIES).select(*entry, *traits, arm="item"),
            outcome_records=rows.filter(part=_OUTCOMES).select(
                *entry, "is_event", outcome="item", day="first_day", blocked_to="last_day"
            ),
            covariates=Covariates.of_rows(rows.filter(part=_LISTED).select(*entry, covariate="item", source="draw")),
            gaps=rows.filter(part=_GAPS).select(*entry, covered_to="first_day", resumed="last_day"),
            switches=rows.filter(part=_SWITCHES).select(*entry, day="first_day", removes=pl.lit(removes)),
        )

    def frames(self, rows: pl.DataFrame, prior: Covariates | None) -> dict[CohortKey, CohortFrames]:
        """Each analysis's frames, from the rows of sql/cohort_study.sql and any `prior` records read apart."""
        if prior is None:
            records = rows.select("part", "person_id", "entry_day", covariate="item", source="draw")
            prior = Covariates.of_rows(records.filter(part=_PRIOR).drop("part"))
        studies = [self._study_frames(study, rows) for study in range(len(self.enrolments))]
        in_sets = rows.filter(part=_KEPT_OUT)

        def concepts_of(sets: list[ConceptSet]) -> pl.Series:
            return in_sets.filter(pl.col("study").is_in(list(map(self.kept_out_sets.index, sets))))["item"]

        frames = {}
        for key, (study, kept_out) in self._analyses.items():
            frames[key] = studies[study]
            if kept_out:
                own = prior.without(concepts=concepts_of(kept_out.concepts), sources=concepts_of(kept_out.sources))
                frames[key] = replace(studies[study], covariates=own)
        return frames
