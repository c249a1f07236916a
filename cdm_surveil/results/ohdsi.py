"""Likelihood profiles in the files of OHDSI's R packages."""

import math
import os
from pathlib import Path

import polars as pl

from ..errors import InputError
from ..inputs.tables import read_table
from ..stats import Profile
from .store import write_file

_KEYS = (
    "database_id", "analysis_id", "exposures_outcome_set_id", "covariate_id", "target_id", "comparator_id",
    "target_comparator_id", "outcome_id", "period_id", "exposure", "analysis", "outcome", "look", "role", "profile",
)  # fmt: skip


def read_profiles(path: str | os.PathLike[str]) -> dict[tuple[tuple[str, str], ...], Profile]:
    """Read every likelihood profile in a table.

    The columns are `point, value[, derivative]`, or `log_rr, log_likelihood[, gradient]` as SelfControlledCaseSeries
    and CohortMethod export them. Values need not be normalised.

    Args:
        path: A CSV, TSV or xlsx file.

    Returns:
        The profiles by key: the (column, value) pairs of the id columns present, so that `dict(key)["outcome_id"]`
            works.

    Example:
        >>> list(read_profiles("profile.csv"))
        [()]
    """
    required = {"point": ("point", "log_rr"), "value": ("value", "log_likelihood")}
    table = read_table(
        Path(path), required, {"derivative": ("derivative", "gradient")} | {key: (key,) for key in _KEYS}
    )
    points, values = table.numbers("point"), table.numbers("value")
    slopes = table.numbers("derivative", required=False) if "derivative" in table.columns else [math.nan] * len(points)
    groups: dict[tuple[tuple[str, str], ...], list[int]] = {}
    for row in range(len(points)):
        groups.setdefault(tuple((key, table.columns[key][row]) for key in _KEYS if key in table.columns), []).append(
            row
        )
    profiles = {}
    for key, rows in groups.items():
        derivatives = None if any(math.isnan(slopes[row]) for row in rows) else [slopes[row] for row in rows]
        try:
            profiles[key] = Profile.from_grid([points[row] for row in rows], [values[row] for row in rows], derivatives)
        except ValueError as error:
            raise table.error(
                rows[0], f"{error}. Each profile needs its own id in one of {', '.join(_KEYS[:9])}."
            ) from None
    return profiles


def read_profile(path: str | os.PathLike[str]) -> Profile:
    """Read the one likelihood profile in a file.

    Args:
        path: A table in either form that `read_profiles` takes.

    Returns:
        The profile.

    Example:
        >>> round(read_profile("profile.csv").mle, 2)
        1.1
    """
    profiles = read_profiles(path)
    if len(profiles) > 1:
        raise InputError(f"{path} holds {len(profiles)} profiles. Use read_profiles to get them all.")
    return next(iter(profiles.values()))


def write_profile(profile: Profile, path: str | os.PathLike[str]) -> None:
    """Write a profile as `point, value[, derivative]`, which EvidenceSynthesis and EmpiricalCalibration read.

    A smooth profile gets extra points, since some of those functions join the values by straight lines.

    Args:
        profile: The profile.
        path: The CSV file to write.

    Example:
        >>> write_profile(Profile.poisson(12, 4.0), "profile.csv")
    """
    points, values, derivatives = profile.grid(fine=True)
    columns = {"point": points, "value": values} | ({} if derivatives is None else {"derivative": derivatives})
    write_file(Path(path), pl.DataFrame(columns).write_csv().encode())
