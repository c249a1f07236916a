import numpy as np
import polars as pl
import pytest
from pytest import approx

from cdm_surveil.stats.scan.temporal import Windows, temporal_scan


@pytest.mark.parametrize("name", ["example_time_only", "dag_time_only"])
def test_treescans_results(name, reference):
    scan = pl.read_csv(reference("tree_scan/scans.csv")).filter(scan=name).row(0, named=True)
    cases, days = np.loadtxt(reference(f"tree_scan/inputs/{scan['cases']}"), delimiter=",", dtype=int).T
    every = Windows.of(scan["last_start"], scan["last_end"], scan["min_length"], scan["max_length"])
    allowed = every.last - every.first + 1 >= scan["min_share_of_end"] * every.last - 1e-9
    windows = Windows(every.first[allowed], every.last[allowed])
    found = temporal_scan(np.bincount(days - 1, cases, scan["days"]), windows, replicates=19_999)
    places = {window: place for place, window in enumerate(zip(*map(np.ndarray.tolist, windows), strict=True))}
    cuts = pl.read_csv(reference("tree_scan/expected_cuts.csv"), infer_schema_length=None).filter(scan=name).to_dicts()
    assert len(cuts) > 15 and found.llr.argmax() == places[cuts[0]["first_day"], cuts[0]["last_day"]]
    for cut in cuts:
        observed, expected, llr, p = (values[places[cut["first_day"], cut["last_day"]]] for values in found)
        assert (observed, expected) == approx((cut["observed"], cut["expected"]), abs=0.006)
        assert llr == approx(cut["llr"], abs=1e-5) and p == approx(cut["p"], abs=0.02)


def test_two_events_have_the_exact_p_value():
    """They are as close as these wherever a window of two days holds both."""
    windows, days = Windows.of(28, 42, 2, 28), np.arange(1, 57)
    as_close = np.mean(
        [
            abs(one - other) <= 1 and min(one, other) <= 29 and (one, other) not in ((29, 30), (30, 29))
            for one in days
            for other in days
        ]
    )
    found = temporal_scan(np.bincount([3, 4], minlength=56), windows, replicates=9999)
    assert found.llr.max() == approx(2 * np.log(28)) and found.p.min() == approx(as_close, abs=0.006)
