"""What is simulated: the vaccines and outcomes of the shipped studies, the mechanisms of bias, and the planted
effects."""

import math
from dataclasses import dataclass
from datetime import date
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from .. import shipped
from ..errors import InputError
from ..protocol import Protocol, load_protocol
from ..protocol.periods import day_number, from_day_number
from ..protocol.reader import load_cohort

MECHANISMS = ("age", "season", "drift", "frailty", "healthy_vaccinee")
COVID_BRANDS = ("pfizer", "moderna", "janssen")
RSV_BRANDS = {"arexvy": 2_100_000_303, "abrysvo": 2_100_000_305}
MOST_PERSONS, _MOST_DIAGNOSES = 50_000_000, 100_000
# The outcome that stands for the first family of a hierarchy's codes.
SIBLINGS = "siblings"
# The shipped protocol and exposure that define each season, its uptake's log odds a decade of age, and its doses.
_SEASONS = {
    "h1n1": ("h1n1", 0, 0.2, 1),
    "flu": ("flu", 2, 0.25, 1),
    "zoster": ("zoster", 0, 0.6, 2),
    "hpv": ("hpv", 0, -0.6, 2),
}
# Events for each 10,000 person-years; higher than in life, so that a small database has some.
_INTEREST = {"gbs": 2.0, "myocarditis": 20.0}
_INTEREST_WITH_RSV = {"gbs": 40.0}


@cache
def load_shipped(name: str) -> Protocol:
    return load_protocol(shipped.PROTOCOLS / f"{name}.yaml")


@dataclass(frozen=True)
class Effect:
    """A planted effect of a vaccine on an outcome.

    The outcome's rate is multiplied by `rr` from `first_day` to `last_day` after each dose of the vaccine.

    `vaccine` is h1n1, flu, fluzone, fluvirin, zoster or hpv, and `outcome` is gbs, myocarditis or a control's concept
    id. In the era `covid` they are covid, pfizer, moderna, janssen or the refilled drug celecoxib, and the ids of the
    protocol `covid-19`. In the era `rsv` they are rsv, arexvy, abrysvo or flu, and gbs. With `dose`, `sex` or `ages`
    (youngest and oldest), only those doses have the effect.
    """

    vaccine: str
    outcome: str
    rr: float
    first_day: int = 1
    last_day: int = 28
    dose: int | None = None
    sex: str | None = None
    ages: tuple[int, int] | None = None

    @classmethod
    def parse(cls, text: str) -> "Effect":
        try:
            vaccine, outcome, rr, *window = (part for part in text.split(":") if "=" not in part)
            only = dict(part.split("=") for part in text.split(":") if "=" in part)
            first, last = window[0].split("-") if window else ("1", "28")
            dose, sex, ages = (only.pop(key, None) for key in ("dose", "sex", "age"))
            if only:
                raise ValueError(only)
            youngest, oldest = map(int, ages.split("-")) if ages else (0, 0)
            limits = int(dose) if dose else None, sex, (youngest, oldest) if ages else None
            return cls(vaccine, outcome, float(rr), int(first), int(last), *limits)
        except ValueError:
            raise InputError(
                f"'{text}' is not an effect. Write VACCINE:OUTCOME:RR[:FIRST-LAST], such as h1n1:gbs:3:1-42, and "
                "perhaps :dose=2, :sex=male or :age=12-29 after it."
            ) from None


DEFAULT_EFFECTS = (Effect("h1n1", "myocarditis", 3.0), Effect("zoster", "gbs", 3.0, 1, 42))
COVID_EFFECTS = tuple(Effect(brand, "myocarditis", 20.0, 1, 14, 2, "male", (12, 29)) for brand in ("pfizer", "moderna"))


class Era(NamedTuple):
    """The days that are simulated, and the shipped protocol whose outcomes they have."""

    first_day: int
    last_day: int
    protocol: str
    vaccines: tuple[str, ...]
    """The vaccines, which people put off while they are ill."""
    brands: tuple[str, ...]
    """Parts of those vaccines' doses, which can have effects of their own."""
    effects: tuple[Effect, ...]
    """Those that are planted by default."""
    drugs: tuple[str, ...] = ()
    ages: tuple[int, int] = (0, 78)
    """The range of people's ages on the first day."""

    @property
    def products(self) -> tuple[str, ...]:
        """What can have an effect."""
        return (*self.vaccines, *self.brands, *self.drugs)

    @property
    def middle(self) -> int:
        return (self.first_day + self.last_day) // 2


ERAS = {
    "pre-covid": Era(
        first_day=day_number(date(2007, 1, 1)),
        last_day=day_number(date(2019, 6, 30)),
        protocol="flu-cohort",
        vaccines=tuple(_SEASONS),
        brands=("fluzone", "fluvirin"),
        effects=DEFAULT_EFFECTS,
    ),
    "covid": Era(
        first_day=day_number(date(2017, 1, 1)),
        last_day=day_number(date(2022, 12, 31)),
        protocol="covid-19",
        vaccines=("covid",),
        brands=COVID_BRANDS,
        effects=COVID_EFFECTS,
        drugs=("celecoxib",),
    ),
    "rsv": Era(
        first_day=day_number(date(2020, 1, 1)),
        last_day=day_number(date(2025, 6, 30)),
        protocol="rsv-gbs",
        vaccines=("rsv", "flu"),
        brands=tuple(RSV_BRANDS),
        effects=(Effect("rsv", "gbs", 3.0, 1, 42),),
        ages=(55, 88),
    ),
}


@dataclass(frozen=True)
class Season:
    first_day: int
    last_day: int
    concepts: tuple[int, ...]
    age_slope: float
    doses: int


@dataclass(frozen=True)
class Scenario:
    """A database to simulate: its `persons`, the `seed`, the mechanisms of bias that it is `without`, and its planted
    `effects`.

    `drift` is the mean yearly change in log rates. With `snapshot`, the database is as it stood on that day, and each
    outcome record arrives after an exponential delay of mean `delay_days`; the truth is the same for any snapshot.

    The `era` is `pre-covid` (2007 to mid-2019), `covid` (2017 to 2022) or `rsv` (2020 to mid-2025), each with default
    effects of its own. The people of `rsv` are older adults, who have a race, an ethnicity, a state and a care site.

    `diagnoses` adds a hierarchy of that many codes, with several parents. An effect on `siblings` raises eight of them.

    `untidy` is the share of records that have each of the faults of real ones. The truth is the same for any share.
    """

    persons: int
    seed: int = 1
    without: tuple[str, ...] = ()
    effects: tuple[Effect, ...] = DEFAULT_EFFECTS
    drift: float = 0.06
    snapshot: date | None = None
    delay_days: float = 0.0
    era: str = "pre-covid"
    diagnoses: int = 0
    untidy: float = 0.0

    def __post_init__(self) -> None:
        if self.era not in ERAS:
            raise InputError(f"Cannot simulate: --era must be {' or '.join(ERAS)}.")
        era = ERAS[self.era]
        if self.effects is DEFAULT_EFFECTS:
            object.__setattr__(self, "effects", era.effects)
        vaccines, interest = era.products, [outcome.id for outcome in load_shipped(era.protocol).outcomes]
        problems = [
            (not 1 <= self.persons <= MOST_PERSONS, f"--persons must be from 1 to {MOST_PERSONS:,}"),
            (self.seed < 0, "--seed must be 0 or more"),
            (bool(set(self.without) - {*MECHANISMS, "all"}), f"--without takes all, or any of {', '.join(MECHANISMS)}"),
            (not 0 <= self.untidy <= 1, "--untidy must be a share from 0 to 1"),
            (not abs(self.drift) <= 0.5, "--drift must be from -0.5 to 0.5"),
            (not 0 <= self.delay_days < math.inf, "--delay-days must be 0 or more"),
            (self.delay_days > 0 and self.snapshot is None, "--delay-days needs a --snapshot date"),
            (self.last_day < era.first_day, f"--snapshot must be in {from_day_number(era.first_day).year} or later"),
            (
                any(e.vaccine not in vaccines for e in self.effects),
                f"an effect's vaccine must be one of {', '.join(vaccines)}",
            ),
            (
                any(
                    e.outcome not in [*self.outcomes["outcome"], *[SIBLINGS] * bool(self.diagnoses)]
                    for e in self.effects
                ),
                f"an effect's outcome must be {', '.join(interest)} or a shipped control's concept id; or, with "
                f"--diagnoses, {SIBLINGS}",
            ),
            (not 0 <= self.diagnoses <= _MOST_DIAGNOSES, f"--diagnoses must be from 0 to {_MOST_DIAGNOSES:,}"),
            (
                any(e.sex not in (None, "female", "male") for e in self.effects),
                "an effect's sex must be female or male",
            ),
            (
                any(not (0 <= e.rr <= 1000 and 0 <= e.first_day <= e.last_day) for e in self.effects),
                "an effect needs a rate ratio from 0 to 1000, and days in order",
            ),
        ]
        if wrong := [message for failed, message in problems if failed]:
            raise InputError(f"Cannot simulate: {'; '.join(wrong)}.")

    def has(self, mechanism: str) -> bool:
        return not {mechanism, "all"} & set(self.without)

    @property
    def last_day(self) -> int:
        return day_number(self.snapshot) if self.snapshot else ERAS[self.era].last_day

    @cached_property
    def seasons(self) -> dict[str, Season]:
        seasons = {}
        for name, (study, exposure, slope, doses) in _SEASONS.items() if self.era == "pre-covid" else ():
            protocol = load_shipped(study)
            first, last = day_number(protocol.period.start), day_number(protocol.period.last_day)
            seasons[name] = Season(first, last, protocol.exposures[exposure].concepts, slope, doses)
        return seasons

    @cached_property
    def brands(self) -> dict[str, int]:
        if self.era == "rsv":
            return RSV_BRANDS
        if self.era == "covid":
            return {
                brand: load_cohort(shipped.COHORTS / f"covid-19-{brand}.yaml").concepts[0] for brand in COVID_BRANDS
            }
        return {exposure.id: exposure.concepts[0] for exposure in load_shipped("flu").exposures[:2]}

    @cached_property
    def outcomes(self) -> pl.DataFrame:
        """Each outcome's true parameters: its rate at age 45 in mid-era, and its log rate ratios for each mechanism."""
        protocol = load_shipped(ERAS[self.era].protocol)
        outcomes, rng = protocol.all_outcomes, np.random.default_rng([self.seed, 0])
        count = len(outcomes)
        rates = 10 * np.exp(rng.normal(0, 1.4, count))
        interest = _INTEREST_WITH_RSV if self.era == "rsv" else _INTEREST
        return pl.DataFrame(
            {
                "outcome": [outcome.id for outcome in outcomes],
                "name": [outcome.label for outcome in outcomes],
                "concepts": [list(outcome.concepts) for outcome in outcomes],
                "inpatient": [outcome.inpatient or "inpatient" in outcome.visits for outcome in outcomes],
                "rate": [
                    interest.get(outcome.id, rate) for outcome, rate in zip(outcomes, rates.tolist(), strict=True)
                ],
                "age": rng.normal(0.2, 0.15, count) * self.has("age"),
                "season": rng.uniform(0, 0.4, count) * self.has("season"),
                "season_peak": rng.normal(350, 45, count) % 365,
                "drift": rng.normal(self.drift, 0.05, count) * self.has("drift"),
                "frailty": rng.normal(0.3, 0.15, count) * self.has("frailty"),
            }
        )
