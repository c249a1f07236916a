"""The YAML form's choice of records, which a cohort and each of its rules share."""

import re
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ..inputs.fields import Concept, Concepts, Id, Model, Window, as_list
from ..inputs.text import did_you_mean

DomainName = Literal["drug", "condition", "procedure", "device", "observation", "measurement", "death", "visit"]
DOMAIN_NAMES: tuple[DomainName, ...] = get_args(DomainName)
WITH_VALUES = ("measurement", "observation")
VisitKind = Literal["inpatient", "emergency", "outpatient"]


def _check_word(word: object, words: tuple[str, ...], otherwise: str = "") -> None:
    if word not in words:
        listed = ", ".join(map(repr, words))
        raise ValueError(f"'{word}' is not one of {listed}{otherwise}{did_you_mean(word, list(words))}")


def _domains(value: Any) -> object:
    """One domain stays a word, and several are put in one order, so that equal cohorts compare equal."""
    words = value if isinstance(value, list | tuple) and value else [value]
    for word in words:
        _check_word(word, DOMAIN_NAMES)
    ordered = tuple(name for name in DOMAIN_NAMES if name in words)
    return ordered if len(ordered) > 1 else ordered[0]


def _visit(value: object) -> object:
    if re.fullmatch(r"[1-9]\d{0,17}", str(value), re.ASCII):
        return int(str(value))
    _check_word(value, get_args(VisitKind), " or a visit concept's id")
    return value


def _code(code: str) -> str:
    if not code.strip("*.") or "*" in code[:-1]:
        raise ValueError(f"'{code}' is not a code; write it whole, or its start and one `*`, as in \"I40.*\"")
    return code


def _range(ends: tuple[float | None, float | None]) -> tuple[float | None, float | None]:
    low, high = ends
    if low is None and high is None:
        raise ValueError("give a lowest value, a highest or both, as in [10, 150] or [null, 150]")
    if low is not None and high is not None and low > high:
        raise ValueError(f"[{low:g}, {high:g}] ends before it starts; write the smaller number first")
    return ends


Domains = Annotated[DomainName | tuple[DomainName, ...], BeforeValidator(_domains)]
_Codes = Annotated[
    tuple[Annotated[Id, AfterValidator(_code)], ...], BeforeValidator(as_list), Field(min_length=1, max_length=5_000)
]
Visits = Annotated[tuple[Annotated[VisitKind | Concept, BeforeValidator(_visit)], ...], BeforeValidator(as_list)]


class Selection(Model):
    """Records that have any of `concepts`, `source_concepts` and `codes`, and that meet all the other keys."""

    domain: Domains | None = None
    """The tables to search, one or a list: `condition`, `drug`, `procedure`, `device`, `observation`, `measurement`,
    `visit` or `death`. With no concepts, `death` is every death and `visit` every visit of the kinds in `visits`."""
    concepts: Concepts = ()
    """Standard concept ids. For `death`, its cause."""
    exclude_concepts: Concepts = ()
    """Concept ids to leave out."""
    descendants: bool = True
    """Whether both lists of concepts take in their descendants."""
    exact: Concepts = ()
    """Concepts of either list that stand without their descendants all the same."""
    source_concepts: Concepts = ()
    """Ids that a record's source concept may have."""
    codes: dict[Id, _Codes] = Field(default_factory=dict)
    """Source codes by vocabulary, as `{ICD10CM: [G61.0, "I40.*"]}`. They are looked up in `concept`, with or without
    the dot, and matched to a record's source concept."""
    visits: Visits = ()
    """Keep records dated within a visit of these kinds: `inpatient` (9201 or 262), `emergency` (9203 or 262),
    `outpatient` (9202) or concept ids, with descendants."""
    position: Literal["any", "primary"] = "any"
    """`primary` keeps records whose type or status marks the primary diagnosis or procedure."""
    value: Annotated[tuple[float | None, float | None], AfterValidator(_range)] | None = None
    """The lowest and highest value of a measurement or observation, both included; `null` leaves an end open."""
    units: Concepts = ()
    """The unit concepts in which `value` is meant; any by default."""
    value_concepts: Concepts = ()
    """The results that a measurement or observation may have in `value_as_concept_id`, such as 9191, "Positive"."""

    @property
    def domains(self) -> tuple[str, ...]:
        """The domains that were given."""
        return (self.domain,) if isinstance(self.domain, str) else self.domain or ()

    @property
    def names_concepts(self) -> bool:
        return bool(self.concepts or self.source_concepts or self.codes)

    @property
    def asks_for_a_result(self) -> bool:
        return bool(self.value or self.units or self.value_concepts)

    @property
    def selects(self) -> bool:
        """Whether it says which records are meant."""
        return self.names_concepts or self.domain == "death" or (self.domain == "visit" and bool(self.visits))

    @model_validator(mode="after")
    def _keys_suit_the_domains(self) -> Self:
        if self.asks_for_a_result and not set(self.domains) <= set(WITH_VALUES):
            raise ValueError("value, units and value_concepts apply only to `domain: measurement` or `observation`")
        if unlisted := set(self.exact) - {*self.concepts, *self.exclude_concepts}:
            raise ValueError(f"{min(unlisted)} is in `exact`, so list it in concepts or exclude_concepts too")
        if self.position == "primary" and {"death", "visit"} & set(self.domains):
            raise ValueError("a death or a visit has no position")
        return self


class Neighbour(Selection):
    """Other records of the same person near a cohort's record, in observation or not. With no `domain` they are
    sought among conditions, in the cohort's domains, and where the vocabulary puts their concepts."""

    days: Window = (0, 0)
    """The first and last day, counted from the cohort's record. A last day after 0 looks forward in time."""

    @model_validator(mode="after")
    def _names_records(self) -> Self:
        if not self.selects:
            raise ValueError("give concepts, source_concepts or codes")
        return self


Neighbours = Annotated[tuple[Neighbour, ...], BeforeValidator(as_list), Field(max_length=50)]
