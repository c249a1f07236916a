"""The alert's power and timing from `plan`, beside whole runs: python -m validation.planning [--small] [PART ...]"""

import argparse
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cdm_surveil import run_counts, run_study
from cdm_surveil.protocol import Protocol
from cdm_surveil.results.model import Results
from cdm_surveil.stats import NormalBias, plan
from cdm_surveil.stats.sequential.alert_plan import AlertPlan
from cdm_surveil.study.workflow.planning import planned_alert

from .cdm import DAYS, START, Cdm, Records, on_day, protocol, scattered

SEED = 2024
_HORIZON_DAYS = 360
_RISK_DAYS = 28
_OPEN = {"spending": "open"}


@dataclass(frozen=True)
class Cell:
    """Tables of counts. `settings` are arguments of `plan`, from which the runs' `testing` is written."""

    name: str
    length: float
    rr: float
    settings: dict[str, Any] = field(default_factory=dict)
    z: float | None = None
    looks: int = 12
    random_totals: bool = False
    """Whether a binomial count's events arrive as a Poisson process, and not exactly as planned."""
    bias: NormalBias | None = None
    controls: int = 0
    series: int = 250
    """The outcomes of interest in one run."""

    def planned(self) -> AlertPlan:
        model = "poisson" if self.z is None else "binomial"
        design = plan(model, self.length, z=self.z, looks=self.looks, rr=self.rr, bias=self.bias, **self.settings)
        assert design.alert
        return design.alert

    def testing(self) -> dict[str, Any]:
        keys = ("alpha", "spending", "rho", "planned_events", "min_events", "null_rr", "bias_df")
        testing = {key: self.settings[key] for key in keys if key in self.settings}
        if not self.controls:
            testing["calibration"] = "none"
        if testing.get("spending") == "open" and "planned_events" not in testing:
            testing["horizon"] = f"{_HORIZON_DAYS} days"
        if "tests" in self.settings:
            assert self.settings["tests"] == self.series
            testing["family"] = "study"
        if "first_test" in self.settings:
            testing["start_testing"] = on_day(self.settings["first_test"] * _HORIZON_DAYS // self.looks - 1)
        return testing


CLASSICAL = (
    Cell("Poisson", 0.2, 10),
    Cell("Poisson, open", 1, 5, _OPEN),
    Cell("Poisson, open", 3, 3, _OPEN),
    Cell("Poisson, rho 0.5, 4 events at least", 5, 2.5, {"rho": 0.5, "min_events": 4}),
    Cell("Poisson, maxsprt, planned for 15", 20, 1.7, {"spending": "maxsprt", "planned_events": 15}),
    Cell("Poisson, open, planned for 30, 4 horizons", 10, 1.5, _OPEN | {"planned_events": 30, "horizons": 4}, looks=6),
    Cell("Poisson, 250 share alpha", 100, 1.4, {"tests": 250}),
    Cell("Poisson, open, 10 horizons, no effect", 20, 1, _OPEN | {"horizons": 10}, looks=2),
    Cell("Poisson, rho 2", 5000, 1.035, {"rho": 2}),
    Cell("Binomial", 5, 8, z=3),
    Cell("Binomial, maxsprt", 60, 2, {"spending": "maxsprt", "planned_events": 60}, z=2),
    Cell("Binomial, open, 2 horizons, margin 1.5", 50, 2.5, _OPEN | {"horizons": 2, "null_rr": 1.5}, z=1),
    Cell("Binomial, open", 5000, 1.08, _OPEN, z=2),
    Cell("Binomial, random totals", 5, 8, z=3, random_totals=True),
    Cell("Binomial, random totals", 60, 2, z=2, random_totals=True),
)
_BIAS = NormalBias(0.2, 0.2)
CALIBRATED = (
    Cell("No bias, 50 controls", 20, 1.7, controls=50, series=20),
    Cell("No bias, 50 controls", 2000, 1.06, controls=50, series=20),
    Cell("Bias, 50 controls", 3, 3, bias=_BIAS, controls=50, series=20),
    Cell("Bias, 50 controls", 20, 2, bias=_BIAS, controls=50, series=20),
    Cell("Bias, 10 controls", 20, 2, bias=_BIAS, controls=10, series=20),
    Cell("Bias, 50 controls, open", 2000, 1.7, _OPEN, bias=_BIAS, controls=50, series=20),
    Cell("Bias, 50 controls, binomial", 100, 2, z=2, bias=_BIAS, controls=50, series=20),
    Cell(
        "Bias, 50 controls, 20 share alpha, t", 20, 4, {"tests": 20, "bias_df": 4}, bias=_BIAS, controls=50, series=20
    ),
)


@dataclass(frozen=True)
class CdmCell:
    """A year's monthly study of a simulated CDM, planned from its protocol and the mean size that it reached."""

    name: str
    analysis: dict[str, Any]
    expected: float
    """The events expected on all risk days."""
    rr: float
    testing: dict[str, Any]
    uptake: range = range(DAYS)
    bias: NormalBias | None = None
    controls: int = 0
    series: int = 100


_HISTORICAL = {"design": "historical_comparator"}
_CLASSICAL = {"calibration": "none"}
ON_A_CDM = (
    CdmCell("Historical", _HISTORICAL, 20, 1.7, _CLASSICAL),
    CdmCell("Historical, open", _HISTORICAL, 3, 3, _CLASSICAL | _OPEN | {"horizon": "12 months"}),
    CdmCell("Historical, a campaign in month 3", _HISTORICAL, 20, 1.7, _CLASSICAL, uptake=range(60, 90)),
    CdmCell("SCRI", {"design": "scri", "control": [29, 84]}, 20, 2, _CLASSICAL),
    CdmCell("Historical, bias, 50 controls", _HISTORICAL, 20, 2, {}, bias=_BIAS, controls=50, series=40),
)


class Measured(NamedTuple):
    """What runs gave, with standard errors."""

    power: float
    power_se: float
    looks_to_alert: float
    looks_se: float


def _mean(totals: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """The sum of `totals` over that of `counts`, and its standard error, where each pair is an independent cluster."""
    mean = totals.sum() / counts.sum()
    variance = ((totals - mean * counts) ** 2).sum() * len(counts) / (len(counts) - 1)
    return float(mean), math.sqrt(variance) / float(counts.sum())


def measured(first_looks: Sequence[np.ndarray], *, share_controls: bool) -> Measured:
    """From each run's `first_alerts`. Outcomes that are judged against the same controls are not independent."""
    looks = np.array(first_looks) if share_controls else np.concatenate(first_looks)[:, None]
    alerts = (looks > 0).sum(axis=1)
    return Measured(*_mean(alerts, np.full(len(looks), looks.shape[1])), *_mean(looks.sum(axis=1), alerts))


def first_alerts(results: Results) -> np.ndarray:
    """For each outcome of interest, the look that raised its alert, or 0."""
    first = pl.col("look").filter(pl.col("alert")).min().fill_null(0)
    rows = results["estimates"].filter(~pl.col("is_control"))
    return rows.group_by("outcome", maintain_order=True).agg(first)["look"].to_numpy()


def _true_ratios(rng: np.random.Generator, cell: Cell | CdmCell) -> np.ndarray:
    """Each outcome's effect times its bias. The controls are the last."""
    effects = np.append(np.full(cell.series, cell.rr), np.ones(cell.controls))
    return effects * np.exp(rng.normal(cell.bias.mean, cell.bias.sd, len(effects))) if cell.bias else effects


def _control_sizes(rng: np.random.Generator, controls: int) -> np.ndarray:
    """From 1 to 300 expected events, evenly on the log scale, as in the grid of false alerts."""
    return np.exp(rng.uniform(0, math.log(300), controls))


def run_of_counts(cell: Cell, seed: Sequence[int]) -> Results:
    """One run of a table whose events come at an even pace."""
    rng = np.random.default_rng(seed)
    ratios = _true_ratios(rng, cell)[:, None]
    looks = np.arange(1, cell.looks * cell.settings.get("horizons", 1) + 1)
    lengths = np.append(np.full(cell.series, cell.length), _control_sizes(rng, cell.controls) * (1 + (cell.z or 0)))
    sizes = np.outer(lengths, looks) / cell.looks
    if cell.z is None:
        counts = {"observed": rng.poisson(np.diff(sizes, prepend=0) * ratios).cumsum(axis=1), "expected": sizes}
    else:
        added = np.diff(sizes.round(), prepend=0).astype(np.int64)
        if cell.random_totals:
            added = rng.poisson(np.diff(sizes, prepend=0))
        observed = rng.binomial(added, ratios / (ratios + cell.z)).cumsum(axis=1)
        counts = {
            "observed": observed,
            "comparison_events": added.cumsum(axis=1) - observed,
            "z": np.full(sizes.shape, cell.z),
        }
    outcome = np.repeat(np.arange(len(ratios)), len(looks))
    dates = [on_day(look * _HORIZON_DAYS // cell.looks - 1) for look in looks.tolist()]
    keys = {"exposure": "vaccine", "outcome": outcome.astype(str), "date": dates * len(ratios)}
    table = pl.DataFrame(keys | {name: values.ravel() for name, values in counts.items()})
    testing = cell.testing()
    period = {"start": START} if testing.get("spending") == "open" else {"start": START, "end": dates[-1]}
    return run_counts(table.with_columns(is_control=outcome >= cell.series), testing=testing, period=period)


def run_of_a_cdm(cell: CdmCell, seed: Sequence[int]) -> tuple[Protocol, Results]:
    """One run on 20,000 people, who each get one dose. Every record is an event, and the history is a year."""
    rng = np.random.default_rng(seed)
    people = np.arange(20_000)
    dose = rng.integers(cell.uptake.start, cell.uptake.stop, len(people))
    ratios = _true_ratios(rng, cell)
    concepts = np.arange(1, len(ratios) + 1)
    expected = np.append(np.full(cell.series, cell.expected), _control_sizes(rng, cell.controls))
    usual = scattered(rng, people, concepts, expected * 2 * DAYS / _RISK_DAYS, range(-DAYS, DAYS))
    since = usual.day - dose[usual.person]
    elsewhere = (since < 1) | (since > _RISK_DAYS)
    person, concept, after = scattered(rng, people, concepts, expected * ratios, range(1, _RISK_DAYS + 1))
    events = [Records(*(np.asarray(part)[elsewhere] for part in usual)), Records(person, concept, dose[person] + after)]
    study = protocol(
        {"a": cell.analysis},
        concepts[: cell.series].tolist(),
        concepts[cell.series :].tolist(),
        every_record=True,
        testing=cell.testing,
    )
    with TemporaryDirectory() as folder:
        cdm = Cdm(len(people), Records(people, day=dose), events).write(Path(folder) / "cdm")
        return study, run_study(study, cdm, jobs=1)


def on_counts(cell: Cell, runs: int, seed: int = SEED) -> tuple[AlertPlan, Measured]:
    found = [first_alerts(run_of_counts(cell, [seed, run])) for run in range(runs)]
    return cell.planned(), measured(found, share_controls=cell.controls > 0)


def on_a_cdm(cell: CdmCell, runs: int, seed: int = SEED) -> tuple[AlertPlan, Measured]:
    found = []
    last_looks = []
    for run in range(runs):
        study, results = run_of_a_cdm(cell, [seed, run])
        found.append(first_alerts(results))
        last_looks.append(results.latest().filter(~pl.col("is_control")))
    last = pl.concat(last_looks)
    planned = planned_alert(study)
    settings = asdict(planned.rule) | {"looks": planned.times, "rr": cell.rr, "bias": cell.bias}
    if planned.variant.spec.poisson:
        design = plan("poisson", last["expected"].mean(), **settings)
    else:
        events = (last["observed"] + last["comparison_events"]).mean()
        first, final = cell.analysis["control"]
        design = plan("binomial", round(events), z=(final - first + 1) / _RISK_DAYS, **settings)
    assert design.alert
    return design.alert, measured(found, share_controls=cell.controls > 0)


def _rows(part: str, small: bool) -> Iterator[Sequence[str]]:
    cells, compare, runs = {
        "classical": (CLASSICAL, on_counts, 8),
        "calibrated": (CALIBRATED, on_counts, 40),
        "cdm": (ON_A_CDM, on_a_cdm, 10),
    }[part]
    yield "Design", "Length", "Rate ratio", "Power: plan", "Runs (SE)", "Looks to alert: plan", "Runs (SE)"
    yield ("---",) * 7
    for number, cell in enumerate(cells):
        planned, found = compare(cell, 2 if small else runs, SEED + number)
        length = cell.length if isinstance(cell, Cell) else round(planned.sizes[-1], 1)
        yield (
            cell.name,
            f"{length:,g}",
            f"{cell.rr:g}",
            f"{planned.power:.1%}",
            f"{found.power:.1%} ({100 * found.power_se:.1f})",
            f"{planned.looks_to_alert:.2f}",
            f"{found.looks_to_alert:.2f} ({found.looks_se:.2f})",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="classical, calibrated or cdm; by default all")
    parser.add_argument("--small", action="store_true", help="a quick version, with noisy figures")
    options = parser.parse_args()
    for part in options.parts or ("classical", "calibrated", "cdm"):
        for row in _rows(part, options.small):
            print("| " + " | ".join(row) + " |", flush=True)
        print()


if __name__ == "__main__":
    main()
