"""False alerts and power of sealed pools, beside open and withheld pools of the same results."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl
from joblib import Parallel, delayed

from cdm_surveil import export_study
from cdm_surveil.study.sealing.keys import make_keys

from . import small_site
from .small_site import Cell

RULES = ("sealed", "open", "withheld")
# Four equal sites that each expect 2 events.
_RARE = Cell("", of_controls=0.25, of_outcomes=0.25, bias=0.0, expected=8.0, true_rr=3.0, real=40)
CELLS = [
    replace(_RARE, name="2 events at each site; historical comparator"),
    replace(_RARE, name="2 events at each site; SCCS", design="SCCS"),
    Cell("A biased small site; historical comparator"),
    Cell("A biased small site; SCCS", design="SCCS"),
]


def one_network(cell: Cell, seed: Sequence[int]) -> pl.DataFrame:
    """A row for each outcome of interest: whether it is `real`, and its alert under each of the `RULES`."""
    found = pl.DataFrame({"real": [False] * cell.nulls + [True] * cell.real})
    with TemporaryDirectory() as name:
        folder = Path(name)
        keys = [make_keys(folder / f"site{site}") for site in range(cell.sites)]
        members = [key.public for key in keys]
        for key, results in zip(keys, small_site.site_results(cell, seed), strict=True):
            site = key.member.name
            export_study(results, folder / "sealed" / f"{site}.zip", seal=key.private, members=members)
            export_study(results, folder / "open" / f"{site}.zip")
            export_study(results, folder / "withheld" / f"{site}.zip", withhold_small=True)
        for rule in RULES:
            pool = small_site.pooled(sorted((folder / rule).iterdir()), centred=True)
            latest = pool.latest().filter(is_control=False).sort(pl.col("outcome").cast(int))
            found = found.with_columns(latest["alert"].fill_null(False).alias(rule))
    return found


def simulate(cell: Cell, networks: int, seed: Sequence[int], jobs: int = -1) -> list[pl.DataFrame]:
    return Parallel(jobs)(delayed(one_network)(cell, [*seed, number]) for number in range(networks))
