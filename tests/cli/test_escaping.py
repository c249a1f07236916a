"""Control characters in other people's text are shown, and never obeyed."""

import json
import logging
import unicodedata
import warnings

import polars as pl
import pytest

from cdm_surveil import InputWarning, api, export_study, load_results, monitor_study, run_study
from cdm_surveil import cli as command_line
from cdm_surveil.cli import console, live
from cdm_surveil.cli.escaping import escaped
from cdm_surveil.results.exchange import read_export
from tests.support.cdm import EVENT, VACCINE, Person, study, tables
from tests.support.records import Rows

HOSTILE = "A\x1b[2J\x9b1m\u202e\r\x07Z"
SHOWN = r"A\x1b[2J\x9b1m\u202e\r\x07Z"
SCCS = study({"design": "sccs", "risk": [1, 10]}, looks={"every": "2 months"})
CONTROL = 300
DIRECTIONS = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def is_control(character):
    return unicodedata.category(character) in ("Cc", "Zl", "Zp") or unicodedata.bidirectional(character) in DIRECTIONS


def controls_in(text):
    return set(filter(is_control, text)) - {"\n"}


def cdm(name):
    vocabulary = Rows(1)
    for concept in (EVENT, CONTROL):
        vocabulary.concept(concept, concept_name=f"{HOSTILE}\nNew alert")
    vocabulary.concept(VACCINE, "Drug", concept_name=HOSTILE)
    source = pl.DataFrame({"cdm_source_abbreviation": name, "cdm_source_name": HOSTILE})
    return tables([Person([20], [25])] * 9) | {"concept": vocabulary.frames()["concept"], "cdm_source": source}


@pytest.fixture(autouse=True)
def plain_report(monkeypatch):
    monkeypatch.setattr(api, "render", lambda results: "")


def test_just_the_characters_that_unicode_calls_controls_are_escaped():
    characters = list(map(chr, range(0x3000)))
    assert {character for character in characters if escaped(character) != character} == controls_in(characters)
    assert escaped(HOSTILE) == SHOWN


@pytest.mark.slow
def test_every_command_that_shows_such_text(load_into, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    db = "--db", load_into("parquet", cdm(HOSTILE))["db"]
    protocol = SCCS.as_json() | {"negative_controls": [CONTROL]}
    # A protocol is refused for any other.
    protocol["outcomes"][0]["name"] = "A\u202eZ"
    (tmp_path / "p.json").write_text(json.dumps(protocol))
    (tmp_path / "c.yaml").write_text(f"concepts: [{EVENT}]")
    commands = [
        ("concepts", EVENT, *db),
        ("cohort", "c.yaml", *db),
        ("check", "p.json", *db),
        ("run", "p.json", *db, "--out", "run"),
        ("monitor", "p.json", *db, "--out", "live", "--log", "job.log"),
        ("export", "run", "--out", "a.zip"),
        ("network", "a.zip", "--out", "pool", "--controls", "none"),
        ("check", HOSTILE),
    ]
    for command in commands:
        code, *streams = cli(*command)
        said = "".join(streams)
        assert code == (2 if HOSTILE in command else 0), said
        assert r"\u202e" in said and not controls_in(said) and "\nNew alert " not in said, (command, said)
    assert not controls_in((tmp_path / "job.log").read_bytes().decode())
    assert json.loads(cli("concepts", VACCINE, *db, "--json")[1])["concepts"][0]["name"] == HOSTILE


def test_progress_bars_are_drawn_while_warnings_and_the_log_are_escaped(cli, tmp_path, monkeypatch):
    def command(*_, **__):
        live.log_to(tmp_path / "job.log")
        with console.progress() as progress:
            progress(f"[/]{HOSTILE}", 0, 1)
            warnings.warn(HOSTILE, InputWarning, stacklevel=1)
        logging.getLogger("cdm_surveil").info("%s\nNew alert", HOSTILE)

    monkeypatch.setattr(command_line, "app", command)
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "200"}.items():
        monkeypatch.setenv(name, value)
    code, _, said = cli()
    assert code == 0 and f"Warning: {SHOWN}" in said and f"[/]{SHOWN}" in said
    assert "\x1b[?25l" in said and not any(part in said for part in ("\x1b[2J", "\x9b", "\u202e", "\x07"))
    assert (tmp_path / "job.log").read_text().endswith(f"INFO {SHOWN}\n  New alert\n")


@pytest.mark.slow
def test_a_ledger_with_any_id_goes_on_and_exports_one_that_a_network_takes(load_into, tmp_path):
    db = load_into("parquet", cdm("St\tMary\n")) | {"out": tmp_path / "live"}
    assert [monitor_study(SCCS, **db, as_of=cutoff).look for cutoff in SCCS.cutoffs] == [1, 2]
    with pytest.warns(InputWarning, match="exported as 'St Mary'"):
        export_study(db["out"], tmp_path / "a.zip")
    exported = read_export(tmp_path / "a.zip")
    assert {exported.facts.site.id, *exported.estimates["database_id"], *exported.diagnostics["database_id"]} == {
        "St Mary"
    }
    assert load_results(db["out"]).facts.site.id == "St\tMary\n"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The database's id")
def test_long_ids_stay_apart_and_one_that_was_accepted_is_kept(load_into, tmp_path):
    def exported_id(name):
        export_study(run_study(SCCS, **load_into("parquet", cdm(name))), tmp_path / "a.zip")
        return read_export(tmp_path / "a.zip").facts.site.id

    assert exported_id("x" * 300 + "a") != exported_id("x" * 300 + "b")
    assert [exported_id(name) for name in ("\t", " a\u00a0\x85")] == ["unnamed", " a\u00a0\x85"]
