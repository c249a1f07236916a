"""The diagnostic `late_records`: whether an outcome's earlier looks have filled in as its `completeness` says."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...cdm.attrition import OutcomeStep
from ...cdm.extract import Extraction
from ...cohorts.model import Outcome
from ...designs.shared.data import share_recorded
from ...designs.shared.findings import Band, Check, exact_interval
from ...errors import dispensable
from ...protocol import Protocol
from ...protocol.periods import day_number
from ...results.model import Results
from ...stats.kernels import Ints
from .amendments import counts_same_events

_NAME = "late_records"
# A curve is a rough guide, and so a count may end 5% from where the curve would have put it.
_ACCEPTED = Band(1 / 1.05, 1.05)


class _Filling(NamedTuple):
    """The events of one look's days: those that it had, those there are now, and the share it should have had."""

    then: int
    now: int
    expected_share: float

    def check(self, outcome: int, looks: int) -> Check:
        """The growth of the count over that expected, with an exact interval at 95% for so many looks together."""
        then = min(self.then, self.now)
        low, high = exact_interval(then, self.now, 1 - 0.05 / looks)
        shares = then / self.now, high, low
        ratio, lowest, highest = (self.expected_share / share if share else math.inf for share in shares)
        passed = lowest <= _ACCEPTED.high and highest >= _ACCEPTED.low
        return Check(_NAME, outcome, passed=passed, value=ratio, interval=(lowest, highest))


def _fillings(
    protocol: Protocol, outcome: Outcome, days: Ints, data_end: int, looks: Sequence[Results]
) -> Iterator[_Filling]:
    """An event of day d that is there today was there at a look with chance c(end then - d) / c(end now - d)."""
    curve = protocol.completeness_of(outcome)
    for look in looks:
        facts = look.facts.looks[-1]
        end_then = day_number(facts.data_end) if facts.data_end else data_end
        own = days[days <= day_number(facts.cutoff)]
        counted = look["attrition"].filter(role="outcome", cohort=outcome.id, description=str(OutcomeStep.ELIGIBLE))
        if end_then < data_end and len(own) and len(counted) and counts_same_events(look.protocol, protocol, outcome):
            shares = share_recorded(curve, end_then - own) / share_recorded(curve, data_end - own)
            yield _Filling(counted["records"].item(), len(own), float(shares.mean()))


def _distance(check: Check) -> float:
    """How far the interval lies from 1, as a ratio."""
    low, high = check.interval or (1, 1)
    return max(low, 1 / high)


def _checks(protocol: Protocol, extraction: Extraction, looks: Sequence[Results]) -> list[Check]:
    """For each outcome of interest, its check at the one of the ledger's `looks` that departs most from the curve."""
    data_end = day_number(extraction.survey.about.data_end)
    found = []
    for number, outcome in enumerate(protocol.outcomes):
        days = extraction.cases.events.filter(outcome=number)["day"].to_numpy()
        fillings = list(_fillings(protocol, outcome, days, data_end, looks))
        checks = (filling.check(number, len(fillings)) for filling in fillings)
        found.append(max(checks, key=_distance, default=Check(_NAME, number)))
    return found


def late_records(protocol: Protocol, extraction: Extraction, looks: Sequence[Results]) -> list[Check]:
    """The checks of a live look that follows these. They decide nothing, so they must not hold it up."""
    with dispensable("Late records were not checked at this look."):
        return _checks(protocol, extraction, looks) if looks else []
    return []
