"""The warning about a covariate that all but decides the treatment."""

import html
import json
import re

import numpy as np
import pytest
import yaml

from cdm_surveil import export_study, pool_network, run_study
from cdm_surveil.designs.cohorts.markers import marks_arm
from cdm_surveil.report import render
from tests.support.cdm import MALE, OTHER_VACCINE, VACCINE, study, tables
from tests.support.confounded import COX, ILL, matched, takers
from tests.support.sealing import sealed_zips

FIX = f"`propensity: {{exclude_concepts: [{ILL}]}}`"


def warned(results):
    return [caution for caution in results.facts.cautions if "all but decided" in caution]


def marked(events=0, day=10):
    """Every exposed person has the record, and no comparator does."""
    return takers(30, VACCINE, ill=True, events=events, day=day) + takers(60, OTHER_VACCINE, ill=False, day=day)


@pytest.mark.parametrize(("size", "other_size"), [(40, 40), (20, 200_000), (200_000, 40), (10_000, 10_000)])
def test_a_marker_on_95_percent_against_1_is_found_however_unequal_the_arms(size, other_size):
    rng = np.random.default_rng(0)
    counts = rng.binomial(size, 0.95, 1000)
    other_counts = rng.binomial(other_size, 0.01, 1000)
    assert marks_arm(counts, size, other_counts, other_size, least=5).mean() > 0.99
    assert not marks_arm(other_counts, other_size, counts, size, least=5).any()


@pytest.mark.parametrize(("size", "other_size"), [(1, 1), (3, 1000), (6, 6), (8, 1000), (15, 15), (5, 0)])
def test_few_people_mark_nothing_by_chance(size, other_size):
    rng = np.random.default_rng(0)
    shares = rng.random(20_000)
    counts = rng.binomial(size, shares)
    assert not marks_arm(counts, size, rng.binomial(other_size, shares), other_size, least=0).any()


def test_in_large_arms_of_one_size_the_limit_is_a_correlation_of_a_half():
    size = 100_000
    counts = np.array([38_000, 42_000, 74_000, 76_000])
    other_counts = np.array([0, 0, 26_000, 24_000])
    arm = np.repeat([1, 0], size)
    has = (np.append(np.arange(size) < a, np.arange(size) < b) for a, b in zip(counts, other_counts, strict=True))
    expected = [np.corrcoef(arm, feature)[0, 1] > 0.5 for feature in has]
    assert marks_arm(counts, size, other_counts, size, least=5).tolist() == expected == [False, True, False, True]


def test_a_warning_does_not_rest_on_a_small_count():
    assert marks_arm(np.array([10]), 10, np.array([0]), 1000, least=10).all()
    assert not marks_arm(np.array([10]), 10, np.array([0]), 1000, least=11).any()


@pytest.mark.slow
@pytest.mark.parametrize("events", [0, 3, 20])
def test_a_study_in_which_nobody_can_be_matched_names_the_cause(events, load_into):
    results = run_study(study(COX | matched(1), COX | matched(4), COX), **load_into("duckdb", tables(marked(events))))
    assert results.estimates["doses"].to_list() == [0, 0, 30]
    (caution,) = warned(results)
    assert f"Concept ({ILL}) (exposure v, analysis a0; a1)" in caution and FIX in caution
    assert set(re.findall(r"\b\d+", caution)) == {str(ILL)}


@pytest.mark.slow
def test_the_fix_as_it_is_worded_uncovers_the_harm(load_into):
    db = load_into("duckdb", tables(marked(events=5)))
    classical = {"calibration": "none"}
    before = run_study(study(COX | matched(1), testing=classical), **db)
    fix = yaml.safe_load(warned(before)[0].split("`")[1])
    after = run_study(study(COX | matched(1) | fix, testing=classical), **db)
    assert (len(before.alerts()), len(after.alerts())) == (0, 1) and not warned(after)


def test_a_marker_of_the_comparator_is_named_under_stratification(load_into):
    people = takers(40, VACCINE, ill=False) + takers(38, OTHER_VACCINE, ill=True) + takers(2, OTHER_VACCINE, ill=False)
    protocol = study(COX | {"adjust": "propensity", "propensity": {"method": "stratification"}})
    results = run_study(protocol, **load_into("duckdb", tables(people)))
    assert results["balance"].drop_nulls("marks").select("concept", "marks").rows() == [(ILL, "comparator")]
    assert FIX in warned(results)[0]


def test_a_code_that_came_into_use_lately_is_named(load_into):
    earlier = takers(300, VACCINE, ill=False) + takers(300, OTHER_VACCINE, ill=False)
    protocol = study(COX | matched(1), looks={"every": "50 days"})
    assert FIX in warned(run_study(protocol, **load_into("duckdb", tables(earlier + marked(day=60)))))[0]


def test_a_strong_confounder_is_no_marker(load_into):
    people = takers(300, VACCINE, ill=True) + takers(200, VACCINE, ill=False)
    people += takers(100, OTHER_VACCINE, ill=True) + takers(400, OTHER_VACCINE, ill=False)
    assert not warned(run_study(study(COX | matched(1)), **load_into("duckdb", tables(people))))


def test_a_sex_cannot_be_excluded_so_the_advice_is_other(load_into):
    people = takers(30, VACCINE, ill=False, sex=MALE) + takers(30, OTHER_VACCINE, ill=False)
    (caution,) = warned(run_study(study(COX | matched(1)), **load_into("duckdb", tables(people))))
    assert "Sex: male" in caution and "exclude_concepts" not in caution and "`comparator`" in caution


@pytest.mark.slow
def test_it_reaches_the_terminal_the_report_and_json(load_into, cli, tmp_path):
    db = load_into("duckdb", tables(marked(events=20)))["db"]
    protocol = tmp_path / "study.json"
    protocol.write_text(json.dumps(study(COX | matched(1)).model_dump(mode="json", exclude_defaults=True)))
    for command in ("run", "monitor"):
        code, _, errors = cli(command, protocol, "--db", db, "--out", tmp_path / command)
        assert code == 0 and FIX in " ".join(errors.split())
        assert FIX in html.unescape((tmp_path / command / "report.html").read_text(encoding="utf-8"))
    _, printed, _ = cli("monitor", protocol, "--db", db, "--out", tmp_path / "json", "--json")
    assert any(FIX in caution for caution in json.loads(printed)["cautions"])


@pytest.mark.slow
@pytest.mark.long
def test_it_reaches_a_network_which_owns_the_protocol(load_into, tmp_path):
    unmarked = takers(30, VACCINE, ill=False, events=12) + takers(30, OTHER_VACCINE, ill=False, events=6)
    sites = [
        run_study(study(COX | matched(2)), **load_into("duckdb", tables(people)), database_id=name)
        for name, people in (("east", marked(events=20)), ("north", unmarked), ("south", unmarked))
    ]
    assert FIX in render(sites[0], withhold_small=True)
    for site in sites:
        export_study(site, tmp_path / f"open-{site.facts.site.id}.zip")
    opened = pool_network(sorted(tmp_path.glob("open-*.zip")), controls="none", jobs=1)
    sealed = pool_network(sealed_zips(tmp_path, sites), controls="none", jobs=1)
    assert opened.estimates["observed"].to_list() == sealed.estimates["observed"].to_list() == [24]
    assert [caution[:5] for caution in warned(opened)] == ["east:"]
    assert any(caution.startswith("1 of the sites had a warning") for caution in sealed.facts.cautions)
    assert "characteristics" not in render(opened).partition("<script>")[0]
