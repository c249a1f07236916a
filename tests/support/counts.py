"""Tables of cumulative counts."""

from datetime import date, timedelta

import numpy as np
import polars as pl

START = date(2024, 1, 1)
CLASSICAL = {"calibration": "none"}
OPEN = {"spending": "open", "horizon": "12 weeks"}


def week(number):
    """The last day of a week, counted from 1."""
    return START + timedelta(7 * number - 1)


def series(outcome, observed, exposure="v", is_control=False, **columns):
    """One outcome's weekly rows. The `columns` are `expected`, or `comparison_events` and `z`."""
    dates = [week(number + 1) for number in range(len(observed))]
    columns = {
        name: values if name == "comparison_events" else np.multiply(values, 1.0) for name, values in columns.items()
    }
    rows = {"exposure": exposure, "outcome": outcome, "date": dates, "observed": observed, **columns}
    return pl.DataFrame(rows).with_columns(is_control=is_control)


def drawn(rng, outcome, weekly, weeks, rr=1.0, z=None, **keys):
    """A series that expects so many events each week: Poisson, or binomial with `z`."""
    observed = rng.poisson(weekly * rr, weeks).cumsum()
    if z is None:
        return series(outcome, observed, expected=weekly * np.arange(1, weeks + 1), **keys)
    return series(outcome, observed, comparison_events=rng.poisson(weekly * z, weeks).cumsum(), z=z, **keys)


def controls(rng, weekly, weeks, bias=1.0, number=20, **keys):
    return [drawn(rng, f"control-{n}", weekly, weeks, bias, is_control=True, **keys) for n in range(number)]


def up_to(table, number):
    return table.filter(pl.col("date") <= week(number))
