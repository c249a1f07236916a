"""How far a surveillance has come: its next look, and the alpha that each alert's test has spent and has left."""

from collections import defaultdict
from datetime import date
from typing import NamedTuple

import polars as pl

from ..protocol import Protocol
from ..protocol.counts import CountsProtocol
from .manifest import LookFacts
from .model import Results
from .primary import in_primary_analysis
from .records.estimates import BEFORE_START, Estimate
from .schema import to_records


def next_cutoff(protocol: Protocol, latest: LookFacts | None) -> date | None:
    """The cutoff that follows the `latest` look; None once the study has ended, or where a table's dates are looks."""
    if isinstance(protocol, CountsProtocol):
        return None
    if latest is None:
        return protocol.cutoffs[0]
    if not latest.sites:
        return next((cutoff for cutoff in protocol.cutoffs if cutoff > latest.cutoff), None)
    if latest.ends(protocol):
        return None
    # With every site here at the end, one that was left out may still return.
    return next((cutoff for cutoff in protocol.cutoffs if cutoff > latest.covered), protocol.cutoffs[-1])


class AlphaUsed(NamedTuple):
    """The alpha of one pair's alert. Both are None where its latest look is blinded or masked.

    `alpha_spent` is what its latest test was allowed. A count is whole, so the test may have used less, and the next
    one then has the rest.
    """

    exposure: str
    outcome: str
    alpha_spent: float | None
    alpha_left: float | None


def _spent(series: list[Estimate]) -> float | None:
    """A look that made no test keeps its alpha for later."""
    for row in reversed(series):
        if row.alert_alpha is None:
            return None
        if row.status == "ok" and row.alert is not None and BEFORE_START not in (row.note or ""):
            return row.alert_alpha
    return 0.0


def _whole(protocol: Protocol, last: Estimate) -> float:
    """A pair's alpha over all looks. What it was allowed stands when an amendment changes the family's size."""
    if last.alpha_target is None or last.alert_alpha is None:
        return protocol.testing.alpha / protocol.family_size
    return last.alert_alpha + max(protocol.testing.alpha - last.alpha_target, 0.0) / protocol.family_size


def alpha_used(results: Results) -> list[AlphaUsed]:
    """A row for each exposure and outcome of interest that is tested for an alert."""
    protocol = results.protocol
    sequential = [variant.id for variant in protocol.variants if variant.spec.sequential]
    deciding = in_primary_analysis(protocol, tested=True) & pl.col("analysis").is_in(sequential)
    pairs = defaultdict(list)
    for row in to_records(Estimate, results.estimates.filter(deciding, results.has_alerts).sort("look")):
        pairs[row.exposure, row.outcome].append(row)
    rows = []
    for (exposure, outcome), series in pairs.items():
        spent = _spent(series)
        left = None if spent is None else round(max(_whole(protocol, series[-1]) - spent, 0.0), 12)
        rows.append(AlphaUsed(exposure, outcome, spent, left))
    return rows
