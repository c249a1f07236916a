import csv
from functools import cache

import numpy as np
import polars as pl
import pytest
from pytest import approx

from cdm_surveil.stats.scan.replicates import BATCH, largest_ratios
from cdm_surveil.stats.scan.temporal import Windows
from cdm_surveil.stats.scan.tree import Null, TreeEvents, _distinct_nodes, null_maxima, tree_scan

MODELS = ["temporal_node", "temporal_node_time"]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("data", ["example", "dag"])
def test_treescans_results(data, model, reference):
    def rows(name):
        with reference(f"tree_scan/inputs/{name}").open() as file:
            return [[cell.strip() for cell in row] for row in csv.reader(file) if row]

    def of_scan(name):
        return pl.read_csv(reference(f"tree_scan/{name}.csv"), infer_schema_length=None).filter(scan=f"{data}_{model}")

    scan = of_scan("scans").row(0, named=True)
    links = rows(scan["tree"])
    names = sorted({link[0] for link in links})

    @cache
    def ancestors(node):
        return {node}.union(*(ancestors(link[1]) for link in links if link[0] == node and link[1:] and link[1]))

    cases = [(node, int(day)) for node, count, day in rows(scan["cases"]) for _ in range(int(count))]
    pairs = np.array([(names.index(above), unit) for unit, (node, _) in enumerate(cases) for above in ancestors(node)])
    every = Windows.of(scan["last_start"], scan["last_end"], scan["min_length"], scan["max_length"])
    allowed = every.last - every.first + 1 >= scan["min_share_of_end"] * every.last - 1e-9
    windows = Windows(every.first[allowed], every.last[allowed])
    found = tree_scan(TreeEvents(*pairs.T, np.array([day for _, day in cases]), scan["days"]), windows, model, 19_999)
    cuts = of_scan("expected_cuts").to_dicts()
    assert len(cuts) > 3 and {names[node] for node in np.flatnonzero(found.p < 0.99)} <= {cut["node"] for cut in cuts}
    for cut in cuts:
        node = names.index(cut["node"])
        window, observed, expected, llr, events = (values[node] for values in found.clusters)
        assert (windows.first[window], windows.last[window]) == (cut["first_day"], cut["last_day"])
        assert (observed, expected, events) == approx((cut["observed"], cut["expected"], cut["total"]), abs=0.006)
        assert llr == approx(cut["llr"], abs=1e-5) and found.p[node] == approx(cut["p"], abs=0.02)
    null = of_scan("expected_null").row(0, named=True)
    assert (found.maxima.mean(), np.quantile(found.maxima, 0.95)) == approx(
        (null["mean_max_llr"], null["critical_0.05"]), rel=0.02
    )


def random_events(generator, units, nodes=60):
    raised = generator.random((nodes, units)) < np.geomspace(1, 0.002, nodes)[:, None]
    return TreeEvents(*np.nonzero(raised), generator.integers(1, 57, units), 56)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("units", [2, 5, 300, 5000])
def test_the_compiled_maxima_are_those_of_every_window_worked_out(units, model):
    generator, windows = np.random.default_rng(units), Windows.of(28, 42, 2, 28)
    events = random_events(generator, units)
    null = Null.of(events, windows, model)
    days = np.array(
        [generator.permutation(events.day) if null.total else generator.integers(1, 57, units) for _ in range(BATCH)]
    )
    slow = [null.likeliest(TreeEvents(events.node, events.unit, day, 56).by_day).llr.max() for day in days]
    found = largest_ratios(
        np.ascontiguousarray(days.T, np.uint16), *_distinct_nodes(events), *windows, null.shares, null.total
    )
    assert len(windows.first) == 665 and found.tolist() == approx(slow, abs=1e-9)


def test_replicates_depend_on_the_seed_alone():
    events = random_events(np.random.default_rng(0), 500)
    null = Null.of(events, Windows.of(28, 42, 2, 28), "temporal_node_time")
    one, threaded, other = (null_maxima(events, null, 299, *given) for given in ((1, 1), (1, 3), (2, 1)))
    assert len(one) == 299 and (one == threaded).all() and (one != other).any()
