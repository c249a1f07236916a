"""What both modules come to: each exposure under each analysis, in the keys of a protocol."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import NamedTuple

from pydantic import TypeAdapter, ValidationError

from ..inputs.fields import LONGEST_DAYS
from ..protocol.analyses import Design
from ..protocol.model import AnyDesign
from .catalogue import Catalogue, SharedCohort, SharedControl
from .names import slug
from .settings import Setting, Unstatable
from .subsets import Keys

_LONGEST_ANALYSIS_ID = 60
_DESIGNS: TypeAdapter[Design] = TypeAdapter(AnyDesign)


@dataclass
class Watched:
    """The outcomes and controls of one comparison. `numbers` are the ids of their cohorts."""

    outcomes: list[Keys] = field(default_factory=list)
    controls: list[SharedControl] = field(default_factory=list)
    numbers: set[int] = field(default_factory=set)
    reasons: list[str] = field(default_factory=list)

    def add_outcome(self, cohort: SharedCohort, keys: Keys) -> None:
        self.outcomes.append(cohort.keys() | keys)
        self.numbers |= cohort.numbers

    def add_control(self, catalogue: Catalogue, number: int, effect: Setting) -> None:
        if effect.number() != 1:
            raise Unstatable("It is a positive control. `cdm-surveil evaluate` makes those from the negative ones.")
        self.controls.append(catalogue.control(number))
        self.numbers.add(number)

    def leave_out(self, outcome: Setting, analysis: Setting, reason: Unstatable) -> None:
        outcome.lose(f"In analysis {analysis['analysisId'].whole()}: {reason}")
        self.reasons.append(str(reason))

    def must_have_an_outcome(self) -> None:
        if not self.outcomes:
            raise Unstatable(" ".join(["No outcome of interest is left.", *self.reasons[:1]]))


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """One exposure under one analysis. `shared` has the keys that hold for a whole protocol.

    The exposure has no id yet: that is made of its `label`, and of the `target` name where labels are equal.
    """

    dates: tuple[date | None, date | None]
    shared: Keys
    label: str
    target: str
    exposure: Keys
    analysis: Keys
    description: str
    watched: Watched
    numbers: frozenset[int]


class Subject(NamedTuple):
    """A pair, or an exposure, with the `settings` that list it."""

    name: str
    settings: list[Setting]


class Exclusions:
    """`analysesToExclude`: a data frame, which R writes by column or by row. A row excludes whatever it matches."""

    def __init__(self, frame: Setting, columns: Sequence[str]) -> None:
        self._rows: list[dict[str, int | None]] = []
        for part in frame.each():
            keys = [key for key in columns if part[key]]
            cells = [part[key].column() for key in keys]
            if len(set(map(len, cells))) > 1:
                raise part.wrong("columns of one length")
            for row in zip(*cells, strict=True):
                # R matches an empty cell only to what has none, such as a pair with no nesting cohort.
                self._rows.append(
                    {key: cell.whole(least=0) if cell else None for key, cell in zip(keys, row, strict=True)}
                )
            for key in keys:
                part[key].same("what each analysis has")

    def has(self, **ids: int | None) -> bool:
        return any(row.items() <= ids.items() for row in self._rows)


def risk_window(first: int, first_at_end: bool, last: int, last_at_end: bool) -> list[int | str]:
    if first_at_end:
        raise Unstatable("The risk window starts from the end of exposure, and ours start from its start.")
    if first < 0:
        raise Unstatable("The risk window starts before exposure.")
    if last_at_end and last < 0:
        raise Unstatable("The risk window ends before exposure does.")
    if first > (LONGEST_DAYS if last_at_end else min(last, LONGEST_DAYS)):
        raise Unstatable("The risk window has no days.")
    if last >= LONGEST_DAYS:
        return [first, LONGEST_DAYS]
    return [first, "end" + f"+{last}" * (last > 0) if last_at_end else last]


def analysis_keys(analysis: Setting, keys: Keys) -> Keys:
    """The keys with an id, once they are known to be an analysis."""
    fallback = f"analysis_{analysis['analysisId'].whole(least=0)}"
    keys = {"id": slug(analysis["description"].text(), fallback, _LONGEST_ANALYSIS_ID)} | keys
    analysis["analysisId"].same("the analysis's comment")
    analysis["description"].same("id")
    try:
        _DESIGNS.validate_python(keys)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        where = "".join(f" ({step})" for step in error["loc"][1:][-1:])
        raise Unstatable(f"A protocol cannot have this{where}: {error['msg'].removeprefix('Value error, ')}.") from None
    return keys


def description_of(analysis: Setting) -> str:
    return f"Analysis {analysis['analysisId'].whole()} of the specification: {analysis['description'].text()[:500]}"


def nesting_number(*given: Setting) -> int | None:
    """The nesting cohort, which an analysis or its subject may name."""
    numbers = {setting.whole() for setting in given if setting}
    if len(numbers) > 1:
        raise Unstatable("It is given two different nesting cohorts (nestingCohortId).")
    return numbers.pop() if numbers else None


def _say_what_is_lost(
    subjects: Sequence[Subject], analyses: Sequence[Setting], reasons: Mapping[tuple[int, int], str]
) -> None:
    lost = {a for a in range(len(analyses)) if all((s, a) in reasons for s in range(len(subjects)))}
    for a in sorted(lost):
        analyses[a].lose(" ".join(dict.fromkeys(reasons[s, a] for s in range(len(subjects)))))
    for s, subject in enumerate(subjects):
        own = {a: reasons[s, a] for a in range(len(analyses)) if (s, a) in reasons and a not in lost}
        if len(own) + len(lost) == len(analyses):
            for setting in subject.settings:
                if own:
                    setting.lose(" ".join(dict.fromkeys(own.values())))
                else:
                    setting.left_out("None of its analyses was imported.")
            continue
        for a, reason in own.items():
            analyses[a][f"for {subject.name}"].lose(reason)


def each_comparison(
    subjects: Sequence[Subject], analyses: Sequence[Setting], compare: Callable[[Subject, Setting], Comparison]
) -> Iterator[Comparison]:
    """Every subject under every analysis, but for those that cannot be stated, which are left out with the reason."""
    reasons = {}
    for s, subject in enumerate(subjects):
        for a, analysis in enumerate(analyses):
            try:
                yield compare(subject, analysis)
            except Unstatable as reason:
                reasons[s, a] = str(reason)
    if subjects:
        _say_what_is_lost(subjects, analyses, reasons)
