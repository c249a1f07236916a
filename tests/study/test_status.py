"""An alert's life, from its first status until it is closed, and what reopens it."""

import json
import shutil
import signal
import subprocess
import sys
import zipfile

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pytest import approx

from cdm_surveil import (
    InputWarning,
    evaluate_study,
    export_study,
    load_results,
    pool_network,
    run_counts,
    run_study,
    write_report,
)
from tests.study.test_delivery import KILLED
from tests.support.counts import CLASSICAL, START, series, up_to, week
from tests.support.reviewing import read_sheet, save_sheet, section
from tests.support.sites import exported, network_study, site_cdm
from validation.cdm import DAYS, Cdm, Records, on_day, protocol, scattered

WEEKS = {"start": START, "end": week(10)}
NOTE = "Coding artefact <b>at one clinic</b>"


def watch(table, out, number):
    return run_counts(up_to(table, number), out, testing=CLASSICAL, period=WEEKS, monitor=True)


def weekly(*observed, expected=2.0):
    return series("e", np.cumsum(observed), expected=expected * np.arange(1, len(observed) + 1))


@pytest.fixture
def give(cli):
    def give(folder, status, note=NOTE, exposure="v", outcome="e"):
        keys = "--exposure", exposure, "--outcome", outcome
        return cli("status", folder, *keys, "--set", status, "--by", "Safety team", "--note", note)

    return give


def files(folder):
    kept = (path for path in folder.rglob("*.*") if path.is_file() and not path.name.startswith("."))
    return {path: path.read_bytes() for path in kept if "journal" not in path.parts and path.name != "report.html"}


def test_a_status_is_recorded_and_shown_and_changes_nothing_else(give, cli, tmp_path):
    table, out = weekly(12, 2, 2), tmp_path / "live"
    watch(table, out, 1)
    assert "1 alert to review" in section(out / "report.html", "summary")
    before = files(out)
    for status, title in (("Under review", "1 alert under review"), ("refuted", "1 alert, refuted")):
        for _ in range(2):
            assert give(out, status)[0] == 0
        assert title in section(out / "report.html", "summary")
    summary = section(out / "report.html", "summary")
    assert "No alert is open" in summary and "Refuted, by Safety team" in summary and NOTE in summary
    assert files(out) == before
    assert load_results(out)["statuses"].select("status", "look").rows() == [("under_review", 1), ("refuted", 1)]

    done = watch(table, out, 3)
    watch(table, tmp_path / "plain", 1)
    assert_frame_equal(done.results.estimates, watch(table, tmp_path / "plain", 3).results.estimates)
    assert [(row["status"], row["open"], row["grown_on"]) for row in done.statuses] == [("refuted", False, None)]
    assert (
        NOTE not in json.dumps(done.statuses, default=str) and "1 alert, refuted" in (out / "report.html").read_text()
    )
    (listed,) = json.loads(cli("status", out, "--json")[1])["statuses"]
    assert [row["note"] for row in listed["history"]] == [NOTE] * 2
    withheld = write_report(out, withhold_small=True).read_text()
    assert not any(words in withheld for words in ("Coding artefact", "Safety team", "to review"))


@pytest.mark.parametrize(
    ("observed", "expected", "grown"),
    [
        ((12, 2, 3, 1, 2), 2, None),
        ((12, 9, 2, 2, 2), 2, 2),
        # The whole count's evidence falls, while a threefold harm begins.
        ((200, 20, 60, 20, 20), 20, 3),
        ((200, 24, 22, 25, 19), 20, None),
        ((3, 0, 1, 0, 0), 0.05, None),
        ((3, 0, 1, 2, 0), 0.05, 4),
    ],
)
@pytest.mark.slow
def test_a_closed_alert_whose_evidence_grows_is_pointed_out(observed, expected, grown, give, tmp_path):
    table, out = weekly(*observed, expected=expected), tmp_path / "live"
    assert watch(table, out, 1).alerts and give(out, "closed")[0] == 0
    for number in range(2, 6):
        done = watch(table, out, number)
        assert done.statuses[0]["grown_on"] == (week(grown) if grown and number >= grown else None)
    summary = section(out / "report.html", "summary")
    assert ("look at it again" in summary, "No alert is open" in summary) == (bool(grown), not grown)
    give(out, "closed")
    assert "look at it again" not in section(out / "report.html", "summary")


@pytest.mark.slow
@pytest.mark.parametrize(("others", "grown"), [(3, True), (30, False)])
def test_growth_in_a_design_whose_expected_count_rises_with_the_harm(others, grown, give, tmp_path):
    table = series("e", [200, 320], comparison_events=[2, 2 + others], z=0.25)
    watch(table, tmp_path, 1)
    give(tmp_path, "refuted")
    assert bool(watch(table, tmp_path, 2).statuses[0]["grown_on"]) == grown


@pytest.mark.slow
def test_a_revised_table_raises_a_new_alert_whose_status_ends_the_old_one(give, tmp_path):
    run_counts(weekly(12, 2), tmp_path, testing=CLASSICAL)
    give(tmp_path, "under_review")
    run_counts(weekly(13, 2), tmp_path, testing=CLASSICAL)
    assert "1 alert to review" in section(tmp_path / "report.html", "summary")
    give(tmp_path, "closed")
    assert "No alert is open" in section(tmp_path / "report.html", "summary")
    assert "Under review" in section(tmp_path / "report.html", "record")


def test_a_table_of_counts_withholds_its_small_ones(tmp_path):
    results = run_counts(weekly(3, expected=0.1), testing=CLASSICAL)
    summary = section(write_report(results, tmp_path / "withheld.html", withhold_small=True), "summary")
    assert "findings withheld" in summary and "30.00" not in summary


def test_mistakes_are_named_and_record_nothing(give, cli, tmp_path):
    out = tmp_path / "results"
    run_counts(pl.concat([weekly(12), series("quiet", [1], expected=[2])]), out, testing=CLASSICAL)
    for (code, _, error), message in (
        (give(out, "refutd"), "did you mean 'refuted'"),
        (give(out, "new"), "It can be: under_review"),
        (give(out, "closed", outcome="quiet"), "Their alerts are: --exposure v --outcome e"),
        (give(out, "closed", note=" "), "--note must say why"),
        (give(tmp_path / "nowhere", "closed"), "has no manifest.json"),
        (cli("status", out, "--set", "closed", "--exposure", "v"), "needs --outcome, --by, --note"),
    ):
        assert code == 2 and message in error
    assert not (out / "journal").exists() and not (tmp_path / "nowhere").exists()


@pytest.mark.slow
def test_a_kill_is_made_up_for(give, tmp_path):
    table, out = weekly(12), tmp_path / "live"
    watch(table, out, 1)
    command = "status", out, "--exposure", "v", "--outcome", "e", "--set", "validated", "--by", "Team", "--note", NOTE
    # Before the entry is in place, and then before the report is.
    for name, recorded in (("000001.json", 0), ("report.html", 1)):
        killed = subprocess.run([sys.executable, "-c", KILLED, name, *command], capture_output=True)
        assert (killed.returncode, len(load_results(out)["statuses"])) == (-signal.SIGKILL, recorded)
    assert "validated" not in section(out / "report.html", "summary")
    assert watch(table, out, 1).action == "nothing_due"
    assert "1 alert, validated" in section(out / "report.html", "summary")
    assert give(out, "closed")[0] == 0 and len(load_results(out)["statuses"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["edited", "lost"])
def test_a_damaged_journal_is_refused_and_holds_up_no_look(damage, give, tmp_path):
    table, out = weekly(12, 2), tmp_path / "live"
    watch(table, out, 1)
    give(out, "validated")
    give(out, "confirmed")
    if damage == "lost":
        (out / "journal" / "000001.json").unlink()
    else:
        last = out / "journal" / "000002.json"
        last.write_text(last.read_text().replace("confirmed", "closed"))
    code, _, error = give(out, "closed")
    assert code == 2 and "Restore it from a backup" in error
    with pytest.warns(InputWarning, match="journal"):
        assert watch(table, out, 2).action == "look"
    summary = section(out / "report.html", "summary")
    assert "1 alert to review" in summary and "could not be read" in summary


@pytest.mark.slow
def test_a_status_outlasts_a_rerun_and_stays_out_of_the_export(give, tmp_path):
    db, out = site_cdm(1, 10.0, 5.0).write(tmp_path / "site"), tmp_path / "results"
    run_study(network_study(), db, out, as_of=on_day(181), jobs=1)
    assert give(out, "refuted", exposure="vaccine", outcome="1")[0] == 0
    assert run_study(network_study(), db, out, jobs=1)["statuses"]["grown_on"].item() > on_day(181)
    assert evaluate_study(out, jobs=1)["statuses"].height == 1 and not (out / "statuses.parquet").exists()
    assert "look at it again" in section(out / "report.html", "summary")
    export_study(out, tmp_path / "site.zip")
    with zipfile.ZipFile(tmp_path / "site.zip") as archive:
        sent = "".join(archive.read(name).decode() for name in archive.namelist())
    assert not any(words in sent for words in ("Coding artefact", "Safety team", "refuted"))

    # Corrected data raise no alert, and the record of the earlier one stays.
    shutil.rmtree(db)
    run_study(network_study(), site_cdm(1, 10.0, 1.0).write(db), out, jobs=1)
    summary = section(out / "report.html", "summary")
    assert "no alert" in summary and "these results do not show that alert" in summary


@pytest.mark.slow
def test_a_networks_alert_has_a_life_too(give, tmp_path):
    db, out = site_cdm(1, 10.0, 5.0).write(tmp_path / "site"), tmp_path / "pool"
    for quarter in (2, 4):
        exported(network_study(), db, tmp_path / "site.zip", quarter)
        done = pool_network([tmp_path / "site.zip"], out, controls="none", monitor=True, jobs=1)
        if quarter == 2:
            assert "the next cutoff is 2021-09-30" in section(out / "report.html", "summary")
            assert 0 < done.alpha[0]["alpha_left"] < 0.05
            assert give(out, "closed", exposure="vaccine", outcome="1")[0] == 0
    assert done.statuses[0]["grown_on"] == on_day(364) and done.alpha[0]["alpha_left"] == 0


@pytest.mark.slow
def test_the_alpha_spent_and_left_are_told(tmp_path):
    for number in (1, 2, 3):
        done = watch(weekly(2, 2, 2), tmp_path, number)
    assert done.alpha == [{"exposure": "v", "outcome": "e", "alpha_spent": approx(0.015), "alpha_left": approx(0.035)}]
    for name in ("summary", "methods"):
        assert "outcome: 0.015. Alpha left: 0.035." in section(tmp_path / "report.html", name)
    late = CLASSICAL | {"start_testing": week(5)}
    done = run_counts(weekly(2, 2, 2), tmp_path / "late", testing=late, period=WEEKS, monitor=True)
    assert (done.alpha[0]["alpha_spent"], done.alpha[0]["alpha_left"]) == (0, approx(0.05))


@pytest.mark.slow
def test_a_withheld_report_says_nothing_false(finished, tmp_path):
    assert "3 of 3" in section(finished / "report.html", "summary")
    summary = section(write_report(finished, tmp_path / "withheld.html", withhold_small=True), "summary")
    assert "findings withheld" in summary and "may have raised an alert" in summary
    for false in ("no alert", "no conclusion", "0 of 3", "could not have raised", "not calibrated"):
        assert false not in summary.lower()


STATUSES = ["under_review"] * 3 + ["validated", "confirmed", "confirmed", "confirmed", "closed"]
ANSWERS = ["Level 1", "yes", "2", "no", "insufficient information", "yes", "5"]


@pytest.mark.slow
def test_eight_looks_with_a_list_a_review_and_a_status_at_each(give, cli, tmp_path):
    rng, people, controls = np.random.default_rng(5), 3_000, range(11, 19)
    doses = Records(np.arange(people), day=rng.integers(0, 240, people))
    background = [scattered(rng, people, controls, 300, range(-DAYS, DAYS))]
    background.append(scattered(rng, np.arange(300, people), [1], 150, range(-DAYS, DAYS)))
    harmed = np.argsort(doses.day[:300])[::2]
    onsets = doses.day[harmed] + rng.integers(1, 8, len(harmed))
    period = {"start": on_day(0), "end": on_day(239)}
    analyses = {"hc": {"design": "historical_comparator"}}
    study = protocol(analyses, [1], controls, period=period, looks={"every": "30 days"}, min_cell_count=0)
    written = study.model_dump(mode="json", exclude_defaults=True)
    written["outcomes"][0] |= {"review": "cases.xlsx", "review_levels": [1, 2]}
    (tmp_path / "study.json").write_text(json.dumps(written))
    out, sheet = tmp_path / "live", tmp_path / "cases.xlsx"
    typed, listed, seen = {}, set(), []

    for look, status in enumerate(STATUSES, 1):
        # From the fourth refresh on, the first harmed case is gone and the second has another date.
        kept, later = (slice(1, None), np.arange(len(harmed)) == 1) if look >= 4 else (slice(None), 0)
        harm = Records(harmed[kept], 1, (onsets + 2 * later)[kept])
        db = Cdm(people, doses, [*background, harm]).write(tmp_path / f"cdm{look}")
        common = tmp_path / "study.json", "--db", db, "--as-of", on_day(30 * look - 1)
        assert cli("cases", *common, "--outcome", "1", "--out", sheet, "--overwrite")[0] == 0
        code, said, _ = cli("monitor", *common, "--out", out, "--json")
        assert (code, json.loads(said)["look"]) == (0, look)

        rows = {(row["person_id"], row["event_date"]): row for row in read_sheet(sheet)}
        assert {key: {name: rows[key][name] for name in cells} for key, cells in typed.items()} == typed
        marked = {key for key, row in rows.items() if (row["since_last_list"] or "").startswith(("new", "moved from"))}
        assert marked == rows.keys() - listed
        listed = set(rows)
        for key, row in rows.items():
            if key not in typed and (key[0] - 1 in harmed[:2] or rng.random() < 0.4):
                typed[key] = {"confirmed": ANSWERS[len(typed) % 7], f"note {look}": f"chart {len(typed)}"}
                if len(typed) % 10 == 0:
                    typed[key]["confirmed_2"] = "no"
                row |= typed[key]
        save_sheet(sheet, [rows[key] for key in sorted(rows, reverse=True)])

        code, said, _ = cli("monitor", *common, "--out", out, "--json")
        (review,) = json.loads(said)["reviews"]
        at_risk = [row for row in rows.values() if row["window"] == "risk" and row["confirmed"]]
        agreed = [row["confirmed"] for row in at_risk if not row.get("confirmed_2") or row["confirmed"] in ("no", "5")]
        confirmed = sum(answer in ("Level 1", "yes", "2") for answer in agreed)
        assert review["confirmed_risk"] == confirmed and review["unmatched"] == 2 * (look >= 4)
        assert review["reviewed_risk"] == confirmed + agreed.count("no") + agreed.count("5")
        assert review["recorded"]["log_rr"] == load_results(out).latest().filter(outcome="1")["log_rr"].item()
        seen.append((look, review["reviewed_risk"], confirmed, review["log_rr"]))
        assert give(out, status, f"Meeting {look}", "vaccine", "1")[0] == 0
        summary = section(out / "report.html", "summary")
        assert f"Meeting {look}" in summary and f"{np.exp(review['log_rr']):.2f} (" in summary
        assert (f"The next look is on the data up to {on_day(30 * look + 29)}" in summary) == (look < 8)

    results = load_results(out)
    assert results["statuses"].select("look", "status").rows() == list(enumerate(STATUSES, 1))
    history = results["review_history"].unique("look", keep="last", maintain_order=True)
    assert history.select("look", "reviewed_risk", "confirmed_risk", "log_rr").rows() == seen
    assert review["disputed"] > 0 and review["insufficient"] > 0 and len(typed) > 100
    marks = {row["since_last_list"].split()[0] for row in rows.values() if row["window"] is None}
    assert marks == {"removed", "moved"} and "Meeting 1" in section(out / "report.html", "record")
