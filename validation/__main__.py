"""Run every reproduction and write the page: python -m validation [--small] [--out DIR] [--keep DIR]"""

import argparse
import json
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from string import Template

import numpy as np
import polars as pl

from . import (
    bu,
    grid,
    network,
    network_grid,
    nieminen,
    open_spending,
    plots,
    real_claims,
    schuemie,
    sealed,
    small_site,
    untidy,
    vignette,
)
from .hidden_harms.array import whole
from .hidden_harms.judge import FINDINGS, MODES, judge, worst

SEED = 2024


@dataclass(frozen=True)
class Size:
    repeats: int
    cells: Sequence[grid.Cell]
    grid_studies: int
    harms: int
    networks: int
    network_cells: Sequence[network_grid.Cell]
    cell_networks: int
    protocol: str
    persons: int
    untidy_cells: Sequence[untidy.Cell]
    harmed_studies: int | None
    open_cells: Sequence[open_spending.Cell]
    open_studies: int
    small_site_networks: Mapping[small_site.Cell, int]
    sealed_cells: Sequence[small_site.Cell]
    sealed_networks: int


FULL = Size(
    100,
    grid.CELLS,
    10,
    400,
    10,
    network_grid.CELLS,
    3,
    "h1n1",
    1_000_000,
    untidy.CELLS,
    None,
    open_spending.CELLS,
    20,
    dict.fromkeys(small_site.CELLS, 4) | {small_site.CELLS[0]: 10},
    sealed.CELLS,
    12,
)
SMALL = Size(
    3,
    grid.CELLS[:2],
    2,
    20,
    1,
    network_grid.CELLS[:1],
    1,
    "demo",
    50_000,
    untidy.CELLS[:1],
    1,
    open_spending.CELLS[:1],
    2,
    {small_site.Cell("Two sites and one look", sites=2, nulls=10, real=5, looks="1 year"): 2},
    [small_site.Cell("Three sites and one look", sites=3, nulls=10, real=5, looks="1 year")],
    2,
)


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [head, ["---"] * len(head), *rows])


def scenarios(size: Size, out: Path) -> dict[str, object]:
    found = [schuemie.simulate(scenario, size.repeats, SEED) for scenario in schuemie.SCENARIOS]
    names = [(s.design, "large" if s.scale > 1 else "small", "{:g}, {:g}".format(*s.bias)) for s in schuemie.SCENARIOS]
    means, head = np.array([mean for mean, _ in found]), ("Design", "Size", "Bias: mean, SD", *schuemie.RULES)
    ticks = [f"{'SCCS' if design == 'SCCS' else 'HC'}\n{scale}\n{bias}" for design, scale, bias in names]
    lines = dict(zip(schuemie.RULES, 100 * means[:, :, 0].T, strict=True))
    plots.save(
        out / "figures" / "scenarios.svg",
        ticks,
        lines,
        ("Design, size, and bias mean and SD", "Type 1 error (%)"),
        5,
        False,
    )
    return {
        "repeats": size.repeats,
        "type_1": table(
            (*head, "fitted, on its own controls"),
            ((*n, *(f"{x:.1%}" for x in (*m[:, 0], m[3, 1]))) for n, m in zip(names, means, strict=True)),
        ),
        "type_2": table(head, ((*n, *(f"{x:.1%}" for x in m[:, 2])) for n, m in zip(names, means, strict=True))),
        "scenario_se": f"{100 * max(se[3:, 0].max() for _, se in found):.2f}",
    }


def precision(size: Size) -> dict[str, object]:
    rows = []
    for scenario in schuemie.SCENARIOS:
        if scenario.design != "SCCS" and scenario.bias[1] > 0:
            mean, se = schuemie.simulate(scenario, 5 * size.repeats, SEED)
            rates = (f"{mean[rule, 0]:.2%} ({100 * se[rule, 0]:.2f})" for rule in (3, 4))
            rows.append(("large" if scenario.scale > 1 else "small", "{:g}, {:g}".format(*scenario.bias), *rates))
    return {"precise": table(("Size", "Bias: mean, SD", "fitted", "predictive"), rows), "more": 5 * size.repeats}


def cox() -> dict[str, object]:
    folder = os.environ.get("CDM_SURVEIL_REFERENCE")
    if not folder:
        return {"vignette": "Not run: CDM_SURVEIL_REFERENCE is unset."}
    found = vignette.reproduce(Path(folder) / "cox_simulation" / "subjects.parquet")
    rows = ((name, text, f"{found[name]:.{len(text.partition('.')[2])}f}") for name, text in vignette.PUBLISHED.items())
    return {"vignette": table(("Quantity", "Published", "Here"), rows)}


def examples(size: Size, out: Path) -> dict[str, object]:
    plans = bu.three_analysts(100_000, SEED)
    plots.save(
        out / "figures" / "analysts.svg",
        range(1, 25),
        {n: 100 * v for n, v in plans.items()},
        ("Look", "Type 1 error (%)"),
        5,
    )
    said = ("near 5%", "about 5% at look 12, then above", "under 5%")
    medians = np.exp(np.nanmedian([bu.two_designs([SEED, n]) for n in range(size.repeats)], axis=0))
    designs = dict(zip(("Historical comparator", "SCCS"), medians[:, 1:], strict=True))
    plots.save(out / "figures" / "designs.svg", range(2, 13), designs, ("Month", "Median rate ratio"), 2)
    return {
        "analysts": table(
            ("Analyst", "Published", "By look 12", "By look 24"),
            ((n, s, f"{v[11]:.1%}", f"{v[-1]:.1%}") for (n, v), s in zip(plans.items(), said, strict=True)),
        ),
        "designs": table(
            ("Design", "Published", "Month 6", "Month 9", "Month 12"),
            (
                (n, s, *(f"{v[m - 2]:.2f}" for m in (6, 9, 12)))
                for (n, v), s in zip(designs.items(), ("far too high", "nearer, but biased"), strict=True)
            ),
        ),
    }


def accuracy(size: Size) -> dict[str, object]:
    found = bu.accuracy_on_a_cdm(size.protocol, size.persons, SEED)
    rows = []
    for name, column, summary, rr, published in (
        ("Mean squared error, average", "mse", pl.mean, None, (0.709, 3.394)),
        ("Mean squared error, median", "mse", pl.median, None, (0.408, 0.597)),
        ("The same average, on controls with a finite MLE", "mse_common", pl.mean, 1.0, ("", "")),
        ("Average coverage at RR 1", "coverage", pl.mean, 1.0, (0.953, 0.682)),
    ):
        own = found.filter(true_rr=rr) if rr else found
        rows.append(
            (
                name,
                *published,
                *(f"{own.filter(estimator=e).select(summary(column)).item():.3f}" for e in ("bayes_corrected", "mle")),
            )
        )
    head = ("Measure", "Published: corrected", "Published: MLE", "Here: corrected", "Here: MLE")
    return {"accuracy": table(head, rows), "protocol": size.protocol, "persons": f"{size.persons:,}"}


def thesis() -> dict[str, object]:
    events, powers = nieminen.reproduce()
    rows = (
        (f"0-{last}", f"{last + 1}-{3 * last + 2}", f"{power:.2f}", f"{powers[last]:.3f}")
        for last, power in nieminen.PUBLISHED.items()
    )
    return {"thesis": table(("Risk days", "Control days", "Published", "Here"), rows), "thesis_events": events}


def finland() -> dict[str, object]:
    folder = os.environ.get("CDM_SURVEIL_REFERENCE")
    if not folder:
        return {"finland": "Not run: CDM_SURVEIL_REFERENCE is unset."}
    rows = (
        (each.vaccine, each.planned_events, each.published_day or "None", each.alert_day or "None")
        for each in nieminen.surveillance(Path(folder) / "finland")
    )
    return {"finland": table(("Vaccine", "Planned events", "Day of the thesis's signal", "Day of the alert"), rows)}


def no_end(size: Size) -> dict[str, object]:
    rows: dict[tuple[str, str], list[str]] = defaultdict(list)
    for cell in size.open_cells:
        found = open_spending.simulate(cell, size.open_studies, SEED)
        kind = "Poisson" if cell.poisson else "Binomial", "Bias, calibrated" if cell.calibrated else "No bias, none"
        rows[kind].append(f"{found.first:.1%}; {found.last:.1%} ({100 * found.se:.1f})")
    sizes = dict.fromkeys(f"{cell.expected:g} expected in a horizon" for cell in size.open_cells)
    body = ((*kind, *cells) for kind, cells in rows.items())
    return {"open": table(("Counts", "Calibration", *sizes), body), "open_studies": size.open_studies}


def claims() -> dict[str, object]:
    folder = os.environ.get("CDM_SURVEIL_REFERENCE")
    if not folder:
        return {"claims": "Not run: CDM_SURVEIL_REFERENCE is unset."}
    found = real_claims.false_signals(Path(folder) / "real_claims" / "eumaeus_ccae_counts.csv")
    controls = found["controls"].sum()
    totals = (f"**{found[rule].sum()} ({found[rule].sum() / controls:.1%})**" for rule in real_claims.RULES)
    rows = [*found.rows(), ("**All**", "", f"**{controls}**", *totals)]
    return {"claims": table(("Vaccine", "Looks", "Controls", *real_claims.RULES.values()), rows)}


def alerts(size: Size, keep: Path | None) -> dict[str, object]:
    found = {cell: grid.simulate(cell, size.grid_studies, SEED, keep=keep) for cell in size.cells}
    rows = [
        (
            cell.design,
            f"{cell.expected:,g}",
            cell.bias,
            cell.uptake,
            "weekly" if "week" in cell.looks else "monthly",
            f"{rates.false_alerts:.1%} ({100 * rates.se:.1f})" + " **above**" * rates.exceeds(0.05),
            f"{rates.unflagged:.1%}",
            f"{rates.power:.0%} at {grid.TRUE_RRS[cell.expected]:g}",
        )
        for cell, rates in found.items()
    ]
    head = ("Design", "Expected", "Bias", "Uptake", "Looks", "False alerts (SE)", "With no failed diagnostic", "Power")
    by_size = [
        (
            f"{expected:,g}",
            f"{np.mean([r.false_alerts for r in own]):.1%}",
            f"{np.mean([r.power for r in own]):.0%} at {rr:g}",
        )
        for expected, rr in grid.TRUE_RRS.items()
        if (own := [rates for cell, rates in found.items() if cell.expected == expected])
    ]
    return {
        "grid": table(head, rows),
        "grid_by_size": table(("Expected events", "False alerts", "Power at a rate ratio"), by_size),
        "grid_cells": len(found),
        "grid_studies": size.grid_studies,
        "grid_mean": f"{np.mean([rates.false_alerts for rates in found.values()]):.1%}",
        "grid_above": sum(rates.exceeds(0.05) for rates in found.values()),
    }


def untidy_records(size: Size, keep: Path | None) -> dict[str, object]:
    found = {cell: untidy.simulate(cell, size.grid_studies, SEED, keep=keep) for cell in size.untidy_cells}
    rows: dict[tuple[str, str], list[str]] = defaultdict(list)
    for cell, rates in found.items():
        rows[cell.kind, cell.design].append(f"{rates.false_alerts:.1%} ({100 * rates.se:.1f}); {rates.power:.0%}")
    sizes = (f"{expected:,} expected; power at {rr:g}" for expected, rr in untidy.TRUE_RRS.items())
    return {"untidy": table(("Records", "Design", *sizes), ((*kind, *cells) for kind, cells in rows.items()))}


def hidden_harms(size: Size) -> dict[str, object]:
    studies = whole()[: size.harmed_studies]
    findings = Counter(worst(judge(study, mode) for mode in MODES) for study in studies)
    return {"harmed_studies": len(studies)} | {finding.replace(" ", "_"): findings[finding] for finding in FINDINGS}


def rare_harm(size: Size) -> dict[str, object]:
    return {"rare_harm": f"{grid.rare_harm(size.harms, SEED):.1%}", "harms": f"{size.harms:,}"}


def pooling(size: Size) -> dict[str, object]:
    found = network.detection(size.networks, SEED)
    head = (*(f"Site with drift {drift:g}" for drift in network.DRIFTS), "The pool", "Hierarchical P1 above 0.95")
    return {
        "network": table(head, [(*found.sites, found.pool, found.hierarchical)]),
        "networks": size.networks,
        "network_false": f"{found.false_alerts} of {found.controls} ({found.false_alerts / found.controls:.1%})",
    }


def many_networks(size: Size, keep: Path | None) -> dict[str, object]:
    found = network_grid.simulate(size.network_cells, size.cell_networks, SEED, keep=keep)
    (small,) = network_grid.simulate([network_grid.TWO_SMALL_SITES], 2 * size.cell_networks, SEED, keep=keep).values()
    everything = pl.concat(rows.drop("sites") for rows in found.values())

    def shares(rows: pl.DataFrame) -> list[str]:
        false, power = (rows.filter(real=real).select("hindsight", "live").mean().row(0) for real in (False, True))
        return [*(f"{share:.1%}" for share in false), *(f"{share:.0%}" for share in power)]

    head = (
        "Sites",
        "Sizes",
        "Bias",
        "Design",
        "False alerts",
        "False alerts, live",
        "Power",
        "Power, live",
        "Best site",
    )
    body = [
        (
            c.sites,
            "equal" if c.equal else "1 to 30",
            c.bias,
            c.design,
            *shares(rows),
            f"{network_grid.best_site(rows):.0%}",
        )
        for c, rows in found.items()
    ]
    nulls = len(everything.filter(real=False)) // len(found)
    return {
        "network_grid": table(head, [*body, ("**All**", "", "", "", *(f"**{x}**" for x in shares(everything)), "")]),
        "cell_networks": size.cell_networks,
        "cell_se": f"{100 * (0.05 * 0.95 / nulls) ** 0.5:.1f}",
        "two_sites": f"{small.filter('real')['hindsight'].mean():.0%} of {small['real'].sum()}",
        "two_sites_best": f"{network_grid.best_site(small):.0%}",
    }


def biased_site(size: Size) -> dict[str, object]:
    head = "Case", "Networks", "False alerts, not centred", "False alerts", "SE", "Power, not centred", "Power"
    rows = []
    for place, (cell, networks) in enumerate(size.small_site_networks.items()):
        found = small_site.simulate(cell, networks, [SEED, place])
        before = small_site.rates(found, "uncentred")
        after = small_site.rates(found, "centred")
        false_alerts = f"{before.false_alerts:.1%}", f"{after.false_alerts:.1%}", f"{100 * after.se:.1f}"
        rows.append((cell.name, networks, *false_alerts, f"{before.power:.0%}", f"{after.power:.0%}"))
    return {"biased_site": table(head, rows)}


def sealed_pools(size: Size) -> dict[str, object]:
    rows = []
    for place, cell in enumerate(size.sealed_cells):
        found = sealed.simulate(cell, size.sealed_networks, [SEED, 1, place])
        rates = (small_site.rates(found, rule) for rule in sealed.RULES)
        rows.append((cell.name, *(f"{r.false_alerts:.1%} ({100 * r.se:.1f}); {r.power:.0%}" for r in rates)))
    head = "Case", *(rule.capitalize() for rule in sealed.RULES)
    return {"sealed": table(head, rows), "sealed_networks": size.sealed_networks}


def legend() -> dict[str, object]:
    folder = os.environ.get("CDM_SURVEIL_REFERENCE")
    if not folder:
        return {"legend": "Not run: CDM_SURVEIL_REFERENCE is unset."}
    counts = network.legend(Path(folder) / "network" / "legend_profiles.csv.gz")
    return {"legend": table(("Controls", "Pooled, then calibrated", "Hierarchical model"), [counts])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick version, with noisy figures")
    parser.add_argument("--out", type=Path, default=Path("docs"))
    parser.add_argument("--keep", type=Path, help="a folder for finished parts, so that a stopped run can go on")
    options = parser.parse_args()
    size, out = SMALL if options.small else FULL, options.out
    (out / "figures").mkdir(parents=True, exist_ok=True)
    if keep := options.keep:
        keep.mkdir(parents=True, exist_ok=True)
    values: dict[str, object] = {"seed": SEED}
    for part, arguments in (
        (claims, ()),
        (rare_harm, (size,)),
        (thesis, ()),
        (finland, ()),
        (cox, ()),
        (examples, (size, out)),
        (scenarios, (size, out)),
        (precision, (size,)),
        (pooling, (size,)),
        (many_networks, (size, keep)),
        (biased_site, (size,)),
        (sealed_pools, (size,)),
        (legend, ()),
        (accuracy, (size,)),
        (alerts, (size, keep)),
        (untidy_records, (size, keep)),
        (no_end, (size,)),
        (hidden_harms, (size,)),
    ):
        kept = keep and keep / f"{part.__name__}.json"
        found = json.loads(kept.read_text(encoding="utf-8")) if kept and kept.exists() else part(*arguments)
        if kept:
            kept.write_text(json.dumps(found), encoding="utf-8")
        print(*found.values(), sep="\n", flush=True)
        values |= found
    page = Template(Path(__file__).with_name("page.md").read_text(encoding="utf-8"))
    (out / "validation.md").write_text(page.substitute(values), encoding="utf-8")


if __name__ == "__main__":
    main()
