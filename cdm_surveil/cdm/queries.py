"""A protocol as SQL: what the templates in `sql/` are given. The number of queries is the same for any looks or
outcomes."""

from collections.abc import Iterator
from datetime import date, timedelta
from typing import Any

from ..cohorts.definition import ConceptSet, Definition
from ..cohorts.domains import DOMAINS
from ..cohorts.model import Cohort, CohortTable, Exposure
from ..cohorts.native import Homes, define, define_control, visits_of, with_descendants
from ..protocol import Protocol
from ..protocol.analyses import Cox, SelfControlled, Span
from ..protocol.periods import add_months, day_number
from .templates import Templates
from .vocabulary import vocabulary_queries

_DECADES = list(range(0, 160, 10))
_DOSE_NUMBERS = {"all": (1, 1_000_000), "first": (1, 1), "second": (2, 2), "first_two": (1, 2)}


def _defining_concepts(arms: list[Definition | CohortTable]) -> tuple[ConceptSet, list[ConceptSet]]:
    """The concepts by which people enter these cohorts, with descendants; and the sets of source concepts."""
    entry = [criterion for arm in arms if isinstance(arm, Definition) for criterion in arm.entry]
    standard = [item.concept for c in entry if c.concepts for item in c.concepts.items if not item.excluded]
    return with_descendants(standard), list(dict.fromkeys(c.source_concepts for c in entry if c.source_concepts))


class Queries:
    """The SQL for one protocol up to `last_cutoff`. `homes` places the concepts for which it names no domain."""

    def __init__(self, protocol: Protocol, last_cutoff: date, templates: Templates, homes: Homes | None = None) -> None:
        self.protocol, self.last_cutoff, self.tables = protocol, last_cutoff, templates.tables
        self._templates, self._homes = templates, homes or {}
        self.cox = [spec for spec in protocol.analyses if isinstance(spec, Cox)]
        # Active comparators have doses like any exposure, and are numbered after them.
        self.exposures = [*protocol.exposures, *protocol.comparators]
        self.cohorts: list[Cohort] = [*self.exposures, *protocol.all_outcomes, *protocol.covariates]
        self._exposures = [define(exposure, self._homes) for exposure in self.exposures]
        self._outcomes = [define(outcome, self._homes) for outcome in protocol.outcomes]
        self._outcomes += [define_control(control, self._homes) for control in protocol.negative_controls]
        models = [
            *self._exposures,
            *self._outcomes,
            *(define(covariate, self._homes) for covariate in protocol.covariates),
        ]
        self.definitions = [
            (cohort.id, model)
            for cohort, model in zip(self.cohorts, models, strict=True)
            if isinstance(model, Definition)
        ]
        wanted = dict.fromkeys(span for v in protocol.variants for span in (v.doses, *v.spec.spans(v.risk)))
        # (exposure, span) by number; the exposure is None for time that does not follow doses.
        self.spans: list[tuple[int | None, Span]] = [
            (exposure, span)
            for span in wanted
            for exposure in (range(len(protocol.exposures)) if span.by_exposure else [None])
        ]

    def _earliest(self) -> date:
        uses_history = self.protocol.history and any(span.kind == "history" for _, span in self.spans)
        return self.protocol.history.start if self.protocol.history and uses_history else self.protocol.period.start

    def _extraction(self, template: str, **values: Any) -> str:
        protocol = self.protocol
        outcomes = dict(enumerate(protocol.all_outcomes))
        episodes = {i: outcome for i, outcome in outcomes.items() if outcome.occurrence == "episodes"}
        return self._templates.render(
            template,
            seed=protocol.seed,
            washout_days=protocol.washout_days,
            earliest_day=day_number(self._earliest()),
            reach=max(spec.reach for spec in protocol.analyses),
            longest_gap=max(exposure.min_gap_days for exposure in self.exposures),
            first_day=day_number(protocol.period.start),
            last_day=day_number(self.last_cutoff),
            exposures=dict(enumerate(self._exposures)),
            dose_rules=[(i, *_DOSE_NUMBERS[e.doses], e.min_gap_days) for i, e in enumerate(self.exposures)],
            first_outcomes={i: self._outcomes[i] for i in outcomes if i not in episodes},
            episode_outcomes={i: self._outcomes[i] for i in episodes},
            outpatient=visits_of(["outpatient"]),
            clean_days=[(i, outcome.clean_days) for i, outcome in episodes.items()],
            **values,
        )

    def about(self) -> str:
        return self._templates.render("about.sql")

    def latest_record(self, today: date) -> str:
        domains = [DOMAINS["condition"], DOMAINS["drug"]]
        return self._templates.render("latest_record.sql", domains=domains, today=day_number(today))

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
        arms = [self._exposures[i] for i in (exposure, active) if i is not None]
        features = [DOMAINS[domain] for domain in ("condition", "drug", "procedure")]
        return self._extraction(
            "cohort_study.sql",
            target=exposure,
            active=active,
            comparator=spec.comparator,
            ratio=spec.ratio,
            blocks=list(self._blocks()),
            decades=_DECADES,
            longest=spec.reach,
            covariates={
                i: define(item, self._homes) for i, item in enumerate(spec.covariates) if isinstance(item, Cohort)
            },
            propensity=features if spec.adjust == "propensity" else [],
            defining_concepts=_defining_concepts(arms),
        )

    def script(self) -> str:
        """Everything that a run sends, other than its look at the catalogue, for review."""
        lookups = vocabulary_queries(self._templates, [definition for _, definition in self.definitions])
        studies = [self.cohort_study(i, spec) for i in range(len(self.protocol.exposures)) for spec in self.cox]
        queries = [self.about(), *lookups, self.counts(), self.person_time(), self.cases()]
        return "".join(f"{query};\n\n" for query in [*queries, self.first_days(), *studies] if query)
