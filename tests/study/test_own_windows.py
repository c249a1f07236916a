"""An outcome's own windows, subgroups, margin and `test`, from the protocol to the alerts of every command."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from cdm_surveil import InputError, evaluate_study, load_protocol, monitor_study, pool_network, run_study
from cdm_surveil.protocol import Protocol
from cdm_surveil.report import render
from tests.support.sites import HISTORICAL, QUARTERS, exported, network_study, site_cdm

OWN = {
    "1": {},
    "2": {"risk": [[1, 14], [1, 28]], "subgroups": [{"id": "women", "sex": "female"}]},
    "3": {"risk": [1, 14], "test": False},
    "4": {"null_rr": 20},
}


def own_study(**changes):
    testing = {"family": "study", "bias_df": "normal"}
    plain = network_study({"a": HISTORICAL, "s": {"design": "sccs"}}, outcomes=range(1, 5), testing=testing)
    outcomes = [
        outcome | OWN[outcome["id"]] | changes.get(f"o{outcome['id']}", {}) for outcome in plain.as_json()["outcomes"]
    ]
    return Protocol.model_validate(plain.as_json() | {"outcomes": outcomes})


@pytest.fixture(scope="module")
def db(tmp_path_factory):
    return site_cdm(1, [10] * 4, [6] * 4, controls=20).write(tmp_path_factory.mktemp("own") / "site")


def decided(results):
    return (
        results.latest()
        .filter(~pl.col("is_control"), pl.col("alert").is_not_null())
        .select("analysis", "outcome", "alert")
    )


@pytest.mark.slow
def test_each_outcome_is_tested_once_in_its_first_window(db):
    results = run_study(own_study(), db, jobs=1)
    latest = results.latest().filter(pl.col("analysis").str.starts_with("a"))
    assert dict(
        latest.filter(~pl.col("is_control")).group_by("analysis").agg(pl.col("outcome").str.join("")).rows()
    ) == {
        "a": "124",
        "a_women": "2",
        "a_1_14": "23",
        "a_1_14_women": "2",
    }
    assert set(latest.filter("is_control")["analysis"].value_counts()["count"]) == {12}
    assert sorted(decided(results).rows()) == [("a", "1", True), ("a", "4", False), ("a_1_14", "2", True)]
    assert set(latest.filter(outcome="2", analysis="a_1_14")["alert_alpha"]) == {0.05 / 3}
    described = results.estimates.filter(outcome="3")
    assert (
        described["posterior_median"][-1] > 1
        and not described.select(pl.any_horizontal("^.*signal$", "alert").any()).item()
    )
    alone = run_study(network_study({"a_1_14": HISTORICAL | {"risk": [1, 14]}}, outcomes=[2]), db, jobs=1)
    columns = "observed", "expected", "posterior_median", "calibrated_critical_value"
    assert_frame_equal(*(r.estimates.filter(analysis="a_1_14", outcome="2").select(columns) for r in (results, alone)))
    page = render(evaluate_study(results, jobs=1))
    assert (
        "2 alerts to review" in page
        and "Described only" in page
        and "expect from 0.05 up to" in page
        and "3 outcomes to test" in page
    )


@pytest.mark.slow
def test_live_and_pooled_alerts_use_the_same_windows(db, tmp_path):
    for cutoff in QUARTERS[:2]:
        live = monitor_study(own_study(), db, tmp_path / "live", as_of=cutoff, jobs=1)
    site = exported(own_study(), db, tmp_path / "a.zip", 2)
    exported(own_study(), site_cdm(2, [10] * 4, [6] * 4).write(tmp_path / "b"), tmp_path / "b.zip", 2)
    pooled = pool_network([tmp_path / "a.zip", tmp_path / "b.zip"], tmp_path / "pool", controls="none", jobs=1)
    assert sorted(decided(live.results).rows()) == sorted(decided(site).rows())
    assert sorted(decided(pooled).rows()) == [("a", "1", True), ("a", "4", False), ("a_1_14", "2", True)]
    assert pooled["network"].filter(outcome="3")["bayes_signal"].is_null().all()
    twin = own_study().as_json()
    twin["outcomes"].append(twin["outcomes"][0] | {"id": "twin", "risk": [1, 28]})
    for amended, message in (
        (own_study(o1={"risk": [1, 14]}), "the outcome 1 cannot leave the analysis a"),
        (own_study(o1={"risk": [[1, 7], [1, 28]]}), "the alert of 1 cannot move"),
        (own_study(o1={"test": False}, o3={"test": True}), "`test` cannot change for the outcome 1.* outcome 3"),
        (Protocol.model_validate(twin), "twin is 1 under a new id"),
    ):
        with pytest.raises(InputError, match=message):
            monitor_study(amended, db, tmp_path / "live", amend="Fresh alpha.")


HEAD = "name: a\nperiod: {start: 2020-01-01, end: 2020-12-31}\nexposures: [{cohort: fluzone}]\n"
SCCS = "analyses: [{id: a, design: sccs, risk: [1, 7]}]\n"
ONE = "outcomes: [{id: o, concepts: 1}]\n"


def test_a_set_brings_its_windows_and_can_be_changed(tmp_path):
    (tmp_path / "p.yaml").write_text(
        f"{HEAD}{SCCS}outcomes: [li2021, {{id: narcolepsy, test: false}}, {{cohort: aesi-dic, occurrence: first}}, "
        "{cohort: myocarditis, id: m}]"
    )
    protocol = load_protocol(tmp_path / "p.yaml")
    assert len(protocol.outcomes) == 18 and [o.id for o in protocol.outcomes if not o.test] == ["narcolepsy"]
    assert sorted(variant.risk for variant in protocol.primaries) == [(0, 1), (1, 7), (1, 28), (1, 42), (1, 90)]


def test_the_shipped_set_is_the_published_one(reference, tmp_path):
    rows = pl.read_csv(reference("aesi/concept_sets.csv"), infer_schema=False).filter(source="li2021", main="1")
    published = {
        (
            frozenset(group.select("concept_id", "descendants", "excluded").rows()),
            *group.select("clean_days", "primary_window", pl.col("visit_concepts").is_not_null()).row(0),
        )
        for _, group in rows.group_by("cohort")
    }
    (tmp_path / "p.yaml").write_text(f"{HEAD}{SCCS}outcomes: li2021")

    def items(o):
        listed = ((c, flag) for flag, concepts in (("0", o.concepts), ("1", o.exclude_concepts)) for c in concepts)
        return frozenset((str(c), str(int(c not in o.exact)), flag) for c, flag in listed)

    shipped = load_protocol(tmp_path / "p.yaml").outcomes
    assert {(items(o), str(o.clean_days), "{}-{}".format(*o.risk[0]), bool(o.visits)) for o in shipped} == published


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            f"{SCCS}outcomes:\n  - li2021\n  - {{id: x, concepts: 1, risk: [1, ned]}}",
            r"line 7: outcomes.risk: .*`end\+30`, not 'ned'",
        ),
        (f"{SCCS}outcomes: [li2021, {{id: narcolepsi, test: false}}]", "no set before .*did you mean 'narcolepsy'"),
        (f"{SCCS}outcomes: [li2012]", "line 5: outcomes: .*did you mean 'li2021'"),
        (
            "analyses: [{id: a, design: scri, risk: [1, 28], control: [43, 84]}]\noutcomes: li2021",
            "does not suit the analysis a: the control window overlaps",
        ),
        (ONE + "analyses: [{id: a, design: scri, risk: [1, end], control: [43, 84]}]", "must come before it"),
        (
            ONE + "analyses: [{id: a, design: concurrent_comparator, risk: [1, end], control: [43, 84]}]",
            "cannot run to `end`",
        ),
        (
            ONE
            + "analyses: [{id: a, design: historical_comparator, risk: [1, 7], background: concurrent, anchor: visit}]",
            "takes no anchor",
        ),
        (
            ONE + SCCS + "history: [{start: 2018-01-01, end: 2018-12-31}, {start: 2018-12-31, end: 2019-01-05}]",
            "line 6: history: its periods overlap",
        ),
        (
            ONE + SCCS + "history:\n  - {start: 2018-01-01, ende: 2018-12-31}",
            "line 7: history.ende: unknown key; did you mean 'end'",
        ),
        (
            ONE + SCCS + "population: {censor: {cohort: myocarditi}}",
            "line 6: population.censor: .*did you mean 'myocarditis'",
        ),
        (
            ONE + SCCS.replace("}", ", follow_up: planned}") + "population: {censor: {cohort: myocarditis}}",
            "cannot know",
        ),
    ],
)
def test_what_makes_no_sense_is_refused_with_the_reason(text, message, tmp_path):
    (tmp_path / "p.yaml").write_text(HEAD + text)
    with pytest.raises(InputError, match=message):
        load_protocol(tmp_path / "p.yaml")
