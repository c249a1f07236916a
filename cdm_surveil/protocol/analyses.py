"""One model for each design."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..cohorts.model import CoExposure, Cohort, Exposure, OtherVaccine
from ..cohorts.subgroups import AgeBands, Subgroups
from ..cohorts.windows import RiskWindows, days_after_end, in_words
from ..inputs.fields import Id, Margin, Model, Positive, Window, as_list
from .propensity import Propensity
from .spans import FOR_GOOD, Span
from .strata import Factor, StratifiedBy, factors_of, strata_in_words


def _overlap(a: tuple[int, int], b: tuple[int, int]) -> bool:
    return a[0] <= b[1] and b[0] <= a[1]


class Analysis(Model):
    """What every design takes. A window is `[first, last]` in days from the dose, which is day 0; both ends count."""

    id: Id
    """Its name in the results."""
    design: str
    risk: Annotated[RiskWindows, Field(min_length=1)]
    """A risk window, or a list of them. Each of several is an analysis of its own, with `_first_last` after the id.
    `[1, end]` or `[1, end+30]` is time on treatment."""
    primary: bool = False
    """Alerts come from this analysis (its first window); by default, from the first that has the exposure."""
    subgroups: Subgroups = ()
    """Analysed beside the whole population."""
    null_rr: Margin | None = None
    """Overrides `testing.null_rr`."""
    exposures: Annotated[tuple[Id, ...], BeforeValidator(as_list)] = ()
    """The ids of the exposures that it analyses; all of them by default. Analyses with no exposure in common can each
    be `primary`."""

    def analyses(self, exposure: Exposure) -> bool:
        return not self.exposures or exposure.id in self.exposures

    def as_used_for(self, exposure: Exposure) -> Self:
        """Itself, with what this exposure has of its own."""
        return self

    def active_comparator(self, exposure: Exposure) -> Exposure | None:
        """The product that it compares this exposure with, if it analyses it and has one."""
        return None

    @property
    def on_treatment(self) -> bool:
        """Whether a risk window runs to the end of treatment."""
        return any(days_after_end(window) is not None for window in self.risk)

    @property
    def against_history(self) -> bool:
        return False

    @property
    def poisson(self) -> bool:
        """Whether its count is Poisson with a known mean, and not conditional on a total."""
        return False

    @property
    def sequential(self) -> bool:
        """Whether it has a likelihood of counts, with which it can be tested look after look."""
        return True

    def spans(self, risk: tuple[int, int]) -> list[Span]:
        """The population time that the design needs, beside the exposed cases that every design gets."""
        return []

    @property
    def cohorts(self) -> list[Cohort]:
        """Its anchor, its co-exposures and the cohorts of its strata."""
        return []

    def factors(self, risk: tuple[int, int]) -> list[Factor]:
        """What its population time is stratified by, beside age and sex."""
        return []

    @property
    def reach(self) -> int:
        """The last day after a dose on which that dose matters to a later day's class."""
        return max(last for _, last in self.risk)

    @property
    def needs_unexposed_cases(self) -> bool:
        return False

    def describe(self) -> str:
        """The design in words, for the report."""
        raise NotImplementedError


class Stratified(Analysis):
    """A design with strata of sex and age band."""

    age_bands: AgeBands = ()
    """Overrides the protocol's `age_bands`."""
    strata: StratifiedBy = ()
    """Further strata, with any `adjust`: `race`, `ethnicity`, `care_site`, `state`, or a cohort written like the
    population's. An unknown value is a stratum of its own. Membership is judged before the dose."""

    @property
    def cohorts(self) -> list[Cohort]:
        return [item for item in self.strata if isinstance(item, Cohort)]

    def _strata_words(self) -> str:
        return f", {strata_in_words(self.strata)}" if self.strata else ""


class HistoricalComparator(Stratified):
    """Events on risk days against the number expected from a background rate."""

    design: Literal["historical_comparator"]
    adjust: Literal["none", "age_sex"] = "none"
    """Stratify the background rate by sex and age band."""
    match_month: bool = False
    """Stratify it by the month of the year too, which removes season from the bias."""
    anchor: Literal["none", "visit"] | OtherVaccine = "none"
    """`visit` takes the background from the risk window after one random outpatient visit a person. Another vaccine,
    written out or named with `cohort:`, takes it from the risk window after each of its doses in `history`."""
    baseline: Literal["known", "estimated"] = "known"
    """`estimated` allows for the background rate's own sampling error, by conditioning on both counts in each
    stratum. Use it for rare outcomes."""
    background: Literal["everyone", "unexposed", "concurrent"] = "everyone"
    """`everyone` in `history`; the same less the risk days of doses before the study; or, with no history, people not
    yet exposed on the same days. That is always by age and sex and estimated, and removes drift and season from the
    bias."""

    @model_validator(mode="after")
    def _settings_suit_the_background(self) -> Self:
        if self.background == "concurrent" and (self.anchor != "none" or self.match_month):
            raise ValueError("`background: concurrent` compares the same days, so it takes no anchor or match_month")
        if self.anchor == "visit" and self.on_treatment:
            raise ValueError("a visit has no end of treatment, so `anchor: visit` needs a risk window of fixed length")
        if isinstance(self.anchor, OtherVaccine) and self.on_treatment:
            raise ValueError("an anchor's doses have no end of treatment, so it needs a risk window of fixed length")
        if self.on_treatment and not all(isinstance(item, str) for item in self.strata):
            raise ValueError(
                "a cohort in `strata` is held for the risk window after a dose, so that a harm cannot change it; "
                "use a risk window of fixed length, or `design: cox`"
            )
        return self

    @property
    def has_strata(self) -> bool:
        """Whether a history is divided at all."""
        return self.adjust == "age_sex" or self.match_month or bool(self.strata)

    @property
    def cohorts(self) -> list[Cohort]:
        return super().cohorts + ([self.anchor] if isinstance(self.anchor, OtherVaccine) else [])

    def factors(self, risk: tuple[int, int]) -> list[Factor]:
        anchor = self.anchor.id if isinstance(self.anchor, OtherVaccine) else None
        return factors_of(self.strata, held_days=max(risk[1], 0) + 1, anchor=anchor)

    @property
    def against_history(self) -> bool:
        return self.background != "concurrent"

    @property
    def poisson(self) -> bool:
        return self.against_history and self.baseline == "known"

    @property
    def drift_periods(self) -> tuple[Span, Span]:
        """Everyone's days in the history, and in the study."""
        return Span("history", by_date=self.match_month), Span("study")

    def background_spans(self, risk: tuple[int, int]) -> list[Span]:
        """The background, and then the parts of it that are exposed."""
        if self.background == "concurrent":
            return [Span("study"), Span("dosed"), Span("lingering", risk)]
        exposed = Span("visit" if self.anchor == "visit" else "history", risk, exposed=True, by_date=self.match_month)
        if isinstance(self.anchor, OtherVaccine):
            exposed = exposed._replace(kind="anchor", anchor=self.anchor.id)
        return [exposed.whole, exposed]

    def spans(self, risk: tuple[int, int]) -> list[Span]:
        gaps = [Span("gaps", risk)] * (days_after_end(risk) is not None)
        for_drift = [
            span
            for period in (self.drift_periods if self.against_history else ())
            for span in (period, period.after_doses(risk[1]), period.after_doses(FOR_GOOD))
        ]
        return [Span("risk", risk), *gaps, *self.background_spans(risk), *for_drift]

    def describe(self) -> str:
        if self.background == "concurrent":
            return "Against people not yet exposed on the same days, by age and sex" + self._strata_words()
        strata = ["age and sex"] * (self.adjust == "age_sex") + ["month of the year"] * self.match_month
        words = ["Historical comparator"]
        words += [f"by {' and by '.join(strata)}"] if strata else ["crude"] * (not self.strata)
        words += [strata_in_words(self.strata)] if self.strata else []
        words += [f"anchored on {self.anchor.label}"] if isinstance(self.anchor, OtherVaccine) else []
        words += ["anchored on a visit"] * (self.anchor == "visit")
        words += ["unexposed background"] * (self.background == "unexposed")
        return ", ".join(words + ["estimated baseline"] * (self.baseline == "estimated"))


_TimeTerms = Literal[
    "none", "age", "season", "age_season", "calendar", "age_calendar", "calendar_season", "age_calendar_season"
]


def _joined(terms: Any) -> Any:
    """`[age, calendar]` is `age_calendar`."""
    return "_".join(sorted(map(str, terms))) if isinstance(terms, list) else terms


class SelfControlled(Analysis):
    adjust: Annotated[_TimeTerms, BeforeValidator(_joined)] = "none"
    """Terms that are constant within a calendar month. `calendar` follows any course over time. In a period of many
    years it is too coarse to follow season, so then fit both."""
    age_bands: tuple[Positive, ...] = Field((), max_length=50)
    """Ages in years at which bands start, in place of the age spline."""
    exclude: Window | None = None
    """Days round every dose that are never control days, such as `[-30, -1]`."""
    joint: bool = False
    """Fit the listed risk windows in one model, so that none is control time for another."""
    by_dose: tuple[Annotated[int, Field(ge=1, le=100)], ...] = Field((), max_length=10)
    """Dose numbers that each get an estimate in one model, with `_dose1` and so on after the id. The plain id has all
    counted doses together, and the alert is tested on that."""
    follow_up: Literal["observed", "planned"] = "observed"
    """`planned` keeps a case who dies on or after the event under observation to the cutoff. Use it for outcomes that
    can kill, with one dose and control time after it. With no control day before the dose, an outcome gets it anyway
    at a look where most of its events on risk days were fatal."""
    co_exposures: Annotated[tuple[CoExposure, ...], BeforeValidator(as_list), Field(max_length=5)] = ()
    """Other vaccines or drugs, written out or named with `cohort:`, each with its own `risk`. Their effects are fitted
    in the same model. One that selects the same records as an exposure is left out of that exposure's."""

    @property
    def control_after_dose(self) -> bool:
        """Whether no control day comes before the dose."""
        raise NotImplementedError

    @property
    def reach(self) -> int:
        return max(super().reach, self.exclude[1] if self.exclude else 0)

    @property
    def cohorts(self) -> list[Cohort]:
        return list(self.co_exposures)

    def co_exposures_beside(self, exposure: Cohort) -> list[CoExposure]:
        """Those that are fitted beside this exposure, which is never one of its own."""
        return [each for each in self.co_exposures if each.whole.source != exposure.whole.source]

    @property
    def co_exposure_reach(self) -> int:
        """As `reach`, for a dose of a co-exposure."""
        lasts = [last for each in self.co_exposures for _, last in each.risk]
        return max(0, *lasts, self.exclude[1] if self.exclude else 0)

    @property
    def adjusts_for_time(self) -> bool:
        """Whether it has terms for age, season or calendar time."""
        return self.adjust != "none" or bool(self.age_bands)

    @property
    def needs_unexposed_cases(self) -> bool:
        return self.adjusts_for_time

    def spans(self, risk: tuple[int, int]) -> list[Span]:
        return [Span("first")]

    def _adjustment_words(self) -> list[str]:
        terms = ["age bands"] if self.age_bands else ["age"] * ("age" in self.adjust)
        terms += ["season"] * ("season" in self.adjust) + ["calendar time"] * ("calendar" in self.adjust)
        terms += [f"{each.label} ({', '.join(map(in_words, each.risk))})" for each in self.co_exposures]
        return [f"adjusted for {' and '.join(terms)}"] if terms else []

    def _follow_up_words(self) -> str:
        return ", planned follow-up" * (self.follow_up == "planned")

    @model_validator(mode="after")
    def _joint_windows_apart(self) -> Self:
        if self.joint and any(_overlap(a, b) for a, b in pairwise(sorted(self.risk))):
            raise ValueError("risk windows that are fitted jointly must not overlap")
        return self

    @model_validator(mode="after")
    def _co_exposures_differ(self) -> Self:
        ids = {each.id for each in self.co_exposures}
        sources = {each.source for each in self.co_exposures}
        if min(len(ids), len(sources)) < len(self.co_exposures):
            raise ValueError("a co-exposure is listed twice; list it once, with all its windows under `risk`")
        return self


class Sccs(SelfControlled):
    """The self-controlled case series: each case's risk days against their other days in the study period."""

    design: Literal["sccs"]
    post_exposure_only: bool = False
    """Use no time before the first counted dose."""
    event_dependent: bool = False
    """Allow for an event that stops later doses, or kills. It gives an estimate with a normal interval, and no
    sequential test, so use it beside the primary analysis."""

    @model_validator(mode="after")
    def _suits_event_dependence(self) -> Self:
        if self.event_dependent and (self.exclude or self.on_treatment or self.post_exposure_only):
            raise ValueError(
                "event_dependent already allows for an event's effect on later doses, so it takes no `exclude` or "
                "post_exposure_only; and it needs a risk window of fixed length"
            )
        if self.event_dependent and self.co_exposures:
            raise ValueError(
                "event_dependent allows for an event's effect on one vaccine's doses alone, so it takes no "
                "co_exposures; put them in another analysis"
            )
        return self

    @property
    def sequential(self) -> bool:
        return not self.event_dependent

    @property
    def needs_unexposed_cases(self) -> bool:
        # A case who has had a co-exposure alone tells its effect from the exposure's.
        return self.adjusts_for_time or (bool(self.co_exposures) and not self.post_exposure_only)

    @property
    def control_after_dose(self) -> bool:
        return self.post_exposure_only

    def describe(self) -> str:
        words = ["Self-controlled case series", *self._adjustment_words()]
        words += ["event-dependent (normal approximation)"] * self.event_dependent
        words += [f"without days {self.exclude[0]} to {self.exclude[1]}"] if self.exclude else []
        return ", ".join(words + ["time after exposure only"] * self.post_exposure_only) + self._follow_up_words()


class Scri(SelfControlled):
    """The self-controlled risk interval: each case's risk days against a control window of the same doses."""

    design: Literal["scri"]
    control: Window
    """Before or after the risk window."""
    anchor: Literal["dose", "first_dose"] = "dose"
    """Count `control` from each counted dose, or from the person's dose 1, so that one window before it serves later
    doses too."""
    complete_windows: bool = False
    """Count a dose only once all its windows have ended."""

    @model_validator(mode="after")
    def _control_apart(self) -> Self:
        if self.on_treatment and (self.complete_windows or self.control[1] >= min(self.risk)[0]):
            raise ValueError(
                "time on treatment has no fixed end, so the control window must come before it, with no "
                "complete_windows; or use `design: sccs`"
            )
        if self.anchor == "dose" and any(_overlap(self.control, risk) for risk in self.risk):
            raise ValueError("the control window overlaps a risk window; move one of them")
        return self

    @property
    def control_after_dose(self) -> bool:
        return self.control[0] >= 0 and self.anchor == "dose"

    def describe(self) -> str:
        first, last = self.control
        control = f"control days {first} to {last}" + " from the first dose" * (self.anchor == "first_dose")
        return (
            ", ".join(["Self-controlled risk interval", control, *self._adjustment_words()]) + self._follow_up_words()
        )


class _LaterControl(Analysis):
    control: Window

    @model_validator(mode="after")
    def _control_later(self) -> Self:
        if self.on_treatment:
            raise ValueError("this design's control window follows the risk window, which so cannot run to `end`")
        if any(self.control[0] <= last for _, last in self.risk):
            raise ValueError("the control window must start after the risk window ends")
        return self


class ConcurrentComparator(_LaterControl, Stratified):
    """On each day, within age and sex strata: people in their risk window against vaccinated people in a later one."""

    design: Literal["concurrent_comparator"]
    control: Window
    """The later window, in days since the most recent dose."""

    def spans(self, risk: tuple[int, int]) -> list[Span]:
        return [Span("risk", risk), Span("later", self.control)]

    def factors(self, risk: tuple[int, int]) -> list[Factor]:
        return factors_of(self.strata, held_days=self.control[1] + 1)

    def describe(self) -> str:
        return f"Vaccinated concurrent comparator, days {self.control[0]} to {self.control[1]}{self._strata_words()}"


class CaseCrossover(_LaterControl):
    """Was there a dose `risk` days before the event more often than in earlier periods of the same length?"""

    design: Literal["case_crossover"]
    control: Window
    """Days before the event, cut into reference periods as long as the risk window."""

    @model_validator(mode="after")
    def _whole_periods(self) -> Self:
        length = self.control[1] - self.control[0] + 1
        if any(length % (last - first + 1) or length > 100 * (last - first + 1) for first, last in self.risk):
            raise ValueError(f"the control window's {length} days must be 1 to 100 whole lengths of the risk window")
        return self

    def describe(self) -> str:
        return f"Case-crossover, reference days {self.control[0]} to {self.control[1]} before the event"


class Cox(Stratified):
    """A cohort study of each person's first counted dose, by Cox's partial likelihood."""

    design: Literal["cox"]
    comparator: Literal["visit", "random_day"] | Exposure = "visit"
    """An active comparator, written like an exposure; or people not yet exposed, sampled on an outpatient visit or a
    random day and matched on age band, sex and calendar month."""
    ratio: Annotated[int, Field(ge=1, le=20)] = 1
    """Sampled comparators for each exposed person."""
    adjust: Literal["none", "age_sex", "covariates", "propensity"] = "none"
    """Strata of age band and sex, terms for `covariates`, or a propensity score."""
    covariates: tuple[Literal["age", "sex"] | Cohort, ...] = Field((), max_length=12)
    """`age`, `sex`, or a cohort, which counts if it has a record in the 365 days before entry."""
    propensity: Propensity = Propensity()
    """Settings of `adjust: propensity`."""
    in_both_arms: Literal["keep_first", "keep_all", "remove_all"] = "keep_first"
    """A person with doses of both the exposure and an active comparator enters the arm that came first; or each arm;
    or neither. Under `remove_all`, a harm that makes people change drug takes its own cases out of the study."""
    end_at_switch: bool = True
    """Whether risk ends the day before a dose of the other arm's drug."""
    common_period: bool = False
    """Keep only the entries from the time in which people entered both arms."""

    @model_validator(mode="after")
    def _settings_are_used(self) -> Self:
        if bool(self.covariates) != (self.adjust == "covariates"):
            raise ValueError("a list of covariates and `adjust: covariates` go together")
        if self.propensity != Propensity() and self.adjust != "propensity":
            raise ValueError("propensity settings need `adjust: propensity`")
        if isinstance(self.comparator, Exposure) and self.ratio != 1:
            raise ValueError("ratio applies only to a sampled comparator")
        return self

    def as_used_for(self, exposure: Exposure) -> Self:
        return self.model_copy(update={"comparator": exposure.comparator, "ratio": 1}) if exposure.comparator else self

    def active_comparator(self, exposure: Exposure) -> Exposure | None:
        comparator = exposure.comparator or self.comparator
        return comparator if self.analyses(exposure) and isinstance(comparator, Exposure) else None

    @property
    def factors_at_entry(self) -> list[Factor]:
        return factors_of(self.strata, held_days=1)

    @property
    def comparator_words(self) -> str:
        sampled = {"visit": "unexposed people at a visit", "random_day": "unexposed people on a random day"}
        return self.comparator.label if isinstance(self.comparator, Exposure) else sampled[self.comparator]

    def against(self, exposures: Sequence[Exposure]) -> str:
        """What it compares its own among these exposures with, in words."""
        used = {self.as_used_for(each).comparator_words for each in exposures if self.analyses(each)}
        return used.pop() if len(used) == 1 else "each exposure's comparator"

    def describe(self, against: str | None = None) -> str:
        against = against or self.comparator_words
        adjustment = {
            "none": "with no other adjustment" if self.strata else "unadjusted",
            "age_sex": "by age and sex",
            "covariates": "adjusted for chosen covariates",
            "propensity": f"propensity score {self.propensity.method}",
        }
        return f"Cox cohort against {against}{self._strata_words()}, {adjustment[self.adjust]}"


Design = HistoricalComparator | Sccs | Scri | Cox | ConcurrentComparator | CaseCrossover
