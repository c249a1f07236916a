"""A chart review stands beside the results, and changes none of them."""

import json
import math
import shutil
import zipfile
from datetime import timedelta

import numpy as np
import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from cdm_surveil import (
    InputError,
    InputWarning,
    export_study,
    list_cases,
    load_protocol,
    load_results,
    monitor_study,
    run_study,
)
from cdm_surveil.stats import Profile
from tests.support.cdm import MALE, START, Person, study, tables

SCCS = {"design": "sccs", "risk": [1, 10]}
ESTIMATE = "log_rr", "log_ci_low", "log_ci_high"
# Three events on risk days and three on control days. Each date could be read in two ways.
PEOPLE = [Person([30], [day], id=7_654_320 + n) for n, day in enumerate([33, 34, 35, 62, 64, 65])]
ANSWERS = ["yes", "no", "yes", "yes", "yes", "no"]


def reviewed(folder, review, *analyses, **keys):
    written = study(*(analyses or [SCCS]), **keys).model_dump(mode="json", exclude_defaults=True)
    written["outcomes"][0] |= review
    (folder / "study.json").write_text(json.dumps(written))
    return load_protocol(folder / "study.json")


def filled(listed, answers, onsets=None):
    return listed.with_columns(
        confirmed=pl.Series(answers, dtype=pl.String),
        onset_date=pl.Series(onsets or [None] * len(listed), dtype=pl.Date),
    )


def test_a_whole_review_gives_what_a_database_with_those_events_would(load_into, tmp_path):
    generator = np.random.default_rng(0)
    doses = [[int(generator.integers(0, 60))] if n % 3 else [] for n in range(900)]
    recorded = [
        int(generator.integers(0, 100)) if n < 300 else int(generator.integers(-100, 0)) if n < 400 else None
        for n in range(900)
    ]
    onsets = [
        day if day is None or n >= 300 else None if n % 5 == 0 else day - n % 4 * 3 for n, day in enumerate(recorded)
    ]

    def database(days):
        people = [
            Person(d, [] if day is None else [day], sex=MALE * (n % 2))
            for n, (d, day) in enumerate(zip(doses, days, strict=True))
        ]
        return load_into("duckdb", tables(people))

    rows = [
        (
            n + 1,
            START + timedelta(day),
            "no" if onset is None else "yes",
            None if onset is None else START + timedelta(onset),
        )
        for n, (day, onset) in enumerate(zip(recorded[:300], onsets, strict=False))
    ]
    pl.DataFrame(rows, ["person_id", "event_date", "confirmed", "onset_date"], orient="row").write_csv(
        tmp_path / "review.csv"
    )
    analyses = [
        SCCS,
        SCCS | {"adjust": "calendar"},
        SCCS | {"event_dependent": True},
        SCCS | {"design": "scri", "control": [11, 30]},
    ]
    analyses += [SCCS | {"design": name, "control": [11, 30]} for name in ("case_crossover", "concurrent_comparator")]
    analyses += [
        SCCS | {"design": "cox", "comparator": "random_day"},
        SCCS | {"design": "historical_comparator", "background": "concurrent"},
    ]
    protocol = reviewed(tmp_path, {"review": "review.csv"}, *analyses)
    found, truth = run_study(protocol, **database(recorded)), run_study(study(*analyses), **database(onsets))
    assert_frame_equal(
        found.estimates, run_study(study(*analyses), **database(recorded), database_id=found.facts.site.id).estimates
    )
    for row, right in zip(found["review"].to_dicts(), truth.estimates.to_dicts(), strict=True):
        # The aggregated designs keep the days at risk as they were recorded, and a sixth of these people are cases.
        slack = 0.03 if row["analysis"] in ("a5", "a7") else 1e-5
        assert (row["basis"], row["true_events"]) == ("confirmed", right["observed"]) and row["moved"] > 0, row[
            "analysis"
        ]
        assert [row[c] for c in ESTIMATE] == approx([right[c] for c in ESTIMATE], abs=slack), row["analysis"]


@pytest.mark.slow
def test_each_kind_of_partial_knowledge(load_into, tmp_path):
    db = load_into("duckdb", tables([*PEOPLE, *[Person([], [-50])] * 20]))
    history = SCCS | {"design": "historical_comparator"}
    listed = list_cases(study(SCCS), outcome="e", **db)

    def review(answers, analysis=SCCS, **keys):
        filled(listed, answers).write_csv(tmp_path / "review.csv")
        results = run_study(reviewed(tmp_path, {"review": "review.csv"} | keys, analysis), **db)
        row = results["review"].row(0, named=True)
        return row["basis"], math.exp(row["log_rr"]) / math.exp(results.estimates["log_rr"].item())

    assert review([None] * 6) == ("none", approx(1))
    assert review(["yes", "no", None, "yes", None, None]) == ("both", approx(1 / 2, rel=1e-3))
    assert review([*ANSWERS[:3], None, None, None]) == ("risk", approx(2 / 3, rel=1e-3))
    assert review(ANSWERS, history) == ("both", approx(1, rel=1e-3))
    assert review([*ANSWERS[:3], None, None, None], history, ppv={"confirmed": 35, "reviewed": 50}) == (
        "both",
        approx(2 / 3 / 0.7, rel=1e-3),
    )
    assert review([None] * 6, ppv={"confirmed": 35, "reviewed": 50}) == (
        "comparison",
        approx((1 + 8 / 0.7) / 9, rel=1e-3),
    )


def as_workbook(rows, path):
    book = openpyxl.Workbook()
    for row in (["Reviewed in March"], rows.columns, *rows.rows()):
        book.active.append(row)
    book.save(path)


def saved(dates, words=("yes", "no"), encoding="utf-8", **options):
    def save(rows, path):
        day = pl.col(pl.Date)
        rows = rows.with_columns(
            day.dt.strftime(dates) if dates else day.cast(pl.Int32) + 25_569,
            pl.col("confirmed").replace(("yes", "no"), words),
        )
        path.write_bytes(rows.sample(fraction=1, shuffle=True, seed=1).write_csv(**options).encode(encoding))

    return save


FORMS = {
    "American Excel": saved("%-m/%-d/%Y", ("TRUE", "FALSE"), "utf-8-sig", line_terminator="\r\n"),
    "German Excel": saved("%d.%m.%Y", ("Ja", "Nein"), "cp1252", separator=";"),
    "short years": saved("%d/%m/%y", ("1", "0"), "utf-16", separator="\t"),
    "named months": saved("%d-%b-%y", ("Y ", "n")),
    "day numbers": saved(None, ("1.0", "0.0")),
    "xlsx": as_workbook,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_review_as_people_save_it(form, load_into, tmp_path):
    db = load_into("duckdb", tables(PEOPLE))
    onsets = [None, None, None, START + timedelta(37), None, None]
    FORMS[form](filled(list_cases(study(SCCS), outcome="e", **db), ANSWERS, onsets), tmp_path / "review")
    row = run_study(reviewed(tmp_path, {"review": "review"}), **db)["review"].row(0, named=True)
    right = Profile.binomial(3, 1, 9)
    assert (row["basis"], row["moved"], row["unmatched"]) == ("confirmed", 1, 0)
    assert [row[column] for column in ESTIMATE] == approx([right.mle, *right.interval()])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("7654320,2010-02-03,probably Jane,", "line 3: confirmed should be"),
        ("7.65432E+06,2010-02-03,yes,", "line 3: person_id is not a whole number"),
        ("7654320,2010-02-03,yes,02/01/2010", "line 3: the day or the month"),
        ("7654320,2010-02-03,yes,last week", "line 3: event_date or onset_date is not a date"),
        ("7654320,2010-02-03,yes,2001-02-01", "line 3: onset_date is over a year"),
        ("7654321,2010-02-04,yes,", "line 3: an earlier row says otherwise"),
    ],
)
def test_a_mistake_is_named_by_its_line_alone(row, message, load_into, tmp_path):
    (tmp_path / "review.csv").write_text(f"person_id,event_date,confirmed,onset_date\n7654321,2010-02-04,no,\n{row}\n")
    with pytest.raises(InputError, match=message) as refusal:
        run_study(reviewed(tmp_path, {"review": "review.csv"}), **load_into("duckdb", tables(PEOPLE)))
    assert not any(cell in str(refusal.value) for cell in ("765432", "7.65", "Jane", "2010", "last week"))


@pytest.mark.slow
def test_live_a_review_is_published_between_looks_and_the_ledger_never_has_it(load_into, cli, tmp_path):
    db, out = load_into("duckdb", tables(PEOPLE)), tmp_path / "live"
    keys = {"looks": {"every": "70 days"}, "min_cell_count": 0}
    monitor_study(study(SCCS, **keys), out=out, as_of="2010-03-20", **db)
    ledger = {path: path.read_bytes() for path in (out / "ledger").rglob("*.*")}
    protocol = reviewed(tmp_path, {"review": "review.csv"}, **keys)
    command = "monitor", tmp_path / "study.json", "--db", db["db"], "--out", out, "--log", out / "live.log"
    listed = list_cases(protocol, outcome="e", as_of="2010-03-20", **db)
    for answers, confirmed in ((ANSWERS, 2), (["no"] * 2 + ANSWERS[2:], 1)):
        rows = filled(listed, answers)
        pl.concat([rows, rows.head(1).with_columns(person_id=pl.lit(9_999_999, pl.Int64))]).write_csv(
            tmp_path / "review.csv"
        )
        code, said, error = cli(*command, "--as-of", "2010-03-20")
        assert code == 0 and "Nothing is due" in said and "line 8" in error
        assert load_results(out)["review"].select("confirmed_risk", "unmatched").rows() == [(confirmed, 1)]
        assert f"3 were reviewed and {confirmed} confirmed" in (out / "report.html").read_text()
    assert {path: path.read_bytes() for path in (out / "ledger").rglob("*.*")} == ledger

    # A release that kept no journal leaves only the review that it last published.
    assert load_results(out)["review_history"]["confirmed_risk"].to_list() == [2, 1]
    shutil.rmtree(out / "journal")

    # A review that cannot be read holds up no look.
    (tmp_path / "review.csv").write_text("person_id,event_date,confirmed\n7654320,2010-02-03,perhaps\n")
    with pytest.warns(InputWarning, match="review was not used.*line 2"):
        done = monitor_study(protocol, out=out, **db)
    assert (done.look, done.results.manifest["amendments"], len(done.results["review"])) == (2, [], 0)
    filled(listed, ANSWERS).write_csv(tmp_path / "review.csv")
    assert cli(*command)[0] == 0 and load_results(out)["review"]["basis"].to_list() == ["confirmed"]
    assert load_results(out)["review_history"].select("look", "confirmed_risk").rows() == [(1, 1), (2, 2)]

    export_study(out, tmp_path / "site.zip")
    with zipfile.ZipFile(tmp_path / "site.zip") as archive:
        stored = [archive.read(name).decode() for name in archive.namelist()]
    for path in filter(lambda path: path.is_file(), out.rglob("*")):
        stored.append(
            str(pl.read_parquet(path).rows()) if path.suffix == ".parquet" else path.read_text().split("<script>")[0]
        )
    assert not any(secret in text for text in stored for secret in ("765432", "9999999,", "review.csv"))


@pytest.mark.parametrize("design", ["sccs", "historical_comparator"])
def test_a_samples_onset_dates_speak_for_the_unreviewed_too(design, load_into, tmp_path):
    """There is no effect, but what began in the 20 days before a dose is recorded just after it."""
    onsets = np.tile(np.arange(-100, 100), 12)
    recorded = np.where((onsets >= 20) & (onsets < 40), 45, onsets)
    db = load_into("duckdb", tables([Person([40], [int(day)]) for day in recorded] + [Person([40])] * 20_000))
    day = np.timedelta64(1, "D")
    rows = pl.DataFrame({"person_id": np.arange(len(onsets)) + 1, "event_date": np.datetime64(START) + recorded * day})
    rows = rows.with_columns(confirmed=pl.lit("yes"), onset_date=np.datetime64(START) + onsets * day).filter(
        recorded >= 0
    )
    rows.sample(fraction=0.25, seed=1).write_csv(tmp_path / "review.csv")
    results = run_study(reviewed(tmp_path, {"review": "review.csv"}, SCCS | {"design": design}), **db)
    row = results["review"].row(0, named=True)
    assert results.estimates["log_ci_low"].item() > math.log(2.5)
    assert row["basis"] == "both" and math.log(0.6) < row["log_ci_low"] < 0 < row["log_ci_high"] < math.log(1.6)


def test_a_moved_event_is_no_sample_of_where_it_lands_nor_a_new_episode(load_into, tmp_path):
    db = load_into("duckdb", tables([Person([30], [35])] * 40 + [Person([30], [80])] * 90 + [Person([30], [32, 75])]))
    listed = list_cases(study(SCCS, outcome={"clean_days": 30}), outcome="e", **db)
    protocol, at_risk = reviewed(tmp_path, {"review": "review.csv", "clean_days": 30}), listed.filter(window="risk")
    filled(at_risk, ["yes"] * 41, [None] * 40 + [START]).write_csv(tmp_path / "review.csv")
    row = run_study(protocol, **db)["review"].row(0, named=True)
    right = Profile.binomial(40, 92, 9)
    # The prior adds half an event to each of three fates, which is 0.04 on the log scale, and a little to the spread.
    assert row["basis"] == "risk" and [row[c] for c in ESTIMATE] == approx([right.mle, *right.interval()], abs=0.05)
    onsets = [START + timedelta(34) if day == START + timedelta(75) else None for day in listed["event_date"]]
    filled(listed, ["yes"] * len(listed), onsets).write_csv(tmp_path / "review.csv")
    assert run_study(protocol, **db)["review"]["true_events"].item() == 41


def test_a_review_that_rejects_every_case_on_risk_days_gives_the_exact_limit(load_into, tmp_path):
    db = load_into("duckdb", tables(PEOPLE))
    filled(list_cases(study(SCCS), outcome="e", **db), ["5", "4", "5", "1", "2", "3"]).write_csv(
        tmp_path / "review.csv"
    )
    protocol = reviewed(tmp_path, {"review": "review.csv"}, min_cell_count=0)
    run_study(protocol, out=tmp_path / "out", **db)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "1 had insufficient information" in page and "Brighton levels 1 to 3 count as cases" in page
    filled(list_cases(study(SCCS), outcome="e", **db), ["no"] * 3 + ["yes"] * 3).write_csv(tmp_path / "review.csv")
    # Clopper and Pearson's limit for none of three, as odds, against nine control days to each risk day.
    chance = 1 - 0.025 ** (1 / 3)
    assert math.exp(run_study(protocol, **db)["review"]["log_ci_high"].item()) == approx(9 * chance / (1 - chance))


@pytest.mark.parametrize("read_later", [0, 20])
def test_an_early_false_alarm_is_no_sample_of_a_later_harm(read_later, load_into, tmp_path):
    """The first 30 records on risk days are false and have all been read. Then come 120 true ones."""
    early = [Person([n % 10], [n % 10 + 3]) for n in range(30)]
    later = [Person([40 + n % 40], [43 + n % 40]) for n in range(120)]
    db = load_into("duckdb", tables([*early, *later, *[Person([0], [50])] * 180]))
    at_risk = list_cases(study(SCCS), outcome="e", **db).filter(window="risk")
    answers = ["no"] * 30 + ["yes" if read_later and n % (120 // read_later) == 0 else None for n in range(120)]
    answers[-2:] = "no" if not read_later else None, "insufficient information"
    filled(at_risk, answers).write_csv(tmp_path / "review.csv")
    results = run_study(reviewed(tmp_path, {"review": "review.csv"}), out=tmp_path / "out", **db)
    row = results["review"].row(0, named=True)
    assert math.exp(row["log_rr"]) == approx(120 / 180 * 9, rel=0.02) and row["has_unread"] == (not read_later)
    assert (row["log_ci_low"] > 0) == bool(read_later)
    assert ("has not reached are taken as true" in (tmp_path / "out" / "report.html").read_text()) == (not read_later)


@pytest.mark.slow
@pytest.mark.parametrize("listed_again", [False, True])
def test_records_that_arrive_late_are_not_like_those_that_were_read(listed_again, load_into, tmp_path):
    """The 30 that were read are false. The 120 that come with a refresh are true, and of the same days."""
    people = [Person([n % 10], [n % 10 + 3]) for n in range(150)]
    others = [Person([0], [45])] * 180
    path = tmp_path / "review.csv"
    protocol = reviewed(tmp_path, {"review": path.name}, looks={"every": "50 days"})
    db = load_into("duckdb", tables(others + people[:30]))
    first = list_cases(protocol, outcome="e", as_of="2010-02-19", **db)
    first.with_columns(confirmed=pl.when(pl.col("window") == "risk").then(pl.lit("no"))).write_csv(path)
    db = load_into("duckdb", tables(others + people))
    if listed_again:
        list_cases(protocol, outcome="e", out=path, overwrite=True, **db)
    row = run_study(protocol, **db)["review"].row(0, named=True)
    assert math.exp(row["log_rr"]) == approx(120 / 180 * 9, rel=0.02) and row["has_unread"]
