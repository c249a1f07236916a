"""The self-controlled case series likelihood (Farrington 1995), for a CDM's cases and a plain table's alike.

Given a case's number of events, each falls on a day in proportion to exp(beta * exposed + other windows +
co-exposures + age + season or calendar time).
"""

from collections.abc import Sequence

import numpy as np

from ...evidence import OutcomeEvidence
from ...frames import ranges
from ...stats.kernels import Floats, Ints, Mask
from ...stats.likelihood.adjusted import Cells
from ..shared.conditional import Fitted, Side, adjusted_evidence, allowing_for_repeats, conditional_evidence
from .covariates import AGE_RIDGE, Adjustment, age_basis
from .days import Days, Pieces

# The classes of days. Those above RISK_DAYS are other risk windows, or other doses.
NO_CLASS = -1
CONTROL_DAYS = 0
RISK_DAYS = 1


def _hash(values: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(values ^ (values >> np.uint64(31)))


def _crossed(classes: Sequence[Days], terms: Sequence[Days]) -> tuple[list[Days], Mask]:
    """The classes, each cut by which of the further `terms` hold. The matrix has a row for each part.

    Its columns say whether the part is in each class other than the control days, and then in each term.
    """
    parts = [(days, [number == other for other in range(1, len(classes))]) for number, days in enumerate(classes)]
    for term in terms:
        outside = [(days - term, [*row, False]) for days, row in parts]
        inside = [(days & term, [*row, True]) for days, row in parts]
        parts = outside + [(days, row) for days, row in inside if len(days.starts)]
    return [days for days, _ in parts], np.array([row for _, row in parts], dtype=bool)


class CaseSeries:
    """People's time in disjoint classes: control days, then the risk days of interest, then any other risk days.

    The days of each of the `terms`, such as a co-exposure's window, may lie in any class, and multiply its rate.

    A person's time is the same for every outcome, so it is cut into cells once for a look. Each outcome then picks
    out the cells of its own cases.
    """

    def __init__(
        self,
        classes: Sequence[Days],
        *,
        people: int,
        recorded: Floats,
        adjustment: Adjustment,
        event_person: Ints,
        event_day: Ints,
        terms: Sequence[Days] = (),
    ) -> None:
        self._adjustment = adjustment
        self._event_person = event_person
        self._event_class = np.full(len(event_day), NO_CLASS)
        for number, days in enumerate(classes):
            self._event_class[days.holds(event_person, event_day)] = number
        self._classes = max([2] + [number + 1 for number, days in enumerate(classes) if len(days.starts)])
        control, risk, *others = (days.totals(people, recorded) for days in classes)
        self._risk_share = risk / np.maximum(risk + control + sum(others), 1e-300)
        parts, self._terms = _crossed(classes[: self._classes], terms)
        self._has_nuisance = len(parts) > 2 or adjustment.age is not None or adjustment.month is not None
        self._event_part = self._event_class.copy()
        for number, days in enumerate(parts[self._classes :], self._classes):
            self._event_part[days.holds(event_person, event_day)] = number
        if self._has_nuisance:
            self._cut_into_cells(parts, people, recorded)
            segment = adjustment.segment(event_day)
            self._event_code = adjustment.encode(event_person, segment, self._event_part, len(parts))

    def _cut_into_cells(self, classes: Sequence[Days], people: int, recorded: Floats) -> None:
        by_class = [days.cut(self._adjustment.edges, recorded) for days in classes]
        cells = Pieces(*(np.concatenate(column) for column in zip(*by_class, strict=True)))
        day_class = np.repeat(np.arange(len(classes)), [len(pieces.person) for pieces in by_class])
        order = np.argsort(cells.person, kind="stable")
        person = cells.person[order]
        self._weight = cells.weight[order]
        self._code = self._adjustment.encode(person, cells.segment[order], day_class[order], len(classes))
        self._starts = np.append(0, np.cumsum(np.bincount(person, minlength=people)))
        # Cases with the same cells share a signature, and are fitted as one.
        hashes = _hash(_hash(self._code.astype(np.uint64) + np.uint64(1)) ^ self._weight.view(np.uint64))
        self._signature = np.diff(np.append(np.uint64(0), np.cumsum(hashes))[self._starts])
        # Most outcomes have the same patterns, and so the same design matrix.
        self._matrices: dict[bytes, tuple[Floats, Floats]] = {}

    def on_risk_days(self, chosen: slice) -> Mask:
        """Whether each of these events is on a risk day of interest."""
        return np.asarray(self._event_class[chosen] == RISK_DAYS)

    def sides(self, chosen: slice, evidence: OutcomeEvidence) -> Ints:
        """How the `evidence` from these events counted each. One in another risk window is on neither side."""
        event_class = self._event_class[chosen]
        sides = np.full(len(event_class), Side.OTHER)
        sides[event_class != NO_CLASS] = evidence.sides
        return np.where(event_class > RISK_DAYS, Side.OTHER, sides)

    def evidence(self, chosen: slice, start: Floats | None = None, *, recurs: bool = False) -> Fitted:
        """The evidence from these events, and the fit from which the next look can start.

        If the outcome `recurs`, a person's events are not taken to be independent.
        """
        fitted = self._as_independent(chosen, start)
        if not recurs:
            return fitted
        person = self._event_person[chosen][self._event_class[chosen] != NO_CLASS]
        return fitted._replace(evidence=allowing_for_repeats(fitted.evidence, person))

    def _as_independent(self, chosen: slice, start: Floats | None) -> Fitted:
        has_class = self._event_class[chosen] != NO_CLASS
        person = self._event_person[chosen][has_class]
        exposed = self._event_class[chosen][has_class] == RISK_DAYS
        share = self._risk_share[person]
        if not self._has_nuisance or not ((share > 0) & (share < 1)).any():
            return Fitted(conditional_evidence(exposed, share))

        cells, stratum = self._model(chosen)
        same_model = start is not None and len(start) == len(cells.ridge)
        return adjusted_evidence(cells, stratum, exposed, start if same_model else None)

    def of_term(self, number: int, chosen: slice, *, recurs: bool = False) -> OutcomeEvidence:
        """The evidence on one of the `terms`, in the same model. The exposure is then among what is adjusted for."""
        column = self._classes - 1 + number
        has_class = self._event_class[chosen] != NO_CLASS
        exposed = self._terms[self._event_part[chosen][has_class], column]
        if not has_class.any() or not self._terms[:, column].any():
            return conditional_evidence(exposed, np.zeros(len(exposed)))
        cells, stratum = self._model(chosen)
        if not cells.covariates[column].any():
            return conditional_evidence(exposed, np.zeros(len(exposed)))
        order = np.arange(len(cells.ridge))
        order[[0, column]] = column, 0
        cells = cells._replace(
            covariates=cells.covariates[order[: len(cells.covariates)]], observed=cells.observed[order]
        )
        evidence = adjusted_evidence(cells, stratum, exposed).evidence
        return allowing_for_repeats(evidence, self._event_person[chosen][has_class]) if recurs else evidence

    def _model(self, chosen: slice) -> tuple[Cells, Ints]:
        """The cells of these events' cases, and the stratum of each event that has a class."""
        has_class = self._event_class[chosen] != NO_CLASS
        person = self._event_person[chosen][has_class]
        _, first, stratum = np.unique(self._signature[person], return_index=True, return_inverse=True)
        cells = self._cells(
            cases=person[first],
            events=np.bincount(stratum),
            event_codes=self._event_code[chosen][has_class],
        )
        return cells, stratum

    def _cells(self, cases: Ints, events: Ints, event_codes: Ints) -> Cells:
        """The cells of these cases, who each stand for so many `events`."""
        lengths = self._starts[cases + 1] - self._starts[cases]
        rows = ranges(self._starts[cases], lengths)
        pattern, age = self._adjustment.split(self._code[rows], len(self._terms))
        event_pattern, event_ages = self._adjustment.split(event_codes, len(self._terms))
        used = np.bincount(pattern) > 0
        column_of = np.cumsum(used) - 1
        key = used.tobytes()
        if key not in self._matrices:
            matrix, ridge = self._adjustment.of_patterns(np.flatnonzero(used), self._terms)
            self._matrices[key] = np.ascontiguousarray(matrix.T), ridge
        covariates, ridge = self._matrices[key]
        cells = Cells(
            starts=np.concatenate([[0], np.cumsum(lengths)]),
            weights=self._weight[rows],
            pattern=column_of[pattern],
            covariates=covariates,
            totals=events.astype(np.float64),
            observed=covariates @ np.bincount(column_of[event_pattern], minlength=covariates.shape[1]),
            ridge=ridge,
        )
        if age is None or event_ages is None:
            return cells
        youngest = age.min()
        spline = age_basis(youngest, age.max(), event_ages)
        events_by_age = np.bincount(event_ages - youngest, minlength=len(spline))
        return cells._replace(
            observed=np.concatenate([cells.observed, events_by_age @ spline]),
            ridge=np.concatenate([ridge, AGE_RIDGE]),
            level=age - youngest,
            spline=spline,
        )
