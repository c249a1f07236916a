"""One protocol from the sites' many: what is refused, and that nothing hangs on a site's name or place."""

from dataclasses import replace
from itertools import permutations

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from cdm_surveil import InputError, export_study, pool_network, run_study
from cdm_surveil.protocol import Protocol
from cdm_surveil.results.manifest import DatabaseFacts, Kind, Manifest
from cdm_surveil.results.model import Results
from cdm_surveil.study.pooling import exports
from cdm_surveil.study.pooling.exports import Export, common_names, common_protocol, read_exports
from cdm_surveil.study.pooling.looks import next_live
from tests.support.sites import HISTORICAL, QUARTERS, network_study, site_cdm

FAST = {"controls": "none", "jobs": 1}
EARLY = HISTORICAL | {"risk": [1, 28]}
LATE = HISTORICAL | {"risk": [29, 56]}
# What the hierarchical model samples.
OF_THE_MODEL = r"^((mu|tau|new_site|effect)_(median|low|high)|bias_(median|low|high)|p1|p_above|effective_draws)$"


def edited(protocol, **keys):
    return Protocol.model_validate(protocol.as_json() | keys)


def unlike_protocols():
    """Three that differ in all that sites may differ in."""
    analyses = {"late": LATE, "early": EARLY | {"primary": True}}
    study = network_study(analyses, (1, 2, 3), looks={"dates": [str(day) for day in QUARTERS[2:]]})
    stored = study.as_json()
    one, two, three = stored["outcomes"]
    exposures = [*stored["exposures"], stored["exposures"][0] | {"id": "again", "doses": [1]}]
    return [
        edited(study, name="one", exposures=exposures, outcomes=[one | {"name": "Rash"}, two], lag_days=3),
        edited(
            study,
            name="two",
            exposures=exposures[::-1],
            analyses=stored["analyses"][::-1],
            outcomes=[three, one | {"name": "Exanthem", "planned_events": 9}],
            negative_controls=[control | {"name": "Sprain"} for control in stored["negative_controls"][::-1]],
        ),
        edited(study, name="three", exposures=exposures, outcomes=[two, three], completeness={0: 0.9, 30: 1}),
    ]


@pytest.fixture
def sites(tmp_path):
    """Exports that have these protocols and no rows, under ids in this order."""

    def with_protocols(*protocols, names=()):
        found = []
        for number, protocol in enumerate(protocols):
            database = DatabaseFacts(f"site{number:02}", None, None, QUARTERS[0], QUARTERS[-1], synthetic=True)
            own = names[number] if names else {}
            facts = replace(Manifest.new(Kind.EXPORT, protocol), database=database, outcome_names=own)
            found.append(Export(tmp_path / f"{database.id}.zip", Results.of(facts, {})))
        return found

    return with_protocols


def test_sites_whose_first_analyses_differ_are_refused_unless_one_is_marked(sites):
    early = network_study({"early": EARLY, "late": LATE})
    late = network_study({"late": LATE, "early": EARLY})
    with pytest.raises(InputError, match=r"site00\.zip ran a .*\n  the primary analysis: was early, now late\n.*first"):
        common_protocol(sites(late, early, early))
    with pytest.raises(InputError, match=r"site00\.zip ran a "):
        common_protocol(sites(late, early), earlier=early)
    marked = {"early": EARLY | {"primary": True}, "late": LATE}
    either_way = sites(network_study(marked), network_study(dict(reversed(marked.items()))))
    assert common_protocol(either_way).primary.id == "early"


def test_an_outcome_is_compared_between_two_sites_although_the_first_lacks_it(sites):
    study = network_study(outcomes=(1, 2))
    one, two = study.as_json()["outcomes"]
    windows = [[1, 7], [1, 28]]
    own = [edited(study, outcomes=[two | {"risk": risk}]) for risk in (windows, windows[::-1])]
    with pytest.raises(InputError, match=r"outcomes\.2\.risk"):
        common_protocol(sites(edited(study, outcomes=[one]), *own))


def test_the_pools_protocol_is_the_same_in_any_order_of_sites(sites):
    pools = [common_protocol(sites(*order)).as_json() for order in permutations(unlike_protocols())]
    assert all(pool == pools[0] for pool in pools)


def test_a_live_network_keeps_the_protocol_that_it_took_from_any_site(sites):
    """Version 0.2 took it from the site whose id came first."""
    protocols = [edited(each, outcomes=unlike_protocols()[0].as_json()["outcomes"]) for each in unlike_protocols()]
    for earlier in protocols:
        assert common_protocol(sites(*protocols), earlier).as_json() == earlier.as_json()


def test_a_control_has_its_commonest_name(sites):
    study = network_study()
    names = [{"11": "Sprain", "12": "12"}, {"11": "Sprain", "12": "12"}, {"11": "A sprain", "12": "Wart"}]
    for order in permutations(names):
        found = common_names(sites(study, study, study, names=order), study)
        assert (found["11"], found["12"]) == ("Sprain", "Wart")


def test_sites_that_agree_are_not_compared_in_pairs(sites, monkeypatch):
    compared = []
    clashes = exports._clashes
    monkeypatch.setattr(exports, "_clashes", lambda *pair: compared.append(pair) or clashes(*pair))
    common_protocol(sites(*(network_study(outcomes=(1, 100 + n), lag_days=n) for n in range(12))))
    assert len(compared) == 12


@pytest.fixture(scope="module")
def renamed_zips(tmp_path_factory):
    """The zips of the same three sites under two sets of ids, each of which is in the sites' order."""
    folder = tmp_path_factory.mktemp("unlike")
    zips = {"abc": [], "zxy": []}
    for number, protocol in enumerate(unlike_protocols()):
        db = site_cdm(number, [8, 3, 5], [3, 1, 1], people=500 + 333 * number).write(folder / protocol.name)
        site = run_study(protocol, db, as_of=QUARTERS[max(number + 1, 2)], jobs=1)
        for ids, paths in zips.items():
            tables = {table: site[table].with_columns(database_id=pl.lit(ids[number])) for table in site}
            facts = replace(site.facts, database=replace(site.facts.site, id=ids[number]))
            paths.append(folder / f"{ids[number]}.zip")
            export_study(Results.of(facts, tables), paths[-1])
    zips["zxy"].reverse()
    return zips


@pytest.fixture(scope="module")
def renamed_pools(renamed_zips):
    return [(pool_network(paths, **FAST), ids) for ids, paths in renamed_zips.items()]


def assert_same_tables(pools, names, columns):
    def comparable(results, ids, name):
        frame = results[name]
        if "database_id" in frame.columns:
            frame = frame.with_columns(pl.col("database_id").replace(dict(zip(ids, "123", strict=True))))
            frame = frame.sort("database_id", maintain_order=True)
        return frame.select(columns)

    for name in names:
        assert_frame_equal(*(comparable(*pool, name) for pool in pools), rel_tol=1e-6, abs_tol=1e-8)


@pytest.mark.slow
def test_no_order_or_naming_of_sites_changes_a_result(renamed_pools):
    (one, _), (other, _) = renamed_pools
    assert one.alerts()["id"].to_list() == other.alerts()["id"].to_list() != []
    assert (one.facts.protocol, one.facts.outcome_names) == (other.facts.protocol, other.facts.outcome_names)
    assert_same_tables(renamed_pools, ["estimates", "profiles", "diagnostics", "network_shares"], pl.all())
    assert_same_tables(renamed_pools, ["network", "network_sites", "network_priors"], pl.exclude(OF_THE_MODEL))


@pytest.mark.slow
def test_no_order_or_naming_of_sites_changes_the_hierarchical_model(renamed_pools):
    assert_same_tables(renamed_pools, ["network", "network_sites", "network_priors"], pl.col(OF_THE_MODEL))


@pytest.mark.slow
def test_no_order_or_naming_of_sites_changes_the_alpha_of_a_live_look(renamed_zips):
    one, other = (next_live(read_exports(paths), [], unlike_protocols()[0]) for paths in renamed_zips.values())
    assert 0 < one.elapsed == other.elapsed < 1
