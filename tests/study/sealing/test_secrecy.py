"""What sealed zips tell someone who holds them."""

import json
import zipfile
from itertools import combinations

import numpy as np
import pytest
from scipy.stats import chisquare

from cdm_surveil import monitor_study, pool_network
from tests.support.sealing import new_keys, seal, sealed_zips, site_results
from tests.support.sites import PEOPLE, QUARTERS, network_study, site_cdm
from validation.cdm import Records

pytestmark = pytest.mark.slow


def words(path):
    return np.frombuffer(zipfile.ZipFile(path).read("sums.bin"), dtype="<u8")


def looks_uniform(numbers):
    """Whether each of a word's 8 bytes takes its 256 values equally often. Noise fails once in 100 million times."""
    by_place = numbers.view(np.uint8).reshape(-1, 8).T
    return all(chisquare(np.bincount(column, minlength=256)).pvalue > 1e-9 for column in by_place)


def test_a_sum_that_lacks_a_member_looks_uniform(tmp_path, sites):
    every = [words(path) for path in sealed_zips(tmp_path, sites)]
    for size in (1, 2, 3):
        assert all(looks_uniform(sum(some)) for some in combinations(every, size))
    assert not looks_uniform(sum(every))


def test_two_cutoffs_of_one_site_share_no_mask(tmp_path, sites):
    keys = new_keys(tmp_path)
    early = words(seal(sites[0], keys[0], keys, tmp_path / "early.zip", cutoff=QUARTERS[1]))
    late = words(seal(sites[0], keys[0], keys, tmp_path / "late.zip"))
    assert looks_uniform(late[: len(early)] - early)


def drifting(seed):
    """A site whose first outcome has become five times as common, dose or no dose."""
    cdm = site_cdm(seed, [10, 30], [1, 3], controls=60)
    rng = np.random.default_rng(seed)
    cdm.events = [*cdm.events, Records(rng.integers(0, PEOPLE, 520), np.full(520, 1), rng.integers(0, 365, 520))]
    return cdm


def in_the_clear(path):
    """Every file's name and size, and all that is not masked but the time and the masked file's checksum."""
    archive = zipfile.ZipFile(path)
    manifest = json.loads(archive.read("manifest.json"))
    del manifest["created"], manifest["files"]["sums.bin"]
    sizes = [(entry.filename, entry.file_size, entry.compress_size) for entry in archive.infolist()]
    return path.stat().st_size, sizes, manifest, archive.read("seal.json"), archive.read("README.txt")


def test_a_zip_is_laid_out_alike_whatever_its_counts_diagnostics_and_blinding(tmp_path, recwarn):
    analyses = {"a": {"design": "historical_comparator"}, "b": {"design": "sccs"}}
    study = network_study(analyses, (1, 2), diagnostics={"blind": True}, looks={"every": "6 months"})
    cdms = {
        "none": site_cdm(1, [0, 0], [1, 1], controls=0.01),
        "few": site_cdm(2, [0.3, 1], [4, 3], people=40),
        "thousands": site_cdm(3, [2_000, 50], [1, 2], controls=100),
        "drifting": drifting(4),
    }
    keys = new_keys(tmp_path)
    unused = keys[0].private.read_bytes()
    seen = []
    statuses = set()
    for name, cdm in cdms.items():
        (results,) = site_results(tmp_path / name, study, [cdm])
        statuses.add(tuple(results.estimates["status"]))
        keys[0].private.write_bytes(unused)
        recwarn.clear()
        seen.append(in_the_clear(seal(results, keys[0], keys, tmp_path / f"{name}.zip")))
        assert not recwarn
    assert len(statuses) == len(cdms)
    for each in seen:
        assert each == seen[0]


def test_a_blinded_site_gives_nothing_to_that_outcome_and_the_pool_does_not_say_so(tmp_path):
    study = network_study(outcomes=(1, 2), diagnostics={"blind": True}, looks={"every": "1 year"})
    cdms = [drifting(0), *(site_cdm(seed, [10, 30], [1, 3], controls=60) for seed in (1, 2))]
    sites = site_results(tmp_path, study, cdms)
    own = [site.estimates.filter(is_control=False) for site in sites]
    assert own[0]["status"].to_list() == ["blinded", "ok"] and "background_drift" in own[0]["failed_diagnostics"][0]
    pool = pool_network(sealed_zips(tmp_path, sites), jobs=1)
    rows = pool.estimates.filter(is_control=False)
    assert rows["observed"].to_list() == sum(each["observed"].fill_null(0) for each in own).to_list()
    assert rows["alert"].to_list() == [False, True] and rows["doses"].to_list() == [3 * PEOPLE] * 2
    assert "background_drift" not in pool.diagnostics["diagnostic"]
    assert any("do not show whether any did" in caution for caution in pool.manifest["cautions"])


def test_a_look_that_a_site_has_revised_is_not_sealed_again(tmp_path, study, sites):
    """Its two sums would differ by that site's late records."""
    keys = new_keys(tmp_path)
    sealed_zips(tmp_path / "first", sites[:3], keys, cutoff=QUARTERS[1])
    cdm = site_cdm(0, [2, 2], [4, 1])
    early = cdm.doses.day.argmin()
    cdm.events = [*cdm.events, Records([early], [2], [cdm.doses.day[early] + 3])]
    zips = sealed_zips(tmp_path / "second", [*site_results(tmp_path, study, [cdm]), *sites[1:3]], keys)
    pool = pool_network(zips, jobs=1)
    assert pool.estimates["cutoff"].unique().to_list() == [QUARTERS[3]] and "--monitor" in pool.manifest["cautions"][0]


def test_a_look_that_some_sites_lack_is_no_sum_of_the_others(tmp_path, study, sites):
    """Two sites began to monitor late, so a sum of the first look would be the third site's own counts."""
    late = [
        monitor_study(study, site_cdm(seed, [2, 2], [4, 1]).write(tmp_path / name), tmp_path / f"{name}-live").results
        for seed, name in ((1, "b"), (2, "c"))
    ]
    assert [len(each.manifest["looks"]) for each in late] == [1, 1]
    zips = sealed_zips(tmp_path, [sites[0], *late])
    total = sum(map(words, zips))
    assert looks_uniform(total[: len(total) // 2 - 100]) and not looks_uniform(total[len(total) // 2 :])
    pool = pool_network(zips, jobs=1)
    assert pool.estimates["cutoff"].unique().to_list() == [QUARTERS[3]] and pool.alerts()["outcome"].to_list() == ["1"]
