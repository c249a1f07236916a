"""The criteria and groups of an ATLAS definition, as our model."""

from collections.abc import Iterator, Mapping
from datetime import date

from ..inputs.json_object import JsonError, JsonObject
from .atlas_keys import COUNTED, COUNTED_IF_STORED, DEMOGRAPHICS, KINDS, Form, Keys
from .definition import (
    Among,
    Bound,
    Compare,
    Comparison,
    ConceptSet,
    Criterion,
    Either,
    Filter,
    Group,
    Like,
    Related,
    Shift,
)
from .domains import DOMAINS, Attribute

_START, _END = Attribute.START_DAY, Attribute.END_DAY
_LARGEST_ID = 2**63 - 1
_LONGEST_WINDOW = 10**9
# No real definition among 1,557 has more than 3.
_MOST_LEVELS = 20
_COMPARISONS: dict[str, Comparison] = {
    "lt": "<", "lte": "<=", "eq": "=", "!eq": "<>", "gt": ">", "gte": ">=", "bt": "BETWEEN", "!bt": "NOT BETWEEN",
}  # fmt: skip
_PATTERNS = {"startsWith": "{}%", "contains": "%{}%", "endsWith": "%{}", "eq": "{}"}
_TEXT_TESTS = {"!" * negated + op: (form, negated) for negated in (False, True) for op, form in _PATTERNS.items()}
_OCCURRENCES: dict[str, Comparison] = {"0": "=", "1": "<=", "2": ">="}
_DATES = {"START_DATE": _START, "END_DATE": _END}
# Outside the normal range, or with the value "Abnormally high" or "Abnormally low".
_ABNORMAL = Either(
    (
        Compare(Attribute.OVER_LOW, "<", (0,)),
        Compare(Attribute.OVER_HIGH, ">", (0,)),
        Among(Attribute.VALUE_CONCEPT, (4155142, 4155143)),
    )
)


def concept_id(concept: JsonObject) -> int:
    """A concept's id. Its other keys are for display."""
    concept.ignore()
    return concept.needs("CONCEPT_ID", concept.whole("CONCEPT_ID", _LARGEST_ID))


def _is_unfinished(test: JsonObject, form: Form) -> bool:
    """Whether a test lacks a part, as when it was added in ATLAS and never filled in. Then it is noted."""
    parts = ["Text"] if form is Form.TEXT else ["Op", "Value"]
    if form is Form.NUMBER and test.get("Op") in ("bt", "!bt"):
        parts.append("Extent")
    missing = [part for part in parts if test.get(part) is None]
    if missing:
        test.ignore("Op", "Extent")
        test.note(missing[0], "is missing, so that test is not applied")
    return bool(missing)


def _like(node: JsonObject, attribute: Attribute) -> Like:
    pattern, negated = node.choice("Op", _TEXT_TESTS)
    text = node.needs("Text", node.text("Text"))
    if "%" not in pattern and {"%", "_"} & set(text):
        raise node.error("Text", "cannot hold % or _ in a test of equality")
    return Like(attribute, pattern.format(text), negated)


def _distinct(occurrence: JsonObject, domain: str) -> Attribute | None:
    """What a count is of, if it is of distinct values."""
    occurrence.ignore("CountColumn")
    if not occurrence.flag("IsDistinct"):
        return None
    attribute = occurrence.choice("CountColumn", COUNTED | COUNTED_IF_STORED, "DOMAIN_CONCEPT")
    if attribute is Attribute.RECORD_ID and domain != "visit_detail":
        raise occurrence.error("CountColumn", "can be VISIT_DETAIL_ID only for a VisitDetail")
    if attribute in COUNTED_IF_STORED.values() and attribute not in DOMAINS[domain].columns:
        occurrence.note("CountColumn", "is something that these records lack, so their count is always 0")
    return attribute


def _compare(node: JsonObject, attribute: Attribute, form: Form) -> Compare:
    comparison = node.choice("Op", _COMPARISONS)
    node.ignore("Extent")
    keys = ("Value", "Extent") if comparison.endswith("BETWEEN") else ("Value",)
    read = node.day if form is Form.DATE else node.number
    limits: list[float | date] = [node.needs(key, read(key)) for key in keys]
    return Compare(attribute, comparison, tuple(limits))


def _window(node: JsonObject, default: Attribute, in_period: bool) -> Iterator[Bound]:
    """`default` is the related record's date that the window is about, unless it says otherwise."""
    attribute = _END if node.flag("UseEventEnd", default is _END) else _START
    anchor = _END if node.flag("UseIndexEnd") else _START
    sides: dict[str, Comparison] = {"Start": ">=", "End": "<="}
    for key, comparison in sides.items():
        side = node.child(key)
        sign = side.choice("Coeff", {"1": 1, "-1": -1})
        days = None if side.get("Days") == "" else side.whole("Days", _LONGEST_WINDOW)
        if days is not None:
            yield Bound(attribute, comparison, anchor, sign * days)
        elif in_period:
            yield Bound(attribute, comparison, Attribute.PERIOD_END if sign > 0 else Attribute.PERIOD_START)


class Criteria:
    """Reads criteria and groups, which name the definition's concept sets by id."""

    def __init__(self, concept_sets: Mapping[int, ConceptSet]) -> None:
        self._concept_sets = concept_sets
        self._levels = 0

    def concept_set(self, node: JsonObject, key: str) -> ConceptSet | None:
        if (number := node.whole(key, _LARGEST_ID)) is None:
            return None
        if number not in self._concept_sets:
            raise node.error(key, f"{number} is not one of its concept sets")
        if not self._concept_sets[number].items:
            raise node.error(key, f"would match nothing: concept set {number} is empty")
        return self._concept_sets[number]

    def _filters(self, node: JsonObject, keys: Keys) -> Iterator[Filter]:
        for key, (form, attribute) in keys.items():
            if form is Form.CONCEPTS:
                negated = attribute is Attribute.RECORD_TYPE and node.flag(f"{key}Exclude")
                if listed := tuple(map(concept_id, node.children(key))):
                    yield Among(attribute, listed, negated)
                selection = node.child(f"{key}CS")
                negated = selection.flag("IsExclusion")
                if concepts := self.concept_set(selection, "CodesetId"):
                    yield Among(attribute, concepts, negated)
            elif form is Form.SET:
                if concepts := self.concept_set(node, key):
                    yield Among(attribute, concepts)
            elif (test := node.child(key)) and not _is_unfinished(test, form):
                yield _like(test, attribute) if form is Form.TEXT else _compare(test, attribute, form)

    def criterion(self, wrapper: JsonObject) -> Criterion:
        """The criterion in an object whose one key is its kind."""
        names = [name for name in KINDS if wrapper.get(name) is not None]
        if len(names) != 1:
            raise JsonError(next(wrapper.unread(), f"{wrapper.place} should hold exactly one criterion"))
        node, kind = wrapper.child(names[0]), KINDS[names[0]]
        filters, is_period = list(self._filters(node, kind.keys)), kind.domain.endswith("_period")
        for key in kind.unapplied:
            if node.get(key) not in (None, [], {}):
                node.note(key, "is not applied")
        if kind.domain == "measurement" and node.flag("Abnormal"):
            filters.append(_ABNORMAL)
        fixed: tuple[date | None, date | None] = None, None
        if is_period:
            period = node.child("UserDefinedPeriod")
            fixed = period.day("StartDate"), period.day("EndDate")
            for day in filter(None, fixed):
                filters += [Compare(_START, "<=", (day,)), Compare(_END, ">=", (day,))]
        shifted = None
        if dates := node.child("DateAdjustment"):
            # Elsewhere ATLAS ends a death on the next day.
            anchors = dict.fromkeys(_DATES, _START) if kind.domain == "death" else _DATES
            shifted = (
                Shift(dates.choice("StartWith", anchors, "START_DATE"), dates.whole("StartOffset") or 0),
                Shift(dates.choice("EndWith", anchors, "END_DATE"), dates.whole("EndOffset") or 0),
            )
        rule = self.group(node.child("CorrelatedCriteria"))
        has_rule = bool(rule.related or rule.demographics or rule.groups)
        return Criterion(
            kind.domain,
            concepts=None if is_period else self.concept_set(node, "CodesetId"),
            source_concepts=self.concept_set(node, kind.source) if kind.source else None,
            first=node.flag("First"),
            shifted=shifted,
            filters=tuple(filters),
            fixed=fixed,
            observed=has_rule,
            rule=rule if has_rule else None,
        )

    def _related(self, node: JsonObject) -> Related:
        in_period = not node.flag("IgnoreObservationPeriod")
        bounds: list[Bound] = []
        if start_window := node.child("StartWindow"):
            bounds += _window(start_window, _START, in_period)
        else:
            node.note("StartWindow", "is missing, so a record may start on any day")
        if end_window := node.child("EndWindow"):
            bounds += _window(end_window, _END, in_period)
        if in_period:
            bounds += [Bound(_START, ">=", Attribute.PERIOD_START), Bound(_START, "<=", Attribute.PERIOD_END)]
        if node.flag("RestrictVisit"):
            bounds.append(Bound(Attribute.VISIT_ID, "=", Attribute.VISIT_ID))
        criterion = self.criterion(node.child("Criteria"))
        occurrence = node.child("Occurrence")
        if not occurrence:
            node.note("Occurrence", "is missing, so it is taken as at least 1")
            return Related(criterion, tuple(dict.fromkeys(bounds)))
        # Some tools write out the meanings of `Type`.
        occurrence.ignore("AT_LEAST", "AT_MOST", "EXACTLY")
        return Related(
            criterion,
            tuple(dict.fromkeys(bounds)),
            occurrence.choice("Type", _OCCURRENCES),
            occurrence.needs("Count", occurrence.whole("Count")),
            _distinct(occurrence, criterion.domain),
        )

    def group(self, node: JsonObject) -> Group:
        if not node:
            return Group()
        if self._levels == _MOST_LEVELS:
            raise JsonError(f"its Groups and CorrelatedCriteria are nested more than {_MOST_LEVELS} deep, the limit")
        self._levels += 1
        group = self._group(node)
        self._levels -= 1
        return group

    def _group(self, node: JsonObject) -> Group:
        kind = node.choice("Type", {word: word for word in ("ALL", "ANY", "AT_LEAST", "AT_MOST")})
        count = node.whole("Count")
        return Group(
            tuple(map(self._related, node.children("CriteriaList"))),
            tuple(tuple(self._filters(each, DEMOGRAPHICS)) for each in node.children("DemographicCriteriaList")),
            tuple(map(self.group, node.children("Groups"))),
            "<=" if kind == "AT_MOST" else ">=",
            None if kind == "ALL" else 1 if kind == "ANY" else node.needs("Count", count),
        )
