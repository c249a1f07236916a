"""`init --from` as a user meets it: the folder, the table, and files that are something else."""

import csv
import gzip
import json
import warnings
from pathlib import Path

import pytest

from cdm_surveil import InputError, load_protocol
from cdm_surveil.strategus.folder import translate, write_folder
from cdm_surveil.strategus.reading import read_specification
from tests.support.strategus import Specification, atlas


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_folder_is_valid_commented_and_the_same_for_every_site(cli, tmp_path):
    path = Specification().saved(tmp_path)
    code, printed, warned = cli("init", tmp_path / "here", "--from", path)
    assert code == 0
    assert not warned
    assert "CohortIncidence" in printed
    assert "cohort-method.yaml: exposures 2, outcomes 1, negative controls 2, analyses 1" in printed
    packed = tmp_path / "other name.json.gz"
    reordered = json.dumps(json.loads(path.read_text()), sort_keys=True, indent=1)
    packed.write_bytes(gzip.compress(reordered.replace("\n", "\r\n").encode("utf-8-sig")))
    assert cli("init", tmp_path / "there", "--from", packed)[0] == 0
    files = contents(tmp_path / "here")
    assert files == contents(tmp_path / "there")
    assert sorted(files)[:2] == ["case-series.yaml", "cohort-method.yaml"]
    assert "cohorts/1_new_users_of_alphamab_adults.json" in files
    for name in ("case-series.yaml", "cohort-method.yaml"):
        assert cli("check", tmp_path / "here" / name)[0] == 0
        assert b"FILL IN to watch it live" in files[name]
        assert max(map(len, files[name].splitlines())) <= 120
    protocol = load_protocol(tmp_path / "here" / "cohort-method.yaml")
    assert [each.id for each in protocol.exposures] == ["alphamab_vs_betamab", "alphamab_vs_betamab_women"]
    assert [each.name for each in protocol.negative_controls] == ["Control 301", "Control 302"]
    assert len(protocol.cutoffs) == 1


def test_nothing_is_overwritten_or_left_half_written(tmp_path):
    translation = translate(Specification().document)
    (tmp_path / "taken").mkdir()
    with pytest.raises(InputError, match="already exists"):
        write_folder(translation, tmp_path / "taken")
    with pytest.raises(InputError, match="Cannot write"):
        write_folder(translation, tmp_path / "no" / "such")
    broken = translation._replace(files=translation.files | {"case-series.yaml": "name: x\n"})
    with pytest.raises(InputError, match="no valid protocol, so nothing was written"):
        write_folder(broken, tmp_path / "study")
    assert list(tmp_path.rglob("*")) == [tmp_path / "taken"]


@pytest.mark.parametrize(
    "name",
    [
        "../../up",
        'a: "b" #c\n- {d} \\',
        "null",
        "301",
        "=1+1",
        "糖尿病 😀",
        "\x1b[2J\u2028\ud800",
        "é" * 900,
        "a b " * 200,
        "",
    ],
    ids=range(10),
)
def test_odd_names_stay_in_the_folder_and_in_their_quotes(name, tmp_path):
    spec = Specification()
    controls = spec.resources[1]["negativeControlOutcomes"]["negativeControlOutcomeCohortSet"]
    for cohort in (*spec.cohorts, *controls):
        cohort["cohortName"] = name
    spec.analysis |= {"description": name, name: name}
    translation = translate(spec.document)
    protocol = write_folder(translation, tmp_path / "study")["cohort-method.yaml"]
    assert list(tmp_path.iterdir()) == [tmp_path / "study"]
    assert all(path.isascii() and ".." not in path and len(path) < 120 for path in translation.files)
    assert len({each.id for each in protocol.exposures}) == 2
    assert len(protocol.negative_controls) == 2
    if name and name.isprintable():
        assert protocol.outcomes[0].name == name[:200].strip()
    for table in ("settings.csv", "negative-controls.csv"):
        assert not any(
            cell.startswith("=") for row in csv.reader(translation.files[table].splitlines()) for cell in row
        )


def test_with_no_dates_the_protocol_says_what_to_fill_in_and_following_it_works(tmp_path):
    spec = Specification()
    spec.fetch |= {"studyStartDate": "", "studyEndDate": {}}
    protocol = write_folder(translate(spec.document), tmp_path / "study")["cohort-method.yaml"]
    assert [day.isoformat() for day in protocol.cutoffs] == ["2049-12-31"]
    path = tmp_path / "study" / "cohort-method.yaml"
    text = path.read_text()
    assert text.count("FILL IN") == 4
    text = text.replace("start: 1900-01-01, end: 2049-12-31", "start: 2026-01-01")
    path.write_text(
        text.replace("{dates: [2049-12-31]}", "{every: 3 months}\ntesting: {spending: open, horizon: 24 months}")
    )
    assert load_protocol(path).cutoffs[0].isoformat() == "2026-03-31"


def test_cohorts_that_are_entered_once_get_no_warning_of_later_doses(tmp_path):
    spec = Specification()
    for cohort in spec.cohorts[:2]:
        cohort["cohortDefinition"] = atlas("DrugExposure", cohort["cohortId"], "First")
    del spec.pairs[1]
    write_folder(translate(spec.document), tmp_path / "study")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not load_protocol(tmp_path / "study" / "cohort-method.yaml").exposures[0].subset


@pytest.mark.parametrize(
    ("content", "seems"),
    [
        (atlas("DrugExposure", 1), "an ATLAS cohort definition"),
        (json.dumps({"name": "x", "expression": atlas("DrugExposure", 1)}), "an ATLAS cohort definition"),
        ('{"items": []}', "an ATLAS concept set"),
        (Path(__file__).parents[2].joinpath("protocols", "demo.yaml").read_text(), "a protocol of ours"),
        (json.dumps([Specification().analysis]), "a cmAnalysisList"),
        (json.dumps([Specification().series]), "an sccsAnalysisList"),
        (json.dumps(Specification().pairs), "a targetComparatorOutcomesList"),
        ('{"workDatabaseSchema": "a", "cdmDatabaseSchema": "b"}', "execution settings"),
        (b"PK\x03\x04\0\0", "a zip"),
        (gzip.compress(b"X\n\0\0\0\3"), "R objects"),
        ('{"moduleSpecifications": [', "cut short"),
        ("[" * 100_000, "nested too deeply"),
        ('// Notes\n{"moduleSpecifications": []}', "damaged"),
        ('{"moduleSpecifications": [], "moduleSpecifications": 1}', "two values"),
        ("<!DOCTYPE html>", "a web page"),
        ("library(Strategus)\nx <- 1", "an R script"),
        ("", "empty"),
        ("[1]", "other JSON"),
    ],
    ids=range(18),
)
def test_another_file_is_told_what_it_seems_to_be(content, seems, tmp_path):
    (tmp_path / "file.json").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError, match=f"not a Strategus analysis specification. It seems to be .*{seems}"):
        read_specification(tmp_path / "file.json")


def test_a_wrong_value_is_named_by_its_place(cli, tmp_path):
    spec = Specification()
    spec.fetch["washoutPeriod"] = "a year"
    code, _, error = cli("init", tmp_path / "study", "--from", spec.saved(tmp_path))
    assert code == 2
    assert "cmAnalysisList[0].getDbCohortMethodDataArgs.washoutPeriod should be a number" in error
    assert not (tmp_path / "study").exists()


def test_a_lost_analysis_is_warned_of(cli, tmp_path):
    spec = Specification()
    spec.intervals["eventDependentObservation"] = True
    code, _, warned = cli("init", tmp_path / "study", "--from", spec.saved(tmp_path))
    assert code == 0
    assert "that were left out: 1." in warned


def test_with_nothing_to_import_the_reasons_are_given():
    spec = Specification()
    spec.analysis["fitOutcomeModelArgs"]["modelType"] = "poisson"
    del spec.document["moduleSpecifications"][1]
    with pytest.raises(InputError, match=r"(?s)nothing was written.*outcome model is poisson"):
        translate(spec.document)
