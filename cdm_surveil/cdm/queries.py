"""A protocol as SQL: what the templates in `sql/` are given. The number of queries is the same for any looks or
outcomes."""

from calendar import isleap
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from functools import cached_property
from typing import Any

from ..cohorts.definition import Definition
from ..cohorts.domains import DOMAINS, Attribute
from ..cohorts.model import Cohort, CohortTable, OtherVaccine
from ..cohorts.native import Homes, define, define_control, named_definitions, split_rules, visits_of, with_descendants
from ..cohorts.windows import window_row
from ..frames import Sex
from ..protocol import Protocol
from ..protocol.analyses import SelfControlled
from ..protocol.periods import add_months, day_number
from ..protocol.scan import CLOSE_DOSE_DAYS
from ..protocol.spans import Span
from .cohort_studies import CohortStudies
from .other_vaccines import VaccineQuestions
from .record_questions import Questions
from .rivals import Rivals
from .slices import EVERYONE, Slice
from .stacking import Stack
from .strata import StrataQuestions, listed_strata
from .templates import Templates
from .vocabulary import vocabulary_queries


class Queries:
    """The SQL for one protocol up to `last_cutoff`. `homes` places the concepts for which it names no domain.

    Eligible time ends by the day on which the source was `released`.
    """

    def __init__(
        self,
        protocol: Protocol,
        last_cutoff: date,
        templates: Templates,
        homes: Homes | None = None,
        released: date | None = None,
    ) -> None:
        self._last_observed = min(last_cutoff, released or date.max)
        self.protocol, self.last_cutoff, self.tables = protocol, last_cutoff, templates.tables
        self._templates, self._homes = templates, homes or {}
        # Active comparators have doses like any exposure, and are numbered after them.
        self.exposures = [*protocol.exposures, *protocol.comparators]
        self.other_vaccines = [*protocol.co_exposures, *protocol.anchors]
        controls = [define_control(control, self._homes) for control in protocol.negative_controls]
        self._outcomes = [*map(self._define, protocol.outcomes), *controls]
        self.definitions = named_definitions(protocol.cohorts, self._homes)
        self.definitions += [(str(c.concept), d) for c, d in zip(protocol.negative_controls, controls, strict=True)]
        # (exposure, span) by number; the exposure is None for time that does not follow doses.
        self.spans: list[tuple[int | None, Span]] = list(
            dict.fromkeys(
                (number if span.by_exposure else None, span)
                for variant in protocol.variants
                for number, exposure in enumerate(protocol.exposures)
                if variant.spec.analyses(exposure)
                for span in protocol.spans_of(variant, exposure)
            )
        )

    def _define(self, cohort: Cohort) -> Definition | CohortTable:
        return define(cohort, self._homes)

    def _earliest(self) -> date:
        uses_history = any(span.in_history for _, span in self.spans)
        return self.protocol.histories[0].start if uses_history else self.protocol.period.start

    def _people(self) -> dict[str, Any]:
        """What sql/cohorts.sql and sql/population.sql need."""
        protocol, population = self.protocol, self.protocol.population
        by_birth_date = protocol.age_from == "birth_date"
        # A year of age that began in the year before can reach into the first.
        years = range(self._earliest().year - by_birth_date, self.last_cutoff.year + 1)
        return {
            "washout_days": protocol.washout_days,
            "last_observed": day_number(self._last_observed),
            "earliest_day": day_number(self._earliest()),
            "by_birth_date": by_birth_date,
            "years": [
                (year, day_number(date(year, 1, 1)), day_number(date(year, 12, 31)), isleap(year), isleap(year + 1))
                for year in years
            ],
            "restrictions": [(step, step.cohort and self._define(step.cohort)) for step in population.restrictions()],
            "sex": population.sex and int(Sex[population.sex.upper()]),
            "ages": population.age,
        }

    def _doses(self, others: Sequence[OtherVaccine]) -> dict[str, Any]:
        """What sql/doses.sql needs. The `others` have their records folded into doses as the exposures do."""
        exposures = dict(enumerate([*self.exposures, *(other.as_exposure() for other in others)]))
        series = {len(exposures) + i: wider for i, exposure in exposures.items() if (wider := exposure.numbered_by)}
        split = {i: split_rules(exposure, self._homes) for i, exposure in exposures.items()}
        cohorts = {i: records for i, (records, _) in split.items()}
        cohorts |= {i: self._define(cohort) for i, cohort in series.items()}
        subsets = {2 * len(exposures) + i: self._define(each) for i, each in exposures.items() if each.subset}
        return {
            "exposures": exposures,
            "others": len(others),
            "exposures_and_series": cohorts | subsets,
            "has_subsets": bool(subsets),
            "rivals": Rivals(self.exposures, cohorts),
            "rules_of_doses": {i: rules for i, (_, rules) in split.items() if rules},
            "folds": any(exposure.min_gap_days > 1 for exposure in exposures.values()),
            "from_dose": any(exposure.spaced_from_dose for exposure in exposures.values()),
            "uses_ends": any(variant.spec.on_treatment for variant in self.protocol.variants),
            "dose_rules": [
                (
                    i,
                    e.min_gap_days,
                    e.spaced_from_dose,
                    e.new_user_days,
                    e.era_gap_days,
                    e.number_from == "ever",
                    not e.dose_numbers,
                    e.until_next_dose,
                )
                for i, e in exposures.items()
            ],
            "dose_numbers": [(i, number) for i, exposure in exposures.items() for number in exposure.dose_numbers],
        }

    def _extraction(self, template: str, others: Sequence[OtherVaccine] = (), **values: Any) -> str:
        protocol = self.protocol
        outcomes = dict(enumerate(protocol.all_outcomes))
        episodes = {i: outcome for i, outcome in outcomes.items() if outcome.occurrence == "episodes"}
        return self._templates.render(
            template,
            seed=protocol.seed,
            first_day=day_number(protocol.period.start),
            last_day=day_number(self.last_cutoff),
            first_outcomes={i: self._outcomes[i] for i in outcomes if i not in episodes},
            episode_outcomes={i: self._outcomes[i] for i in episodes},
            outpatient=visits_of(["outpatient"]),
            clean_days=[(i, outcome.clean_days) for i, outcome in episodes.items()],
            **self._people() | self._doses(others) | values,
        )

    def about(self) -> str:
        return self._templates.render("about.sql")

    @cached_property
    def _main_domains(self) -> tuple[set[str], set[str]]:
        """The first domain of each outcome, and of each exposure. Cohort tables are taken to rest on the usual ones."""
        outcomes, exposures = (
            {each.entry[0].domain for each in definitions if isinstance(each, Definition) and each.entry}
            for definitions in (self._outcomes, map(self._define, self.exposures))
        )
        return outcomes or {"condition"}, exposures or {"drug"}

    @property
    def outcome_tables(self) -> set[str]:
        return {DOMAINS[domain].table for domain in self._main_domains[0]}

    @property
    def dated_tables(self) -> list[tuple[str, str]]:
        """The tables, each with its date, against whose records the data's end is checked."""
        domains = (DOMAINS[name] for name in sorted(set.union(*self._main_domains)) if not name.endswith("_period"))
        return [(domain.table, domain.columns[Attribute.START_DAY]) for domain in domains]

    def coverage(self) -> str:
        return self._templates.render("coverage.sql", tables=self.dated_tables)

    def slices(self, count: int) -> str:
        return self._templates.render("slices.sql", count=count)

    @property
    def surveyed(self) -> list[str]:
        """The results that describe a database. They are counts alone."""
        return ["counts", "record_checks", "other_vaccines", *(["strata"] if listed_strata(self.protocol) else [])]

    @cached_property
    def results(self) -> Stack:
        """The results that a study reads."""
        return Stack([*self.surveyed, "person_time", "cases"], self.strata.columns)

    def study(self, stack: Stack, people: Slice = EVERYONE) -> str:
        """The one query for these results."""
        with self.tables.of_slice(people):
            return self._extraction(
                "study.sql",
                self.other_vaccines,
                results=stack.results,
                questions=self.record_questions,
                vaccines=self.vaccine_questions,
                strata=self.strata,
                other_periods=list(self._other_periods()),
                **self._for_parts(),
            )

    def _for_parts(self) -> dict[str, Any]:
        return self._person_time() | self._cases()

    def _other_periods(self) -> Iterator[tuple[int, int, int]]:
        """Each other vaccine's number, with the days on which its doses are used: an anchor's are the history's."""
        protocol = self.protocol
        for number in range(len(protocol.co_exposures)):
            yield number, day_number(protocol.period.start), day_number(self.last_cutoff)
        for number in range(len(protocol.co_exposures), len(self.other_vaccines)):
            yield from ((number, day_number(period.start), day_number(period.end)) for period in protocol.histories)

    @cached_property
    def strata(self) -> StrataQuestions:
        """What sql/strata.sql needs in the study's query."""
        return StrataQuestions(self.protocol, listed_strata(self.protocol), self.protocol.factors, self._homes)

    @cached_property
    def vaccine_questions(self) -> VaccineQuestions:
        """What sql/parts/other_vaccines.sql needs."""
        return VaccineQuestions(self.protocol, self._homes, self.tables)

    @cached_property
    def record_questions(self) -> Questions:
        """What sql/parts/record_checks.sql needs."""
        exposures = [(exposure, self._define(exposure)) for exposure in self.exposures]
        return Questions(self.protocol, exposures, list(map(self._define, self.protocol.cohorts)), self.tables)

    def _cases(self) -> dict[str, Any]:
        """What sql/parts/cases.sql needs."""
        specs = [variant.spec for variant in self.protocol.variants]
        with_co_exposures = [spec for spec in specs if isinstance(spec, SelfControlled) and spec.co_exposures]
        return {
            "co_exposures": len(self.protocol.co_exposures),
            "co_exposure_reach": max((spec.co_exposure_reach for spec in with_co_exposures), default=0),
            "unexposed_cases": any(spec.needs_unexposed_cases for spec in specs),
            "reach": max(spec.reach for spec in specs),
            "of_interest": len(self.protocol.outcomes),
            "concurrent_background": any(span.kind == "lingering" for _, span in self.spans),
        }

    def scan(self, template: str, **values: Any) -> str:
        """One of a scan's queries."""
        settings, controls = self.protocol.scan, self._outcomes[len(self.protocol.outcomes) :]
        return self._extraction(
            template,
            scan=settings,
            close_dose_days=CLOSE_DOSE_DAYS,
            of_interest=len(self.protocol.exposures),
            visits=settings.visits and visits_of(settings.visits),
            included=settings.include and with_descendants(settings.include),
            excluded=settings.exclude and with_descendants(settings.exclude),
            controls=[control.entry[0].concepts for control in controls if isinstance(control, Definition)],
            **values,
        )

    def case_details(self, outcome: int) -> str:
        return self._extraction("case_details.sql", outcome=self._outcomes[outcome])

    def _person_time(self) -> dict[str, Any]:
        """What sql/parts/person_time.sql needs."""
        protocol = self.protocol
        periods = {
            "history": [(day_number(period.start), day_number(period.end)) for period in protocol.histories],
            "study": [(day_number(protocol.period.start), day_number(self.last_cutoff))],
        }

        def of(*kinds: str, exposed: bool = False) -> list[tuple[int, int | None, Span]]:
            return [
                (i, exposure, span)
                for i, (exposure, span) in enumerate(self.spans)
                if span.kind in kinds and span.exposed == exposed and not span.after_any_dose
            ]

        def parts(spans: list[tuple[int, int | None, Span]]) -> list[tuple[object, ...]]:
            return [
                (i, e, *window_row(s.window), self.spans.index((e if s.whole.by_exposure else None, s.whole)))
                for i, e, s in spans
            ]

        return {
            "histories": periods["history"],
            "dose_spans": [
                (i, e, *window_row(s.window), s.kind == "later", -1 if s.kind == "first" else s.dose or 0)
                for i, e, s in of("risk", "later", "first")
            ],
            "period_spans": [(i, s.daily, *days) for i, _, s in of(*periods) for days in periods[s.kind]],
            "visit_spans": [(i, span.daily, *window_row(span.window)) for i, _, span in of("visit")],
            "anchor_spans": [
                (i, s.daily, self.strata.anchors[s.anchor], *window_row(s.window))
                for i, _, s in of("anchor")
                if s.anchor
            ],
            "dosed_spans": [(i, exposure) for i, exposure, _ in of("dosed")],
            "lingering_spans": [(i, exposure, *window_row(span.window)) for i, exposure, span in of("lingering")],
            "exposed_spans": parts(of("history", "visit", "anchor", exposed=True)),
            "gap_spans": parts(of("gaps")),
            "any_dose_spans": [
                (i, *window_row(span.window), self.spans.index((None, span.whole)), max(periods[span.kind])[1])
                for i, (_, span) in enumerate(self.spans)
                if span.after_any_dose
            ],
            "age_cuts": sorted(protocol.age_cuts),
        }

    def _blocks(self) -> Iterator[tuple[int, int, int, int]]:
        start, number = self.protocol.period.start, 0
        for cutoff in self.protocol.cutoffs:
            if start > self.last_cutoff:
                return
            while start <= min(cutoff, self.last_cutoff):
                end = min(add_months(start.replace(day=1), 1) - timedelta(1), cutoff)
                yield number, start.year, day_number(start), day_number(end)
                start, number = end + timedelta(1), number + 1

    @cached_property
    def cohort_studies(self) -> CohortStudies:
        return CohortStudies(self.protocol, self.exposures, self._homes)

    def cohort_study(self) -> str:
        """The one query for the members of every Cox cohort."""
        return self._extraction("cohort_study.sql", studies=self.cohort_studies, blocks=list(self._blocks()))

    def prior_records(self) -> str:
        return self._extraction("prior_records.sql", studies=self.cohort_studies, blocks=list(self._blocks()))

    def of_study(self) -> list[str]:
        """The queries that read the study's cohorts."""
        queries = [self.study(self.results)]
        if self.cohort_studies.reads_prior_records_apart:
            queries.append(self.prior_records())
        if self.cohort_studies.enrolments:
            queries.append(self.cohort_study())
        return queries

    def script(self) -> str:
        """Everything that a run sends, other than its look at the catalogue and its locks, for review."""
        definitions = [definition for _, definition in self.definitions]
        lookups = vocabulary_queries(self._templates, definitions, listed=self.cohort_studies.excluded_concepts)
        queries = self.about(), self.coverage(), *lookups, self.slices(2), *self.of_study()
        return "".join(f"{query};\n\n" for query in queries)
