"""The command that plans a sequential design."""

from dataclasses import asdict
from typing import Annotated

from typer import Argument, Option

from ..errors import InputError
from . import console
from .options import Json


def plan(
    model: Annotated[str, Argument(metavar="poisson|binomial|conditional|wald")],
    length: Annotated[
        float | None, Option(metavar="N", help="Expected events for poisson, else observed events.")
    ] = None,
    z: Annotated[float | None, Option("--z", metavar="Z", help="For binomial: control time over risk time.")] = None,
    historical: Annotated[float | None, Option(metavar="N", help="For conditional: the events in the history.")] = None,
    min_events: Annotated[int, Option(metavar="M", help="The fewest events that can signal.")] = 1,
    alpha: Annotated[float, Option(metavar="A", help="The chance of a false signal.")] = 0.05,
    rr: Annotated[float, Option("--rr", metavar="R", help="The rate ratio to detect.")] = 2.0,
    power: Annotated[
        float | None, Option(metavar="P", help="Find the length with this power, in place of --length.")
    ] = None,
    looks: Annotated[int | None, Option(metavar="K", help="Equal looks; continuous by default.")] = None,
    bias_mean: Annotated[float, Option(metavar="B", help="With --looks: the mean bias, on the log scale.")] = 0.0,
    bias_sd: Annotated[float, Option(metavar="S", help="With --looks: its SD.")] = 0.0,
    as_json: Json = False,
) -> None:
    """Critical value, power and length of a sequential design."""
    from .. import stats

    try:
        if model == "wald":
            test = stats.WaldSprt(rr, alpha, 0.2 if power is None else 1 - power)
            result = {
                "model": model,
                "rr": rr,
                "alpha": alpha,
                "power": 1 - test.beta,
                "lower": test.lower,
                "upper": test.upper,
            }
        else:
            bias = stats.NormalBias(bias_mean, bias_sd) if bias_mean or bias_sd else None
            design = stats.plan(
                model, length, z=z, historical=historical, looks=looks, min_events=min_events, alpha=alpha, rr=rr,
                power=power, bias=bias,
            )  # fmt: skip
            result = asdict(design)
    except ValueError as error:
        raise InputError(f"This design cannot be planned: {error}.") from None
    if result.get("attained_alpha") == 0:
        console.cautions(
            [
                "No signal is possible: even the most extreme count is too likely. Lengthen the surveillance or "
                "raise alpha."
            ]
        )
    if as_json:
        console.print_json(result)
    else:
        shown = (
            (key.replace("_", " "), f"{value:.6g}" if isinstance(value, float) else value)
            for key, value in result.items()
        )
        console.table(("Quantity", "Value"), (row for row in shown if row[1] is not None))
