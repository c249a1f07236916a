"""A synthetic CDM with known truth."""

import os
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from ..cdm.load import open_target
from ..errors import SurveilError
from .records import CHUNK, chunk, shared_tables
from .scenario import Effect, Scenario

__all__ = ["Effect", "Scenario", "simulate"]


def simulate(
    scenario: Scenario,
    out: str | os.PathLike[str],
    *,
    cdm_schema: str | None = None,
    overwrite: bool = False,
    progress: Callable[[str, int, int], None] = lambda *_: None,
) -> None:
    """Write a synthetic CDM. Its tables `simulation_outcomes` and `simulation_effects` record the truth.

    Args:
        scenario: The people, biases and planted effects.
        out: A PostgreSQL URL, a `.duckdb` file, or a folder for Parquet files.
        cdm_schema: The schema to write, on PostgreSQL.
        overwrite: Replace what is there.
        progress: Called with a step's name, the parts done and the parts in all.

    Example:
        >>> simulate(Scenario(1000, effects=(Effect("h1n1", "gbs", 5),)), "small.duckdb")
    """
    chunks = -(-scenario.persons // CHUNK)
    try:
        with open_target(out, cdm_schema, overwrite) as load, TemporaryDirectory(prefix="cdm-surveil-") as scratch:
            parts: dict[str, list[Path]] = {}
            for number in range(chunks + 1):
                progress("Simulating", number, chunks + 2)
                for table, frame in (chunk(scenario, number) if number < chunks else shared_tables(scenario)).items():
                    parts.setdefault(table, []).append(Path(scratch) / f"{table}-{number}.parquet")
                    frame.write_parquet(parts[table][-1], compression="snappy", statistics=False)
            load(parts)
    except OSError as error:
        raise SurveilError(
            f"Cannot write {os.fspath(out)}: {error.strerror or error}. Check the path and the free space."
        ) from error
    progress("Simulating", chunks + 2, chunks + 2)
