"""One model for each design, and the single analyses that a protocol's entry stands for."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from ..cohorts.model import Cohort, Exposure
from ..inputs.fields import Ages, Id, Margin, Model, Positive, Window


class Span(NamedTuple):
    """Days whose at-risk time and events the database adds up for a design.

    `history` and `study`: everyone's eligible days in that period. `visit`: `window` after one random outpatient visit
    a person in `history`. `risk`: `window` after counted doses. `later`: the same, ended by the next dose.
    With `dose`, only doses of that number. With `exposed`, only the days of `history` or `visit` that lie in `window`
    after a dose from before the study.
    """

    kind: Literal["history", "study", "visit", "risk", "later"]
    window: tuple[int, int] = (0, 0)
    dose: int | None = None
    exposed: bool = False

    @property
    def follows_doses(self) -> bool:
        return self.kind in ("risk", "later")

    @property
    def by_exposure(self) -> bool:
        return self.follows_doses or self.exposed

    @property
    def background(self) -> "Span":
        """The background that an `exposed` span is part of."""
        return Span("visit", self.window) if self.kind == "visit" else Span("history")


class Subgroup(Model):
    """People of one sex, of some ages, or both. Age on a day is that day's year less the year of birth."""

    id: Id
    """Added to the analysis's id."""
    sex: Literal["female", "male"] | None = None
    """Both by default."""
    age: Ages | None = None
    """`[youngest, oldest]`, in years."""

    @model_validator(mode="after")
    def _restricts(self) -> Self:
        if self.sex is None and self.age is None:
            raise ValueError("a subgroup needs a sex, an age range or both")
        return self


def _windows(value: Any) -> Any:
    return [value] if isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple) else value


def _overlap(a: tuple[int, int], b: tuple[int, int]) -> bool:
    return a[0] <= b[1] and b[0] <= a[1]


class Analysis(Model):
    """What every design takes. A window is `[first, last]` in days from the dose, which is day 0; both ends count."""

    id: Id
    """Its name in the results."""
    design: str
    risk: Annotated[tuple[Window, ...], BeforeValidator(_windows), Field(min_length=1, max_length=20)]
    """A risk window, or a list of them. Each of several is an analysis of its own, with `_first_last` after the id."""
    primary: bool = False
    """Alerts come from this analysis (its first window); by default, from the first."""
    subgroups: tuple[Subgroup, ...] = Field((), max_length=50)
    """Analysed beside the whole population."""
    null_rr: Margin | None = None
    """Overrides `testing.null_rr`."""

    @field_validator("risk")
    @classmethod
    def _after_the_dose(cls, windows: tuple[Window, ...]) -> tuple[Window, ...]:
        if any(first < 0 for first, _ in windows):
            raise ValueError("a risk window cannot start before the dose, which is day 0")
        return windows

    def spans(self, risk: tuple[int, int]) -> list[Span]:
        """The population time that the design needs, beside the exposed cases that every design gets."""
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


class HistoricalComparator(Analysis):
    """Events on risk days against the number expected from the background rate in `history`."""

    design: Literal["historical_comparator"]
    adjust: Literal["none", "age_sex"] = "none"
    """Stratify the background rate by sex and ten-year age band."""
    anchor: Literal["none", "visit"] = "none"
    """`visit` takes the background from the risk window after one random outpatient visit a person."""
    baseline: Literal["known", "estimated"] = "known"
    """`estimated` allows for the background rate's own sampling error, by conditioning on both counts in each
    stratum. Use it for rare outcomes."""
    background: Literal["everyone", "unexposed"] = "everyone"
    """`unexposed` takes the risk days of doses before the study out of the background."""

    def spans(self, risk: tuple[int, int]) -> list[Span]:
        exposed = Span("visit" if self.anchor == "visit" else "history", risk, exposed=True)
        return [Span("risk", risk), exposed.background, exposed, Span("history"), Span("study")]

    def describe(self) -> str:
        words = ["Historical comparator", "by age and sex" if self.adjust == "age_sex" else "crude"]
        words += ["anchored on a visit"] * (self.anchor == "visit")
        words += ["unexposed background"] * (self.background == "unexposed")
        return ", ".join(words + ["estimated baseline"] * (self.baseline == "estimated"))


class SelfControlled(Analysis):
    exclude: Window | None = None
    """Days round every dose that are never control days, such as `[-30, -1]`."""
    joint: bool = False
    """Fit the listed risk windows in one model, so that none is control time for another."""
    by_dose: tuple[Annotated[int, Field(ge=1, le=100)], ...] = Field((), max_length=10)
    """Dose numbers that each get an estimate in one model, with `_dose1` and so on after the id."""
    follow_up: Literal["observed", "planned"] = "observed"
    """`planned` keeps a case who dies on or after the event under observation to the cutoff. Use it for outcomes that
    can kill, with one dose and control time after it."""

    @property
    def control_after_dose(self) -> bool:
        """Whether no control day comes before the dose."""
        raise NotImplementedError

    @property
    def reach(self) -> int:
        return max(super().reach, self.exclude[1] if self.exclude else 0)

    def _follow_up_words(self) -> str:
        return ", planned follow-up" * (self.follow_up == "planned")

    @model_validator(mode="after")
    def _joint_windows_apart(self) -> Self:
        if self.joint and any(_overlap(a, b) for a, b in pairwise(sorted(self.risk))):
            raise ValueError("risk windows that are fitted jointly must not overlap")
        return self


class Sccs(SelfControlled):
    """The self-controlled case series: each case's risk days against their other days in the study period."""

    design: Literal["sccs"]
    adjust: Literal["none", "age", "season", "age_season"] = "none"
    """Five-knot cubic splines, constant within a calendar month."""
    age_bands: tuple[Positive, ...] = Field((), max_length=50)
    """Ages in years at which bands start, in place of the age spline."""
    post_exposure_only: bool = False
    """Use no time before the first counted dose."""

    @property
    def needs_unexposed_cases(self) -> bool:
        return self.adjust != "none" or bool(self.age_bands)

    @property
    def control_after_dose(self) -> bool:
        return self.post_exposure_only

    def describe(self) -> str:
        words = ["Self-controlled case series"]
        terms = ["age bands"] if self.age_bands else ["age"] * ("age" in self.adjust)
        terms += ["season"] * ("season" in self.adjust)
        words += [f"adjusted for {' and '.join(terms)}"] if terms else []
        words += [f"without days {self.exclude[0]} to {self.exclude[1]}"] if self.exclude else []
        return ", ".join(words + ["time after exposure only"] * self.post_exposure_only) + self._follow_up_words()


class Scri(SelfControlled):
    """The self-controlled risk interval: each case's risk days against a control window of the same doses."""

    design: Literal["scri"]
    control: Window
    """Before or after the risk window."""
    complete_windows: bool = False
    """Count a dose only once all its windows have ended."""

    @model_validator(mode="after")
    def _control_apart(self) -> Self:
        if any(_overlap(self.control, risk) for risk in self.risk):
            raise ValueError("the control window overlaps a risk window; move one of them")
        return self

    @property
    def control_after_dose(self) -> bool:
        return self.control[0] >= 0

    def describe(self) -> str:
        first, last = self.control
        return f"Self-controlled risk interval, control days {first} to {last}{self._follow_up_words()}"


class _LaterControl(Analysis):
    control: Window

    @model_validator(mode="after")
    def _control_later(self) -> Self:
        if any(self.control[0] <= last for _, last in self.risk):
            raise ValueError("the control window must start after the risk window ends")
        return self


class ConcurrentComparator(_LaterControl):
    """On each day, within age and sex strata: people in their risk window against vaccinated people in a later one."""

    design: Literal["concurrent_comparator"]
    control: Window
    """The later window, in days since the most recent dose."""

    def spans(self, risk: tuple[int, int]) -> list[Span]:
        return [Span("risk", risk), Span("later", self.control)]

    def describe(self) -> str:
        return f"Vaccinated concurrent comparator, days {self.control[0]} to {self.control[1]}"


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


class Propensity(Model):
    """An L1 logistic score from age, sex, year and the prior year's conditions, drugs and procedures."""

    method: Literal["matching", "stratification"] = "matching"
    """One-to-one nearest neighbours, or strata of the score."""
    caliper: Positive = 0.2
    """The widest match, in SDs of the score's logit."""
    strata: Annotated[int, Field(ge=2, le=100)] = 10
    """Strata at quantiles of the exposed people's scores."""
    penalty: Positive = 3.0
    """The weight of the L1 penalty against the log likelihood."""


class Cox(Analysis):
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

    @model_validator(mode="after")
    def _settings_are_used(self) -> Self:
        if bool(self.covariates) != (self.adjust == "covariates"):
            raise ValueError("a list of covariates and `adjust: covariates` go together")
        if self.propensity != Propensity() and self.adjust != "propensity":
            raise ValueError("propensity settings need `adjust: propensity`")
        if isinstance(self.comparator, Exposure) and self.ratio != 1:
            raise ValueError("ratio applies only to a sampled comparator")
        return self

    def describe(self) -> str:
        sampled = {"visit": "unexposed people at a visit", "random_day": "unexposed people on a random day"}
        against = self.comparator.label if isinstance(self.comparator, Exposure) else sampled[self.comparator]
        adjustment = {
            "none": "unadjusted",
            "age_sex": "by age and sex",
            "covariates": "adjusted for chosen covariates",
            "propensity": f"propensity score {self.propensity.method}",
        }
        return f"Cox cohort against {against}, {adjustment[self.adjust]}"


Design = HistoricalComparator | Sccs | Scri | Cox | ConcurrentComparator | CaseCrossover


@dataclass(frozen=True)
class Variant:
    """One analysis in the results: one risk window, and perhaps one dose and one subgroup, of a protocol's entry."""

    id: str
    spec: Design
    risk: tuple[int, int]
    dose: int | None
    subgroup: Subgroup | None

    @property
    def doses(self) -> Span:
        """Its counted doses, as a span of one day each."""
        return Span("risk", (0, 0), self.dose)

    def describe(self) -> str:
        words = [self.spec.describe(), f"risk days {self.risk[0]} to {self.risk[1]}"]
        words += [f"dose {self.dose}"] if self.dose else []
        return "; ".join(words + ([f"subgroup {self.subgroup.id}"] if self.subgroup else []))


def variants(spec: Design) -> Iterator[Variant]:
    doses: tuple[int | None, ...] = (spec.by_dose if isinstance(spec, SelfControlled) else ()) or (None,)
    for risk, dose, subgroup in product(spec.risk, doses, (None, *spec.subgroups)):
        name = spec.id + (f"_{risk[0]}_{risk[1]}" if len(spec.risk) > 1 else "") + (f"_dose{dose}" if dose else "")
        yield Variant(name + (f"_{subgroup.id}" if subgroup else ""), spec, risk, dose, subgroup)
