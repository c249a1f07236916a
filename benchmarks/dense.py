"""A simulated CDM that is as dense as claims are: python -m benchmarks.dense --persons 250000 --out DB

Most of its records are of concepts that no study asks about, and its vocabulary is of full size. Ids are INTEGERs, as
in OHDSI's DDL. In PostgreSQL, the person and concept ids get that DDL's indexes. No table is clustered on them, so the
rows that an index finds are scattered.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cdm_surveil.cdm.load import open_target
from cdm_surveil.cohorts.domains import DOMAINS, Attribute
from cdm_surveil.protocol.periods import day_number
from cdm_surveil.simulate import Scenario, simulate

_PADDED_DOMAINS = "condition", "drug", "procedure", "visit"
# Above every id that the simulator uses, and within an INTEGER.
_FIRST_CONCEPT, _FIRST_RECORD = 1_500_000_000, 500_000_000
_CONCEPTS_IN_USE, _ANCESTORS_A_CONCEPT = 20_000, 10
_OUTPATIENT, _CLAIM = 9202, 32810
_ROWS_A_PART = 2_000_000

Numbers = NDArray[np.int64]
# The unrelated rows of a table, given their places among all such rows.
Padding = Callable[[Numbers], pl.DataFrame]


@dataclass(frozen=True)
class Density:
    """`records` are the unrelated ones that a person has in each of conditions, drugs, procedures and visits."""

    persons: int = 250_000
    records: int = 50
    concepts: int = 7_000_000


class _Padder:
    """Makes the rows that no study asks about."""

    def __init__(self, density: Density, first_day: date, last_day: date) -> None:
        self._density = density
        self._days = day_number(first_day), day_number(last_day) + 1
        self._random = np.random.default_rng(0)

    def _records(self, domain: str, places: Numbers) -> pl.DataFrame:
        size = len(places)
        # Zipf's law: a few codes are very common, and most are rare.
        concepts = _FIRST_CONCEPT + np.exp(self._random.uniform(0, np.log(_CONCEPTS_IN_USE), size)).astype(int)
        days = pl.Series(self._random.integers(*self._days, size)).cast(pl.Date)
        values = {
            Attribute.RECORD_ID: _FIRST_RECORD + places,
            Attribute.CONCEPT_ID: _OUTPATIENT if domain == "visit" else concepts,
            Attribute.START_DAY: days,
            Attribute.END_DAY: None if domain == "drug" else days,
            Attribute.DAYS_SUPPLY: 30,
        }
        stored = DOMAINS[domain].columns
        columns = {stored[each].rstrip("?"): value for each, value in values.items() if each in stored}
        people = self._random.integers(1, self._density.persons + 1, size)
        return pl.DataFrame({"person_id": people, f"{domain}_type_concept_id": _CLAIM} | columns)

    @staticmethod
    def _concepts(places: Numbers) -> pl.DataFrame:
        return pl.DataFrame({"concept_id": _FIRST_CONCEPT + places}).with_columns(
            concept_name=pl.format("Unrelated concept {}", "concept_id"),
            domain_id=pl.lit("Condition"),
            standard_concept=pl.lit("S"),
        )

    def _ancestors(self, places: Numbers) -> pl.DataFrame:
        parents = max(self._density.concepts // 7, 1)
        return pl.DataFrame(
            {
                "ancestor_concept_id": _FIRST_CONCEPT + self._random.integers(0, parents, len(places)),
                "descendant_concept_id": _FIRST_CONCEPT + places // _ANCESTORS_A_CONCEPT,
            }
        )

    def _padding(self, table: str) -> tuple[int, Padding] | None:
        """The number of rows to add to a table, and what makes them."""
        if table == "concept":
            return self._density.concepts, self._concepts
        if table == "concept_ancestor":
            return self._density.concepts * _ANCESTORS_A_CONCEPT, self._ancestors
        for domain in _PADDED_DOMAINS:
            if DOMAINS[domain].table == table:
                return self._density.persons * self._density.records, partial(self._records, domain)
        return None

    def parts(self, table: str, simulated: pl.DataFrame) -> Iterator[pl.DataFrame]:
        """The table in parts, with the simulated rows scattered among the unrelated ones."""
        simulated = simulated.cast({pl.Int64: pl.Int32})
        padding = self._padding(table)
        if padding is None:
            yield simulated
            return
        rows, make = padding
        count = rows // _ROWS_A_PART + 1
        shuffled = simulated.sample(fraction=1, shuffle=True, seed=0)
        for part in range(count):
            added = make(np.arange(rows * part // count, rows * (part + 1) // count))
            both = pl.concat([shuffled.gather_every(count, part), added], how="diagonal_relaxed")
            yield both.select(simulated.columns).cast(simulated.schema).sample(fraction=1, shuffle=True, seed=part)


def build(density: Density, out: str | Path, schema: str | None = None) -> None:
    """Write the CDM to a PostgreSQL URL, a .duckdb file or a folder."""
    with open_target(out, schema, overwrite=False) as load, TemporaryDirectory() as scratch:
        thin = Path(scratch) / "thin"
        simulate(Scenario(density.persons), thin)
        periods = pl.read_parquet(thin / "observation_period.parquet")
        first_day, last_day = periods.select(
            pl.min("observation_period_start_date"), pl.max("observation_period_end_date")
        ).row(0)
        padder = _Padder(density, first_day, last_day)
        parts: dict[str, list[Path]] = {}
        for path in sorted(thin.glob("*.parquet")):
            for number, part in enumerate(padder.parts(path.stem, pl.read_parquet(path))):
                written = Path(scratch) / f"{path.stem}-{number}.parquet"
                part.write_parquet(written, compression="lz4")
                parts.setdefault(path.stem, []).append(written)
        load(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", required=True, help="a PostgreSQL URL, a .duckdb file or a folder")
    parser.add_argument("--cdm-schema")
    parser.add_argument("--persons", type=int, default=Density.persons)
    parser.add_argument("--records", type=int, default=Density.records, help="more for each person, in each table")
    parser.add_argument("--concepts", type=int, default=Density.concepts, help="each has ten rows of ancestors")
    options = parser.parse_args()
    build(Density(options.persons, options.records, options.concepts), options.out, options.cdm_schema)


if __name__ == "__main__":
    main()
