import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference():
    """The path of a file of outside reference data. Skips when the folder is unset; fails when the file is missing."""
    folder = os.environ.get("CDM_SURVEIL_REFERENCE")
    if not folder:
        pytest.skip("set CDM_SURVEIL_REFERENCE to the folder of reference data")

    def find(name):
        path = Path(folder) / name
        assert path.exists(), f"{name} is missing from CDM_SURVEIL_REFERENCE"
        return path

    return find
