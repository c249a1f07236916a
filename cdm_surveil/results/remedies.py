"""What answers each failed diagnostic: the settings to propose, and the analyses that they suit.

A remedy is data and not a fixed sentence, so that it is offered only where it is valid and has not been taken.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from ..cohorts.model import Exposure, OtherVaccine, Outcome
from ..cohorts.windows import END, days_after_end, written
from ..protocol import Protocol
from ..protocol.amendable import fix_for_live_study
from ..protocol.analyses import Analysis, Cox, HistoricalComparator, Sccs, Scri, SelfControlled, Stratified
from ..protocol.variants import Variant

_BEFORE_DOSE = (-30, -1)


class Subject(NamedTuple):
    """The estimate that advice is given for. `outcome` is None for a negative control."""

    protocol: Protocol
    exposure: Exposure
    variant: Variant
    outcome: Outcome | None

    @property
    def spec(self) -> Any:
        """Its analysis, which is one of the `designs` of the remedy that asks."""
        return self.variant.spec


class Setting(NamedTuple):
    """A key of one part of the protocol, and the value to give it; None where the user must choose the value.

    The value may be a function of the subject.
    """

    part: Literal["protocol", "exposure", "outcome", "analysis", "new analysis"]
    key: str
    value: Any = None

    def __str__(self) -> str:
        value = json.dumps(self.value).replace('"', "")
        return f"`{self.key}`" if self.value is None else f"`{self.key}: {value}`"

    def is_set(self, subject: Subject) -> bool:
        """Whether the protocol has this value already."""
        parts: dict[str, Sequence[object]] = {
            "protocol": [subject.protocol],
            "exposure": [subject.exposure],
            "outcome": [subject.outcome],
            "analysis": [subject.spec],
            "new analysis": subject.protocol.analyses,
        }
        return self.value is not None and any(getattr(part, self.key, None) == self.value for part in parts[self.part])


@dataclass(frozen=True)
class Remedy:
    """A sentence, in which `{}` stands for the `settings`. It is for analyses of these `designs` that it `suits`."""

    words: str
    settings: tuple[Setting, ...] = ()
    designs: type[Analysis] = Analysis
    suits: Callable[[Subject], object] = lambda _: True

    def __str__(self) -> str:
        return self.words.format(" and ".join(map(str, self.settings)))

    def fitted_to(self, subject: Subject) -> "Remedy | None":
        """The remedy with the settings that the subject lacks; None if it lacks none, or is not suited."""
        if not isinstance(subject.spec, self.designs) or not self.suits(subject):
            return None
        valued = (each._replace(value=each.value(subject)) if callable(each.value) else each for each in self.settings)
        lacking = tuple(setting for setting in valued if not setting.is_set(subject))
        return replace(self, settings=lacking) if lacking or not self.settings else None


def _windows_are_fixed(subject: Subject) -> bool:
    """Whether none runs to the end of treatment. An outcome's own windows must suit every analysis."""
    own = [window for outcome in subject.protocol.outcomes for window in outcome.risk]
    return all(days_after_end(window) is None for window in (*subject.spec.risk, *own))


def _can_plan_follow_up(subject: Subject) -> bool:
    return not subject.protocol.population.cohorts


def _can_exclude_before_dose(subject: Subject) -> bool:
    """Whether those days are not excluded yet, and control days would be left without them."""

    def covers(outer: tuple[int, int], inner: tuple[int, int]) -> bool:
        return outer[0] <= inner[0] and inner[1] <= outer[1]

    spec = subject.spec
    if not spec.sequential or (spec.exclude and covers(spec.exclude, _BEFORE_DOSE)):
        return False
    return not (isinstance(spec, Scri) and covers(_BEFORE_DOSE, spec.control))


def _window_over_gaps(subject: Subject) -> tuple[int, int | str]:
    return written((subject.variant.risk[0], END + subject.variant.longest_gap_days(subject.exposure)))


def _misses_gaps(subject: Subject) -> bool:
    return bool(subject.variant.days_that_need_a_refill(subject.exposure))


def _removes_switchers(subject: Subject) -> bool:
    return bool(subject.spec.in_both_arms == "remove_all")


def _on_risk(words: str, value: object = None, suits: Callable[[Subject], bool] = lambda _: True) -> list[Remedy]:
    """A remedy for an analysis's `risk`, and the same for an outcome's, which overrides that."""

    def has_own(subject: Subject) -> bool:
        return bool(subject.outcome and subject.outcome.risk)

    of_analysis = Setting("analysis", "risk", value)
    of_outcome = Setting("outcome", "risk", value)
    return [
        Remedy(f"{words}.", (of_analysis,), suits=lambda s: suits(s) and not has_own(s)),
        Remedy(f"{words}, in the outcome's own entry.", (of_outcome,), suits=lambda s: suits(s) and has_own(s)),
    ]


_HISTORY = Setting("protocol", "history")
_CONTROL = Setting("analysis", "control")
_COMPARATOR = Setting("analysis", "comparator")
_PLANNED = Setting("analysis", "follow_up", "planned")
_AFTER_DOSE_ONLY = Setting("analysis", "post_exposure_only", value=True)
_FIRST_DOSE = Setting("exposure", "doses", "first")

_FEWER_STRATA = Remedy("Try fewer {}.", (Setting("analysis", "strata"),), Stratified, lambda s: s.spec.strata)
_CONCURRENT_COMPARATOR = Remedy(
    "An analysis with {} does not rest on this.",
    (Setting("new analysis", "design", "concurrent_comparator"),),
    suits=_windows_are_fixed,
)
# It makes no sequential test, so it must not take the place of the analysis that raises the alerts.
_EVENT_DEPENDENT = Remedy(
    "For an estimate that allows for this, add an SCCS with {}.",
    (Setting("new analysis", "event_dependent", value=True),),
    SelfControlled,
    lambda s: _windows_are_fixed(s) and _can_plan_follow_up(s),
)
_FOR_DEATHS = [
    Remedy(
        "If cases die, set {}.",
        (_PLANNED, _AFTER_DOSE_ONLY),
        Sccs,
        lambda s: _can_plan_follow_up(s) and s.spec.sequential,
    ),
    Remedy("If cases die, set {}.", (_PLANNED,), Scri, lambda s: _can_plan_follow_up(s) and s.spec.control_after_dose),
    Remedy(
        "If cases die, use {} days that all follow their own dose.",
        (_PLANNED, _CONTROL),
        Scri,
        lambda s: _can_plan_follow_up(s) and _windows_are_fixed(s) and not s.spec.control_after_dose,
    ),
    _EVENT_DEPENDENT,
    _CONCURRENT_COMPARATOR,
]
_CLOSER_COMPARATOR = [
    Remedy("Choose a closer {}.", (_COMPARATOR,), Cox, lambda s: isinstance(s.spec.comparator, Exposure)),
    Remedy("An active {} may be closer.", (_COMPARATOR,), Cox, lambda s: not isinstance(s.spec.comparator, Exposure)),
]

REMEDIES: dict[str, list[Remedy]] = {
    "systematic_error": [
        Remedy(
            "`cdm-surveil evaluate` shows which of a study's analyses has less. Choose the primary analysis that way "
            "before seeing the outcome's results, not after."
        )
    ],
    "power": [],
    "background_drift": [
        Remedy("Choose a {} that is more like the study period.", (_HISTORY,), HistoricalComparator),
        Remedy(
            "{} needs no history.",
            (Setting("analysis", "background", "concurrent"),),
            HistoricalComparator,
            lambda s: s.spec.anchor == "none" and not s.spec.match_month,
        ),
        _CONCURRENT_COMPARATOR,
    ],
    "background_strata": [
        Remedy("Lengthen {}.", (_HISTORY,), HistoricalComparator),
        Remedy("Or leave those people out of the {}.", (Setting("protocol", "population"),), HistoricalComparator),
        _FEWER_STRATA,
    ],
    "background_events": [Remedy("Set {}.", (Setting("analysis", "baseline", "estimated"),), HistoricalComparator)],
    "exposed_background": [
        Remedy(
            "Set {}.",
            (Setting("analysis", "background", "unexposed"),),
            HistoricalComparator,
            lambda s: not isinstance(s.spec.anchor, OtherVaccine),
        ),
        Remedy(
            "Only a harm that is new since the history can show. To see any other, choose another vaccine as {}.",
            (Setting("analysis", "anchor"),),
            HistoricalComparator,
            lambda s: isinstance(s.spec.anchor, OtherVaccine),
        ),
    ],
    "unmatched_days": [
        Remedy(
            "Compare with the past instead, by {}.",
            (_HISTORY, Setting("analysis", "background", "everyone")),
            HistoricalComparator,
            lambda s: not s.spec.against_history,
        ),
        _CONCURRENT_COMPARATOR,
    ],
    "uncompared_events": [
        _FEWER_STRATA,
        Remedy(
            "An analysis with {} keeps every event.",
            (Setting("analysis", "baseline", "known"),),
            HistoricalComparator,
            lambda s: s.spec.against_history,
        ),
    ],
    "given_together": [
        Remedy(
            "An analysis without {} tests the vaccines together.",
            (Setting("analysis", "co_exposures"),),
            SelfControlled,
            lambda s: s.spec.co_exposures,
        )
    ],
    "pre_exposure": [
        Remedy(
            "{} answers a short delay, though this check still reports it.",
            (Setting("analysis", "exclude", _BEFORE_DOSE),),
            SelfControlled,
            _can_exclude_before_dose,
        ),
        Remedy("Where the event can prevent the dose, set {}.", (_AFTER_DOSE_ONLY,), Sccs, lambda s: s.spec.sequential),
        Remedy(
            "Where the event can prevent the dose, use {} days that all follow their own dose.",
            (_CONTROL,),
            Scri,
            lambda s: _windows_are_fixed(s) and not s.spec.control_after_dose,
        ),
        _EVENT_DEPENDENT,
    ],
    "only_after_doses": _on_risk("Try a longer {}"),
    "event_dependent_end": _FOR_DEATHS,
    "end_after_event": _FOR_DEATHS,
    "mostly_fatal": [_CONCURRENT_COMPARATOR, _EVENT_DEPENDENT],
    "doses_withheld": [
        _EVENT_DEPENDENT,
        Remedy(
            "For an alert, use {} days that end before the next dose is due.",
            (_FIRST_DOSE, _CONTROL),
            Scri,
            _windows_are_fixed,
        ),
        _CONCURRENT_COMPARATOR,
    ],
    "co_doses_withheld": [
        Remedy(
            "An analysis without {} does not rest on this, and tests the vaccines together.",
            (Setting("analysis", "co_exposures"),),
            SelfControlled,
            lambda s: s.spec.co_exposures,
        ),
        Remedy(
            "{} answers a short delay.",
            (Setting("analysis", "exclude", _BEFORE_DOSE),),
            SelfControlled,
            lambda s: s.spec.co_exposures and _can_exclude_before_dose(s),
        ),
    ],
    "rare_outcome": [
        Remedy("If it can recur, set {}.", (Setting("outcome", "occurrence", "episodes"),), suits=lambda s: s.outcome),
        _CONCURRENT_COMPARATOR,
    ],
    "refill_gaps": _on_risk("Cover the gaps with {}", _window_over_gaps, _misses_gaps),
    "lost_at_switch": [
        Remedy("Set {}.", (Setting("analysis", "in_both_arms", "keep_first"),), Cox, _removes_switchers),
        Remedy(
            "To count an event on the day of the change, set {}.",
            (Setting("analysis", "end_at_switch", False),),
            Cox,
            lambda s: isinstance(s.spec.comparator, Exposure),
        ),
    ],
    "repeat_events": [
        Remedy(
            "If one illness is recorded more than once, raise {}.",
            (Setting("outcome", "clean_days"),),
            suits=lambda s: s.outcome,
        )
    ],
    "late_records": [
        Remedy(
            "Give the outcome its own {}.",
            (Setting("outcome", "completeness"),),
            suits=lambda s: s.outcome and not s.outcome.completeness,
        ),
        Remedy(
            "Correct the outcome's own {}.",
            (Setting("outcome", "completeness"),),
            suits=lambda s: s.outcome and s.outcome.completeness,
        ),
        Remedy(
            "The protocol's {} should describe the controls' records.",
            (Setting("protocol", "completeness"),),
            suits=lambda s: not s.outcome,
        ),
        Remedy("Or raise {}.", (Setting("protocol", "lag_days"),)),
    ],
    "covariate_balance": [
        Remedy("Set {}.", (Setting("analysis", "adjust", "propensity"),), Cox, lambda s: not s.spec.covariates),
        Remedy(
            "Set {}, and drop the list of covariates.",
            (Setting("analysis", "adjust", "propensity"),),
            Cox,
            lambda s: s.spec.covariates,
        ),
        Remedy(
            "The report shows which covariates differ. One that marks the exposure itself cannot be balanced: list it "
            "in exclude_concepts, under {}.",
            (Setting("analysis", "propensity"),),
            designs=Cox,
            suits=lambda s: s.spec.adjust == "propensity",
        ),
        *_CLOSER_COMPARATOR,
    ],
    "equipoise": _CLOSER_COMPARATOR,
    "proportional_hazards": _on_risk("Try a shorter {}"),
}


def remedies_for(diagnostic: str, subject: Subject) -> list[Remedy]:
    """The remedies of a failed diagnostic that suit this estimate, and that its protocol has not taken."""
    return [fitted for remedy in REMEDIES[diagnostic] if (fitted := remedy.fitted_to(subject))]


def in_words(remedies: Sequence[Remedy], *, live: bool) -> str:
    """The remedies as sentences. A `live` study is told how to take those that it would refuse as amendments."""
    settings = [setting for remedy in remedies for setting in remedy.settings] if live else []
    fixes = (fix_for_live_study(setting.key, of_outcome=setting.part == "outcome") for setting in settings)
    ways = [f"In a live study, {fix[0].lower()}{fix[1:]}" for fix in dict.fromkeys(fixes) if fix]
    return " ".join([*map(str, remedies), *ways])
