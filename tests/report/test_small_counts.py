"""No small count follows from a page by sums and differences.

The counts are read from the page itself. What is part of what is worked out here from their labels, as a reader would.
"""

import json
import re
from collections import defaultdict
from datetime import timedelta
from itertools import combinations, permutations

import numpy as np
import polars as pl
import pytest

from cdm_surveil import (
    export_study,
    load_protocol,
    load_results,
    monitor_study,
    pool_network,
    run_counts,
    run_study,
    scan_study,
)
from cdm_surveil.report import render, summary, verdicts, view_to_show
from cdm_surveil.report.view import View
from cdm_surveil.results.masking import mask
from cdm_surveil.results.model import Results
from cdm_surveil.results.schema import ESTIMATE
from tests.support import counts
from tests.support.cdm import EVENT, FEMALE, MALE, OTHER_VACCINE, START, VACCINE, Person, study, tables
from tests.support.page_counts import Page
from tests.support.reader import Within, given_away

LEAST = 5
SEEDS = range(3)
OUTCOMES = {"common": 200, "rare": 201, "rarest": 202}
FLU = {"id": "flu", "concepts": [OTHER_VACCINE], "risk": [1, 28]}
ILL = {"id": "ill", "concepts": [301], "days": 365}
SEXES = [{"id": "women", "sex": "female"}, {"id": "men", "sex": "male"}]
ANALYSES = [
    {"id": "hc", "design": "historical_comparator", "risk": [1, 28], "subgroups": SEXES[:1]},
    {"id": "week", "design": "historical_comparator", "risk": [1, 7], "strata": [ILL]},
    {"id": "sccs", "design": "sccs", "risk": [1, 28], "by_dose": [1, 2], "co_exposures": [FLU]},
    {"id": "scri", "design": "scri", "risk": [1, 28], "control": [29, 56], "subgroups": SEXES},
]
COX = {"id": "cox", "design": "cox", "risk": [1, 28], "comparator": "random_day"}
# Which analyses count events that another does too, and no event twice.
PARTS = {
    "hc": [["hc_women"], ["week"], ["sccs"], ["scri"], ["cox"], ["sccs_dose1", "sccs_dose2"], ["hc_women", "scri_men"]],
    "hc_women": [["scri_women"]],
    "sccs": [["sccs_dose1"], ["sccs_dose2"], ["sccs_dose1", "sccs_dose2"], ["scri"], ["week"]],
    "scri": [["scri_women"], ["scri_men"], ["scri_women", "scri_men"]],
}
PARENTS = {2: 1, 3: 1, 10: 2, 11: 2, 12: 2, 13: 3, 14: 3}


def within(whole, *parts):
    return Within((whole,), parts)


def by(keys, kind, length):
    """The keys of one kind, by their next `length` entries."""
    groups = defaultdict(list)
    for key in keys:
        if key[0] == kind:
            groups[key[1 : 1 + length]].append(key)
    return groups


def each_within_the_others(keys):
    return [within(one, other) for one, other in permutations(keys, 2)]


def against_bars(key, first, last, bars):
    """`bars` has the first and last day of each bar, by its key."""
    yield within(key, *(bar for bar, days in bars.items() if first <= days[0] and days[1] <= last))
    yield Within(tuple(bar for bar, days in bars.items() if first <= days[1] and days[0] <= last), (key,))


def of_a_series(keys, exposure, analysis, outcome, own):
    for column in ("Events", "Doses"):
        yield from each_within_the_others([key for key in own if key[-1].replace("Now", "Events") == column])
    for parts in PARTS.get(analysis, ()):
        splits = [within(key, *(("look", exposure, part, *key[3:]) for part in parts)) for key in own]
        is_some = parts == ["week"] or (len(parts) == 1 and parts[0].startswith(f"{analysis}_"))
        yield from (split._replace(by_chance=is_some) for split in splits)
        # The men's new events are everyone's less the women's.
        of_events = sorted(split for split in splits if split.whole[0][-1] == "Events")
        for earlier, later in combinations(of_events, 2) if parts == ["hc_women"] else ():
            yield Within(later.whole + earlier.parts, earlier.whole + later.parts, by_chance=True)
    series = exposure, analysis, outcome
    latest = "look", *series, max(key[4] for key in own), "Events"
    for kind in ("Age", "Dose", "Female|Male"):
        parts = [key for key in by(keys, "subgroup", 3)[series] if re.match(kind, key[-1])]
        yield from (within(latest, *some) for some in (parts, *zip(parts)))
    for level, twin in (("Female", "hc_women"), ("Male", "scri_men"), ("Dose 1", "sccs_dose1")):
        yield within(("subgroup", *series, level), ("look", exposure, twin, *latest[3:]))
    yield within(latest, *by(keys, "site", 3)[series])
    for parts in PARTS.get(analysis, ()):
        for key in by(keys, "site", 3)[series]:
            yield within(key, *(("site", exposure, part, *key[3:]) for part in parts))
    reviewed = [("review", *series, name) for name in ("observed", "reviewed", "confirmed")]
    yield from each_within_the_others([latest, *reviewed])
    yield within(("review", *series, "reviewed outside"), ("review", *series, "confirmed outside"))
    past = by(keys, "past review", 3)[series]
    for one, other in permutations(past, 2):
        is_of_risk_days = ["outside" not in key[-1] for key in (one, other)]
        if one[-1] == other[-1] or (one[:-1] == other[:-1] and is_of_risk_days[0] == is_of_risk_days[1]):
            yield within(one, other)
    for key in past:
        twin = ("look", *key[1:5], "Events") if key[-1] == "observed" else ("review", *series, key[-1])
        yield from each_within_the_others([key, twin])
    yield from (within(("review", exposure, "hc", *key[3:]), key) for key in reviewed)
    yield from each_within_the_others([latest, *by(keys, "co-exposure", 3)[series]])
    if "_" not in analysis:
        yield from of_timing(keys, exposure, outcome, latest, 7 if analysis == "week" else 28)
        yield from (within(steps[-1], latest) for steps in [by(keys, "attrition", 1)[outcome,]] if steps)
        doses = (*latest[:-1], "Doses")
        yield from (within(step, doses) for step in by(keys, "attrition", 1)[exposure,] if step[-1] == "Records")
        yield from (within(doses, key) for key in by(keys, "other vaccine", 1)[exposure,] if analysis == "hc")
        yield within(("arm", exposure, analysis, "Exposed", "Entered"), doses)


def of_timing(keys, exposure, outcome, latest, last_risk_day):
    bars = {
        key: (key[-1] - 3 * bool(key[-1]), key[-1] + 3 * bool(key[-1])) for key in by(keys, "bar", 2)[exposure, outcome]
    }
    clusters = by(keys, "cluster", 2)[exposure, outcome]
    windows = {latest: (1, last_risk_day)} | {key: key[-2:] for key in clusters}
    for key, (first, last) in windows.items():
        yield from against_bars(key, first, last, bars) if bars else ()
        yield from (within(key, other) for other, days in windows.items() if first <= days[0] and days[1] <= last)


def of_people(keys):
    for (cohort,), steps in by(keys, "attrition", 1).items():
        for one, other in combinations(steps, 2):
            if one[-1] == other[-1] or one[2] == other[2]:
                yield from each_within_the_others([one, other])
        for key in by(keys, "check", 1)[cohort,]:
            yield from each_within_the_others([key, steps[1]]) if key[-1] == "Of" else ()
    for kind, length in (("check", 2), ("stratum", 1), ("arm", 3), ("other vaccine", 2)):
        for row in by(keys, kind, length).values():
            yield from each_within_the_others(row)


def lies_under(concept, ancestor):
    return concept == ancestor or (concept in PARENTS and lies_under(PARENTS[concept], ancestor))


def of_a_scan(keys):
    windows = {key[1]: key for key in keys if key[0] == "window" and len(key) == 4}
    for concept, window in windows.items():
        bars = {key: key[2:] for key in by(keys, "days", 1)[concept,]}
        codes = by(keys, "code", 1)[concept,]
        yield from against_bars(window, *window[2:], bars) if bars else ()
        yield from (within(window, *some) for some in (codes, *zip(codes)))
        below = [other for other in windows if other != concept and lies_under(other, concept)]
        children = [other for other in below if PARENTS[other] == concept]
        for some in (children, *zip(below)):
            if all(window[2] <= windows[other][2] and windows[other][3] <= window[3] for other in some):
                yield within(window, *(windows[other] for other in some))
                yield from (within(code, *(("code", other, code[2]) for other in some)) for code in codes)
            yield from (within(bar, *(("days", other, *bar[2:]) for other in some)) for bar in bars)


def relations(keys):
    for series, own in by(keys, "look", 3).items():
        yield from of_a_series(keys, *series, own)
    yield from of_people(keys)
    yield from of_a_scan(keys)


def with_threshold(results, least):
    manifest = json.loads(json.dumps(results.manifest))
    manifest["protocol"]["min_cell_count"] = least
    return Results(manifest, results.tables)


def audit(results, truth=None):
    """Check the page of these results, and return the kinds of count that are on it."""
    page = Page(render(results))
    true = {key: int(text.replace(",", "")) for key, text in Page(render(truth or results, True)).counts.items()}
    # A scan's chart has nothing for a day with no events, and a control with none has no row.
    zeros = {key: "0" for key in true if key not in page.counts and true[key] == 0}
    shown = page.counts | zeros
    assert page.unread == 0
    usable = [each for each in relations(list(shown)) if each.whole and each.parts]
    assert given_away(true, shown, usable, LEAST) == []
    assert_findings_are_unchanged(results)
    return {key[0] for key in shown}


def assert_findings_are_unchanged(results):
    plain, shown = View(mask(results)), view_to_show(results, unmasked=False, withhold_small=False)
    for name in plain.results:
        kept = pl.selectors.matches("log_|posterior|alert|signal|excess|^p$|_p$|status|t_day$")
        assert shown.results[name].select(kept).equals(plain.results[name].select(kept))
    for series in plain.results.estimates.select(ESTIMATE[:3]).unique().rows():
        assert verdicts.verdict_of(shown, *series) == verdicts.verdict_of(plain, *series)
    if len(plain.results.estimates) and not plain.is_network:
        for line, before in zip(summary.headlines(shown), summary.headlines(plain), strict=True):
            # A smaller count may have no two parts that could both be large, and then hiding them is not enough.
            if line.last.alert and before.last.observed >= 2 * LEAST:
                assert line.last.observed == before.last.observed


def random_people(rng, number=260):
    """Most have a dose, and many a second. The first outcome is much commoner after one."""
    people = []
    for _ in range(number):
        first = int(rng.integers(0, 130))
        doses = [first, first + 60][: rng.choice(3, p=[0.1, 0.5, 0.4])]
        records = [("drug", VACCINE, first + 1)] * bool(doses and rng.random() < 0.015)
        records += [("drug", OTHER_VACCINE, first + int(rng.random() < 0.2) * 9)] * (rng.random() < 0.1)
        for concept, chance, usual in zip(OUTCOMES.values(), (0.15, 0.05, 0.015), (0.15, 0.1, 0.05), strict=True):
            if doses and rng.random() < chance:
                records.append(("condition", concept, int(rng.choice(doses) + rng.integers(1, 29))))
            elif rng.random() < usual:
                records.append(("condition", concept, int(rng.integers(-100, 200))))
        records += [("condition", 301, -20)] * (rng.random() < 0.985)
        period = (-1000, 1000) if rng.random() < 0.97 else (-1000, int(rng.integers(-50, 200)))
        sex = int(rng.choice([FEMALE, MALE], p=[0.8, 0.2]))
        people.append(Person(doses, periods=[period], sex=sex, born=int(rng.integers(1925, 1995)), records=records))
    return people


def protocol_of(analyses, **keys):
    outcomes = [{"id": name, "concepts": [concept]} for name, concept in OUTCOMES.items()]
    keys = {"outcomes": outcomes, "looks": {"every": "5 weeks"}, "testing": counts.CLASSICAL} | keys
    return study(*analyses, days=210, exposure={"doses": "all"}, **keys)


def with_review(protocol, people, rng, folder):
    """Nearly all of the first outcome's events are reviewed, and nearly all of those confirmed."""
    events = [
        (number, day) for number, each in enumerate(people, 1) for _, concept, day in each.records if concept == EVENT
    ]
    review = pl.DataFrame([event for event in events if rng.random() < 0.93], ["person_id", "day"], orient="row")
    review.select(
        "person_id",
        event_date=pl.lit(START) + pl.duration(days="day"),
        confirmed=pl.Series(rng.choice(["yes", "no", "insufficient"], len(review), p=[0.88, 0.08, 0.04])),
        confirmed_2=pl.Series(rng.choice(["", "no"], len(review), p=[0.96, 0.04])),
    ).write_csv(folder / "review.csv")
    written = protocol.model_dump(mode="json", exclude_defaults=True)
    written["outcomes"][0]["review"] = "review.csv"
    (folder / "study.json").write_text(json.dumps(written))
    return load_protocol(folder / "study.json")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no event of common")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_study_in_hindsight(seed, load_into, tmp_path):
    rng = np.random.default_rng(seed)
    people = random_people(rng)
    protocol = with_review(protocol_of([*ANALYSES, COX]), people, rng, tmp_path)
    results = run_study(protocol, **load_into("parquet", tables(people)), jobs=1)
    kinds = {
        "look",
        "bar",
        "cluster",
        "subgroup",
        "review",
        "co-exposure",
        "attrition",
        "stratum",
        "arm",
        "other vaccine",
    }
    assert audit(results) >= kinds
    # Under a threshold that masks every count, none is left that the audit does not read.
    assert Page(render(with_threshold(results, 1000))).unread == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no event of common")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_live_study_whose_data_are_revised(seed, load_into, tmp_path):
    rng = np.random.default_rng(seed)
    people = random_people(rng)
    protocol = with_review(protocol_of(ANALYSES[:2]), people, rng, tmp_path)
    for number, day in ((230, 105), (260, 140)):
        db = load_into("parquet", tables(people[:number]))
        as_of = START + timedelta(day)
        monitor_study(protocol, **db, out=tmp_path / "live", database_id="site", as_of=as_of, jobs=1)
    results = load_results(tmp_path / "live")
    assert len(results["revisions"]) and audit(results) >= {"look", "review", "past review"}


@pytest.mark.parametrize("seed", SEEDS)
def test_a_table_of_counts(seed):
    rng = np.random.default_rng(seed)
    table = pl.concat(counts.drawn(rng, f"o{weekly}", weekly, 12, rr=3) for weekly in (0.1, 0.5, 1, 3))
    assert audit(run_counts(table, testing=counts.CLASSICAL)) == {"look"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_network(seed, load_into, tmp_path):
    rng = np.random.default_rng(seed)
    protocol = protocol_of([ANALYSES[0], ANALYSES[1]], looks={"every": "10 weeks"})
    sites = []
    for name, size in (("large", 400), ("small", 150)):
        db = load_into("parquet", tables(random_people(rng, size)))
        sites.append(run_study(protocol, **db, database_id=name, jobs=1))
        export_study(sites[-1], tmp_path / f"{name}.zip")
    results = pool_network([tmp_path / "large.zip", tmp_path / "small.zip"], tmp_path / "network", jobs=1)
    assert len(results.alerts()), "the audit must read an alert's page too"
    own = pl.concat(site.estimates.select("database_id", *ESTIMATE, "observed") for site in sites)
    unmasked = results["network_sites"].update(own, on=["database_id", *ESTIMATE])
    assert audit(results, Results(results.manifest, results.tables | {"network_sites": unmasked})) == {"look", "site"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_scan(seed, load_into):
    rng = np.random.default_rng(seed)
    people = []
    for code, events in zip((10, 11, 12, 13, 14), rng.poisson([40, 9, 2, 25, 3]), strict=True):
        days = np.where(rng.random(events) < 0.75, rng.integers(2, 10, events), rng.integers(1, 29, events))
        people += [Person([20], records=[("condition", code, 20 + int(day))]) for day in days]
    ancestors = [(above, code) for code in (1, *PARENTS) for above in (1, *PARENTS) if lies_under(code, above)]
    scan = {"days": 28, "replicates": 99, "model": "temporal_node"}
    db = load_into("parquet", tables(people, ancestors=ancestors))
    results = scan_study(study(ANALYSES[3], scan=scan, negative_controls=[14]), **db)
    assert audit(results) == {"scanned", "window", "days", "code"}


@pytest.mark.slow
def test_the_demo(finished):
    assert audit(load_results(finished)) >= {"look", "bar", "cluster", "subgroup", "attrition"}
