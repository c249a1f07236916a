import pytest

from tests.support.sealing import site_results
from tests.support.sites import network_study, site_cdm

HALF_YEARLY = {"looks": {"every": "6 months"}}


@pytest.fixture(scope="session")
def study():
    return network_study(outcomes=(1, 2), **HALF_YEARLY)


@pytest.fixture(scope="session")
def sites(tmp_path_factory, study):
    """Four sites that each expect 2 events of each outcome. The first outcome has a rate ratio of 4."""
    cdms = [site_cdm(seed, [2, 2], [4, 1]) for seed in range(4)]
    return site_results(tmp_path_factory.mktemp("sites"), study, cdms)
