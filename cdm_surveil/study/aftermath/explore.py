"""The tables that describe each outcome of interest in its primary analysis: when, in whom, and how many."""

from collections.abc import Iterator, Sequence

import polars as pl

from ... import designs
from ...designs.shared.cases import Cases
from ...designs.shared.clusters import likeliest_cluster
from ...designs.shared.data import Data
from ...results.model import DECISIONS, Results, latest_bias
from ...results.records import CorrectedExcess, SubgroupEstimate, TemporalCluster
from ...results.schema import Frames, to_frame
from ..decisions.analysis import Task
from ..decisions.excess import corrected_excess
from .recount import Estimated, at_the_end, without_controls
from .subgroups import parts


def _clusters(task: Task, data: Data, outcomes: dict[int, str]) -> Iterator[TemporalCluster]:
    cases = Cases(data, None)
    for number, outcome in outcomes.items():
        scanned, total, days, *measures = likeliest_cluster(data, cases, number, task.variant.risk)
        found = ("ok", *days, *measures) if days else ("no_cluster",)
        yield TemporalCluster(*task.keys[:2], outcome, *scanned, total, *found)  # type: ignore[arg-type]


def explore(tasks: Sequence[Task], results: Results) -> Frames:
    """The clusters, corrected excess and subgroups at the results' last look."""
    protocol, prior_sd = tasks[0].data.protocol, tasks[0].data.protocol.testing.prior_sd
    if not protocol.outcomes:
        return {}
    latest = results.estimates.filter(pl.col("look") == pl.col("look").max(), pl.any_horizontal(DECISIONS))
    flagged, narrow = set(latest.select("exposure", "analysis", "outcome").rows()), without_controls(protocol)
    clusters: list[TemporalCluster] = []
    excess: list[CorrectedExcess] = []
    subgroups: list[SubgroupEstimate] = []
    for task in tasks:
        outcomes = {n: o.id for n, o in enumerate(protocol.outcomes) if protocol.primary_for(o.id) == task.variant}
        if not outcomes:
            continue
        data, bias = at_the_end(task.data, narrow), latest_bias(results, *task.keys[1:])
        clusters += _clusters(task, data, outcomes)
        whole = designs.analyse(data, task.variant).evidence[-1] if bias else []
        for number, outcome in outcomes.items():
            if bias and (values := corrected_excess(whole[number], bias, prior_sd)):
                excess.append(
                    CorrectedExcess(*task.keys, outcome, whole[number].observed, whole[number].doses, *values)
                )
        # Subgroups of every quiet outcome would cost time, and mostly show chance.
        wanted = [
            n for n, name in outcomes.items() if (*task.keys[1:], name) in flagged or protocol.outcomes[n].reviewed
        ]
        for by, level, evidence in parts(data, task.variant) if wanted else ():
            for number in wanted:
                row = Estimated.of(evidence[number].profile, bias, prior_sd)
                keys = *task.keys, outcomes[number], by, level
                subgroups.append(SubgroupEstimate(*keys, row.status, evidence[number].observed, *row))
    return {
        "clusters": to_frame(TemporalCluster, clusters),
        "corrected_excess": to_frame(CorrectedExcess, excess),
        "subgroups": to_frame(SubgroupEstimate, subgroups),
    }
