"""The members of a cohort study as arrays, with days counted from the study's start."""

import numpy as np
import polars as pl
from scipy import sparse

from ...cohorts.windows import days_after_end
from ...frames import Arm, Sex, ints
from ...protocol.analyses import Cox
from ...protocol.periods import day_number
from ...protocol.variants import Variant
from ...stats.kernels import Floats, Ints
from ..shared.data import Data, Gaps, in_subgroup


class Members:
    """One entry a row, in an order that is random but the same on every engine.

    `last` is the last day of follow-up, counted from entry. `look` is the scheduled look at which the entry came in.
    """

    def __init__(self, data: Data, variant: Variant, spec: Cox) -> None:
        frames, entry = data.cohort, pl.col("entry_day")
        assert frames, "a cohort is extracted for every Cox analysis"
        entries = frames.entries.sort("person_id", "entry_day")
        # A comparator who is sampled again hands over to the new entry, so that no day counts twice.
        again = pl.when(pl.col("arm").shift(-1) == Arm.COMPARATOR).then(entry.shift(-1)).over("person_id")
        entries = entries.with_columns(last=pl.min_horizontal("last_day", again + variant.risk[0] - 1) - entry)
        entries = entries.filter(pl.Series(in_subgroup(variant.subgroup, *ints(entries, "sex", "age"))))
        entries = entries.sort("draw", "person_id", "entry_day").with_row_index("row")
        self.arm, day, self.last, self.block, self.sex, self.age = ints(
            entries, "arm", "entry_day", "last", "block", "sex", "age"
        )
        self.day, self.ids = day - data.start, ints(entries, "person_id")[0]
        self.look = np.searchsorted([day_number(cutoff) for cutoff in data.protocol.cutoffs], day)
        self.year = day.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970

        keys = entries.select("person_id", "entry_day", "row")
        self._era_end = ints(entries, "era_end")[0] - data.start
        owner, *days = ints(frames.gaps.join(keys, on=["person_id", "entry_day"]), "row", "covered_to", "resumed")
        self._gaps = Gaps(owner, *(values - data.start for values in days))
        records = frames.outcome_records.join(keys, on=["person_id", "entry_day"]).sort("outcome", "day", "row")
        records = records.with_columns(time=pl.col("day") - entry, blocked=pl.col("blocked_to") - entry)
        outcome, *self._records = ints(records, "outcome", "row", "time", "blocked", "is_event")
        self._bounds = np.searchsorted(outcome, np.arange(len(data.outcomes) + 1))

        rows, items = ints(frames.covariates.join(keys, on=["person_id", "entry_day"]), "row", "covariate")
        self.items, columns = np.unique(items, return_inverse=True)
        self.history = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(day), len(self.items)))
        self._spec, self._names = spec, data.concept_names

    def last_at_risk(self, window: tuple[int, int], end: int) -> Ints:
        """Each entry's last day in the window, counted from entry, with data up to day `end`."""
        last, extra = np.minimum(self.last, end - self.day), days_after_end(window)
        if extra is None:
            return np.minimum(last, window[1])
        era_end = self._gaps.known_ends(np.arange(len(last)), self._era_end, end)
        return np.asarray(np.minimum(last, era_end + extra - self.day))

    def outcome_records(self, outcome: int) -> list[Ints]:
        """The outcome's records in order of date: row, days since entry, the last day not at risk, and is_event."""
        return [values[self._bounds[outcome] : self._bounds[outcome + 1]] for values in self._records]

    def chosen_covariates(self) -> Floats:
        """The protocol's covariates, of shape (entries, terms). Age is in decades from 50."""
        columns = []
        for position, covariate in enumerate(self._spec.covariates):
            if isinstance(covariate, str):
                columns.append((self.age - 50) / 10 if covariate == "age" else self.sex == Sex.FEMALE)
            else:
                columns.append(self.history @ (self.items == position).astype(float))
        return np.array(columns, dtype=np.float64).reshape(len(columns), len(self.arm)).T

    def features(self) -> tuple[sparse.csr_array, list[str]]:
        """Indicators of sex, five-year age band, year of entry and the prior year's records, with their names."""
        blocks, names = [], []
        for values, label in (
            (self.sex, lambda sex: f"Sex: {Sex(sex).name.lower()}"),
            (
                np.clip(self.age // 5, 0, 20),
                lambda band: f"Age {5 * band} to {5 * band + 4}" if band < 20 else "Age 100+",
            ),
            (self.year, lambda year: f"Entry in {year}"),
        ):
            levels, column = np.unique(values, return_inverse=True)
            blocks.append(
                sparse.csr_array(
                    (np.ones(len(values)), (np.arange(len(values)), column)), shape=(len(values), len(levels))
                )
            )
            names += [label(level) for level in levels.tolist()]  # type: ignore[no-untyped-call]
        for item in self.items.tolist():
            covariate = self._spec.covariates[item] if self._spec.covariates else None
            names.append(getattr(covariate, "label", None) or f"{self._names.get(item, 'Concept')} ({item})")
        return sparse.hstack([*blocks, self.history], format="csr"), names
