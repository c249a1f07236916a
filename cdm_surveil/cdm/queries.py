"""A protocol as SQL: what the templates in `sql/` are given. The number of queries is the same for any looks or
outcomes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cache
from typing import Any

import jinja2

from .. import shipped
from ..cohorts.model import Cohort, CohortTable, Exposure
from ..errors import InputError
from ..protocol import Protocol
from ..protocol.analyses import Cox, SelfControlled, Span
from ..protocol.periods import add_months, day_number
from . import atlas
from .engines.base import Database
from .tables import Tables

_DECADES = list(range(0, 160, 10))
_DOSE_NUMBERS = {"all": (1, 1_000_000), "first": (1, 1), "second": (2, 2), "first_two": (1, 2)}
_DOMAINS = {
    "condition": ("condition_occurrence", "condition_concept_id", "condition_start_date"),
    "drug": ("drug_exposure", "drug_concept_id", "drug_exposure_start_date"),
    "procedure": ("procedure_occurrence", "procedure_concept_id", "procedure_date"),
    "device": ("device_exposure", "device_concept_id", "device_exposure_start_date"),
    "observation": ("observation", "observation_concept_id", "observation_date"),
    "measurement": ("measurement", "measurement_concept_id", "measurement_date"),
}


@dataclass
class _Source:
    """One reading of a domain's table. Concepts are rows of (cohort, concept, with descendants)."""

    table: str
    concept: str
    date: str
    inpatient: bool = False
    included: list[tuple[int, int, bool]] = field(default_factory=list)
    excluded: list[tuple[int, int, bool]] = field(default_factory=list)


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(shipped.SQL)
    return jinja2.Environment(loader=loader, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True)


class Queries:
    """The SQL for one protocol up to `last_cutoff`. With no database it is the SQL for a standard CDM."""

    def __init__(
        self,
        protocol: Protocol,
        last_cutoff: date,
        dialect: str,
        database: Database | None = None,
        cdm_schema: str | None = None,
        vocabulary_schema: str | None = None,
    ) -> None:
        known = shipped.files(shipped.SQL / "dialects", ".sql")
        if dialect not in known:
            raise InputError(f"There is no dialect '{dialect}'. Use one of: {', '.join(known)}.")
        self.protocol, self.last_cutoff, self._dialect_name = protocol, last_cutoff, dialect
        self._dialect = _templates().get_template(f"dialects/{dialect}.sql").module
        self.tables = Tables(database, self._dialect, cdm_schema, vocabulary_schema)
        self.cox = [spec for spec in protocol.analyses if isinstance(spec, Cox)]
        comparators = dict.fromkeys(
            spec.comparator.model_dump_json() for spec in self.cox if isinstance(spec.comparator, Exposure)
        )
        # Active comparators have doses like any exposure, and are numbered after them.
        self.exposures = [*protocol.exposures, *map(Exposure.model_validate_json, comparators)]
        covariates = [item for spec in self.cox for item in spec.covariates if isinstance(item, Cohort)]
        self.cohorts: list[Cohort] = [*self.exposures, *protocol.all_outcomes, *covariates]
        self._atlas = list({cohort.source: cohort.atlas for cohort in self.cohorts if cohort.atlas}.values())
        wanted = dict.fromkeys(span for v in protocol.variants for span in (v.doses, *v.spec.spans(v.risk)))
        # (exposure, span) by number; the exposure is None for time that does not follow doses.
        self.spans: list[tuple[int | None, Span]] = [
            (exposure, span)
            for span in wanted
            for exposure in (range(len(protocol.exposures)) if span.by_exposure else [None])
        ]

    @property
    def atlas_definitions(self) -> dict[int, dict[str, Any]]:
        return dict(enumerate(self._atlas))

    def _group(self, cohorts: Mapping[int, Cohort]) -> dict[str, Any]:
        sources: dict[tuple[str, bool], _Source] = {}
        imported: dict[CohortTable | None, list[tuple[int, int]]] = {}
        for number, cohort in cohorts.items():
            if cohort.atlas:
                imported.setdefault(None, []).append((number, self._atlas.index(cohort.atlas)))
            elif cohort.cohort_table:
                table = cohort.cohort_table.model_copy(update={"cohort_id": 0})
                imported.setdefault(table, []).append((number, cohort.cohort_table.cohort_id))
            else:
                source = sources.setdefault(
                    (cohort.domain, cohort.inpatient), _Source(*_DOMAINS[cohort.domain], cohort.inpatient)
                )
                source.included += [(number, concept, cohort.descendants) for concept in cohort.concepts]
                source.excluded += [(number, concept, cohort.descendants) for concept in cohort.exclude_concepts]
        return {"cohorts": cohorts, "sources": list(sources.values()), "imported": list(imported.items())}

    def _render(self, template: str, **values: Any) -> str:
        return _templates().get_template(template).render(cdm=self.tables, dialect=self._dialect, **values).strip()

    def _earliest(self) -> date:
        uses_history = self.protocol.history and any(span.kind == "history" for _, span in self.spans)
        return self.protocol.history.start if self.protocol.history and uses_history else self.protocol.period.start

    def _extraction(self, template: str, **values: Any) -> str:
        protocol = self.protocol
        outcomes = dict(enumerate(protocol.all_outcomes))
        episodes = {i: outcome for i, outcome in outcomes.items() if outcome.occurrence == "episodes"}
        return self._render(
            template,
            seed=protocol.seed,
            washout_days=protocol.washout_days,
            earliest_day=day_number(self._earliest()),
            reach=max(spec.reach for spec in protocol.analyses),
            longest_gap=max(exposure.min_gap_days for exposure in self.exposures),
            first_day=day_number(protocol.period.start),
            last_day=day_number(self.last_cutoff),
            exposures=self._group(dict(enumerate(self.exposures))),
            dose_rules=[(i, *_DOSE_NUMBERS[e.doses], e.min_gap_days) for i, e in enumerate(self.exposures)],
            first_outcomes=self._group({i: outcome for i, outcome in outcomes.items() if i not in episodes}),
            episode_outcomes=self._group(episodes),
            clean_days=[(i, outcome.clean_days) for i, outcome in episodes.items()],
            **values,
        )

    def about(self) -> str:
        return self._render("about.sql")

    def latest_record(self, today: date) -> str:
        sources = [_Source(*_DOMAINS[domain]) for domain in ("condition", "drug")]
        return self._render("latest_record.sql", sources=sources, today=day_number(today))

    def concepts(self, concepts: Sequence[int] | None = None) -> str:
        named = (concept for cohort in self.cohorts for concept in (*cohort.concepts, *cohort.exclude_concepts))
        return self._render("concepts.sql", concepts=sorted(set(named if concepts is None else concepts)))

    def counts(self) -> str:
        return self._extraction("counts.sql")

    def first_days(self) -> str | None:
        """The query for people by their first event's day; None unless every look needs a case series' diagnostics."""
        protocol = self.protocol
        wanted = protocol.diagnostics.decide and any(isinstance(spec, SelfControlled) for spec in protocol.analyses)
        return self._extraction("first_days.sql") if wanted else None

    def cases(self) -> str:
        return self._extraction(
            "cases.sql", unexposed_cases=any(s.needs_unexposed_cases for s in self.protocol.analyses)
        )

    def person_time(self) -> str:
        protocol = self.protocol
        history = protocol.history or protocol.period
        periods = {
            "history": (0, day_number(history.start), day_number(history.end)),
            "study": (1, day_number(protocol.period.start), day_number(self.last_cutoff)),
        }
        ages = [group.age for spec in protocol.analyses for group in spec.subgroups if group.age]
        numbered = [(i, exposure, span) for i, (exposure, span) in enumerate(self.spans) if not span.exposed]
        return self._extraction(
            "person_time.sql",
            history=periods["history"][1:],
            dose_spans=[
                (i, exposure, *span.window, span.kind == "later", span.dose or 0)
                for i, exposure, span in numbered
                if span.follows_doses
            ],
            period_spans=[(i, *periods[span.kind]) for i, _, span in numbered if span.kind in periods],
            visit_spans=[(i, *span.window) for i, _, span in numbered if span.kind == "visit"],
            exposed_spans=[
                (i, exposure, *span.window, self.spans.index((None, span.background)))
                for i, (exposure, span) in enumerate(self.spans)
                if span.exposed
            ],
            age_cuts=sorted({*_DECADES, *(low for low, _ in ages), *(high + 1 for _, high in ages)}),
            years=[
                (year, day_number(date(year, 1, 1)), day_number(date(year, 12, 31)))
                for year in range(self._earliest().year, self.last_cutoff.year + 1)
            ],
        )

    def _blocks(self) -> Iterator[tuple[int, int, int, int]]:
        start, number = self.protocol.period.start, 0
        for cutoff in self.protocol.cutoffs:
            while start <= min(cutoff, self.last_cutoff):
                end = min(add_months(start.replace(day=1), 1) - timedelta(1), cutoff)
                yield number, start.year, day_number(start), day_number(end)
                start, number = end + timedelta(1), number + 1

    def cohort_study(self, exposure: int, spec: Cox) -> str:
        active = None
        if isinstance(spec.comparator, Exposure):
            active = self.exposures.index(spec.comparator, len(self.protocol.exposures))
        arms = [self.exposures[i] for i in (exposure, active) if i is not None]
        features = [_Source(*_DOMAINS[domain]) for domain in ("condition", "drug", "procedure")]
        return self._extraction(
            "cohort_study.sql",
            target=exposure,
            active=active,
            comparator=spec.comparator,
            ratio=spec.ratio,
            blocks=list(self._blocks()),
            decades=_DECADES,
            longest=spec.reach,
            covariates=self._group({i: item for i, item in enumerate(spec.covariates) if isinstance(item, Cohort)}),
            propensity=features if spec.adjust == "propensity" else [],
            arm_concepts=[(0, concept, True) for arm in arms for concept in arm.concepts] or [(0, 0, False)],
        )

    def script(self) -> str:
        """Everything that a run sends, other than its look at the catalogue, for review."""
        built = list(atlas.statements(self.atlas_definitions, self.tables, self._dialect_name)) if self._atlas else []
        studies = [self.cohort_study(i, spec) for i in range(len(self.protocol.exposures)) for spec in self.cox]
        queries = [*built, self.about(), self.concepts(), self.counts(), self.person_time(), self.cases()]
        return "".join(f"{query};\n\n" for query in [*queries, self.first_days(), *studies] if query)
