"""One look's test by alpha spending, which needs nothing from later looks. It is the alert, and the live MaxSPRT."""

import math
from typing import NamedTuple

import numpy as np

from ..evidence import CountModel, Evidence
from ..stats.bias.bayes import Bias
from ..stats.kernels import Floats, Mask
from ..stats.sequential.exposed_count import ExposedCount, LookSize
from ..stats.sequential.spending import spend
from .history import Looks
from .rules import Rules


def exposed_counts(evidence: Evidence, rules: Rules) -> list[ExposedCount | None]:
    """The count that each outcome is tested on; None where it is not tested or the data say nothing."""
    counts: list[ExposedCount | None] = [None] * len(evidence)
    if evidence.kind is CountModel.NORMAL:
        return counts
    observed = evidence.observed.tolist()
    sizes = list(map(LookSize, evidence.events.tolist(), evidence.information.tolist()))
    margins = rules.margins.tolist()
    design_effects = evidence.design_effects.tolist()
    for outcome in np.flatnonzero(evidence.informative & rules.tested).tolist():
        null = evidence.null_chances[outcome]
        counts[outcome] = ExposedCount(
            evidence.profiles[outcome],
            observed[outcome],
            sizes[outcome],
            margins[outcome],
            chances=null.chances if null else None,
            repeats=null.repeats if null else None,
            adjusted=null.fitted if null else False,
            design_effect=design_effects[outcome],
        )
    return counts


class Threshold(NamedTuple):
    """The fewest `events` that cross at a look, or None where no count can; and the alpha `spent` so far."""

    events: int | None
    spent: float


class Spending:
    """The alpha that one test of each outcome has spent at the `looks`, of which the last is now.

    `allowed` is the cumulative alpha at each look, and `tests` says at which of them the test was made.

    The whole boundary so far is computed afresh, under the current bias and null chances, and only this look is
    tested against it. Every look is tested: time that passes with no event is evidence, and so is unspent alpha.
    """

    def __init__(self, looks: Looks, allowed: Floats, tests: Mask, min_events: int) -> None:
        self._looks = looks
        self._allowed = allowed
        self._tests = tests
        self._min_events = min_events

    def _still_held(self, outcome: int) -> tuple[list[LookSize], Floats]:
        """The size and cumulative alpha of each test, as far as today's data still hold it.

        Later tests are cheap because they mostly repeat earlier ones, and that fails for data that were withdrawn. With
        a share f of the information gone, a test's statistic has correlation sqrt(1 - f) with that of the rest, and
        about sqrt(f) of its crossings are not the rest's. That share of its alpha is written off.
        """
        columns = self._looks.events, self._looks.information, self._looks.withdrawn, self._allowed, self._tests
        by_look = zip(*(column[:, outcome].tolist() for column in columns), strict=True)
        sizes: list[LookSize] = []
        targets: list[float] = []
        written_off = 0.0
        for events, information, withdrawn, allowed, tested in by_look:
            if withdrawn and targets:
                lost = math.sqrt(withdrawn)
                written_off += lost * targets[-1]
                targets = [(1 - lost) * target for target in targets]
                sizes = [size.scaled(1 - withdrawn) for size in sizes]
            if tested:
                sizes.append(LookSize(events, information))
                targets.append(max(allowed - written_off, *targets[-1:], 0.0))
        return sizes, np.array(targets)

    def threshold(self, outcome: int, count: ExposedCount, bias: Bias | None, *, above_expected: bool) -> Threshold:
        """This look's threshold. With `above_expected` it is also more than the events expected without bias."""
        sizes, targets = self._still_held(outcome)
        schedule = count.schedule(sizes[:-1])
        # Looks at the same events are one test, with the last one's alpha.
        distinct = np.append(schedule.sizes[:-1] < schedule.sizes[1:], True)
        boundary = spend(
            schedule.at(distinct),
            targets[distinct],
            max(count.stand_in(self._min_events), 1),
            count.null_table(bias),
            above_expected=above_expected,
        )
        return Threshold(events=count.threshold(boundary.counts[-1], self._min_events), spent=boundary.spent[-1])


def has_ended(looks: Looks, tests: Mask, alpha: float) -> Mask:
    """Whether each outcome's latest of these `tests` could spend all of alpha."""
    latest = len(tests) - 1 - tests[::-1].argmax(axis=0)
    return np.asarray(tests.any(axis=0) & (looks.alpha[latest, np.arange(len(latest))] >= alpha))
