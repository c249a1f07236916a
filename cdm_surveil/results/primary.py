"""Which rows of a table are of the analyses that decide alerts."""

import polars as pl

from ..protocol import Protocol


def in_primary_analysis(protocol: Protocol, *, tested: bool = False) -> pl.Expr:
    """Whether a row is of an outcome of interest, in its exposure's primary analysis; or of a `tested` one alone."""
    pairs = [
        {"exposure": exposure.id, "outcome": outcome.id, "analysis": protocol.primary_for(outcome.id, exposure.id).id}
        for exposure in protocol.exposures
        for outcome in protocol.outcomes
        if outcome.test or not tested
    ]
    keys = "exposure", "outcome", "analysis"
    known = pl.Series(pairs, dtype=pl.Struct(dict.fromkeys(keys, pl.String)))
    return pl.struct(keys).is_in(known.implode())
