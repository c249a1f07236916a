"""Likelihood profiles in the files of OHDSI's R packages."""

import math
import os
import warnings
from pathlib import Path

import polars as pl

from ..errors import InputError, InputWarning
from ..inputs.archives import is_zip_of_files, open_zip, read_entry
from ..inputs.tables import MOST_MEGABYTES, Table, parse_table, plain
from ..inputs.text import read_bytes
from ..stats import Profile
from .people import refuse_to_replace_a_list
from .store import write_file

_KEYS = (
    "database_id", "analysis_id", "exposures_outcome_set_id", "covariate_id", "target_id", "comparator_id",
    "target_comparator_id", "outcome_id", "period_id", "exposure", "analysis", "outcome", "look", "role", "profile",
    "database",
)  # fmt: skip
_Key = tuple[tuple[str, str], ...]
_MOST_ZIP_MEGABYTES, _LEVEL = 20_000, 0.01


def _files(path: Path) -> list[tuple[str, bytes]]:
    """The name and contents of each table of profiles: the file itself, or those in a Results zip."""
    if is_zip_of_files(path):
        with open_zip(path, str(path), _MOST_ZIP_MEGABYTES) as (archive, names):
            wanted = [name for name in names if plain(name).endswith("likelihoodprofilecsv")]
            if not wanted:
                raise InputError(
                    f"{path} has no likelihood_profile.csv, as the Results zips of SelfControlledCaseSeries and "
                    "CohortMethod do. Give such a zip, or the table of profiles itself."
                )
            return [(f"{path}, {name}", read_entry(archive, name, str(path), MOST_MEGABYTES)) for name in wanted]
    return [(str(path), read_bytes(path, MOST_MEGABYTES))]


def _profiles(table: Table) -> dict[_Key, Profile]:
    points, values = table.numbers("point"), table.numbers("value")
    slopes = table.numbers("derivative", required=False) if "derivative" in table.columns else [math.nan] * len(points)
    # A column called `database` is a key only where it tells profiles apart, so that other files keep their keys.
    ids = [key for key in _KEYS if key in table.columns and (key != "database" or len(set(table.columns[key])) > 1)]
    groups: dict[_Key, list[int]] = {}
    for row in range(len(points)):
        groups.setdefault(tuple((key, table.columns[key][row]) for key in ids), []).append(row)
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


def _cut_short(profile: Profile) -> bool:
    """Whether a profile is highest at an end of its grid, and has not levelled off there."""
    if not math.isinf(profile.mle):
        return False
    points, values, slopes = profile.grid()
    end, inner = (0, 1) if profile.mle < 0 else (-1, -2)
    slope = (values[end] - values[inner]) / (points[end] - points[inner]) if slopes is None else slopes[end]
    return bool(abs(slope) > _LEVEL)


def _warn_if_cut_short(profiles: dict[_Key, Profile], path: Path) -> None:
    if cut := [key for key, profile in profiles.items() if _cut_short(profile)]:
        first = ", ".join(f"{column} {value}" for column, value in cut[0])
        warnings.warn(
            f"{path}: {len(cut)} of {len(profiles)} profiles still rise at the edge of their grid"
            + (f" (the first: {first})" if first else "")
            + ". The estimate reads as 0 or infinite. Unless an arm has no events, that is wrong, and so are the LLR "
            "and interval. Export the profile over a wider range, or give the counts.",
            InputWarning,
            stacklevel=3,
        )


def read_profiles(path: str | os.PathLike[str]) -> dict[tuple[tuple[str, str], ...], Profile]:
    """Read every likelihood profile in a table, or in a Results zip of SelfControlledCaseSeries or CohortMethod.

    The columns are `point, value[, derivative]`, or `log_rr, log_likelihood[, gradient]` as SelfControlledCaseSeries
    and CohortMethod export them. Values need not be normalised. A profile that still rises where its grid ends gets
    a warning: theirs end at rate ratios of 0.1 and 10.

    Args:
        path: A CSV, TSV or xlsx file, which may be gzipped; or the zip.

    Returns:
        The profiles by key: the (column, value) pairs of the id columns present, so that `dict(key)["outcome_id"]`
            works.

    Example:
        >>> list(read_profiles("profile.csv"))
        [()]
    """
    required = {"point": ("point", "log_rr"), "value": ("value", "log_likelihood")}
    optional = {"derivative": ("derivative", "gradient")} | {key: (key,) for key in _KEYS}
    profiles: dict[_Key, Profile] = {}
    for name, data in _files(Path(path)):
        more = _profiles(parse_table(data, name, required, optional))
        if more.keys() & profiles.keys():
            raise InputError(f"{name} repeats the ids of another table in that zip. Unpack it, and read each table.")
        profiles |= more
    _warn_if_cut_short(profiles, Path(path))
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
    refuse_to_replace_a_list(Path(path))
    write_file(Path(path), pl.DataFrame(columns).write_csv().encode())
