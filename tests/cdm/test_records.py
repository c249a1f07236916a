"""What real records do, on tables small enough to count by eye, on every engine. The study is days 0 to 99."""

import math
from datetime import date

import polars as pl
import pytest
from pytest import approx

from cdm_surveil import export_study, load_protocol, pool_network, run_study
from cdm_surveil.cdm.record_checks import RecordCheck, record_cautions
from cdm_surveil.cdm.record_questions import Kind
from cdm_surveil.report import render
from cdm_surveil.simulate import Effect, Scenario, simulate
from tests.support.cdm import EVENT, START, VACCINE, Person, counts, study, tables
from tests.support.records import Rows, days_of

pytestmark = pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")
SCCS = {"design": "sccs", "risk": [1, 10]}
ON_TREATMENT = {"design": "sccs", "risk": [0, "end"]}
EVERY_RECORD = {"occurrence": "episodes", "clean_days": 0}
UNBRANDED, RIVAL = 102, 103
SERIES = {"concepts": [VACCINE, UNBRANDED, RIVAL], "domain": ["drug", "procedure"]}


def found(results, cohort):
    """(records, checked, warned) for each check of this cohort that found any."""
    rows = results["record_checks"].filter(pl.col("records") > 0, cohort=cohort)
    return {row[0]: row[1:] for row in rows.select("check", "records", "checked", "warned").rows()}


def by_exposure(results):
    return {row[0]: row[1:] for row in results.estimates.select("exposure", "observed", "expected").rows()}


def warnings_of(results):
    return " ".join(results.manifest["cautions"])


def test_eligible_time_starts_at_the_earliest_possible_birth(load):
    def infant(birthday, born=2010):
        return Person([80], [85], born=born, birthday=birthday, periods=[(-200, 99)])

    # Born on days 45, 31 at the earliest, and 0 at the earliest; and after the study.
    people = [infant((2, 15)), infant((2, None)), infant((None, None)), infant((1, 1), born=2011)]
    results = run_study(study(SCCS), **load(tables(people)))
    assert by_exposure(results) == {"v": (3, approx(10 / 55 + 10 / 69 + 10 / 100))}
    assert found(results, "population") == {"before_birth": (3, 3, False), "vague_birth": (2, 3, True)}
    assert "Load `month_of_birth`" in warnings_of(results)


@pytest.mark.slow
def test_a_vaccination_that_is_recorded_twice(load):
    # The doses are on days 10 and 31. A claim with no brand comes first, and a repeat follows on day 20.
    twice = Person([12, 20, 31], [11, 21, 32], records=[("procedure", UNBRANDED, 10)])
    two_brands = Person([50], records=[("drug", RIVAL, 50)])
    dose = {"concepts": [VACCINE], "series": SERIES}
    spaced = dose | {"min_gap_days": 14, "min_gap_from": "dose"}
    exposures = [
        spaced | {"id": "first", "doses": [1]},
        spaced | {"id": "second", "doses": [2]},
        spaced | {"id": "new", "new_user_days": 60},
        spaced | {"id": "rival", "concepts": [RIVAL]},
        spaced | {"id": "either", "concepts": [VACCINE, RIVAL]},
        dose | {"id": "chained", "min_gap_days": 14},
        dose | {"id": "unfolded", "doses": [2]},
        dose | {"id": "as_meant", "min_gap_days": 1},
    ]
    protocol = study(SCCS | {"risk": [1, 1]}, exposures=exposures, outcome=EVERY_RECORD)
    results = run_study(protocol, **load(tables([twice, two_brands])))
    assert results.estimates["observed"].to_list() == [1, 1, 1, 0, 2, 1, 0, 2]
    assert found(results, "second") == {"repeat_records": (1, 3, False), "two_brands": (1, 3, True)}
    # An exposure of both brands is no rival of either.
    assert found(results, "either") == {"repeat_records": (1, 3, False)}
    assert found(results, "chained")["chained_doses"] == (1, 2, True)
    assert found(results, "unfolded")["close_doses"] == (3, 5, True)
    assert found(results, "as_meant")["close_doses"] == (3, 5, False)
    assert "In chained, some of the doses take in" in warnings_of(results)
    assert "In unfolded, some of the doses are followed by another" in warnings_of(results)


# A record on day 10: its end date, its supply, and then the days that it covers by end date, by supply, and cut to 20.
LENGTHS = [
    (39, 30, 30, 30, 20),
    (None, 30, 30, 30, 20),
    (9, 30, 30, 30, 20),
    (10, 30, 1, 30, 1),
    (24, 2**31 - 1, 15, 15, 15),
    (None, 2**31 - 1, 1, 1, 1),
    (None, 0, 1, 1, 1),
    (None, 999, 90, 90, 20),
    (39, -30, 0, 0, 0),
]


def dispensings():
    rows = Rows(len(LENGTHS))
    for person, (end, supply, *_) in enumerate(LENGTHS, 1):
        rows.record("drug", person, VACCINE, 10, drug_exposure_end_date=end, days_supply=supply)
        rows.record("condition", person, EVENT, 10)
    return rows.frames()


@pytest.mark.slow
def test_end_dates_and_supplies(load):
    drug = {"concepts": [VACCINE]}
    exposures = [
        drug | {"id": "dated"},
        drug | {"id": "supplied", "ends_by": "supply"},
        drug | {"id": "cut", "max_record_days": 20},
        # A rule takes the cohort off the plain path.
        drug | {"id": "ruled", "ends_by": "supply", "without": [{"concepts": [999]}]},
    ]
    results = run_study(study(ON_TREATMENT, exposures=exposures), **load(dispensings()))
    dated, supplied, cut = ((8, approx(sum(row[place] for row in LENGTHS) / 100)) for place in (2, 3, 4))
    assert by_exposure(results) == {"dated": dated, "supplied": supplied, "cut": cut, "ruled": supplied}
    assert found(results, "dated") == {
        "reversals": (1, 9, True),
        "end_before_start": (1, 9, False),
        "absurd_supply": (2, 9, False),
        "end_against_supply": (1, 9, True),
        "no_length": (2, 9, True),
        "long_record": (1, 9, True),
    }
    assert found(results, "supplied")["end_against_supply"] == found(results, "cut")["long_record"] == (1, 9, False)


def test_an_atlas_exposure_keeps_its_records_as_atlas_does_and_is_warned_of_them(load_into):
    definition = {
        "ConceptSets": [{"id": 0, "expression": {"items": [{"concept": {"CONCEPT_ID": VACCINE}}]}}],
        "PrimaryCriteria": {"CriteriaList": [{"DrugExposure": {"CodesetId": 0}}]},
        "EndStrategy": {"DateOffset": {"DateField": "EndDate", "Offset": 0}},
    }
    protocol = study(ON_TREATMENT, exposure={"concepts": [], "atlas": definition})
    results = run_study(protocol, **load_into("duckdb", dispensings()))
    assert found(results, "v")["reversals"] == found(results, "v")["end_before_start"] == (1, 9, True)
    assert "An ATLAS definition takes them as they are" in warnings_of(results)
    with pytest.raises(ValueError, match="ends_by: supply"):
        study(SCCS, exposure={"concepts": [], "atlas": definition, "ends_by": "supply"})


PLATELETS, TEST, POSITIVE, NEGATIVE = 400, 401, 9191, 9189


@pytest.mark.slow
def test_values_units_and_results(load):
    rows = Rows(6)
    values = [(90, 8848), (90, 8848), (300, 8848), (90_000, 8647), (90, None), (math.nan, 8848)]
    answers = [POSITIVE, POSITIVE, NEGATIVE, NEGATIVE, 0, None]
    for person, ((value, unit), result) in enumerate(zip(values, answers, strict=True), 1):
        rows.record("drug", person, VACCINE, 10)
        rows.record("measurement", person, PLATELETS, 15, value_as_number=value, unit_concept_id=unit)
        rows.record("measurement", person, TEST, 15, value_as_concept_id=result)
        rows.record("condition", person, EVENT, 15)
    low = {"domain": "measurement", "concepts": [PLATELETS], "value": [None, 150]}
    outcomes = [
        low | {"id": "any_unit"},
        low | {"id": "one_unit", "units": [8848]},
        {"id": "positive", "domain": "measurement", "concepts": [TEST], "value_concepts": [POSITIVE]},
        {"id": "confirmed", "concepts": [EVENT], "with": [{"concepts": [TEST], "value_concepts": [POSITIVE]}]},
    ]
    results = run_study(study(SCCS, outcomes=outcomes), **load(rows.frames()))
    assert results.estimates["observed"].to_list() == [3, 2, 2, 2]
    assert found(results, "any_unit") == {"no_value": (1, 6, True), "mixed_units": (2, 5, True)}
    assert found(results, "one_unit") == {"no_value": (1, 6, True), "other_units": (2, 5, True)}
    assert found(results, "positive") == found(results, "confirmed") == {"no_result": (2, 6, True)}
    assert "The unit concepts are none, 8647, 8848." in warnings_of(results)


READ_CODES = ["G301.00", "G301z00", "G30..11", "G30..15", "G30..00", "g301.00"]
PROCEDURE_TYPES = [38000248, 38000249, 38000250, 38000251, 38000266, 38000269, 44786630, 45756900, 38000252]


@pytest.mark.slow
def test_codes_positions_visits_and_doses_of_one_cohort(load, tmp_path):
    rows = Rows(9)
    for person, code in enumerate(READ_CODES, 1):
        rows.concept(900 + person, vocabulary_id="Read", concept_code=code, standard_concept=None)
        rows.record("condition", person, 0, 0, source=900 + person)
    for person, kind in enumerate(PROCEDURE_TYPES, 1):
        rows.record("procedure", person, 40, 0, procedure_type_concept_id=kind)
    # A referral's primary diagnosis, a procedure's code that maps to a condition, and a secondary diagnosis.
    for person, (kind, status) in enumerate([(32817, 32904), (38000250, 0), (32817, 32910)], 1):
        rows.record("condition", person, 41, 0, condition_type_concept_id=kind, condition_status_concept_id=status)
    rows.record("visit", 1, 9201, 0, visit_end_date=-3)
    for day in (0, 10, 21, 22, 34, 35):
        rows.record("drug", 1, VACCINE, day)
    db = load(rows.frames())

    def people(**keys):
        return [person for person, _ in days_of(tmp_path, keys, db)]

    assert people(codes={"Read": ["G301*"]}) == [1, 2]
    assert people(codes={"READ": ["G30.."]}) == [3, 4, 5]
    assert people(codes={"Read": ["G30..11", "G30100"]}) == [1, 3]
    assert people(codes={"Read": ["G30..*"]}) == [1, 2, 3, 4, 5]
    assert people(domain="procedure", concepts=[40], position="primary") == [1, 2, 3, 4, 5, 6, 7, 8]
    assert people(concepts=[41], position="primary") == [1, 2]
    assert people(concepts=[41], visits=["inpatient"]) == [1]
    spaced = {"concepts": [VACCINE], "domain": "drug", "min_gap_days": 14, "min_gap_from": "dose"}
    assert [day for _, day in days_of(tmp_path, spaced, db)] == [0, 21, 35]


@pytest.mark.slow
def test_check_and_the_report_show_the_checks_and_the_report_masks_them(load_into, cli, tmp_path):
    db = load_into("duckdb", tables([Person([10, 11], [15])] * 2 + [Person([10], [15])] * 150))
    protocol = study(SCCS)
    (path := tmp_path / "p.json").write_text(protocol.model_dump_json())
    code, out, err = cli("check", path, "--db", db["db"])
    assert code == 0 and "min_gap_from: dose" in err
    assert "v Doses that are followed by another within 13 days 2 154" in " ".join(out.split())
    page = render(run_study(protocol, **db))
    assert "within 13 days</td><td>&lt;5</td><td>154</td>" in page


def test_a_kind_in_one_percent_of_records_is_counted_with_no_warning(load_into):
    results = run_study(study(SCCS), **load_into("duckdb", tables([Person([10, 11], [15])] * 5 + [Person([10])] * 490)))
    assert found(results, "v") == {"close_doses": (5, 500, False)} and "min_gap" not in warnings_of(results)


def test_a_warning_does_not_give_away_a_masked_count():
    def said(records, checked):
        return record_cautions([RecordCheck("exposure", "v", Kind.CLOSE_DOSES, None, records, checked, "", False, 5)])

    for checked in (50, 150, 350, 450):
        assert said(1, checked) == said(2, checked) == said(3, checked) == said(4, checked)
    assert said(4, 350) and not said(0, 50) and "over 1%" in said(5, 450)[0]


@pytest.mark.slow
def test_rules_and_ends_are_those_of_the_dose_and_not_of_a_repeat_record(load):
    supplies = {(VACCINE, 10): 5, (VACCINE, 20): 30}
    given_with_another = Person([10, 13], [15], records=[("drug", RIVAL, 10)])
    ill_before_the_brand_is_recorded = Person([13], [11], records=[("procedure", UNBRANDED, 10)])
    refilled = Person([10, 20], [40], supplies=supplies)
    rules = [{"concepts": [RIVAL]}, {"concepts": [EVENT], "days": [-30, -1]}]
    series = SERIES | {"concepts": [VACCINE, UNBRANDED]}
    protocol = study(ON_TREATMENT, exposure={"min_gap_days": 14, "without": rules, "series": series})
    db = load(tables([given_with_another, ill_before_the_brand_is_recorded, refilled]))
    assert counts(protocol, db) == [(2, approx(4 / 100 + 40 / 100))]


def test_a_switch_that_an_event_led_to_keeps_its_own_date(load):
    switched = Person([10], [13], records=[("drug", RIVAL, 15)])
    spaced = {"series": SERIES, "min_gap_days": 14, "min_gap_from": "dose", "doses": [1]}
    exposures = [spaced | {"id": "harmful", "concepts": [VACCINE]}, spaced | {"id": "harmless", "concepts": [RIVAL]}]
    results = run_study(study(SCCS, exposures=exposures), **load(tables([switched])))
    # For the second drug, day 13 is neither a risk day nor a control day.
    assert by_exposure(results) == {"harmful": (1, approx(10 / 100)), "harmless": (0, 0)}
    assert results.estimates["doses"].to_list() == [1, 1]
    assert found(results, "harmless") == {"two_brands": (1, 1, True)}


@pytest.mark.parametrize(("last_day", "passes"), [("end+11", False), ("end+12", True)])
def test_a_gap_between_folded_records_is_a_gap_between_refills(last_day, passes, load_into):
    protocol = study(SCCS | {"risk": [0, last_day]}, exposure={"min_gap_days": 14})
    results = run_study(protocol, **load_into("duckdb", tables([Person([10, 23], [15])])))
    assert ("refill_gaps" in results.failed_diagnostics("v", "a0", "e")) != passes
    assert ("`end+12` or later" in warnings_of(results)) != passes


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["duckdb", "postgresql", "postgresql --copy", "sqlite"])
def test_the_calendars_first_day_is_no_date_of_an_event(engine, load_into):
    frames = tables([Person([10], [(date.min - START).days, 15])])
    assert counts(study(SCCS), load_into(engine, frames)) == [(1, approx(10 / 100))]


def test_a_washout_settles_a_vague_birth_only_if_it_outlasts_the_latest_birthday(load_into):
    db = load_into("duckdb", tables([Person([80], [85], born=2010, birthday=(2, None), periods=[(-400, 99)])]))
    assert "vague_birth" in found(run_study(study(SCCS, washout_days=365), **db), "population")
    assert "vague_birth" not in found(run_study(study(SCCS, washout_days=460), **db), "population")


def test_reversals_are_counted_in_a_series_and_an_outcome(load_into):
    person = Person([20], records=[("drug", UNBRANDED, 1), ("drug", RIVAL, 25)])
    person.supplies = {(UNBRANDED, 1): -1, (RIVAL, 25): -1}
    series = {"concepts": [VACCINE, UNBRANDED]}
    protocol = study(SCCS, exposure={"series": series}, outcome={"domain": "drug", "concepts": [RIVAL]})
    results = run_study(protocol, **load_into("duckdb", tables([person])))
    assert found(results, "series") == {"reversals": (1, 2, True)}
    assert found(results, "e") == {"reversals": (1, 1, True)}


@pytest.mark.slow
@pytest.mark.parametrize("withhold_small", [False, True])
def test_a_network_repeats_its_sites_warnings(withhold_small, load_into, tmp_path):
    db = load_into("duckdb", tables([Person([10, 11], [15])] * 8 + [Person([10], [50])] * 8))
    run_study(study(SCCS), **db, out=tmp_path / "site", database_id="north")
    export_study(tmp_path / "site", tmp_path / "north.zip", withhold_small=withhold_small)
    pooled = pool_network([tmp_path / "north.zip"])
    assert "north: In v, over 1% of the doses are followed by another" in warnings_of(pooled)


@pytest.mark.slow
def test_the_advice_on_an_untidy_database_gives_back_the_tidy_ones_results(tmp_path):
    """A harm after dose 2 is lost among repeat records, with a warning. What that says to set finds it."""
    effects = (Effect("pfizer", "myocarditis", 100, 1, 7, dose=2),)
    for name, share in (("tidy", 0), ("untidy", 0.5)):
        simulate(Scenario(20_000, era="covid", effects=effects, untidy=share), tmp_path / name)

    def run(database, vaccine=None, drug=None):
        second = {"id": "pfizer", "concepts": load_protocol("covid-19").exposures[0].concepts, "doses": [2]}
        exposures = [second | (vaccine or {}), {"id": "drug", "concepts": [1118084]} | (drug or {})]
        myocarditis = next(o for o in load_protocol("covid-19").outcomes if o.id == "myocarditis")
        protocol = study(
            {"design": "sccs", "risk": [1, 7]},
            {"design": "sccs", "risk": [1, "end+7"]},
            period={"start": "2020-12-14", "end": "2021-12-31"},
            exposures=exposures,
            outcomes=[{"id": "e", "concepts": myocarditis.concepts}],
        )
        return run_study(protocol, tmp_path / database, jobs=1)

    def counted(results):
        """(observed, expected) for the vaccine in its fixed window, and for the drug on treatment."""
        rows = (results.estimates.filter(exposure=e, analysis=a) for e, a in (("pfizer", "a0"), ("drug", "a1")))
        return [each.select("observed", "expected").row(0) for each in rows]

    tidy, untidy = run("tidy"), run("untidy")
    assert not tidy["record_checks"].filter(cohort="drug")["records"].sum()
    assert counted(untidy)[0][0] < 0.9 * counted(tidy)[0][0]
    assert "`min_gap_days: 14` and `min_gap_from: dose`" in warnings_of(untidy)
    assert "`ends_by: supply`" in warnings_of(untidy) and found(untidy, "population")["before_birth"][0]
    mended = run("untidy", {"min_gap_days": 14, "min_gap_from": "dose"}, {"ends_by": "supply"})
    assert counted(mended) == counted(tidy)
