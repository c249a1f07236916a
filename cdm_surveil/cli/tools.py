"""The commands that need no CDM."""

import json
import re
from itertools import groupby
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..errors import InputError
from . import console
from .options import CdmSchema, Copy, ProtocolName, VocabularySchema


def _import(specification: Path, folder: Path) -> None:
    from ..strategus.folder import TABLE, translate, write_folder
    from ..strategus.reading import read_specification

    translation = translate(read_specification(specification))
    protocols = write_folder(translation, folder)
    for part, rows in groupby(translation.brief, key=lambda row: row.part):
        console.table([part, "Ours", "How, or why"], [(row.settings, row.ours, row.note) for row in rows])
    if translation.lost:
        console.cautions([f"Analyses, pairs or outcomes that were left out: {translation.lost}. The table says why."])
    print(f"Wrote {folder}. Its {TABLE} has every setting, with its value.")
    for name, protocol in protocols.items():
        print(
            f"  {name}: exposures {len(protocol.exposures)}, outcomes {len(protocol.outcomes)}, "
            f"negative controls {len(protocol.negative_controls)}, analyses {len(protocol.analyses)}"
        )
    print(
        f"Read the comments marked FILL IN, then: cdm-surveil check {folder / next(iter(protocols))} --db YOUR_DATABASE"
    )


def init(
    name: Annotated[
        str, Argument(help="The study's name; the file is NAME.yaml, or with --from the folder is NAME.")
    ] = "protocol",
    specification: Annotated[
        Path | None,
        Option("--from", metavar="FILE", help="A Strategus analysis specification to import (.json or .json.gz)."),
    ] = None,
) -> None:
    """Write a commented protocol to edit, or import an OHDSI study."""
    from importlib.resources import files

    if specification:
        _import(specification, Path(name))
        return
    path = Path(name if name.endswith((".yaml", ".yml")) else f"{name}.yaml")
    text = (files("cdm_surveil.protocol") / "template.yaml").read_text(encoding="utf-8")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text.replace("my-study", json.dumps(path.stem[:100], ensure_ascii=False)))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from error
    print(f"Wrote {path}. Edit it, then: cdm-surveil check {path} --db YOUR_DATABASE")


def sql(
    protocol: ProtocolName,
    dialect: Annotated[
        str, Option(metavar="D", help="duckdb, postgresql or spark; or any of SQLAlchemy's, such as mssql.")
    ] = "postgresql",
    cdm_schema: CdmSchema = None,
    vocabulary_schema: VocabularySchema = None,
    copy: Copy = False,
) -> None:
    """Print the SQL that a run sends, for a DBA's review."""
    from ..cdm.script import script
    from ..protocol import load_protocol

    study, name = load_protocol(protocol), {"postgres": "postgresql"}.get(dialect.lower(), dialect.lower())
    print(script(study, name, cdm_schema, vocabulary_schema, copy), end="")


def _window(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(-?\d{1,6}):(-?\d{1,6})", text.strip())):
        raise InputError(f"'{text}' is not a window. Write FIRST:LAST, such as 1:28 or -14:-1.")
    return int(match[1]), int(match[2])


def _co_exposures(texts: list[str]) -> dict[str, list[tuple[int, int]]]:
    windows: dict[str, list[tuple[int, int]]] = {}
    for text in texts:
        column, _, window = text.rpartition("=")
        if not column.strip():
            raise InputError(f"'{text}' is not a co-exposure. Write COLUMN=FIRST:LAST, such as mmr=8:14.")
        windows.setdefault(column.strip(), []).append(_window(window))
    return windows


def case_series(
    file: Annotated[
        Path, Argument(help="A CSV, TSV or xlsx table: case, start, end, event and exposure, as ages in days.")
    ],
    risk: Annotated[list[str], Option(metavar="FIRST:LAST", help="A risk window; repeatable.")],
    event: Annotated[str, Option(metavar="COLUMN", help="The event's column.")] = "event",
    exposure: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A dose's column; repeatable. [default: exposure]")
    ] = None,
    exclude: Annotated[str | None, Option(metavar="FIRST:LAST", help="Days round a dose to leave out.")] = None,
    age_cut: Annotated[
        list[int] | None, Option(metavar="DAY", help="The first day of an age band; repeatable.")
    ] = None,
    age_spline: Annotated[bool, Option("--age-spline", help="Adjust for age by a spline.")] = False,
    season: Annotated[bool, Option("--season", help="Adjust for season; needs a birth_date column.")] = False,
    by_dose: Annotated[bool, Option("--by-dose", help="An estimate for each dose.")] = False,
    post_exposure_only: Annotated[
        bool, Option("--post-exposure-only", help="Use no time before the first dose.")
    ] = False,
    event_dependent: Annotated[
        bool, Option("--event-dependent", help="Allow for events that stop later doses, or kill.")
    ] = False,
    co_exposure: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=FIRST:LAST", help="Another vaccine's column, with a risk window; repeatable."),
    ] = None,
) -> None:
    """Fit a self-controlled case series to a plain table, and print CSV."""
    from ..study.case_series import fit_case_series

    result = fit_case_series(
        file, [_window(text) for text in risk], event=event, exposure=exposure or "exposure",
        exclude=_window(exclude) if exclude else None, age_cuts=age_cut or (), age_spline=age_spline, season=season,
        by_dose=by_dose, post_exposure_only=post_exposure_only, event_dependent=event_dependent,
        co_exposures=_co_exposures(co_exposure or []),
    )  # fmt: skip
    print(result.write_csv(float_precision=6), end="")


def simulate(
    out: Annotated[
        str, Option(metavar="DB", help="A .duckdb file, a folder for Parquet files, or a postgresql:// URL.")
    ],
    persons: Annotated[int, Option(metavar="N", help="People.")] = 100_000,
    seed: Annotated[int, Option(metavar="S", help="The same seed gives the same people.")] = 1,
    cdm_schema: CdmSchema = None,
    without: Annotated[
        list[str] | None,
        Option(metavar="BIAS", help="Switch off age, season, drift, frailty, healthy_vaccinee or all; repeatable."),
    ] = None,
    effect: Annotated[
        list[str] | None,
        Option(
            metavar="V:O:RR[:A-B]",
            help="Plant an effect, such as h1n1:gbs:3:1-42, in place of the default two; repeatable; or none. "
            "Add :dose=2, :sex=male or :age=12-29 to narrow it.",
        ),
    ] = None,
    drift: Annotated[float, Option(metavar="D", help="The mean yearly change in log rates.")] = 0.06,
    snapshot: Annotated[str | None, Option(metavar="DATE", help="The database as it stood on this day.")] = None,
    delay_days: Annotated[
        float, Option(metavar="N", help="With --snapshot: the mean delay of an outcome's record.")
    ] = 0.0,
    era: Annotated[
        str, Option(metavar="E", help="pre-covid (2007 to mid-2019), or covid (2017 to 2022, with its vaccines).")
    ] = "pre-covid",
    overwrite: Annotated[bool, Option("--overwrite", help="Replace what is there.")] = False,
    diagnoses: Annotated[
        int, Option(metavar="N", help="Add a hierarchy of so many codes, for `scan`. An effect on `siblings` raises 8.")
    ] = 0,
    untidy: Annotated[
        float, Option(metavar="SHARE", help="Give this share of records the faults of real ones, such as repeats.")
    ] = 0.0,
) -> None:
    """Write a synthetic CDM with known truth."""
    from .. import simulate as simulator
    from ..api import as_date
    from ..simulate.scenario import DEFAULT_EFFECTS

    effects = tuple(simulator.Effect.parse(text) for text in effect if text != "none") if effect else DEFAULT_EFFECTS
    off = tuple(name.replace("-", "_") for name in without or ())
    scenario = simulator.Scenario(
        persons, seed, off, effects, drift, as_date(snapshot, "--snapshot"), delay_days, era, diagnoses, untidy
    )
    with console.progress() as progress:
        simulator.simulate(scenario, out, cdm_schema=cdm_schema, overwrite=overwrite, progress=progress)
    planted = "; ".join(
        f"{e.outcome} x{e.rr:g} on days {e.first_day} to {e.last_day} after {e.vaccine}"
        + "".join(
            f", {key} {value}"
            for key, value in (("dose", e.dose), ("sex", e.sex), ("ages", e.ages and "{} to {}".format(*e.ages)))
            if value
        )
        for e in scenario.effects
    )
    print(f"Simulated {persons:,} people. Planted effects: {planted or 'none'}.")
