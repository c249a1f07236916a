"""CDMs as people really have them."""

import gzip
import zipfile

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from cdm_surveil import InputError, run_study
from tests.support.cdm import EVENT, Person, counts, study, tables

PROTOCOL = study({"design": "sccs", "risk": [1, 10]})
FRAMES = tables(
    [Person([20], records=[("condition", 201, 25)], id=2**53 + 1), Person(id=2**53)], ancestors=[(EVENT, 201)]
)
RIGHT = [approx((1, 0.1))]


def as_text(frame, dates="%Y-%m-%d"):
    return frame.with_columns(pl.col(pl.Date).dt.strftime(dates))


FORMS = {
    "plain": lambda name, frame: (f"{name}.csv", frame.write_csv().encode()),
    "upper case in a subfolder": lambda n, f: (f"export/{n.upper()}.CSV", f.rename(str.upper).write_csv().encode()),
    "Athena": lambda n, f: (
        f"{n}.csv",
        as_text(f, "%Y%m%d")
        .with_columns(note=pl.lit('5" disc'))
        .write_csv(separator="\t", quote_style="never")
        .encode(),
    ),
    "Excel": lambda n, f: (f"{n}.csv", f.write_csv(separator=";", include_bom=True, line_terminator="\r\n").encode()),
    "UTF-16": lambda n, f: (f"{n}.txt", f.write_csv(separator="\t").encode("utf-16")),
    "timestamps, all quoted": lambda n, f: (
        f"{n}.csv",
        as_text(f, "%Y/%m/%d 13:45:00").write_csv(quote_style="always").encode(),
    ),
    "ids with decimals": lambda n, f: (
        f"{n}.csv",
        f.with_columns(pl.col(pl.Int64).cast(pl.String) + ".0").write_csv().encode(),
    ),
    "gzip, in a folder for each table": lambda n, f: (f"{n}/part-0.csv.gz", gzip.compress(f.write_csv().encode())),
}


@pytest.mark.slow
@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_files(form, zipped, tmp_path):
    files = dict(FORMS[form](name, frame) for name, frame in FRAMES.items()) | {"__MACOSX/._person.csv": b"\0\5"}
    folder = tmp_path / "it's [a] 100% {cdm}"
    with zipfile.ZipFile(tmp_path / "cdm.zip", "w") as archive:
        for name, data in files.items():
            archive.writestr(name, data)
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(data)
    assert counts(PROTOCOL, {"db": tmp_path / "cdm.zip" if zipped else folder}) == RIGHT


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: as_text(frame, "%d-%m-%Y"), "drug_exposure.drug_exposure_start_date .*YYYY-MM-DD"),
        (lambda frame: as_text(frame, "%d%m%Y"), "YYYY-MM-DD"),
        (lambda frame: as_text(frame, "%Y-13-%d"), "drug_exposure.drug_exposure_start_date"),
        (lambda frame: frame.with_columns(drug_concept_id=pl.lit("flu shot")), "drug_exposure.drug_concept_id .*whole"),
        (lambda frame: frame.with_columns(drug_concept_id=pl.lit("1.00E+02")), "whole numbers"),
        (lambda frame: frame.drop("drug_concept_id"), "drug_exposure has no column drug_concept_id"),
    ],
)
def test_a_value_that_could_be_misread_is_refused(change, message, load):
    with pytest.raises(InputError, match=message):
        counts(PROTOCOL, load(FRAMES | {"drug_exposure": change(FRAMES["drug_exposure"])}))


def test_only_the_tables_in_use_are_needed(load):
    needed = ("person", "observation_period", "drug_exposure", "condition_occurrence", "concept_ancestor")
    results = run_study(PROTOCOL, **load({name: FRAMES[name] for name in needed}))
    assert results.estimates["observed"].to_list() == [1]
    assert any("no death table" in caution for caution in results.manifest["cautions"])
    with pytest.raises(InputError, match="needs the table condition_occurrence"):
        counts(PROTOCOL, load({name: FRAMES[name] for name in needed[:3] + needed[4:]}))


@pytest.mark.parametrize("engine", ["duckdb", "postgresql"])
def test_odd_names_and_types_in_a_database(engine, load_into, sql):
    db, schema = load_into(engine, FRAMES), f'My "CDM" 100%s :x {{{{y}}}}; --{engine}'
    quoted, old = '"' + schema.replace('"', '""') + '"', db.get("cdm_schema", "main")
    kinds = {pl.Date: "CAST({0} AS TIMESTAMP) + INTERVAL '13 hours'", pl.Int64: "CAST({0} AS VARCHAR)"}
    statements = [f"CREATE SCHEMA {quoted}"]
    for name in FRAMES.keys() - {"concept_ancestor"}:
        columns = ", ".join(f'{kinds[type(k)].format(c)} AS "{c.title()}"' for c, k in FRAMES[name].schema.items())
        statements += [
            f'CREATE TABLE {quoted}."{name.upper()}" AS SELECT {columns} FROM {old}.{name}',
            f"DROP TABLE {old}.{name}",
        ]
    if engine == "duckdb":
        with duckdb.connect(db["db"]) as connection:
            connection.execute(";".join(statements))
    else:
        sql(";".join(statements))
    assert counts(PROTOCOL, db | {"cdm_schema": schema, "vocabulary_schema": old}) == RIGHT
    with pytest.raises(InputError, match=f"It is in the schema .*{old}.*--vocabulary-schema"):
        counts(PROTOCOL, db | {"cdm_schema": schema})
    if engine == "postgresql":
        sql(f"DROP SCHEMA {old} CASCADE")


@pytest.mark.slow
def test_both_synthea_zips_load_as_they_are(reference):
    protocol = study(
        {"design": "sccs", "risk": [1, 90]},
        days=4000,
        exposure={"domain": "procedure", "concepts": [4326177]},
        outcome={"concepts": [40481087], "clean_days": 30},
    )
    csv, parquet = (run_study(protocol, reference(f"cdm/Synthea27Nj{kind}_5.4.zip")) for kind in ("", "Parquet"))
    assert_frame_equal(csv.estimates, parquet.estimates)
    assert csv.estimates["status"].to_list() == ["ok"]
    assert any("concept_ancestor is empty" in caution for caution in csv.manifest["cautions"])


def test_a_damaged_or_doubled_file_is_named(tmp_path):
    for name, frame in FRAMES.items():
        frame.write_csv(tmp_path / f"{name}.csv")
    (tmp_path / "person.parquet").write_bytes(b"not parquet")
    with pytest.raises(InputError, match="person more than once"):
        counts(PROTOCOL, {"db": tmp_path})
    (tmp_path / "person.csv").unlink()
    with pytest.raises(InputError, match=r"person\.parquet"):
        counts(PROTOCOL, {"db": tmp_path})
    (tmp_path / "person.parquet").rename(tmp_path / "person.csv").write_text("")
    with pytest.raises(InputError, match="needs the table person"):
        counts(PROTOCOL, {"db": tmp_path})
