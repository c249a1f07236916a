"""A cohort study's characteristics and its score's terms: that they are right, and tell no small count."""

import json
import math
from itertools import permutations

import numpy as np
import pytest
from pytest import approx

from cdm_surveil import load_results, run_study, write_report
from cdm_surveil.report import render, view_to_show
from cdm_surveil.report.workbook import write_workbook
from cdm_surveil.results.hiding.shares import rounded_shares
from cdm_surveil.results.model import Results
from cdm_surveil.results.store import encode, write_folder
from tests.support.cdm import MALE, OTHER_VACCINE, VACCINE, study, tables, write
from tests.support.confounded import COX, ILL, Confounded, matched, takers
from tests.support.workbook import read_workbook

LEAST = 5
NONE = "\u2013"
ILLNESS = f"Concept ({ILL})"


def panel(results, analysis="a0", **options):
    """An analysis's diagnostics as the page has them: tables by caption, the paragraphs, and the chart of balance."""
    text = render(results, **options).partition('type="application/json">')[2].partition("</script>")[0]
    data = json.loads(text)
    parts = data["parts"]
    items = [parts[number] for number in data["panels"][f"diagnostics\nv\n{analysis}"]]
    found = {item["caption"]: [parts[row] for row in item["rows"]] for item in items if "rows" in item}
    found["text"] = " ".join(item["text"] for item in items if "text" in item)
    traces = [[parts[number] for number in trace] for item in items for trace in item.get("traces", ())]
    found["balance"] = [trace for trace in traces if trace[0]["name"] == "Covariates"]
    return found


def characteristics(results, **options):
    return {row[0]: row[1:] for row in panel(results, **options)["The arms' characteristics"]}


@pytest.fixture(scope="module")
def two_kinds(tmp_path_factory):
    """Each ill exposed person can have one comparator, and each well one four."""
    people = takers(200, VACCINE, ill=True) + takers(200, OTHER_VACCINE, ill=True)
    people += takers(50, VACCINE, ill=False) + takers(200, OTHER_VACCINE, ill=False)
    db = tmp_path_factory.mktemp("arms") / "cdm"
    write(tables(people), db)
    listed = {"adjust": "covariates", "covariates": [{"id": "ill", "concepts": [ILL]}]}
    flat = {"adjust": "propensity", "propensity": {"penalty": 1000}}
    light = {"adjust": "propensity", "propensity": {"max_ratio": 9, "penalty": 0.01}}
    return run_study(study(COX | light, COX | listed, COX | flat, {"design": "sccs", "risk": [1, 10]}), db, jobs=1)


def test_the_table_has_each_arms_shares_before_and_after(two_kinds):
    rows = characteristics(two_kinds, unmasked=True)
    assert list(rows) == ["Sex: female", "Age 40 to 44", "Entry in 2010", ILLNESS]
    difference = (0.8 - 0.5) / math.sqrt((0.8 * 0.2 + 0.5 * 0.5) / 2)
    assert rows[ILLNESS] == ["80.0%", "50.0%", f"{difference:.2f}", "80.0%", "80.0%", "0.00"]
    masked = characteristics(two_kinds)
    assert masked[ILLNESS] == rows[ILLNESS]
    assert (rows["Sex: female"][0], masked["Sex: female"][0]) == ("100.0%", ">97.0%")


def test_a_term_is_the_log_odds_ratio_of_being_exposed(two_kinds):
    term = two_kinds["score_terms"].filter(analysis="a0", covariate=ILLNESS).row(0, named=True)
    assert (term["coefficient"], term["fewest"]) == (approx(math.log(4), abs=0.01), 50)
    terms = panel(two_kinds)["The propensity score's largest terms, with a penalty of 0.01"]
    assert terms == [[ILLNESS, "Exposed", "1.4"]]


@pytest.mark.slow
def test_other_analyses_show_what_they_have(two_kinds):
    assert characteristics(two_kinds, analysis="a1")["ill"] == ["80.0%", "50.0%", "0.66"]
    assert "With a penalty of 1,000, the propensity score has no terms" in panel(two_kinds, "a2")["text"]
    assert not panel(two_kinds, "a3")["text"] and "The arms' characteristics" not in panel(two_kinds, "a3")


@pytest.mark.slow
def test_an_exposures_own_comparator_is_not_taken_for_a_sampled_one(load_into):
    people = takers(50, VACCINE, ill=False) + takers(50, OTHER_VACCINE, ill=False)
    protocol = study({"design": "cox", "risk": [1, 10]}, exposure={"comparator": COX["comparator"]})
    results = run_study(protocol, **load_into("parquet", tables(people)), jobs=1)
    assert characteristics(results, unmasked=True)["Sex: female"] == ["100.0%", "100.0%", "0.00"]


@pytest.mark.slow
def test_the_workbook_has_the_pages_figures(two_kinds, tmp_path):
    write_workbook(two_kinds, tmp_path / "tables.xlsx")
    book = read_workbook(tmp_path / "tables.xlsx")
    adjusted = book["Characteristics"].where(Characteristic=ILLNESS)[0]
    shares = [adjusted[f"{arm}, {when}"] for when in ("before", "after") for arm in ("Exposed", "Comparators")]
    assert shares == [0.8, 0.5, 0.8, 0.8]
    assert book["Characteristics"].where(Characteristic="ill")[0]["Exposed, after"] == NONE
    assert book["Characteristics"].where(Characteristic="Sex: female")[0]["Exposed, before"] == ">97.0%"
    (term,) = book["Propensity score"].where(Term=ILLNESS)
    assert (term["Coefficient"], term["Penalty"]) == (1.4, 0.01)
    write_workbook(two_kinds, tmp_path / "withheld.xlsx", withhold_small=True)
    assert not {"Characteristics", "Propensity score"} & read_workbook(tmp_path / "withheld.xlsx").keys()


@pytest.mark.slow
def test_results_from_before_these_tables_still_report(two_kinds, tmp_path):
    earlier = {name: frame for name, frame in two_kinds.tables.items() if name != "score_terms"}
    earlier["balance"] = earlier["balance"].select(earlier["balance"].columns[:8])
    write_folder(tmp_path / "study", encode(Results(two_kinds.manifest, earlier)))
    assert write_report(tmp_path / "study").exists()
    results = load_results(tmp_path / "study")
    shown = panel(results)
    assert shown["balance"] and not shown["text"] and "The arms' characteristics" not in shown
    write_workbook(results, tmp_path / "tables.xlsx")
    assert "Characteristics" not in read_workbook(tmp_path / "tables.xlsx")


@pytest.mark.slow
@pytest.mark.parametrize("few_have_it", [True, False])
def test_the_page_is_the_same_whatever_a_small_count_is(few_have_it, load_into):
    """A few of the exposed are ill, or a few are not. Shares, differences, chart and coefficient could each tell."""
    seen = []
    for secret in (1, LEAST - 1):
        people = takers(secret, VACCINE, ill=few_have_it) + takers(200 - secret, VACCINE, ill=not few_have_it)
        people += takers(300, OTHER_VACCINE, ill=True) + takers(300, OTHER_VACCINE, ill=False)
        # Under the second penalty the score is flat, and the illness stays the least balanced.
        scores = {"penalty": 0.5}, {"penalty": 1000, "method": "stratification"}
        protocol = study(*(COX | {"adjust": "propensity", "propensity": score} for score in scores))
        results = run_study(protocol, **load_into("parquet", tables(people)), jobs=1)
        shown = panel(results)
        seen.append([shown, panel(results, "a1")])
    assert seen[0][1]["balance"] and all(each == seen[0] for each in seen)
    assert characteristics(results)[ILLNESS][0] == ("<3.8%" if few_have_it else ">96.2%")
    assert [ILLNESS, "Comparators" if few_have_it else "Exposed", NONE] in shown[
        "The propensity score's largest terms, with a penalty of 0.5"
    ]
    values = [
        view.results.diagnostics.filter(diagnostic="covariate_balance", analysis="a1")["value"].item()
        for view in (view_to_show(results, unmasked=unmasked, withhold_small=False) for unmasked in (False, True))
    ]
    assert values[0] is None and values[1] > 1


@pytest.mark.slow
def test_a_small_arm_has_no_shares_and_a_rare_trait_is_not_named(load_into):
    people = takers(40, VACCINE, ill=False) + takers(98, VACCINE, ill=False, sex=MALE)
    people += takers(2, VACCINE, ill=True, sex=MALE)
    people += takers(100, OTHER_VACCINE, ill=False) + takers(100, OTHER_VACCINE, ill=False, sex=MALE)
    protocol = study(COX | matched(1) | {"subgroups": [{"id": "women", "sex": "female"}]})
    results = run_study(protocol, **load_into("parquet", tables(people)), jobs=1)
    assert ILLNESS in characteristics(results, unmasked=True) and ILLNESS not in render(results)
    assert "are left out, as an arm is so small" in panel(results, "a0_women")["text"]


@pytest.mark.slow
def test_where_nobody_is_matched_the_table_still_shows_why(load_into):
    people = takers(100, VACCINE, ill=True) + takers(100, OTHER_VACCINE, ill=False)
    results = run_study(study(COX | matched(1)), **load_into("parquet", tables(people)), jobs=1)
    row = characteristics(results)[ILLNESS]
    assert row[:2] == [">92.5%", "<7.5%"] and float(row[2]) > 4 and row[3:] == [NONE] * 3
    assert results.diagnostics.filter(diagnostic="covariate_balance")["status"].item() == "NOT EVALUATED"


def as_shown(kept, dropped):
    """All that a reader is told of an arm's age bands, besides its sizes."""
    entered = kept + dropped
    return [rounded_shares(counts / counts.sum(), counts.sum(), LEAST).shown.tolist() for counts in (entered, kept)]


def could_differ(kept, dropped):
    """The bands whose entered, kept and dropped could be other than they are, with the page the same."""
    shown = as_shown(kept, dropped)
    differ = np.zeros((3, len(kept)), dtype=bool)
    one = np.eye(len(kept), dtype=int)
    for source, target in permutations(range(len(kept)), 2):
        move = one[target] - one[source]
        for of_kept, of_dropped in ((move, 0 * move), (0 * move, move), (move, -move)):
            other = kept + of_kept, dropped + of_dropped
            if np.min(other) >= 0 and as_shown(*other) == shown:
                differ |= np.array([of_kept + of_dropped, of_kept, of_dropped]) != 0
    return differ


def random_arm(rng):
    """People in a few bands, of whom at least five were not matched. With fewer, a size of the arm is hidden."""
    shares = rng.dirichlet(np.full(rng.integers(2, 6), 0.5))
    return rng.multinomial(rng.integers(50, 600), shares), rng.multinomial(rng.integers(LEAST, 40), shares)


@pytest.mark.slow
def test_no_small_count_follows_from_the_arms_sizes_or_from_before_less_after():
    rng = np.random.default_rng(0)
    small_counts = 0
    for _ in range(300):
        kept, dropped = random_arm(rng)
        counts = np.array([kept + dropped, kept, dropped])
        is_small = (counts > 0) & (counts < LEAST)
        small_counts += is_small.sum()
        assert could_differ(kept, dropped)[is_small].all(), (kept, dropped)
    assert small_counts > 300


@pytest.mark.slow
def test_the_rounded_figures_are_near_the_exact_ones(load_into):
    world = Confounded(people=12_000, ratios=(1,), rate=0.01)
    db = load_into("parquet", world.frames(np.random.default_rng(0)))
    results = run_study(world.protocol({"a0": matched(10)}), **db, jobs=1)
    exact = characteristics(results, unmasked=True)
    rows = {name: row for name, row in characteristics(results).items() if name in exact and "Concept" in name}
    assert len(rows) >= 10
    for name, row in rows.items():
        for cell, true in zip(row, exact[name], strict=True):
            # Half a step of the exposed arm is a quarter of a percent, and each figure is printed to a last digit.
            assert float(cell.strip("%")) == approx(float(true.strip("%")), abs=0.35 if "%" in cell else 0.02)
    # The later illnesses raise the chance of the drug most.
    terms = results["score_terms"]["covariate"].to_list()
    assert {terms[0], terms[1]} <= {f"Concept ({concept})" for concept in range(308, 312)}
