"""A network's false alerts and power over its sites' number, sizes and biases: from CDM tables, through exports."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import polars as pl
from joblib import Parallel, delayed

from cdm_surveil import export_study, pool_network, run_study
from cdm_surveil.results.model import Results

from .cdm import DAYS, Cdm, Records, protocol, scattered
from .grid import DESIGNS

TRUE_RR, EXPECTED = 2.0, 20.0
_CONTROLS, _PEOPLE, _RISK_DAYS, _EARLY_REFRESHES = 93, 60_000, 28, 2


class Bias(NamedTuple):
    """SDs of an outcome's log bias at a site, which is the sum of three normal parts."""

    of_outcome: float
    of_site: float
    of_both: float


BIASES = {
    "shared": Bias(0.25, 0.0, 0.0),
    "own": Bias(0.0, 0.2, 0.25),
    "both": Bias(0.2, 0.15, 0.2),
    "slight": Bias(0.1, 0.0, 0.0),
}


@dataclass(frozen=True)
class Cell:
    """`real` outcomes have the true effect at every site. Unequal sizes run from 1 to 30, evenly in logs."""

    sites: int
    equal: bool
    bias: str
    design: str
    real: int = 12

    @property
    def shares(self) -> np.ndarray:
        sizes = np.geomspace(1, 1 if self.equal else 30, self.sites)
        return sizes / sizes.sum()


CELLS = [
    Cell(sites, equal, bias, ("Historical", "SCCS", "SCRI")[(s + equal + b) % 3])
    for (s, sites), equal, (b, bias) in product(enumerate((2, 3, 10)), (True, False), enumerate(list(BIASES)[:3]))
]
TWO_SMALL_SITES = Cell(2, True, "slight", "Historical", real=50)


def site_cdm(rng: np.random.Generator, people: int, expected: np.ndarray, ratio: np.ndarray) -> Cdm:
    """Everyone has a dose. Concept c + 1 expects `expected[c]` events on risk days, and has `ratio[c]` times that."""
    dose, concepts, span = rng.integers(0, DAYS - _RISK_DAYS, people), range(1, len(ratio) + 1), range(-DAYS, DAYS)
    person, concept, day = map(np.asarray, scattered(rng, people, concepts, expected * len(span) / _RISK_DAYS, span))
    other = (day <= dose[person]) | (day > dose[person] + _RISK_DAYS)
    case, its_concept, after = scattered(rng, people, concepts, expected * ratio, range(1, _RISK_DAYS + 1))
    events = [Records(person[other], concept[other], day[other]), Records(case, its_concept, dose[case] + after)]
    return Cdm(people, Records(np.arange(people), day=dose), events)


def _alerts(results: Results) -> pl.Series:
    latest = results.latest().sort(pl.col("outcome").cast(int))
    return latest["alert"].fill_null(False)


def one_network(cell: Cell, seed: Sequence[int], live: bool = True) -> pl.DataFrame:
    """A row for each outcome: whether it is `real`, and its alert in `hindsight`, `live` and at each of the `sites`.

    The controls expect from 1 to 100 events in the whole network, evenly on the log scale. Each is tested against the
    others, as an outcome with no effect would be. Of the six cutoffs, a site exports at the last and at two others of
    its own; the live network looks at each, with whatever it has been sent.
    """
    rng, bias, count = np.random.default_rng(seed), BIASES[cell.bias], _CONTROLS + cell.real
    real = np.arange(count) >= _CONTROLS
    expected = np.where(real, EXPECTED, np.exp(rng.uniform(0, math.log(100), count)))
    shared = rng.normal(0, bias.of_outcome, count) + real * math.log(TRUE_RR)
    outcomes, controls = range(_CONTROLS + 1, count + 1), range(1, _CONTROLS + 1)
    study = protocol({"a": DESIGNS[cell.design]}, outcomes, controls, looks={"every": "2 months"})
    sent: list[dict[int, Path]] = [{} for _ in study.cutoffs]
    at_sites, found = [], {}
    with TemporaryDirectory() as name:
        folder, last = Path(name), len(sent) - 1
        for site, share in enumerate(cell.shares):
            ratio = np.exp(shared + rng.normal(0, bias.of_site) + rng.normal(0, bias.of_both, count))
            db = site_cdm(rng, round(_PEOPLE * share), expected * share, ratio).write(folder / f"site{site}")
            early = sorted(rng.choice(last, _EARLY_REFRESHES, replace=False))
            for look in [*early, last] if live else [last]:
                results = run_study(study, db, as_of=study.cutoffs[look], jobs=1)
                sent[look][site] = folder / f"{site}-{look}.zip"
                export_study(results, sent[look][site])
            at_sites.append(_alerts(results))
        found["hindsight"] = _alerts(pool_network(list(sent[last].values()), controls="none", jobs=1))
        held: dict[int, Path] = {}
        for new in filter(None, sent) if live else ():
            held |= new
            outcome = pool_network(list(held.values()), folder / "live", controls="none", jobs=1, monitor=True)
            found["live"] = _alerts(outcome.results)
    return pl.DataFrame({"real": real, "sites": np.transpose(at_sites).tolist()} | found)


def _kept(cell: Cell, seed: Sequence[int], keep: Path | None) -> pl.DataFrame:
    path = keep and keep / f"network-{'-'.join(map(str, seed))}.parquet"
    if path and path.exists():
        return pl.read_parquet(path)
    found = one_network(cell, seed, live=cell != TWO_SMALL_SITES)
    if path:
        found.write_parquet(path)
    return found


def simulate(
    cells: Sequence[Cell], networks: int, seed: int, jobs: int = -1, keep: Path | None = None
) -> dict[Cell, pl.DataFrame]:
    """The rows of all networks of each cell. Those that are in the folder `keep` are not run again."""
    wanted = list(product(range(networks), cells))
    places = [*CELLS, TWO_SMALL_SITES]
    found = Parallel(jobs)(delayed(_kept)(cell, [seed, places.index(cell), number], keep) for number, cell in wanted)
    return {cell: pl.concat(found[place :: len(cells)]) for place, cell in enumerate(cells)}


def best_site(found: pl.DataFrame) -> float:
    """The power of the site that, in its place by size, found most."""
    return float(np.array(found.filter("real")["sites"].to_list()).mean(axis=0).max())
