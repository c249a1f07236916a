"""A scan of every diagnosis, from the database to the page."""

import html
import json
import re
from collections import Counter

import numpy as np
import polars as pl
import pytest
import yaml
from polars.testing import assert_frame_equal

from cdm_surveil import (
    InputError,
    evaluate_study,
    export_study,
    load_protocol,
    load_results,
    monitor_study,
    run_study,
    scan_study,
    write_report,
)
from cdm_surveil.cdm import scan as reading
from cdm_surveil.cdm.engines.base import Database
from cdm_surveil.report import render
from cdm_surveil.results.model import Results
from cdm_surveil.results.store import publish
from cdm_surveil.simulate import Effect, Scenario, simulate
from cdm_surveil.simulate.hierarchy import CODES, FAMILIES
from tests.support.cdm import Person, study, tables

HISTORY = {"design": "historical_comparator", "risk": [1, 10]}
# 11 has two parents, and the vocabulary knows nothing of 99. Most self rows are missing, and one row is there twice.
PARENTS = {10: [2], 11: [2, 3], 12: [3], 13: [12], 2: [1], 3: [1], 99: []}


def above(concept):
    return {concept}.union(*map(above, PARENTS.get(concept, ())))


ANCESTORS = [(a, c) for c in PARENTS for a in above(c) - {c}] + [(1, 11), (12, 12)]


def scanned(**scan):
    return study(
        HISTORY,
        scan={"days": 14, "clean_days": 10, "replicates": 99} | scan,
        negative_controls=[3, 10],
        min_cell_count=0,
    )


def untidy_people():
    generator, people = np.random.default_rng(0), []
    for _ in range(150):
        records = [
            ("condition", int(generator.choice([0, *PARENTS])), int(day)) for day in generator.integers(-10, 100, 14)
        ]
        visits = [
            (int(generator.choice([9201, 9202])), day, day + 6) for day in generator.integers(-10, 100, 8).tolist()
        ]
        doses, last = generator.integers(0, 95, generator.integers(0, 3)).tolist(), int(generator.choice([70, 1000]))
        people.append(Person(doses, periods=[(-1000, last)], records=records, visits=visits))
    return people


def day_by_day(people, concept, scan):
    """The days since each dose of the concept's events, found the slow and obvious way."""
    for person in people:
        days = {
            day
            for _, code, day in person.records
            if concept in above(code) and not above(code) & set(scan.exclude)
            if not scan.visits or any(kind == 9201 and first <= day <= last for kind, first, last in person.visits)
        }
        for day in days:
            if not any(0 < day - other <= scan.clean_days for other in days):
                followed = {dose for dose in person.doses if dose + scan.days <= min(99, person.periods[0][1])}
                followed -= {dose + gap for dose in person.doses for gap in range(1, 14)}
                yield from (day - dose for dose in followed if 1 <= day - dose <= scan.days)


@pytest.mark.parametrize(
    "scan", [{}, {"visits": ["inpatient"], "include": [3], "exclude": [13], "clean_days": 0}], ids=["plain", "narrowed"]
)
def test_each_concepts_events_and_best_window_on_every_engine(scan, load, load_into):
    people, protocol = untidy_people(), scanned(model="temporal_node", **scan)
    frames = tables(people, ancestors=ANCESTORS)
    results = scan_study(protocol, **load(frames), database_id="site")
    rows = {row["concept_id"]: row for row in results["scan"].to_dicts()}
    assert set(rows) == ({3, 11, 12} if scan else {1, *PARENTS})
    for concept, row in rows.items():
        days = list(day_by_day(people, concept, protocol.scan))

        def llr(first, last, days=days):
            inside, expected = sum(first <= day <= last for day in days), len(days) * (last - first + 1) / 14
            parts = (inside, expected), (len(days) - inside, len(days) - expected)
            return sum(c * np.log(c / e) for c, e in parts if c) if inside > max(expected, 1) else 0

        best = max(llr(first, last) for first in range(1, 8) for last in range(first + 1, min(first + 6, 10) + 1))
        assert (row["events"], row["llr"]) == pytest.approx((len(days), best)), concept
        assert not best or llr(row["first_day"], row["last_day"]) == pytest.approx(best)
    whole = protocol.scan.model_copy(update={"exclude": ()})
    assert results["scan_controls"]["events"].to_list() == [len(list(day_by_day(people, c, whole))) for c in (3, 10)]
    shuffled = {name: frame.sample(fraction=1, shuffle=True, seed=1) for name, frame in frames.items()}
    assert_frame_equal(
        results["scan"], scan_study(protocol, **load_into("duckdb", shuffled), database_id="site", jobs=1)["scan"]
    )


@pytest.mark.parametrize("events", range(6))
def test_a_few_events_no_vocabulary_and_no_controls(events, load_into, cli, tmp_path):
    people = [Person([0], records=[("condition", 10, 3)])] * events + [Person([0])]
    (tmp_path / "study.json").write_text(
        study(HISTORY, scan={"model": "temporal_node"}).model_dump_json(exclude_defaults=True)
    )
    code, out, error = cli(
        "scan",
        tmp_path / "study.json",
        "--db",
        load_into("duckdb", tables(people, ancestors=()))["db"],
        "--out",
        tmp_path / "scan",
    )
    rows, page = load_results(tmp_path / "scan")["scan"], (tmp_path / "scan" / "report.html").read_text()
    caution = "not calibrated" if events else "No concept has an event"
    assert code == 0 and "only single concepts" in error and caution in error and caution in page
    assert len(rows) == bool(events) and not rows["calibrated_p"].count()
    # Two events are this close in about 2.7% of replicates.
    assert f": {int(events > 1)} finding" in out and ("&lt;5 events" in page) == (1 < events < 5)
    assert events < 2 or rows["p"].item() == pytest.approx(
        0.027 if events == 2 else 0.002, abs=0.016 if events == 2 else 0.003
    )


@pytest.mark.slow
def test_what_cannot_be_scanned_is_refused_early_and_other_commands_pass_it_over(load_into, tmp_path, monkeypatch):
    db = load_into("duckdb", tables(untidy_people(), ancestors=ANCESTORS))
    results = scan_study(scanned(), out=tmp_path / "scan", **db)
    assert write_report(tmp_path / "scan", unmasked=True).exists()
    for refused in (
        lambda: evaluate_study(results),
        lambda: export_study(results, tmp_path / "a.zip"),
        lambda: run_study(scanned(), out=tmp_path / "scan", **db),
    ):
        with pytest.raises(InputError, match="scan"):
            refused()
    for keys in ({}, {"days": 28}):
        assert not monitor_study(scanned(**keys), out=tmp_path / "live", **db).results.manifest["amendments"]
    with pytest.raises(InputError, match="No counted dose has 200 days"):
        scan_study(scanned(days=200, max_length=5), **db)
    with pytest.raises(ValueError, match="0 windows"):
        scanned(min_length=9)
    sent, frame = [], Database.frame
    monkeypatch.setattr(Database, "frame", lambda self, sql, schema: sent.append(sql) or frame(self, sql, schema))
    monkeypatch.setattr(reading, "MOST_EVENTS", 100)
    with pytest.raises(InputError, match=r"too large.*scan\.visits"):
        scan_study(scanned(), **db)
    assert not any("A scan's events" in sql for sql in sent)


def test_two_harms_under_one_parent_are_two_findings_and_bias_is_none(load_into):
    generator, controls = np.random.default_rng(1), list(range(300, 320))

    def cases(concept, size, days=(1, 57)):
        return [Person([0], records=[("condition", concept, int(day))]) for day in generator.integers(*days, size)]

    # Everything but the first code is looked for more in the week after a dose.
    people = [*cases(5, 6000), *cases(13, 40, (20, 24)), *cases(10, 40, (30, 33))]
    for concept in (10, 13, 99, *controls):
        people += cases(concept, 100) + cases(concept, 30, (1, 8))
    protocol = study(HISTORY, negative_controls=controls, scan={"model": "temporal_node"})
    results = scan_study(protocol, **load_into("duckdb", tables(people, ancestors=ANCESTORS)))
    rows = {row["concept_id"]: row for row in results["scan"].to_dicts()}
    assert {c: (row["finding"], row["parent"]) for c, row in rows.items() if row["finding"] and c != 1} == {
        13: (13, 12), 12: (13, 3), 3: (13, rows[3]["parent"]), 10: (10, 2), 2: (10, rows[2]["parent"]),
    }  # fmt: skip
    assert rows[99]["p"] < 0.05 < rows[99]["calibrated_p"]
    assert results["scan_controls"].select((pl.col("p", "calibrated_p") < 0.05).sum()).row(0) >= (15, 0)
    assert results["scan_controls"]["calibrated_p"].min() > 0.05


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    """A database with an effect spread over eight siblings, a protocol that follows every dose, and its scan.

    The effect is large, as these controls have so few events that the predictive bias has an SD of about 0.3.
    """
    folder = tmp_path_factory.mktemp("planted")
    simulate(Scenario(100_000, effects=(Effect("h1n1", "siblings", 12, 5, 14),), diagnoses=160), folder / "cdm")
    keys = {"analyses": [HISTORY | {"id": "h"}], "scan": {"exclude": [CODES + 7]}, "looks": {"every": "5 years"}}
    protocol = type(shipped := load_protocol("h1n1")).model_validate(shipped.as_json() | keys)
    return folder, protocol, scan_study(protocol, folder / "cdm", folder / "scan")


@pytest.mark.slow
def test_an_effect_spread_over_siblings_is_one_finding_at_their_parent(planted):
    _, _, results = planted
    (lead,) = results["scan"].filter(pl.col("finding") == pl.col("concept_id")).to_dicts()
    assert lead["concept_id"] == FAMILIES and abs(lead["first_day"] - 5) <= 1 and abs(lead["last_day"] - 14) <= 1
    codes = results["scan_codes"].filter(concept_id=FAMILIES)["code_id"].to_list()
    assert set(codes) >= set(range(CODES, CODES + 7)) and CODES + 7 not in codes
    assert results["scan_days"].filter(concept_id=FAMILIES)["events"].sum() == lead["events"]


@pytest.mark.slow
def test_a_clusters_yaml_counts_the_same_events(planted, load_into):
    folder, protocol, _ = planted
    frames = {path.stem: pl.read_parquet(path) for path in (folder / "cdm").glob("*.parquet")}
    # An outcome counts the events after every dose, and a scan only after those with whole follow-up.
    stayed = frames["observation_period"].filter(pl.col("observation_period_end_date").dt.year() > 2010)
    doses = frames["drug_exposure"].filter(pl.col("drug_exposure_start_date") < pl.date(2010, 4, 1))
    db = load_into("parquet", frames | {"drug_exposure": doses.join(stayed, on="person_id", how="semi")})
    results = scan_study(protocol, **db)
    outcomes = [
        yaml.safe_load(html.unescape(text))[0] for text in re.findall(r"<pre>(.*?)</pre>", render(results), re.DOTALL)
    ]
    again = type(protocol).model_validate(protocol.as_json() | {"outcomes": outcomes, "negative_controls": []})
    counted = dict(run_study(again, **db).estimates.select("outcome", "observed").rows())
    clusters = results["scan"].drop_nulls("finding").select(pl.format("scan-{}", "concept_id"), "observed").rows()
    assert len(clusters) > 1 and counted == dict(clusters)


@pytest.mark.slow
def test_the_page_folds_and_says_what_a_cluster_is_not(planted):
    folder, _, results = planted
    page = (folder / "scan" / "report.html").read_text()
    said = "A cluster is a hypothesis", "not a sequential test", "same data proves nothing", "The negative controls"
    assert all(words in page for words in said) and "<script" not in page
    assert Counter(re.findall(r"<details class=\"(\w+)", page))["branch"] == results["scan"]["finding"].count()
    assert not any("person" in column for name in results for column in results[name].columns)
    assert json.loads((folder / "scan" / "manifest.json").read_text())["kind"] == "scan"


def spread(concept, size, days=(1, 56)):
    """People with a dose on day 0, whose records of a concept lie evenly over these days."""
    return [
        Person([0], records=[("condition", concept, int(day))]) for day in np.linspace(days[0], days[1] + 0.99, size)
    ]


def test_an_included_branch_is_compared_with_all_diagnoses_and_a_typo_is_named(load_into):
    db = load_into("duckdb", tables(spread(99, 2000) + spread(13, 20) + spread(13, 50, (5, 9)), ancestors=ANCESTORS))
    whole, branch, typo = (scan_study(study(HISTORY, scan={"include": ids}), **db) for ids in ([], [12], [999]))
    columns = "concept_id", "first_day", "last_day", "observed", "expected", "llr"
    assert (
        branch["scan"].select(columns).rows()
        == whole["scan"].filter(pl.col("concept_id").is_in([12, 13])).select(columns).rows()
    )
    assert branch["scan"]["p"].to_list() == [0.001, 0.001]
    assert all(words in " ".join(typo.manifest["cautions"]) for words in ("No concept has an event", "not name: 999"))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["temporal_node", "temporal_node_time"])
def test_bias_in_one_window_hides_no_harm_in_another(model, load_into):
    people, controls = spread(5, 8000) + spread(99, 60, (20, 23)), list(range(300, 320))
    for concept in (99, *controls):
        people += spread(concept, 200) + spread(concept, 200, (1, 7))
    protocol = study(HISTORY, negative_controls=controls, scan={"model": model})
    row = scan_study(protocol, **load_into("duckdb", tables(people)))["scan"].filter(concept_id=99).row(0, named=True)
    assert (row["first_day"], row["last_day"], row["calibrated_p"]) == (20, 23, 0.001)


@pytest.mark.slow
def test_a_far_stronger_child_stays_a_finding_and_an_affected_control_is_named(load_into):
    people = spread(99, 9000) + spread(11, 1500) + spread(11, 400, (5, 14)) + spread(13, 14, (7, 8))
    db = load_into("duckdb", tables(people + [p for c in range(300, 307) for p in spread(c, 200)], ancestors=ANCESTORS))
    rows = scan_study(study(HISTORY), **db)["scan"]
    assert set(rows["finding"].drop_nulls()) >= {13} and rows["finding"].drop_nulls().n_unique() == 2
    cautions = scan_study(study(HISTORY, negative_controls=[11, *range(300, 307)]), **db).manifest["cautions"]
    assert any("clusters themselves after v: 11." in caution for caution in cautions)


def test_a_dose_that_is_followed_only_until_the_next_takes_no_blame_for_it(load_into):
    people = [Person([0, 21], records=[("condition", 10, 23)])] * 30 + spread(10, 30)
    protocol = study(HISTORY, exposure={"doses": [1], "until_next_dose": True}, scan={"model": "temporal_node"})
    results = scan_study(protocol, **load_into("duckdb", tables(people)))
    assert results["scan"].select("events", "finding").rows() == [(30, None)]
    assert any("until_next_dose" in caution for caution in results.manifest["cautions"])


LEAVES, FAMILY, FEW_CONTROLS = range(1000, 1120), 500, range(300, 306)


def wide_tree(*extra, leaves=LEAVES):
    """Even leaves under a root, the first eight in a family; and controls too small to fix the bias."""
    people = [person for code in leaves for person in spread(code, 28)]
    people += [person for control in FEW_CONTROLS for person in spread(control, 14)]
    links = [(1, code) for code in leaves] + [(FAMILY, code) for code in leaves[:8]]
    return tables([*people, *extra], ancestors=links)


def harm(codes, size):
    return [person for code in codes for person in spread(code, size, (8, 17))]


def wide_scan(db, out=None, **scan):
    protocol = study(HISTORY, negative_controls=list(FEW_CONTROLS), scan={"max_length": 12} | scan)
    return scan_study(protocol, out=out, **db)


def clusters_of(results):
    return set(results["scan"].drop_nulls("finding")["concept_id"])


@pytest.mark.slow
def test_leaves_find_a_thin_family_in_an_included_branch_too_and_the_page_names_the_null(load_into):
    db = load_into("duckdb", wide_tree(*harm(LEAVES[:8], 10)))
    for results in (wide_scan(db), wide_scan(db, include=[FAMILY])):
        assert clusters_of(results) == {FAMILY}
        assert results["scan_doses"].select("controls", "leaves").row(0) == (6, 120)
        assert "120 single codes" in render(results)
    small = wide_scan(load_into("duckdb", wide_tree(*harm(LEAVES[:8], 10), leaves=LEAVES[:49])))
    assert small["scan_doses"]["leaves"].item() == 0 and "controls alone show" in render(small)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["temporal_node", "temporal_node_time"])
@pytest.mark.parametrize(("codes", "size"), [(LEAVES[::3], 60), (LEAVES[:1], 3000)], ids=["many", "one large"])
def test_a_large_harm_does_not_hide_behind_the_leaves(codes, size, model, load_into):
    # A common unaffected code keeps the timing of all diagnoses from being that of the harm.
    others = [person for code in (5, *FEW_CONTROLS) for person in spread(code, 9000 if code == 5 else 100)]
    found = clusters_of(wide_scan(load_into("duckdb", wide_tree(*harm(codes, size), *others)), model=model))
    assert found & set(LEAVES) == set(codes)


@pytest.mark.slow
def test_a_harm_in_every_leaf_is_judged_by_the_controls_and_a_caution_says_so(load_into):
    controls = [person for control in FEW_CONTROLS for person in spread(control, 100)]
    results = wide_scan(load_into("duckdb", wide_tree(*harm(LEAVES, 60), *controls)), model="temporal_node")
    assert clusters_of(results) >= set(LEAVES) and results["scan_doses"]["leaves"].item() == 0
    assert any("calibrated on the controls alone" in caution for caution in results.manifest["cautions"])


@pytest.mark.slow
def test_controls_with_no_event_in_a_window_make_no_cluster_there(load_into):
    people = spread(5, 600) + spread(5, 12, (3, 9)) + [p for c in range(300, 330) for p in spread(c, 2, (20, 56))]
    protocol = study(HISTORY, negative_controls=list(range(300, 330)), scan={"model": "temporal_node"})
    rows = scan_study(protocol, **load_into("duckdb", tables(people)))["scan"].filter(concept_id=5)
    assert rows["last_day"].item() < 20 and rows["calibrated_p"].item() > 0.05


@pytest.mark.slow
def test_a_scan_stored_without_its_number_of_leaves_opens(load_into, tmp_path):
    results = wide_scan(load_into("duckdb", wide_tree(leaves=LEAVES[:8])))
    earlier = results.tables | {"scan_doses": results["scan_doses"].drop("leaves")}
    publish(tmp_path, Results.of(results.facts, earlier), "")
    assert load_results(tmp_path)["scan_doses"]["leaves"].to_list() == [None]
    assert "controls alone show" in write_report(tmp_path).read_text()
