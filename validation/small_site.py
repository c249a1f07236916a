"""Outcomes that come mostly from one small site, whose bias is not the other sites': from CDM tables, through exports.

Each network is pooled twice: with its sites centred on their own controls, and as it was before they were.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import polars as pl
from joblib import Parallel, delayed
from scipy import stats

from cdm_surveil import export_study, pool_network, run_study
from cdm_surveil.results.model import Results

from .cdm import protocol
from .grid import DESIGNS
from .network_grid import site_cdm

CONTROLS = 93
_PEOPLE = 200_000
_FEWEST_PEOPLE = 10_000


@dataclass(frozen=True)
class Cell:
    """The first site has the share `of_controls` of each control's events, and `of_outcomes` of each outcome's.

    The other sites share the rest equally. The first one's log bias is higher by `bias`. Each outcome and control also
    has a normal bias that all sites share, with the SD `shared_sd`, and one at each site, with `own_sd`. Of the
    outcomes, `nulls` have no effect, and then `real` have the rate ratio `true_rr`.
    """

    name: str
    design: str = "Historical"
    sites: int = 4
    of_controls: float = 0.05
    of_outcomes: float = 0.8
    bias: float = 0.5
    shared_sd: float = 0.1
    own_sd: float = 0.0
    expected: float = 20.0
    true_rr: float = 2.0
    nulls: int = 60
    real: int = 20
    looks: str = "2 months"


CELLS = [
    Cell("Historical comparator"),
    Cell("SCCS", design="SCCS"),
    Cell("SCRI", design="SCRI"),
    Cell("2 events expected, and a rate ratio of 4", expected=2.0, true_rr=4.0),
    Cell("1,000 events expected", expected=1000.0),
    Cell("The small site has no bias", bias=0.0),
    Cell("Its bias is 0.5 lower", bias=-0.5),
    Cell("Its controls expect 6 events in all", of_controls=0.003),
    Cell("It has no events of any control", of_controls=0.0),
    Cell("10 equal sites, and an SD of 0.25 at each", sites=10, of_controls=0.1, bias=0.0, own_sd=0.25),
]


def site_results(cell: Cell, seed: Sequence[int]) -> Iterator[Results]:
    """Each site's results, the small one's first. The controls expect from 1 to 100 events, evenly on the log scale."""
    rng = np.random.default_rng(seed)
    concepts = np.arange(1, CONTROLS + cell.nulls + cell.real + 1)
    is_control = concepts <= CONTROLS
    expected = np.where(is_control, np.exp(rng.uniform(0, math.log(100), len(concepts))), cell.expected)
    effects = np.where(concepts > CONTROLS + cell.nulls, math.log(cell.true_rr), 0.0)
    shared = effects + rng.normal(0, cell.shared_sd, len(concepts))
    small_shares = np.where(is_control, cell.of_controls, cell.of_outcomes)
    # A common outcome would soon have no first occurrences left in a small site.
    study = protocol(
        {"a": DESIGNS[cell.design]},
        concepts[~is_control].tolist(),
        concepts[is_control].tolist(),
        every_record=cell.expected > 100,
        looks={"every": cell.looks},
    )
    for site in range(cell.sites):
        shares = small_shares if site == 0 else (1 - small_shares) / (cell.sites - 1)
        ratios = np.exp(shared + cell.bias * (site == 0) + rng.normal(0, cell.own_sd, len(concepts)))
        people = max(round(_PEOPLE * shares[0]), _FEWEST_PEOPLE)
        with TemporaryDirectory() as folder:
            db = site_cdm(rng, people, expected * shares, ratios).write(Path(folder) / f"site{site}")
            yield run_study(study, db, jobs=1)


def pooled(zips: Sequence[Path], *, centred: bool) -> Results:
    """The pool in hindsight, without the hierarchical model, which takes most of the time and decides nothing."""
    with (
        patch("cdm_surveil.study.pooling.pool.describe_sites", return_value={}),
        patch("cdm_surveil.study.pooling.pool._centres", return_value=centred),
    ):
        return pool_network(zips, controls="none", jobs=1)


def one_network(cell: Cell, seed: Sequence[int]) -> pl.DataFrame:
    """A row for each outcome of interest: whether it is `real`, and its alert when `centred` and `uncentred`."""
    found = pl.DataFrame({"real": [False] * cell.nulls + [True] * cell.real})
    with TemporaryDirectory() as folder:
        zips = [Path(folder) / f"{site}.zip" for site in range(cell.sites)]
        for results, path in zip(site_results(cell, seed), zips, strict=True):
            export_study(results, path)
        for rule in ("uncentred", "centred"):
            latest = pooled(zips, centred=rule == "centred").latest().filter(is_control=False)
            found = found.with_columns(latest.sort(pl.col("outcome").cast(int))["alert"].fill_null(False).alias(rule))
    return found


class Rates(NamedTuple):
    """`se` is that of `false_alerts`, over networks, since the outcomes of one network share its controls."""

    false_alerts: float
    se: float
    power: float


def rates(networks: Sequence[pl.DataFrame], rule: str) -> Rates:
    shares = [network.filter(real=False)[rule].mean() for network in networks]
    power = pl.concat(networks).filter("real")[rule].mean()
    return Rates(false_alerts=float(np.mean(shares)), se=float(stats.sem(shares)), power=power)


def simulate(cell: Cell, networks: int, seed: Sequence[int], jobs: int = -1) -> list[pl.DataFrame]:
    return Parallel(jobs)(delayed(one_network)(cell, [*seed, number]) for number in range(networks))
