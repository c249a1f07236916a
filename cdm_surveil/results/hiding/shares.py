"""The shares of a cohort study's arms, and its score's coefficients, made too coarse to tell a count.

A share of a known arm is a count, and so is what matching took from it. Where few people go unmatched, most of those
differences are small, and hiding them would empty the table. So the shares are rounded, and all that is shown of them
is worked out from the rounded ones.
"""

import math
from typing import NamedTuple

import numpy as np
import polars as pl

from ...stats.kernels import Floats, Mask
from ..model import Results

# With the usual threshold of 5, a step is 5 to 10 people. A lower threshold does not make it finer.
_FEWEST_IN_A_STEP = 5
_FEWEST_STEPS = 10
# In steps. A small count then lies well inside the lowest band, where no sum can pin it to an edge.
_END_BAND = 1.5
# A difference is left out if rounding could move it by more than both the usual limit of balance and a part of itself.
_MOST_ERROR = 0.1
_MOST_RELATIVE_ERROR = 0.25
_SHARES = ["exposed_before", "comparators_before", "exposed_after", "comparators_after"]
_ANALYSIS = ["exposure", "analysis"]


class RoundedShares(NamedTuple):
    """The `middle` of each share's band, its `half_width`, and whether it is the band `at_an_end`. NaN is no share."""

    middle: Floats
    half_width: Floats
    at_an_end: Mask

    @property
    def shown(self) -> Floats:
        """An end band is given by its inner limit, made negative: -0.03 is under 3%, and -0.97 is over 97%."""
        limit = self.middle + np.where(self.middle < 0.5, self.half_width, -self.half_width)
        return np.where(self.at_an_end, -limit, self.middle)


def _steps(people: int, least: int) -> int | None:
    """The most steps in a round number that leave each at least `least` people; None if those would be too few.

    Were it just the people over `least`, the shares would tell the size of an arm that is hidden.
    """
    most = people // max(least, _FEWEST_IN_A_STEP)
    if most < _FEWEST_STEPS:
        return None
    power = int(10 ** int(math.log10(most)))
    return max(digit * power for digit in (1, 2, 4, 5) if digit * power <= most)


def rounded_shares(shares: Floats, people: int, least: int) -> RoundedShares:
    """Shares of so many people. A half goes to the even step, so a share and the rest say no more than one alone."""
    steps = _steps(people, least) or math.nan
    position = np.round(shares * steps, 9)
    is_low = position < _END_BAND
    is_high = position > steps - _END_BAND
    middle = np.select([is_low, is_high], [_END_BAND / 2, steps - _END_BAND / 2], np.round(position))
    half_width = np.where(is_low | is_high, _END_BAND / 2, 0.5)
    return RoundedShares(middle=middle / steps, half_width=half_width / steps, at_an_end=is_low | is_high)


def _difference(exposed: RoundedShares, comparators: RoundedShares, sd: Floats) -> Floats:
    # The middles of two bands at one end differ only because the arms' steps do.
    at_one_end = exposed.at_an_end & comparators.at_an_end & ((exposed.middle < 0.5) == (comparators.middle < 0.5))
    difference = np.where(at_one_end, 0.0, exposed.middle - comparators.middle) / sd
    error = (exposed.half_width + comparators.half_width) / sd
    return np.where(error <= np.maximum(_MOST_ERROR, _MOST_RELATIVE_ERROR * np.abs(difference)), difference, np.nan)


def _rounded_balance(exact: pl.DataFrame, sizes: list[int], least: int) -> pl.DataFrame:
    """One analysis's shares and differences. `sizes` are the people behind each column of shares."""
    columns = [rounded_shares(exact[name].to_numpy(), size, least) for name, size in zip(_SHARES, sizes, strict=True)]
    before = columns[:2]
    sd = np.sqrt(np.mean([arm.middle * (1 - arm.middle) for arm in before], axis=0))
    figures = {name: column.shown for name, column in zip(_SHARES, columns, strict=True)}
    figures["before"] = _difference(columns[0], columns[1], sd)
    figures["after"] = _difference(columns[2], columns[3], sd)
    # To name what hardly anyone has is to say that somebody does.
    is_rare = np.all([arm.at_an_end & (arm.middle < 0.5) for arm in before], axis=0)
    return pl.DataFrame({name: np.where(is_rare, np.nan, values) for name, values in figures.items()}).fill_nan(None)


def _worst_has_a_small_count(exact: pl.DataFrame, sizes: list[int], least: int) -> bool:
    """Of the covariate that is least balanced, whose exact difference is the value of a diagnostic."""
    worst = exact["after"].abs().arg_max()
    if worst is None:
        return False
    shares = exact.select(_SHARES).row(worst)
    fewest = (round(min(share, 1 - share) * size) for share, size in zip(shares, sizes, strict=True))
    return any(0 < people < least for people in fewest)


def _without_telling_coefficients(terms: pl.DataFrame, least: int) -> pl.DataFrame:
    """A coefficient moves a long way with each of a few people. Zero is among the few, so that a gap tells nothing."""
    is_shown = pl.col("fewest") >= 2 * max(least, _FEWEST_IN_A_STEP)
    terms = terms.with_columns(coefficient=pl.when(is_shown).then("coefficient"))
    # A term's place among the rest would give its size.
    return terms.sort(is_shown, pl.when(~is_shown).then("covariate"), maintain_order=True)


def with_rounded_shares(masked: Results, original: Results) -> Results:
    """The `masked` results with rounded shares, or with none where an arm is too small or none were stored."""
    if "balance" not in masked.tables:
        return masked
    least = masked.protocol.min_cell_count
    arms = original["cohort_sizes"].sort("arm", descending=True).partition_by(_ANALYSIS, as_dict=True)
    exact_rows = original["balance"].partition_by(_ANALYSIS, as_dict=True)
    parts = []
    diagnostics = masked.diagnostics
    for key, rows in masked["balance"].partition_by(_ANALYSIS, as_dict=True).items():
        exact = exact_rows[key]
        sizes = [*arms[key]["entered"], *arms[key]["compared"]]
        if exact["exposed_before"].has_nulls():
            parts.append(rows)
            continue
        if _steps(min(sizes[:2]), least):
            parts.append(rows.with_columns(_rounded_balance(exact, sizes, least).get_columns()))
        else:
            # In a small arm, an exact difference gives the share away.
            parts.append(rows.with_columns(pl.lit(None, pl.Float64).alias(n) for n in (*_SHARES, "before", "after")))
        if _worst_has_a_small_count(exact, sizes, least):
            is_other = (pl.col("exposure") != key[0]) | (pl.col("analysis") != key[1])
            is_other |= pl.col("diagnostic") != "covariate_balance"
            diagnostics = diagnostics.with_columns(value=pl.when(is_other).then("value"))
    tables = {"balance": pl.concat(parts), "diagnostics": diagnostics}
    if "score_terms" in masked.tables:
        tables["score_terms"] = _without_telling_coefficients(masked["score_terms"], least)
    return Results(masked.manifest, masked.tables | tables)
