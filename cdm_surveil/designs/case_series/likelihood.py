"""The self-controlled case series likelihood (Farrington 1995), for a CDM's cases and a plain table's alike.

Given a case's number of events, each falls on a day in proportion to exp(beta * exposed + other windows + age +
season or calendar time).
"""

from collections.abc import Sequence

import numpy as np

from ...evidence import OutcomeEvidence
from ...frames import ranges
from ...stats.kernels import Floats, Ints
from ...stats.likelihood.adjusted import Cells
from ..shared.conditional import Fitted, Side, adjusted_evidence, conditional_evidence
from .covariates import AGE_RIDGE, Terms, age_basis
from .days import Days


def _mix(values: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(values ^ (values >> np.uint64(31)))


class CaseSeries:
    """People's time in disjoint classes: control days first, then the risk days of interest, then any other risk
    days."""

    def __init__(
        self, classes: Sequence[Days], people: int, recorded: Floats, terms: Terms, events: tuple[Ints, Ints]
    ) -> None:
        self._terms = terms
        self._person, day = events
        self._class = np.full(len(day), -1)
        for number, days in enumerate(classes):
            self._class[days.holds(self._person, day)] = number
        self._classes = max([2] + [number + 1 for number, days in enumerate(classes) if len(days.starts)])
        self._plain = self._classes == 2 and terms.age is None and terms.month is None
        control, risk, *others = (days.totals(people, recorded) for days in classes)
        self._share = risk / np.maximum(risk + control + sum(others), 1e-300)
        if self._plain:
            return

        by_class = [days.cut(terms.edges, recorded) for days in classes]
        person, segment, weight = (np.concatenate(column) for column in zip(*by_class, strict=True))
        kind = np.repeat(np.arange(len(classes)), [len(cells[0]) for cells in by_class])
        order = np.argsort(person, kind="stable")
        person, self._weight = person[order], weight[order]
        self._code = terms.encode(person, segment[order], kind[order], self._classes)
        self._starts = np.append(0, np.cumsum(np.bincount(person, minlength=people)))
        # Most outcomes have the same patterns, and so the same design matrix.
        self._matrices: dict[bytes, tuple[Floats, Floats]] = {}
        self._event_code = terms.encode(self._person, terms.segment(day), self._class, self._classes)
        # Cases with the same cells share a signature, and are fitted as one.
        hashes = _mix(_mix(self._code.astype(np.uint64) + np.uint64(1)) ^ self._weight.view(np.uint64))
        self._signature = np.diff(np.append(np.uint64(0), np.cumsum(hashes))[self._starts])

    def sides(self, chosen: slice, evidence: OutcomeEvidence) -> Ints:
        """How the `evidence` from these events counted each. One in another risk window is on neither side."""
        kind = self._class[chosen]
        sides = np.full(len(kind), Side.OTHER)
        sides[kind >= 0] = evidence.sides
        return np.where(kind > 1, Side.OTHER, sides)

    def evidence(self, chosen: slice, start: Floats | None = None) -> Fitted:
        """The evidence from these events, and the fit from which the next look can start."""
        inside = self._class[chosen] >= 0
        person, exposed = self._person[chosen][inside], self._class[chosen][inside] == 1
        share = self._share[person]
        if self._plain or not ((share > 0) & (share < 1)).any():
            return Fitted(conditional_evidence(exposed, share))

        _, first, stratum = np.unique(self._signature[person], return_index=True, return_inverse=True)
        cells = self._cells(person[first], np.bincount(stratum), self._event_code[chosen][inside])
        usable = start is not None and len(start) == len(cells.ridge)
        return adjusted_evidence(cells, stratum, exposed, start if usable else None)

    def _cells(self, cases: Ints, events: Ints, event_codes: Ints) -> Cells:
        """The cells of these cases, who each stand for so many `events`."""
        lengths = self._starts[cases + 1] - self._starts[cases]
        rows = ranges(self._starts[cases], lengths)
        (pattern, age), (at_event, event_ages) = (
            self._terms.split(codes, self._classes) for codes in (self._code[rows], event_codes)
        )
        used = np.bincount(pattern) > 0
        place, key = np.cumsum(used) - 1, used.tobytes()
        if key not in self._matrices:
            matrix, ridge = self._terms.of_patterns(np.flatnonzero(used), self._classes)
            self._matrices[key] = np.ascontiguousarray(matrix.T), ridge
        x, ridge = self._matrices[key]
        observed = x @ np.bincount(place[at_event], minlength=x.shape[1])
        starts = np.concatenate([[0], np.cumsum(lengths)])
        cells = Cells(starts, self._weight[rows], place[pattern], x, events.astype(np.float64), observed, ridge)
        if age is None or event_ages is None:
            return cells
        youngest = age.min()
        spline = age_basis(youngest, age.max(), event_ages)
        return cells._replace(
            observed=np.concatenate([observed, np.bincount(event_ages - youngest, minlength=len(spline)) @ spline]),
            ridge=np.concatenate([ridge, AGE_RIDGE]),
            level=age - youngest,
            spline=spline,
        )
