"""How signals are tested and diagnostics are judged."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..inputs.fields import Date, Margin, Model, Positive, Probability
from .periods import Interval

# The degrees of freedom of a t bias whose far tail is about that of real negative controls.
HEAVY_DF = 4.0


def _normal_is_none(value: object) -> object:
    return None if value == "normal" else value


class Testing(Model):
    """The alert, and the rules that stand beside it."""

    alpha: Annotated[float, Field(ge=1e-6, le=0.5)] = 0.05
    """The chance of a false alert, or of a false MaxSPRT signal, over all looks."""
    family: Literal["outcome", "study"] = "outcome"
    """What the alert's alpha is for: each outcome of each exposure, or the whole study, divided equally among its
    exposures and outcomes of interest."""
    min_events: Annotated[int, Field(ge=1, le=100_000)] = 1
    """The fewest exposed events that can raise an alert or a signal."""
    calibration: Literal["predictive", "fitted", "none"] = "predictive"
    """For calibrated MaxSPRT: `fitted` plugs in the best-fitting null, as published. `predictive` also allows for the
    uncertainty of that fit, as the alert does under both. `none` gives the classical alert, which allows for no bias,
    needs no controls, and is marked "not calibrated" wherever it is shown."""
    prior_sd: Annotated[float, Field(ge=0.01, le=100)] = 2.0
    """The SD of the normal prior on the log rate ratio."""
    threshold: Probability = 0.95
    """The Bayesian rule signals when P1 is above this."""
    bias_df: Annotated[Annotated[float, Field(ge=1, le=1000)] | None, BeforeValidator(_normal_is_none)] = None
    """Degrees of freedom of a Student t bias, or `normal`. The default is 4 under `family: study`, whose tests lie far
    in the tail, and otherwise `normal`. A live study that began with a normal bias keeps it unless this is given."""
    null_rr: Margin = 1.0
    """The test margin: a signal means a rate ratio above this."""
    spending: Literal["power", "maxsprt", "open"] = "power"
    """How alerts, and the signals of `monitor`, spend alpha: alpha * t^rho; as a flat continuous MaxSPRT boundary
    does, which needs `planned_events`; or with no end, alpha * t / (t + 1), which needs `horizon` or
    `planned_events`."""
    horizon: Interval | None = None
    """For `spending: open`: the time in which half of alpha is spent, such as `12 months`. Where `planned_events` are
    given in its place but cannot serve, as in a network's pool, it is 12 months."""
    rho: Annotated[float, Field(ge=0.05, le=10)] = 1.0
    """Under 1 spends alpha early, over 1 late."""
    planned_events: Positive | None = None
    """t is the share of this reached (expected events in a historical comparator, informative events otherwise). By
    default t is the share of the study period, or of the `horizon`, gone by."""
    start_testing: Date | None = None
    """A delayed start. Looks before this date are estimated, but raise no alert and no signal of `monitor`."""

    @model_validator(mode="after")
    def _heavy_tails_for_a_shared_alpha(self) -> Self:
        if self.family == "study" and not self.bias_is_given:
            # Past pydantic, which would count the key as given.
            vars(self)["bias_df"] = HEAVY_DF
        return self

    @model_validator(mode="after")
    def _suits_the_spending(self) -> Self:
        if self.horizon and not self.open_ended:
            raise ValueError("a horizon goes only with `spending: open`")
        if self.open_ended and not (self.horizon or self.planned_events):
            raise ValueError("`spending: open` needs a horizon, such as `horizon: 12 months`, or planned_events")
        if self.open_ended and self.rho != 1:
            raise ValueError("`spending: open` takes no rho; a shorter horizon spends alpha earlier")
        return self

    @property
    def open_ended(self) -> bool:
        """Whether alpha is spent so that it never runs out."""
        return self.spending == "open"

    @property
    def calibrated(self) -> bool:
        """Whether the alert allows for bias."""
        return self.calibration != "none"

    @property
    def bias_is_given(self) -> bool:
        """Whether `bias_df` was written, as it is in every stored protocol, and is not the default."""
        return "bias_df" in self.model_fields_set

    @property
    def bias_in_words(self) -> str:
        return "normal" if self.bias_df is None else f"a Student t with {self.bias_df:g} degrees of freedom"


class Diagnostics(Model):
    """Thresholds; the defaults are OHDSI's."""

    blind: bool = False
    """Hide an outcome of interest's estimates and signals at each look where a diagnostic that blinds fails. A
    failure that a real effect could cause never blinds."""
    screen_controls: bool = False
    """Keep a control out of the bias fit at each look where it fails a diagnostic of the design's assumptions."""
    ease: Positive = 0.25
    """Expected absolute systematic error must be under this."""
    mdrr: Positive = 10.0
    """The minimum detectable rate ratio must be under this."""
    drift: Positive = 0.5
    """The interval of the rate now over the rate in `history`, both outside risk windows, must come within this much
    of 1."""
    pre_exposure: Annotated[float, Field(ge=1)] = 1.25
    """The interval of the rate ratio before exposure must overlap 1/x to x, and before a co-exposure reach 1/x."""
    event_dependent_end: Annotated[float, Field(ge=1)] = 2.0
    """The interval of the rate ratio in the last 30 observed days must overlap 1/x to x."""
    after_event: Annotated[float, Field(ge=1)] = 1.5
    """The interval of the odds ratio, against the controls' cases, of observation ending or of no later dose after an
    event must reach down to this."""
    background_events: Positive = 5.0
    """With a known baseline, the history must have this many times the expected events."""
    exposed_background: Probability = 0.05
    """At most this share of background days may be risk days of earlier doses."""
    rare_outcome: Probability = 0.1
    """The interval of the share of exposed people with a first event outside risk days must reach down to this."""
    balance: Positive = 0.1
    """Every standardised difference must be at most this."""
    equipoise: Probability = 0.2
    """At least this share must have a preference score of 0.3 to 0.7."""

    @property
    def decide(self) -> bool:
        """Whether diagnostics change the results, so that every look needs its own."""
        return self.blind or self.screen_controls
