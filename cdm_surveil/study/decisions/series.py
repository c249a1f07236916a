"""One outcome in one analysis, look after look: where evidence becomes an alert."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, Self

import polars as pl

from ...cohorts.model import Outcome
from ...designs.shared.evidence import Evidence
from ...protocol import Protocol
from ...protocol.variants import Variant
from ...results.masking import unblinded
from ...results.records import Estimate
from ...results.records.estimates import APPROXIMATE, DESCRIBED_ONLY
from ...results.schema import to_records
from .calibration import Calibration
from .estimates import Columns, EstimateKeys, estimate
from .sequential import Decision, FlatTest, PastLook, SpendingTest, alpha_by


def _shown_alerts(recorded: pl.DataFrame, protocol: Protocol) -> set[str]:
    """The outcomes of interest whose alert a ledger's estimates show. These stand when another analysis becomes
    primary; one under a blind stays with the analysis that raised it."""
    return set(unblinded(recorded, protocol).filter("alert", ~pl.col("is_control"))["outcome"])


class Past(NamedTuple):
    """What a ledger holds for one exposure: an analysis's `rows` by outcome, and the outcomes that have `alerted`."""

    rows: dict[str, list[Estimate]]
    alerted: set[str]

    @classmethod
    def of(cls, estimates: pl.DataFrame, protocol: Protocol, variant: Variant) -> Self:
        rows = defaultdict(list)
        for row in to_records(Estimate, estimates.filter(analysis=variant.id)):
            rows[row.outcome].append(row)
        return cls(dict(rows), _shown_alerts(estimates, protocol))


class Series:
    """The estimates and decisions of one outcome. A decision, once made, stands at every later look."""

    def __init__(
        self,
        evidence: Sequence[Evidence],
        protocol: Protocol,
        variant: Variant,
        outcome: Outcome,
        *,
        planned_events: float | None = None,
        past: Past | None = None,
    ) -> None:
        """Start a series with each look's `evidence`, in hindsight unless a ledger's `past` is given."""
        recorded, alerted = (past.rows.get(outcome.id, []), outcome.id in past.alerted) if past else (None, False)
        self._evidence, self._protocol, self._planned = evidence, protocol, planned_events
        self._untested = APPROXIMATE if not variant.spec.sequential else None if outcome.test else DESCRIBED_ONLY
        self._margin = margin = protocol.null_rr(variant, outcome)
        self._primary = protocol.decides(variant, outcome)
        self._counts = [look.count(margin) for look in evidence]
        self._flat = FlatTest(self._counts, protocol.testing) if recorded is None and not self._untested else None
        self._past = [PastLook.recorded(row) for row in recorded or ()]
        self._last = recorded[-1] if recorded else None
        self._alerted = alerted or any(row.alert for row in recorded or ())

    def take_look(
        self, keys: EstimateKeys, calibration: Calibration, elapsed: float, withdrawn: float = 0.0
    ) -> Estimate:
        """The row of the next look, whose data cover the `elapsed` share of the study period.

        In a network, a share of the last look's information may since have been `withdrawn`.
        """
        protocol, evidence = self._protocol, self._evidence[keys.look - 1]
        alpha = alpha_by(protocol.testing, elapsed, evidence.progress, self._planned)
        spending = SpendingTest(self._counts[keys.look - 1], self._past, protocol, keys.cutoff, alpha, withdrawn)
        row = estimate(keys, evidence, calibration, protocol.testing.prior_sd, self._margin)
        if self._untested:
            return row._replace(note=self._untested)
        last, live = self._last or Estimate(*keys, status="absent"), self._flat is None
        fell = "The count fell since the last look." if live and evidence.observed < (last.observed or 0) else ""
        row = row._replace(
            **self._alert(row, last, calibration, spending),
            **self._signals(row, last, calibration, spending),
            alpha_target=spending.alpha if live else None,
            note=f"{fell} {spending.not_tested or ''}".strip() or None,
            withdrawn=withdrawn or None,
        )
        self._last, self._alerted = row, self._alerted or bool(row.alert)
        self._past.append(spending.as_past(calibration.predictive is not None))
        return row

    def _alert(self, row: Estimate, last: Estimate, calibration: Calibration, spending: SpendingTest) -> Columns:
        shown = self._primary and not row.is_control
        alert = Decision() if last.would_alert and not shown else spending.alert(calibration.predictive, in_full=shown)
        crossed = alert.crossed if calibration.predictive else None
        return {
            "alert": (self._alerted or crossed) if self._primary else None,
            "would_alert": last.would_alert or crossed,
            "alert_threshold": alert.threshold if shown else None,
            "alert_detectable_rr": alert.detectable_rr if shown else None,
            "alert_alpha": spending.alert_alpha,
        }

    def _signals(self, row: Estimate, last: Estimate, calibration: Calibration, spending: SpendingTest) -> Columns:
        testing, maxsprt = self._protocol.testing, self._flat or spending
        bias = calibration.for_boundary(testing)
        plain, calibrated = (
            maxsprt.signal(row.look - 1, None),
            maxsprt.signal(row.look - 1, bias) if bias else Decision(),
        )
        # The Bayesian rule spends no alpha, but keeps to the same minimum, and when live to the same start and end.
        may_signal = (row.observed or 0) >= testing.min_events and not (self._flat is None and spending.not_tested)
        bayes = may_signal and (row.p1 or 0) > testing.threshold
        return {
            "critical_value": plain.critical_value,
            "signal": last.signal or plain.crossed,
            "calibrated_critical_value": calibrated.critical_value,
            "calibrated_signal": last.calibrated_signal or (calibrated.crossed if bias else None),
            "detectable_rr": calibrated.detectable_rr,
            "alpha_spent": (calibrated if bias else plain).spent,
            "bayes_signal": last.bayes_signal or (bayes if calibration.predictive else None),
        }
