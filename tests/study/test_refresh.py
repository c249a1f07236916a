"""No look is taken on a refresh that went wrong."""

import json
import shutil
import zipfile
from datetime import date

import polars as pl
import pytest

from cdm_surveil import InputError, export_study, load_protocol, load_results, monitor_study, run_study
from tests.support.cdm import Person, study, tables

CONTROLS = [300, 301]
KEYS = {"looks": {"every": "1 month"}, "negative_controls": CONTROLS}
PROTOCOL = study({"design": "sccs", "risk": [1, 10]}, outcome={"domain": "observation"}, **KEYS)


def population(size=120):
    return tables(
        [
            Person([5] * (n % 2), records=[("condition", CONTROLS[n % 2], n % 60 - 30), ("observation", 200, n % 90)])
            for n in range(size)
        ]
    )


WHOLE = population()
EVENTS = WHOLE["condition_occurrence"]
BROKEN = {
    "controls' events in the study: 60 then, 0 now": {"condition_occurrence": EVENTS.clear()},
    "events before the study: 60 then, 0 now": {
        "condition_occurrence": EVENTS.filter(pl.col("condition_start_date").dt.year() == 2010)
    },
    "people with eligible time: 120 then, 60 now": {"person": WHOLE["person"].head(60)},
    "people with eligible time: 120 then, 240 now": population(240),
    "doses of v: 60 then, 10 now": {"drug_exposure": WHOLE["drug_exposure"].head(10)},
    "records of e: 61 then, 0 now": {"observation": WHOLE["observation"].clear()},
}


@pytest.fixture
def live(load_into, tmp_path):
    """A surveillance that has taken its first look, and the arguments of `monitor` but for the database."""
    (tmp_path / "study.json").write_text(PROTOCOL.model_dump_json(exclude_defaults=True))
    monitor_study(PROTOCOL, out=tmp_path / "live", as_of="2010-01-31", **load_into("duckdb", WHOLE))
    return "monitor", tmp_path / "study.json", "--out", tmp_path / "live", "--as-of", "2010-02-28", "--db"


@pytest.mark.slow
@pytest.mark.parametrize("figures", BROKEN)
def test_a_collapse_or_jump_takes_no_look_and_a_whole_refresh_then_does(figures, live, load_into, cli):
    stored = {path: path.read_bytes() for path in live[3].rglob("*") if path.is_file()}
    code, _, error = cli(*live, load_into("duckdb", WHOLE | BROKEN[figures])["db"])
    assert code == 2 and figures in error and "--accept-refresh" in error
    assert {path: path.read_bytes() for path in live[3].rglob("*") if path.is_file()} == stored
    code, out, _ = cli(*live, load_into("duckdb", population(130))["db"], "--accept-refresh", "Just in case")
    assert code == 0 and "Took look 2" in out
    assert "accepted_refresh" not in load_results(live[3]).manifest["looks"][-1]


@pytest.mark.slow
def test_an_accepted_refresh_is_on_the_record_and_its_counts_stay_at_the_site(live, load_into, cli, tmp_path):
    db = load_into("sqlite", population(3))["db"]
    assert cli(*live, db, "--accept-refresh", " ")[0] == 2
    assert cli(*live, db, "--accept-refresh", "A region withdrew")[0] == 0
    assert monitor_study(PROTOCOL, db, live[3]).look == 3
    accepted = load_results(live[3]).manifest["looks"][1]["accepted_refresh"]
    assert accepted["reason"] == "A region withdrew" and "120 then, 3 now" in accepted["changes"][0]
    export_study(live[3], tmp_path / "site.zip")
    with zipfile.ZipFile(tmp_path / "site.zip") as archive:
        shared = archive.read("manifest.json").decode(), (live[3] / "report.html").read_text()
    assert all("A region withdrew" in text and "3 now" not in text for text in shared)


def test_an_amendment_is_no_collapse_and_hides_none(live, load_into, cli):
    amended = json.loads(live[1].read_text()) | {
        "population": {"sex": "female", "age": [0, 40]},
        "negative_controls": [300],
    }
    live[1].write_text(json.dumps(amended))
    broken = load_into("duckdb", WHOLE | {"condition_occurrence": EVENTS.filter(condition_concept_id=300)})["db"]
    code, _, error = cli(*live, broken, "--amend", "Fewer controls")
    assert code == 2 and "60 then, 30 now" in error
    assert cli(*live, load_into("duckdb", WHOLE)["db"], "--amend", "Fewer controls")[0] == 0


def test_events_that_were_expected_to_arrive_late_are_no_jump(load_into, tmp_path):
    protocol = study({"design": "sccs", "risk": [1, 10]}, completeness={0: 0.05, 300: 1}, **KEYS)
    recent = pl.col("condition_start_date").dt.year() == 2010
    early = WHOLE | {
        "condition_occurrence": EVENTS.filter(~recent | (pl.col("person_id") % 10 == 0)),
        "cdm_source": pl.DataFrame({"source_release_date": [date(2010, 1, 31)]}),
    }
    for look, frames in enumerate((early, WHOLE), 1):
        assert monitor_study(protocol, out=tmp_path / "live", **load_into("duckdb", frames)).look == look


def dated(first, last):
    return pl.col("^(condition|drug_exposure)_start_date$").is_between(
        date.fromisoformat(first), date.fromisoformat(last)
    )


CONDITIONS, DRUGS = "condition_occurrence", "drug_exposure"
LOST = {
    "no records at all": (CONDITIONS, pl.lit(True)),
    "12 months from 2017-01 to 2017-12": (CONDITIONS, dated("2017-01-01", "2017-12-31")),
    "events in the history of hc": (CONDITIONS, dated("2017-01-01", "2017-12-31") & (pl.col("person_id") % 2 == 0)),
    "months from 2018-04 to 2018-12": (
        CONDITIONS,
        dated("2018-04-01", "2020-01-01") & (pl.col("person_id") % 30 > 0),
    ),
    "drug_exposure has under a tenth": (DRUGS, dated("2018-04-01", "2020-01-01")),
}


@pytest.fixture(scope="module")
def zoster(simulated, tmp_path_factory):
    """A protocol, and a surveillance that has taken one look."""
    stored = load_protocol("zoster").as_json()
    keys = {
        "analyses": [{"id": "hc", "design": "historical_comparator", "risk": [1, 42]}],
        "negative_controls": stored["negative_controls"][:12],
    }
    protocol, out = (
        type(PROTOCOL).model_validate(stored | keys | {"history": {"start": "2017-01-01", "end": "2017-12-31"}}),
        tmp_path_factory.mktemp("zoster") / "live",
    )
    monitor_study(protocol, simulated, out, as_of="2018-03-31")
    return protocol, out


@pytest.mark.slow
@pytest.mark.parametrize("message", LOST)
def test_records_lost_from_the_history_or_the_new_months_are_noticed(
    message, zoster, simulated_frames, load_into, tmp_path
):
    (protocol, out), (table, lost) = zoster, LOST[message]
    db = load_into("parquet", simulated_frames | {table: simulated_frames[table].filter(~lost)})
    out = tmp_path / "live" if "at all" in message else shutil.copytree(out, tmp_path / "live")
    with pytest.raises(InputError, match=message):
        monitor_study(protocol, out=out, **db)
    if "2017-01" in message:
        assert any(message in caution for caution in run_study(protocol, **db).manifest["cautions"])
        assert monitor_study(protocol, out=out, as_of="2018-04-30", accept_refresh="Known", **db).look == 2
        assert monitor_study(protocol, out=out, **db).look == 3
