"""The criteria and groups of an ATLAS definition, as our model."""

from collections.abc import Iterator, Mapping
from datetime import date

from ..inputs.json_object import JsonError, JsonObject
from .atlas_keys import DEMOGRAPHICS, KINDS, Form, Keys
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
from .domains import Attribute

_START, _END = Attribute.START_DAY, Attribute.END_DAY
_LARGEST_ID = 2**63 - 1
_COMPARISONS: dict[str, Comparison] = {
    "lt": "<", "lte": "<=", "eq": "=", "!eq": "<>", "gt": ">", "gte": ">=", "bt": "BETWEEN", "!bt": "NOT BETWEEN",
}  # fmt: skip
_PATTERNS = {"startsWith": "{}%", "contains": "%{}%", "endsWith": "%{}"}
_TEXT_TESTS = {"!" * negated + op: (form, negated) for negated in (False, True) for op, form in _PATTERNS.items()}
_OCCURRENCES: dict[str, Comparison] = {"0": "=", "1": "<=", "2": ">="}
_DATES = {"START_DATE": _START, "END_DATE": _END}
_COUNTED = {"DOMAIN_CONCEPT": Attribute.CONCEPT_ID, "START_DATE": _START, "VISIT_ID": Attribute.VISIT_ID}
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
        sign, days = side.choice("Coeff", {"1": 1, "-1": -1}), None if side.get("Days") == "" else side.whole("Days")
        if days is not None:
            yield Bound(attribute, comparison, anchor, sign * days)
        elif in_period:
            yield Bound(attribute, comparison, Attribute.PERIOD_END if sign > 0 else Attribute.PERIOD_START)


class Criteria:
    """Reads criteria and groups, which name the definition's concept sets by id."""

    def __init__(self, concept_sets: Mapping[int, ConceptSet]) -> None:
        self._concept_sets = concept_sets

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
            elif (test := node.child(key)) and form is Form.TEXT:
                pattern, negated = test.choice("Op", _TEXT_TESTS)
                yield Like(attribute, pattern.format(test.needs("Text", test.text("Text"))), negated)
            elif test:
                yield _compare(test, attribute, form)

    def criterion(self, wrapper: JsonObject) -> Criterion:
        """The criterion in an object whose one key is its kind."""
        names = [name for name in KINDS if wrapper.get(name) is not None]
        if len(names) != 1:
            raise JsonError(next(wrapper.unread(), f"{wrapper.place} should hold exactly one criterion"))
        node, kind = wrapper.child(names[0]), KINDS[names[0]]
        filters, is_period = list(self._filters(node, kind.keys)), kind.domain.endswith("_period")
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
        bounds = list(_window(node.child("StartWindow"), _START, in_period))
        if end_window := node.child("EndWindow"):
            bounds += _window(end_window, _END, in_period)
        if in_period:
            bounds += [Bound(_START, ">=", Attribute.PERIOD_START), Bound(_START, "<=", Attribute.PERIOD_END)]
        if node.flag("RestrictVisit"):
            bounds.append(Bound(Attribute.VISIT_ID, "=", Attribute.VISIT_ID))
        occurrence = node.child("Occurrence")
        occurrence.ignore("CountColumn")
        return Related(
            self.criterion(node.child("Criteria")),
            tuple(dict.fromkeys(bounds)),
            occurrence.choice("Type", _OCCURRENCES),
            occurrence.needs("Count", occurrence.whole("Count")),
            occurrence.choice("CountColumn", _COUNTED, "DOMAIN_CONCEPT") if occurrence.flag("IsDistinct") else None,
        )

    def group(self, node: JsonObject) -> Group:
        if not node:
            return Group()
        kind = node.choice("Type", {word: word for word in ("ALL", "ANY", "AT_LEAST", "AT_MOST")})
        count = node.whole("Count")
        return Group(
            tuple(map(self._related, node.children("CriteriaList"))),
            tuple(tuple(self._filters(each, DEMOGRAPHICS)) for each in node.children("DemographicCriteriaList")),
            tuple(map(self.group, node.children("Groups"))),
            "<=" if kind == "AT_MOST" else ">=",
            None if kind == "ALL" else 1 if kind == "ANY" else node.needs("Count", count),
        )
