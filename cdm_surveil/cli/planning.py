"""The command that plans a sequential design."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from datetime import date
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..errors import InputError
from . import console
from .options import Json

if TYPE_CHECKING:
    from ..protocol import Protocol
    from ..stats.sequential.alert_plan import AlertPlan
    from ..stats.sequential.planning import Plan
    from ..study.workflow.planning import PlannedAlert

_USUAL_ALPHA = 0.05
_MOST_LOOKS_SHOWN = 15
_BIAS_LEFT_OUT = (
    "This protocol calibrates its alert, so a plan with no spread of bias overstates its power. Give --bias-sd, such "
    "as the SD that an earlier study's controls showed."
)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _refuse(options: Mapping[str, object], reason: str) -> None:
    if options:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in options)
        raise InputError(f"Leave out {flags}: {reason}.")


def _wald(rr: float, alpha: float, power: float | None) -> dict[str, object]:
    from ..stats import WaldSprt

    test = WaldSprt(rr, alpha, 0.2 if power is None else 1 - power)
    return {"model": "wald", "rr": rr, "alpha": alpha, "power": 1 - test.beta, "lower": test.lower, "upper": test.upper}


def _check_model(model: str, planned: PlannedAlert) -> None:
    spec = planned.variant.spec
    if not spec.sequential:
        raise InputError(f"The primary analysis, {spec.id}, has no sequential test. Make another one primary.")
    suited = "poisson" if spec.against_history else "binomial"
    if model != suited:
        raise InputError(f"The primary analysis, {spec.id}, is planned as {suited}. Write `plan {suited}`.")
    if suited == "binomial" and spec.design == "historical_comparator" and planned.rule.planned_events:
        raise InputError(
            f"The planned_events of {spec.id} are expected events, and a binomial plan counts observed ones. Leave out "
            "--protocol, and give --looks and --spending."
        )


def _protocol_notes(study: Protocol, planned: PlannedAlert) -> Iterator[str]:
    spec = planned.variant.spec
    span = f"each {study.horizon}" if study.horizon else "the whole period"
    yield (
        f"This is the alert of {planned.outcome.id} in the analysis {spec.id} of {study.name}, up to "
        f"{planned.cutoffs[-1]}. The length is the events of {span}."
    )
    if len(study.primary_analyses) > 1:
        yield f"It is that of {planned.variant.exposure}. Others have another primary analysis; choose with --exposure."
    if spec.against_history and not spec.poisson:
        yield "The analysis allows for the error of its baseline. This plan does not, so it overstates the power."


def _quantities(values: Mapping[str, object], head: str = "Quantity") -> None:
    """A table of the values that there are."""
    rows = [
        (key.replace("_", " "), f"{value:.6g}" if isinstance(value, float) else value)
        for key, value in values.items()
        if value is not None
    ]
    console.table((head, "Value"), rows)


def _assumptions(design: Plan, *, biased: bool) -> Iterator[str]:
    """What the alert's figures take for granted, and so where a study will do worse."""
    if not design.alert:
        if design.looks and design.historical is None:
            yield "The alert is left out, as its thresholds would be too large to compute."
        return
    yield "A study decides by the alert. The flat MaxSPRT supports it, with all of alpha, over the same looks."
    if design.z is None:
        yield "Events are taken to come at an even pace, and the expected count to be known."
    else:
        yield (
            "Events are taken to come at an even pace, each with the same z. The length counts all events in risk and "
            "control time, with those that the effect adds, and is taken as sure to be reached."
        )
    calibrated = design.alert.rule.calibrated
    if calibrated and biased:
        yield "The bias's distribution is taken as known. A study estimates it from its controls, which costs power."
    elif calibrated:
        yield (
            "No bias is allowed for, as under `calibration: none`. A calibrated study has less power even where there "
            "is no bias, and far less for a small rate ratio: give --bias-sd to plan for it."
        )
    elif biased:
        yield "The alert is not calibrated, so the bias is in its attained alpha and in its power."


def _cautions(design: Plan) -> Iterator[str]:
    if design.attained_alpha == 0:
        yield (
            "No signal is possible: even the most extreme count is too likely. Lengthen the surveillance or "
            "raise alpha."
        )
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


def _show(design: Plan, cutoffs: Sequence[date], days_to_alert: float | None) -> None:
    flat = {key: value for key, value in asdict(design).items() if key != "alert"}
    alert = design.alert
    _quantities(flat, "Flat MaxSPRT" if alert else "Quantity")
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
        "days to alert": days_to_alert,
    }
    _quantities(figures, "The alert")
    _by_look(alert, "Expected events" if design.z is None else "Events", cutoffs)


def plan(
    model: Annotated[str, Argument(metavar="poisson|binomial|conditional|wald")],
    length: Annotated[
        float | None, Option(metavar="N", help="Expected events for poisson, else observed events.")
    ] = None,
    z: Annotated[float | None, Option("--z", metavar="Z", help="For binomial: control time over risk time.")] = None,
    historical: Annotated[float | None, Option(metavar="N", help="For conditional: the events in the history.")] = None,
    min_events: Annotated[
        int | None, Option(metavar="M", help="The fewest events that can signal; 1 by default.")
    ] = None,
    alpha: Annotated[float | None, Option(metavar="A", help="The chance of a false signal; 0.05 by default.")] = None,
    rr: Annotated[float, Option("--rr", metavar="R", help="The rate ratio to detect.")] = 2.0,
    power: Annotated[
        float | None, Option(metavar="P", help="Find the length with this power, in place of --length.")
    ] = None,
    power_of: Annotated[
        str | None,
        Option(
            metavar="T",
            help="Whose --power: maxsprt or alert. The alert's with --protocol, --spending, --rho, --planned-events "
            "or --tests.",
        ),
    ] = None,
    looks: Annotated[
        int | None, Option(metavar="K", help="Equal looks, with which the alert is planned too; continuous by default.")
    ] = None,
    bias_mean: Annotated[float, Option(metavar="B", help="With --looks: the mean bias, on the log scale.")] = 0.0,
    bias_sd: Annotated[float, Option(metavar="S", help="With --looks: its SD.")] = 0.0,
    bias_df: Annotated[
        float | None, Option(metavar="DF", help="Make the bias a Student t, whose scale is --bias-sd.")
    ] = None,
    spending: Annotated[
        str | None, Option(metavar="RULE", help="How the alert spends alpha: power (the default), maxsprt or open.")
    ] = None,
    rho: Annotated[
        float | None, Option("--rho", metavar="RHO", help="For power spending: under 1 spends early, over 1 late.")
    ] = None,
    horizons: Annotated[
        float | None,
        Option(
            metavar="H", help="For open spending, where --length and --looks are one horizon's: how many to follow."
        ),
    ] = None,
    planned_events: Annotated[
        float | None, Option(metavar="N", help="Spend alpha by the share of these events reached, and not by time.")
    ] = None,
    tests: Annotated[int | None, Option(metavar="N", help="The alerts that share alpha, as `family: study`.")] = None,
    null_rr: Annotated[float | None, Option(metavar="R", help="With --looks: the rate ratio under the null.")] = None,
    protocol: Annotated[
        str | None, Option(metavar="FILE", help="Take the looks and the testing from this protocol, or a shipped one.")
    ] = None,
    outcome: Annotated[
        str | None, Option(metavar="ID", help="With --protocol: the outcome to plan for; the first by default.")
    ] = None,
    exposure: Annotated[
        str | None, Option(metavar="ID", help="With --protocol: the exposure to plan for; the first by default.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Power, length and timing of a sequential design and its alert."""
    from .. import stats

    for_alert = _given(spending=spending, rho=rho, planned_events=planned_events, tests=tests)
    settings = for_alert | _given(looks=looks, alpha=alpha, min_events=min_events, null_rr=null_rr)
    if protocol is None:
        _refuse(_given(outcome=outcome, exposure=exposure), "it goes with --protocol")
    if power is None:
        _refuse(_given(power_of=power_of), "it goes with --power")
    if model == "wald":
        others = _given(protocol=protocol, horizons=horizons, null_rr=null_rr, bias_df=bias_df, power_of=power_of)
        _refuse(for_alert | others, "Wald's test has no alert, margin or bias")
        try:
            result = _wald(rr, _USUAL_ALPHA if alpha is None else alpha, power)
        except ValueError as error:
            raise InputError(f"This design cannot be planned: {error}.") from None
        (console.print_json if as_json else _quantities)(result)
        return

    notes: list[str] = []
    planned = None
    if protocol is None:
        settings |= _given(horizons=horizons)
    else:
        from ..protocol import load_protocol
        from ..study.decisions import control_cautions
        from ..study.workflow.planning import planned_alert

        _refuse(settings, "the protocol sets that. To try another value, edit the protocol")
        study = load_protocol(protocol)
        planned = planned_alert(study, outcome, horizons, exposure)
        _check_model(model, planned)
        settings = asdict(planned.rule) | {"looks": planned.times}
        if bias_sd and bias_df is None:
            bias_df = study.testing.bias_df
        notes += _protocol_notes(study, planned)
        if study.testing.calibrated:
            console.cautions(control_cautions(study))
    settings["power_of"] = power_of or ("alert" if for_alert or planned else "maxsprt")
    try:
        bias = stats.NormalBias(bias_mean, bias_sd) if bias_mean or bias_sd else None
        design = stats.plan(
            model, length, z=z, historical=historical, rr=rr, power=power, bias=bias, bias_df=bias_df, **settings
        )
    except ValueError as error:
        raise InputError(f"This design cannot be planned: {error}.") from None

    if power is not None and design.alert:
        whose = "the alert" if settings["power_of"] == "alert" else "the flat MaxSPRT"
        notes.append(f"The length is that at which {whose} has the power asked for; --power-of chooses.")
    if bias_df is not None:
        notes.append(f"The bias is a Student t with {bias_df:g} degrees of freedom, and a scale of {bias_sd:g}.")
    elif bias_sd and tests and tests > 1:
        notes.append("The bias is normal. `family: study` takes a Student t by default: give --bias-df 4 to plan that.")
    notes += _assumptions(design, biased=bias is not None)
    cutoffs = planned.cutoffs if planned else ()
    days_to_alert = design.alert.mean_at_alert(planned.days) if planned and design.alert else None
    console.cautions(_cautions(design))
    if planned and planned.rule.calibrated and not bias_sd:
        console.cautions([_BIAS_LEFT_OUT])
    if as_json:
        console.print_json(
            asdict(design) | {"cutoffs": cutoffs or None, "days_to_alert": days_to_alert, "notes": notes}
        )
        return
    _show(design, cutoffs, days_to_alert)
    for note in notes:
        print(note)
