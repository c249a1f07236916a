"""What `plan` prints: the figures, and what they assume."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from datetime import date
from typing import TYPE_CHECKING

from . import console

if TYPE_CHECKING:
    from ..stats.sequential.alert_plan import AlertPlan
    from ..stats.sequential.planning import Plan

_MOST_LOOKS_SHOWN = 15


def quantities(values: Mapping[str, object], head: str = "Quantity") -> None:
    """A table of the values that there are."""
    rows = [
        (key.replace("_", " "), f"{value:.6g}" if isinstance(value, float) else value)
        for key, value in values.items()
        if value is not None
    ]
    console.table((head, "Value"), rows)


def assumptions(design: Plan, *, biased: bool) -> Iterator[str]:
    """What the alert's figures take for granted, and so where a study will do worse."""
    if not design.alert:
        return
    if design.z is None:
        yield "Events are taken to come at an even pace, and the expected count to be known."
    else:
        yield (
            "Events are taken to come at an even pace, each with the same z. The length counts all events in risk and "
            "control time, with those that the effect adds."
        )
    calibrated = design.alert.rule.calibrated
    if calibrated and biased:
        yield "The bias's distribution is taken as known. A study estimates it from its controls, and has less power."
    elif calibrated:
        yield (
            "No bias is allowed for, as under `calibration: none`. A calibrated study has less power, even where there "
            "is no bias: give --bias-sd to plan for it."
        )
    elif biased:
        yield "The alert is not calibrated, so the bias is in its attained alpha and in its power."


def cautions(design: Plan) -> Iterator[str]:
    if design.attained_alpha == 0:
        yield "No signal is possible: even the most extreme count is too likely. Lengthen the surveillance or raise alpha."
    if design.alert and not any(design.alert.thresholds):
        yield "No alert is possible at these looks. Lengthen the surveillance, or give the alert more alpha."


def _by_look(alert: AlertPlan, unit: str, cutoffs: Sequence[date]) -> None:
    """The last look, and evenly spaced ones before it."""
    count = len(alert.sizes)
    step = math.ceil(count / _MOST_LOOKS_SHOWN)
    rows = [
        (
            f"{look + 1} ({cutoffs[look]})" if cutoffs else look + 1,
            f"{alert.sizes[look]:.6g}",
            alert.thresholds[look] or "-",
            f"{alert.power_by_look[look]:.4f}",
        )
        for look in range((count - 1) % step, count, step)
    ]
    console.table(("Look", unit, "Threshold", "Power so far"), rows)
    if step > 1:
        print(f"--json has all {count} looks.")


def show(design: Plan, cutoffs: Sequence[date]) -> None:
    flat = {key: value for key, value in asdict(design).items() if key != "alert"}
    alert = design.alert
    quantities(flat, "Flat MaxSPRT" if alert else "Quantity")
    if not alert:
        return
    rule = alert.rule
    figures = {
        "spending": rule.spending,
        "rho": rule.rho if rule.spending == "power" else None,
        "planned events": rule.planned_events,
        "alerts that share alpha": rule.tests,
        "null rr": rule.null_rr,
        "first look tested": rule.first_test if rule.first_test > 1 else None,
        "allowed alpha": alert.allowed_alpha,
        "attained alpha": alert.attained_alpha,
        "power": alert.power,
        "time to alert": alert.time_to_alert,
        "looks to alert": alert.looks_to_alert,
    }
    quantities(figures, "The alert")
    _by_look(alert, "Expected events" if design.z is None else "Events", cutoffs)
