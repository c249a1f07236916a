"""Imported studies, run: their arms and events against counts made from CohortMethod's meaning."""

import random
from datetime import date, timedelta

import duckdb
import polars as pl
import pytest

from cdm_surveil import load_results, monitor_study, run_study
from cdm_surveil.strategus.folder import translate, write_folder
from cdm_surveil.strategus.reading import read_specification
from tests.support.cdm import FEMALE, MALE, Person, cut_off, tables, write
from tests.support.strategus import DRUG, EVENT, ILLNESS, NESTING, OTHER_DRUG, Specification

pytestmark = pytest.mark.filterwarnings("ignore::cdm_surveil.InputWarning")


def arms_and_events(results, exposure, analysis, outcome):
    """The people who entered, and their events: those of the target, then those of the comparator."""
    sizes = results.tables["cohort_sizes"].filter(exposure=exposure, analysis=analysis)
    entered = dict(sizes.select("arm", "entered").rows())
    row = results.estimates.filter(exposure=exposure, analysis=analysis, outcome=outcome).row(-1, named=True)
    return (entered["exposed"], row["observed"]), (entered["comparator"], row["comparison_events"])


def switchers():
    """People with up to three entries of 20 days into either arm, before, in and after 2010. No two touch."""
    draw = random.Random(1)
    people = []
    for _ in range(600):
        start = -draw.randrange(400)
        days = [day for day in draw.sample(range(-200, 420, 23), draw.randint(1, 3)) if day >= start]
        records = [("drug", draw.choice([DRUG, OTHER_DRUG]), day) for day in days]
        records += [("condition", ILLNESS, draw.randrange(start, 600))]
        events = [draw.randrange(start, 500) for _ in range(draw.randrange(3))]
        people.append(Person(records=records, events=events, periods=[(start, 700)], sex=draw.choice([FEMALE, MALE])))
    return people


def by_cohort_method(person, fetch, population):
    """A person's rows of the study population, as (drug, has an event), by CohortMethod's steps in their order."""

    def first_of_each(entries):
        return [entry for entry in entries if entry == min(e for e in entries if e[1] == entry[1])]

    def without_duplicates(entries, rule):
        if rule == "remove all":
            return entries * (len({drug for _, drug in entries}) == 1)
        return entries if rule == "keep all" else entries[:1]

    def observed(entries, days):
        return [entry for entry in entries if entry[0] - person.periods[0][0] >= days]

    entries = sorted((day, concept) for domain, concept, day in person.records if domain == "drug")
    entries = without_duplicates(entries, fetch["removeDuplicateSubjects"])
    entries = first_of_each(entries) if fetch["firstExposureOnly"] else entries
    entries = [entry for entry in observed(entries, fetch["washoutPeriod"]) if 0 <= entry[0] <= 364]
    if fetch.get("nestingCohortId"):
        entries = [entry for entry in entries if person.records[-1][2] <= entry[0] and person.sex == FEMALE]
    entries = first_of_each(entries) if population["firstExposureOnly"] else entries
    entries = observed(without_duplicates(entries, population["removeDuplicateSubjects"]), population["washoutPeriod"])
    rows = []
    for (day, drug), following in zip(entries, [*entries[1:], (9999,)], strict=False):
        first = day + population["riskWindowStart"]
        last = min(day + population["riskWindowEnd"] + 20 * (population["endAnchor"] == "cohort end"), 364)
        if population["censorAtNewRiskWindow"]:
            last = min(last, following[0] + population["riskWindowStart"] - 1)
        rows.append((drug, first <= min(person.events, default=9999) <= last))
    return rows


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fetch", "population"),
    [
        ({"removeDuplicateSubjects": "keep first"}, {}),
        ({"removeDuplicateSubjects": "keep first, truncate to second"}, {"endAnchor": "cohort start"}),
        ({"firstExposureOnly": True, "nestingCohortId": NESTING, "genderConceptIds": FEMALE}, {}),
        ({}, {"removeDuplicateSubjects": "keep first", "censorAtNewRiskWindow": True, "washoutPeriod": 300}),
        ({}, {"removeDuplicateSubjects": "remove all", "firstExposureOnly": True}),
        ({}, {"firstExposureOnly": True, "censorAtNewRiskWindow": True, "riskWindowStart": 0}),
    ],
)
def test_people_in_both_arms_and_later_entries_follow_cohort_methods_order(fetch, population, tmp_path):
    spec = Specification()
    del spec.pairs[1]
    spec.analysis["matchOnPsArgs"] = None
    spec.fetch |= fetch
    spec.population |= {"removeDuplicateSubjects": "keep all", "riskWindowEnd": 90} | population
    write_folder(translate(spec.document), tmp_path / "study")
    people = switchers()
    write(tables(people, ancestors=[(c, c) for c in (DRUG, OTHER_DRUG, EVENT, ILLNESS)]), tmp_path / "cdm")
    results = run_study(tmp_path / "study" / "cohort-method.yaml", tmp_path / "cdm", jobs=1)
    rows = [row for person in people for row in by_cohort_method(person, spec.fetch, spec.population)]
    by_arm = [[event for drug, event in rows if drug == arm] for arm in (DRUG, OTHER_DRUG)]
    expected = tuple((len(events), sum(events)) for events in by_arm)
    assert min(events for _, events in expected) > 0
    assert arms_and_events(results, "alphamab_vs_betamab", "matched", "bleeding") == expected


@pytest.mark.slow
@pytest.mark.parametrize(("name", "pairs"), [("eunomia", 2), ("semaglutide_naion", 19)])
def test_a_published_specification_imports_and_passes_check(name, pairs, reference, cli, tmp_path):
    code, printed, _ = cli("init", tmp_path / name, "--from", reference(f"strategus/{name}.json.gz"))
    assert code == 0
    assert f"cohort-method.yaml: exposures {pairs}," in printed
    assert "not known here" not in printed
    assert sorted(path.name for path in (tmp_path / name).glob("*.yaml")) == ["case-series.yaml", "cohort-method.yaml"]
    for path in (tmp_path / name).glob("*.yaml"):
        assert cli("check", path)[0] == 0
        assert max(map(len, path.read_text().splitlines())) <= 120


# The Eunomia study, as CohortGenerator and CohortMethod make it. Each person has one record of one of the two drugs,
# so an era is that record. The analysis's washout of 183 days is within the subset's 365.
EUNOMIA = """
WITH entries AS (
  SELECT e.person_id, e.drug_concept_id AS drug, e.drug_era_start_date AS entered,
    LEAST(COALESCE(x.drug_exposure_end_date, o.observation_period_end_date), o.observation_period_end_date) AS ended,
    o.observation_period_start_date AS observed_from, o.observation_period_end_date AS observed_to
  FROM drug_era e
  JOIN person p USING (person_id)
  JOIN observation_period o ON o.person_id = e.person_id
    AND e.drug_era_start_date BETWEEN o.observation_period_start_date AND o.observation_period_end_date
  LEFT JOIN drug_exposure x ON x.person_id = e.person_id AND x.drug_concept_id = e.drug_concept_id
    AND e.drug_era_start_date BETWEEN x.drug_exposure_start_date AND x.drug_exposure_end_date
  WHERE e.drug_concept_id IN (1118084, 1124300)
    AND YEAR(e.drug_era_start_date) - p.year_of_birth BETWEEN $young AND $old
  QUALIFY ROW_NUMBER() OVER (PARTITION BY e.person_id, e.drug_concept_id ORDER BY e.drug_era_start_date) = 1
),
arms AS (
  SELECT * FROM entries WHERE DATE_DIFF('day', observed_from, entered) >= 365
  QUALIFY COUNT(*) OVER (PARTITION BY person_id) = 1
),
outcomes AS (
  SELECT person_id, MIN(condition_start_date) AS happened FROM condition_occurrence
  WHERE condition_concept_id = $outcome
    OR condition_concept_id IN (SELECT descendant_concept_id FROM concept_ancestor WHERE ancestor_concept_id = $outcome)
  GROUP BY person_id
)
SELECT COUNT(*), COUNT(*) FILTER (happened BETWEEN entered AND LEAST(ended + INTERVAL 365 DAY, observed_to))
FROM arms LEFT JOIN outcomes USING (person_id)
WHERE LEAST(ended + INTERVAL 365 DAY, observed_to) > entered
GROUP BY drug ORDER BY drug
"""


@pytest.mark.long
def test_the_eunomia_study_has_the_arms_and_events_of_plain_sql(reference, eunomia, tmp_path):
    specification = read_specification(reference("strategus/eunomia.json.gz"))
    protocol = write_folder(translate(specification), tmp_path / "study")["cohort-method.yaml"]
    results = run_study(tmp_path / "study" / "cohort-method.yaml", eunomia, jobs=1)
    matched, crude = (analysis.id for analysis in protocol.analyses)
    outcomes = {"gi_bleed": 192671} | {str(each.concept): each.concept for each in protocol.negative_controls}
    with duckdb.connect(eunomia, read_only=True) as database:
        repeats = "SELECT person_id FROM drug_exposure WHERE drug_concept_id IN (1118084, 1124300) GROUP BY 1"
        assert not database.execute(f"{repeats} HAVING COUNT(*) > 1").fetchall()
        for pair, (young, old) in zip(protocol.exposures, [(0, 999), (18, 64)], strict=True):
            for outcome, concept in outcomes.items():
                expected = tuple(database.execute(EUNOMIA, {"young": young, "old": old, "outcome": concept}).fetchall())
                assert arms_and_events(results, pair.id, crude, outcome) == expected, outcome
            whole = arms_and_events(results, pair.id, crude, "gi_bleed")
            assert whole[0][1] > 100
            for (entered, events), (everyone, all_events) in zip(
                arms_and_events(results, pair.id, matched, "gi_bleed"), whole, strict=True
            ):
                assert entered == everyone
                assert 0 < events <= all_events
    series = run_study(tmp_path / "study" / "case-series.yaml", eunomia, jobs=1)
    assert series.estimates.filter(outcome="gi_bleed")["observed"].min() > 100


SEMAGLUTIDE = 793143
DIABETES_DRUGS = (SEMAGLUTIDE, 45774435, 1583722, 45774751, 1580747, 1560171)
DIABETES, METFORMIN, NAION, RETINOPATHY, INJECTION = 201820, 1503297, 373487, 380096, 2108054
STUDY_START = date(2017, 12, 1)
STUDY_END = date(2023, 12, 31)
# The records go on after the study, or `monitor` would wait for them.
DATA_DAYS = (STUDY_END - STUDY_START).days + 100


def people_with_diabetes(controls):
    """Each takes metformin, and then one of the six drugs for 400 days. On semaglutide, NAION is 6 times as common.

    Only those people have a code for an injection, which the study keeps out of the score.
    """
    draw = random.Random(1)
    people = []
    for number in range(12_000):
        drug = DIABETES_DRUGS[number % len(DIABETES_DRUGS)]
        start = draw.randrange(DATA_DAYS)
        records = [("condition", DIABETES, -900), ("drug", drug, start)]
        records += [("drug", METFORMIN, start - days) for days in (30, 60, 90)]
        records += [("procedure", INJECTION, start - 1)] * (drug == SEMAGLUTIDE)
        for concept in (NAION, RETINOPATHY, *controls):
            days = [draw.expovariate(1 / 40_000)]
            extra = start + 1 + draw.expovariate(5 / 40_000)
            days += [extra] * (concept == NAION and drug == SEMAGLUTIDE and extra < start + 400)
            records += [("condition", concept, int(day)) for day in days if day < DATA_DAYS]
        person = Person(records=records, periods=[(-1000, DATA_DAYS)], lengths={(drug, start): 400})
        person.sex = draw.choice([FEMALE, MALE])
        person.born = draw.randrange(1950, 1965)
        people.append(person)
    return people


def diabetes_cdm(people, controls):
    concepts = (*DIABETES_DRUGS, DIABETES, METFORMIN, NAION, RETINOPATHY, INJECTION, *controls)
    frames = tables(people, STUDY_START, [(concept, concept) for concept in concepts])
    frames["drug_exposure"] = frames["drug_exposure"].with_columns(drug_source_concept_id=0)
    frames["drug_era"] = frames["drug_exposure"].select(
        "person_id",
        "drug_concept_id",
        drug_era_start_date="drug_exposure_start_date",
        drug_era_end_date=pl.coalesce("drug_exposure_end_date", "drug_exposure_start_date"),
    )
    return frames


def naion_on_semaglutide(people):
    """First diagnoses on treatment, within the study."""
    count = 0
    for person in people:
        _, drug, start = person.records[1]
        first = min((day for _, concept, day in person.records if concept == NAION), default=start)
        count += drug == SEMAGLUTIDE and start < first <= min(start + 400, (STUDY_END - STUDY_START).days)
    return count


@pytest.mark.long
@pytest.mark.parametrize(("name", "interim"), [("cohort-method.yaml", []), ("case-series.yaml", [date(2021, 12, 31)])])
def test_the_semaglutide_study_finds_a_planted_harm_in_hindsight_and_live(name, interim, reference, tmp_path):
    specification = read_specification(reference("strategus/semaglutide_naion.json.gz"))
    protocol = write_folder(translate(specification), tmp_path / "study")[name]
    path = tmp_path / "study" / name
    path.write_text(path.read_text().replace("{dates: [", "{dates: [" + "".join(f"{day}, " for day in interim)))
    controls = [control.concept for control in protocol.negative_controls[:25]]
    people = people_with_diabetes(controls)
    frames = diabetes_cdm(people, controls)
    for cutoff in (*interim, STUDY_END):
        write(cut_off(frames, cutoff + timedelta(90)), tmp_path / "cdm")
        assert monitor_study(path, tmp_path / "cdm", tmp_path / "live", jobs=1).cutoff == cutoff
    live = load_results(tmp_path / "live")
    hindsight = run_study(path, tmp_path / "cdm", jobs=1)

    keys = ("exposure", "outcome", "look")
    alerts = sorted(hindsight.alerts().select(keys).rows())
    assert alerts == sorted(live.alerts().select(keys).rows())
    counts = [each.estimates.select(*keys, "doses", "observed").sort(keys) for each in (live, hindsight)]
    assert counts[0].equals(counts[1])
    exposure = protocol.exposures[0].id
    outcome = protocol.outcomes[0].id
    assert (exposure, outcome) in [alert[:2] for alert in alerts]
    # Matching leaves a few people out.
    observed = hindsight.estimates.filter(exposure=exposure, outcome=outcome).sort("look")["observed"][-1]
    assert 0.9 * naion_on_semaglutide(people) < observed <= naion_on_semaglutide(people)
