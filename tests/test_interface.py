"""A program written against a release keeps working: its names, arguments, defaults and flags are all still there."""

from pathlib import Path

import pytest

from tests.support.interface import interface

RELEASES = sorted((Path(__file__).parent / "stored").glob("*/interface.txt"))


@pytest.mark.parametrize("stored", RELEASES, ids=lambda path: path.parent.name)
def test_nothing_released_is_gone(stored):
    released = stored.read_text(encoding="utf-8").splitlines()
    assert "cdm_surveil.run_study(protocol at 0)" in released
    assert not set(released) - set(interface())
