"""What `help()` shows of the public functions: every argument, and an example that runs."""

import doctest
import inspect
import shutil

import polars as pl
import pytest

import cdm_surveil
from cdm_surveil import simulate, stats

PUBLIC = {name: getattr(module, name) for module in (cdm_surveil, stats, simulate) for name in module.__all__}
FUNCTIONS = [name for name, item in PUBLIC.items() if inspect.isfunction(inspect.unwrap(item))]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FUNCTIONS, "Profile", "WaldSprt"])
def test_the_arguments_are_described_and_the_example_runs(name, unmistakable, finished, tmp_path, monkeypatch):
    text = inspect.getdoc(PUBLIC[name])
    for argument in inspect.signature(PUBLIC[name]).parameters if name in FUNCTIONS else ():
        assert f"\n    {argument}: " in text
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cdm").symlink_to(unmistakable)
    shutil.copytree(finished, "results")
    cdm_surveil.write_profile(stats.Profile.poisson(12, 4.0), "profile.csv")
    if "site.zip" in text:
        cdm_surveil.export_study(finished, "site.zip")
    example = doctest.DocTestParser().get_doctest(text, PUBLIC | {"pl": pl}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
