"""The warning about covariates that all but decide the treatment. It has no count or share, so it needs no masking."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import polars as pl

from .records import Balance
from .schema import to_records

_MOST_NAMED = 5


def _few_of(names: Sequence[str]) -> str:
    more = f"; and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return "; ".join(names[:_MOST_NAMED]) + more


def _caution(exposure: str, analyses: Sequence[str], markers: Sequence[Balance]) -> str:
    found = (
        f"The treatment is all but decided by {_few_of([row.covariate for row in markers])} (exposure {exposure}, "
        f"analysis {_few_of(analyses)}). The propensity score then finds few people to compare, and a harm can be "
        "missed."
    )
    concepts = [row.concept for row in markers if row.concept is not None]
    if not concepts:
        return f"{found} Choose a closer `comparator`, or a `population` and `period` in which both are given."
    return (
        f"{found} If a record is part of giving the drug, keep it out of the score: add "
        f"`propensity: {{exclude_concepts: {concepts}}}` to the analysis. If it is a reason for choosing the drug, it "
        "must stay in: choose a closer `comparator`."
    )


def marker_cautions(balance: pl.DataFrame) -> Iterator[str]:
    """One for each exposure, or more if its analyses have different markers."""
    by_analysis = balance.drop_nulls("marks").partition_by("exposure", "analysis")
    alike: dict[tuple[str, ...], list[list[Balance]]] = defaultdict(list)
    for rows in (to_records(Balance, frame) for frame in by_analysis):
        alike[rows[0].exposure, *(row.covariate for row in rows)].append(rows)
    for (exposure, *_), analyses in alike.items():
        yield _caution(exposure, [rows[0].analysis for rows in analyses], markers=analyses[0])
