"""The zip that a site sends to a network's coordinator: flat CSV files that a data custodian can read."""

import io
import json
import re
import warnings
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import polars as pl
from pydantic import ValidationError

from ..errors import InputError, InputWarning
from ..inputs.archives import open_zip
from ..inputs.text import MEGABYTE
from .manifest import Kind, Manifest, as_json
from .masking import mask
from .migrations import upgrade
from .model import Results
from .schema import ESTIMATE, TABLES
from .store import MANIFEST, digest, manifest_file, parse_manifest

MOST_MEGABYTES, _MOST_MANIFEST_MEGABYTES = 2_000, 50
# Only a sealed zip has this file.
SEAL = "seal.json"
_SHARED = ("estimates", "profiles", "diagnostics", "attrition")
_KNOTS = TABLES["profiles"].named("derived")
# A spreadsheet runs a cell that starts with one of these; a leading apostrophe keeps it text.
_FORMULA = r"^(['=+\-@\t\r])"
_LONGEST_ID = 200
_SITE_ID = re.compile(rf"[^\x00-\x1f]{{1,{_LONGEST_ID}}}")


def to_csv(frame: pl.DataFrame) -> bytes:
    return frame.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$1")).write_csv().encode()


def is_site_id(name: str) -> bool:
    return bool(_SITE_ID.fullmatch(name))


def with_usable_id(results: Results) -> Results:
    """The results under an id that `network` accepts. One from `cdm_source` or a file's name can be any text.

    An id that it accepts already is never changed, since a live network knows the site by that.
    """
    site = results.facts.site
    if is_site_id(site.id):
        return results
    name = re.sub(r"[\x00-\x20]+", " ", site.id).strip() or "unnamed"
    if len(name) > _LONGEST_ID:
        ending = f" {digest(name.encode())[:8]}"
        name = name[: _LONGEST_ID - len(ending)] + ending
    warnings.warn(
        f"The database's id is empty, too long or not on one line, so it is exported as '{name}'. A new study can "
        "choose its own with --database-id.",
        InputWarning,
        stacklevel=4,
    )
    renamed = pl.col("^database_id$").replace(site.id, name)
    tables = {table: frame.with_columns(renamed) for table, frame in results.tables.items()}
    return Results.of(replace(results.facts, database=replace(site, id=name)), tables)


def export_files(results: Results, withhold_small: bool) -> dict[str, bytes]:
    shared = with_usable_id(mask(results, withhold_small))
    tables = {name: shared[name] for name in _SHARED}
    tables["profiles"] = tables["profiles"].explode(_KNOTS)
    database = as_json(shared.facts.site)
    tables["database"] = pl.DataFrame(
        {"key": list(database), "value": [None if v is None else str(v) for v in database.values()]}
    )
    described = [
        (f"{name}.csv", column.name, column.type.removesuffix("s"), column.description.replace("`", ""))
        for name in _SHARED
        for column in TABLES[name].columns
    ]
    described += [
        ("database.csv", "key", "text", "A fact about the database."),
        ("database.csv", "value", "text", "Its value."),
    ]
    described += [
        ("columns.csv", name, "text", f"The {name} of a column in this export.")
        for name in ("file", "column", "type", "description")
    ]
    tables["columns"] = pl.DataFrame(described, schema=["file", "column", "type", "description"], orient="row")
    files = {f"{name}.csv": to_csv(frame) for name, frame in tables.items()}
    files["protocol.json"] = json.dumps(shared.facts.protocol, indent=1).encode()
    files["README.txt"] = "\n\n".join(summary(shared)).encode() + b"\n"
    facts = replace(shared.facts, kind=Kind.EXPORT, withheld=withhold_small)
    return files | {MANIFEST: manifest_file(facts, files)}


def summary(shared: Results) -> list[str]:
    """What leaves the site, in words."""
    least, estimates = shared.protocol.min_cell_count, shared.estimates
    lines = [
        f"Study {shared.protocol.name}, database {shared.facts.site.id}: {len(estimates):,} estimates and "
        f"{len(shared['profiles']):,} likelihood profiles over {estimates['look'].n_unique()} looks, "
        f"{len(shared.diagnostics):,} diagnostics and {len(shared['attrition']):,} attrition counts, with the "
        "protocol and the database's name, dates and vocabulary version. There is no row about a person. columns.csv "
        f"describes every column, and {MANIFEST} has each file's SHA-256."
    ]
    if unseen := len(shared["profiles"].join(estimates.filter(status="blinded"), on=ESTIMATE, how="semi")):
        lines.append(
            f"{unseen:,} of the profiles are of estimates that are blinded only for lack of power, which a network can "
            "supply. Reading them would lift that blind."
        )
    if least < 2:
        return [*lines, "The protocol turns masking off: all counts are exact."]
    if shared.facts.withheld:
        return [
            *lines,
            f"{len(estimates.filter(status='withheld')):,} estimates are withheld, with their profiles and all that is "
            f"derived from them, because a count or its increase is from 1 to {least - 1}. Analyses with different "
            "windows, or two exports of different data, can still differ by a small count.",
        ]
    return [
        *lines,
        f"Counts from 1 to {least - 1} are written as -{least}. That does not hide them: a profile, an estimate beside "
        "`expected`, or the difference of two looks gives such a count back. Pooling rare events needs these. If that "
        "is not acceptable, export with --seal, or with --withhold-small.",
    ]


def zipped(files: dict[str, bytes], compress: bool = True) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def _table(data: bytes, name: str, version: int) -> pl.DataFrame:
    types = {column: pl.Float64() if kind == pl.List else kind for column, kind in TABLES[name].types.items()}
    types = {column.name: types[column.name] for column in TABLES[name].columns if column.since <= version}
    if io.BytesIO(data).readline().decode().removesuffix("\n").split(",") != list(types):
        raise ValueError(f"{name}.csv has other columns")
    frame = pl.read_csv(data, schema=types).with_columns(pl.col(pl.String).str.strip_prefix("'"))
    if name != "profiles":
        return frame
    return frame.group_by(TABLES[name].named("key"), maintain_order=True).agg(_KNOTS)


def _check(results: Results) -> None:
    """Raise ValueError where an export's contents cannot be those of a study."""
    protocol, estimates = results.protocol, results.estimates
    if not is_site_id(results.facts.site.id):
        raise ValueError("its database id is not a name")
    if estimates.is_empty() or estimates.select(*ESTIMATE, "cutoff", "status").null_count().sum_horizontal().item():
        raise ValueError("its estimates are incomplete")
    if estimates.select(ESTIMATE).is_duplicated().any():
        raise ValueError("it has an estimate twice")
    if not estimates["cutoff"].is_between(protocol.period.start, protocol.period.last_day).all():
        raise ValueError("it has a look outside the study period")
    sound = [pl.col(c).list.eval(pl.element().abs().lt(1e30).fill_null(False)).list.all() for c in _KNOTS]
    ordered = pl.col("point").list.diff(null_behavior="drop").list.min().gt(1e-12).fill_null(False)
    bounded = pl.col("point").list.eval(pl.element().abs()).list.max() < 1e4
    if not results["profiles"].select(pl.all_horizontal(*sound, ordered, bounded).all()).item():
        raise ValueError("a profile is not finite numbers at increasing points")


def manifest_of(archive: zipfile.ZipFile, names: list[str], path: Path) -> Manifest:
    """The manifest of a site's zip, open or sealed."""
    if MANIFEST not in names or archive.getinfo(MANIFEST).file_size > _MOST_MANIFEST_MEGABYTES * MEGABYTE:
        raise InputError(f"{path} is not an export: it has no usable {MANIFEST}. Make one with `cdm-surveil export`.")
    return parse_manifest(archive.read(MANIFEST), str(path))


def is_sealed(path: Path) -> bool:
    """Whether it is a sealed zip. One that cannot be opened is not known to be, and its reader says why."""
    with suppress(InputError), open_zip(path, str(path), MOST_MEGABYTES) as (_, names):
        return SEAL in names
    return False


def read_export(path: Path) -> Results:
    """Read and verify a site's zip, in memory. Nothing in it is unpacked to disk or run."""
    with open_zip(path, str(path), MOST_MEGABYTES) as (archive, names):
        manifest = manifest_of(archive, names, path)
        if manifest.kind == Kind.SEALED:
            raise InputError(f"{path} is damaged: it is sealed, and has no {SEAL}. Ask the site to send it again.")
        if manifest.kind != Kind.EXPORT:
            raise InputError(f"{path} is not an export. Make one with `cdm-surveil export`.")
        tables, checksums = {}, manifest.files or {}
        try:
            for name in sorted({*checksums, *names, *(f"{table}.csv" for table in _SHARED)} - {MANIFEST}):
                data = archive.read(name) if name in names else None
                if data is None or digest(data) != checksums.get(name):
                    raise ValueError(f"{name} is missing, added or changed, by its checksum")
                if (table := name.removesuffix(".csv")) in _SHARED:
                    tables[table] = _table(data, table, manifest.format_version)
            _check(Results.of(manifest, tables))
            results = upgrade(Results.of(manifest, tables))
            if json.loads(archive.read("protocol.json")) != manifest.protocol:
                raise ValueError("its two copies of the protocol differ")
        except (ValueError, KeyError, TypeError, AttributeError, ValidationError, pl.exceptions.PolarsError) as error:
            raise InputError(
                f"{path} is damaged: {str(error).splitlines()[0][:200]}. Ask the site to export it again."
            ) from None
    return results
