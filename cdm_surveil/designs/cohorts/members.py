"""The members of a cohort study as arrays, with days counted from the study's start."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from ...cohorts.windows import days_after_end
from ...frames import Arm, Sex, ints, stratum_columns
from ...protocol.analyses import Cox
from ...protocol.periods import StudyPeriod, day_number
from ...protocol.variants import Variant
from ...stats.kernels import Floats, Ints, Mask
from ..shared.data import Data, Gaps, in_subgroup, years_of
from ..shared.strata import level_numbers

_OLDEST_BAND = 20
_NEVER = 10**9


class OutcomeRecords(NamedTuple):
    """Records of outcomes: each one's `entry`, and in days since it, its `time` and the last day not at risk."""

    entry: Ints
    time: Ints
    blocked_to: Ints
    is_event: Ints


def _in_common_period(entries: pl.DataFrame, spec: Cox, period: StudyPeriod) -> pl.DataFrame:
    """The entries, each with the day from which it is known to be too late for the common period, as `late_on`.

    A look must not depend on what happens after it. So the common period begins once both arms have had an entry, but
    nobody can say where it ends until the study has.
    """
    entries = entries.with_columns(late_on=pl.lit(_NEVER))
    if not spec.common_period:
        return entries
    if entries["arm"].n_unique() < len(Arm):
        return entries.clear()
    entry_day = pl.col("entry_day")
    too_late = entry_day > entry_day.max().over("arm").min()
    entries = entries.with_columns(late_on=pl.when(too_late).then(day_number(period.last_day)).otherwise(_NEVER))
    return entries.filter(entry_day >= entry_day.min().over("arm").max())


def _entries(entries: pl.DataFrame, variant: Variant, spec: Cox) -> pl.DataFrame:
    """The subgroup's entries in the order of their random draws, numbered as `entry`, with the `last` day of each."""
    entry_day = pl.col("entry_day")
    # A comparator who is sampled again hands over to the new entry, so that no day counts twice.
    is_sampled = (pl.col("arm") == Arm.COMPARATOR) & isinstance(spec.comparator, str)
    same_person = pl.col("person_id").shift(-1) == pl.col("person_id")
    sampled_again = pl.when(same_person & is_sampled.shift(-1)).then(entry_day.shift(-1))
    last = pl.min_horizontal("last_day", sampled_again + variant.risk[0] - 1) - entry_day
    entries = entries.sort("person_id", "entry_day").with_columns(last=last)
    entries = entries.filter(pl.Series(in_subgroup(variant.subgroup, *ints(entries, "sex", "age"))))
    return entries.sort("draw", "person_id", "entry_day").with_row_index("entry")


def _indicators(row: Ints, column: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    """A matrix with a 1 in each of these places, which are in order of row."""
    starts = np.append(0, np.cumsum(np.bincount(row, minlength=shape[0])))
    return sparse.csr_array((np.ones(len(row)), column, starts), shape=shape)


def _age_label(band: int) -> str:
    return "Age 100+" if band == _OLDEST_BAND else f"Age {5 * band} to {5 * band + 4}"


class Members:
    """The entries into a cohort study, one a row. A person can enter more than once.

    Matching takes entries in turn, and a propensity model takes the first of them as its sample. So they are in an
    order that is random, but the same on every engine.

    `last` is the last day of follow-up, counted from entry. `look` is the scheduled look at which the entry came in.
    `switched_on` is the day of a later dose of the other arm's drug, where that matters.
    `level` numbers the values that it had of the analysis's `strata`.
    """

    def __init__(self, data: Data, variant: Variant, spec: Cox) -> None:
        frames = data.cohort
        assert frames, "a cohort is extracted for every Cox analysis"
        self._spec = spec
        self._concept_names = data.concept_names
        entries = _entries(_in_common_period(frames.entries, spec, data.protocol.period), variant, spec)
        self.ids, self.arm, self.last, self.block = ints(entries, "person_id", "arm", "last", "block")
        self.sex, self.age = ints(entries, "sex", "age")
        self.level = level_numbers(entries, stratum_columns(entries))
        entry_day, era_end = ints(entries, "entry_day", "era_end")
        self.day = entry_day - data.start
        self.year = years_of(entry_day)
        self._look_ends = np.array([day_number(cutoff) for cutoff in data.protocol.cutoffs]) - data.start
        self.look = np.searchsorted(self._look_ends, self.day)
        self._late_on = entries["late_on"].to_numpy() - data.start
        self._era_end = era_end - data.start

        def numbered(frame: pl.DataFrame) -> pl.DataFrame:
            return frame.join(entries.select("person_id", "entry_day", "entry"), on=["person_id", "entry_day"])

        switcher, switch_day = ints(numbered(frames.switches), "entry", "day")
        self.switched_on = np.full(len(entries), _NEVER)
        self.switched_on[switcher] = switch_day - data.start

        owner, covered_to, resumed = ints(numbered(frames.gaps), "entry", "covered_to", "resumed")
        self._gaps = Gaps(owner=owner, covered_to=covered_to - data.start, resumed=resumed - data.start)

        records = numbered(frames.outcome_records).sort("outcome", "day", "entry")
        records = records.with_columns(
            time=pl.col("day") - pl.col("entry_day"),
            blocked_to=pl.col("blocked_to") - pl.col("entry_day"),
        )
        self._records = OutcomeRecords(*ints(records, *OutcomeRecords._fields))
        self._outcome_starts = np.searchsorted(records["outcome"].to_numpy(), np.arange(len(data.outcomes) + 1))

        found = frames.covariates.of(entries)
        self._covariates = found.covariates
        self._has_covariate = _indicators(found.row, found.column, shape=(len(entries), len(found.covariates)))

    def in_common_period_by(self, end: int) -> Mask:
        """The entries up to day `end`, less those known by then to lie outside a common period."""
        return np.asarray((self.day <= end) & (self._late_on > end))

    def entered_by(self, end: int) -> Mask:
        """The entries that are in the study, with data up to day `end`."""
        entered = self.in_common_period_by(end)
        return entered & (self.switched_on > end) if self._spec.in_both_arms == "remove_all" else entered

    def has_switches_by(self, end: int) -> bool:
        return bool((self.switched_on <= end).any())

    def known_at(self, look: int) -> Mask:
        """The entries that are in the study at a scheduled look."""
        return self.entered_by(self._look_ends[look])

    def last_at_risk(self, window: tuple[int, int], end: int) -> Ints:
        """Each entry's last day in the window, counted from entry, with data up to day `end`."""
        last = np.minimum(self.last, end - self.day)
        after_era = days_after_end(window)
        if after_era is None:
            return np.minimum(last, window[1])
        era_end = self._gaps.known_ends(np.arange(len(last)), self._era_end, end)
        return np.asarray(np.minimum(last, era_end + after_era - self.day))

    def outcome_records(self, outcome: int) -> OutcomeRecords:
        """The outcome's records, in order of date."""
        start, stop = self._outcome_starts[outcome : outcome + 2]
        return OutcomeRecords(*(values[start:stop] for values in self._records))

    def chosen_covariates(self) -> Floats:
        """The protocol's covariates, of shape (entries, terms). Age is in decades from 50."""
        columns = []
        for position, covariate in enumerate(self._spec.covariates):
            if covariate == "age":
                columns.append((self.age - 50) / 10)
            elif covariate == "sex":
                columns.append(self.sex == Sex.FEMALE)
            else:
                columns.append(self._has_covariate @ (self._covariates == position).astype(float))
        return np.array(columns, dtype=np.float64).reshape(len(columns), len(self.arm)).T

    def features(self) -> tuple[sparse.csr_array, list[str]]:
        """Indicators of sex, five-year age band, year of entry and the prior year's records, with their names."""
        return self._features

    @cached_property
    def _features(self) -> tuple[sparse.csr_array, list[str]]:
        demographics: list[tuple[Ints, Callable[[int], str]]] = [
            (self.sex, lambda sex: f"Sex: {Sex(sex).name.lower()}"),
            (np.clip(self.age // 5, 0, _OLDEST_BAND), _age_label),
            (self.year, lambda year: f"Entry in {year}"),
        ]
        blocks = []
        names = []
        for values, label in demographics:
            levels, level = np.unique(values, return_inverse=True)
            blocks.append(_indicators(np.arange(len(level)), level, shape=(len(level), len(levels))))
            names += [label(level) for level in levels.tolist()]
        names += [self._covariate_label(covariate) for covariate in self._covariates.tolist()]
        return sparse.hstack([*blocks, self._has_covariate], format="csr"), names

    @property
    def concepts(self) -> list[int | None]:
        """Those of the last `features`, which are the records. A covariate that the protocol lists has none."""
        return [None if self._spec.covariates else concept for concept in self._covariates.tolist()]

    def _covariate_label(self, covariate: int) -> str:
        """A covariate is a place in the protocol's list, if there is one, and otherwise a concept."""
        chosen = self._spec.covariates[covariate] if self._spec.covariates else None
        return getattr(chosen, "label", None) or f"{self._concept_names.get(covariate, 'Concept')} ({covariate})"
