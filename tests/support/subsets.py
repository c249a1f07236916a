"""A cohort's subsets as docs/cohorts.md has them, one person and one entry at a time. An entry is (start, end)."""

from datetime import timedelta

from .cdm import FEMALE, MALE


def is_found(other, entry, entries_of):
    day_of = {"start": entry[0], "end": entry[1]}
    for start, end in entries_of(other):
        if other.starts is None and other.ends is None and not start <= entry[0] <= end:
            continue
        if other.starts and not other.starts[0] <= start - day_of[other.starts_from] <= other.starts[1]:
            continue
        if other.ends and not other.ends[0] <= end - day_of[other.ends_from] <= other.ends[1]:
            continue
        return True
    return False


def meets(subset, entry, person, day_zero, entries_of):
    start = entry[0]
    dated = day_zero + timedelta(start)
    first_date, last_date = subset.dates
    observed = any(first + subset.prior_days <= start <= last - subset.follow_up_days for first, last in person.periods)
    conditions = [
        subset.sex is None or person.sex == {"female": FEMALE, "male": MALE}[subset.sex],
        subset.age is None or subset.age[0] <= dated.year - person.born <= subset.age[1],
        first_date is None or dated >= first_date,
        last_date is None or dated <= last_date,
        observed or subset.prior_days == subset.follow_up_days == 0,
        all(is_found(other, entry, entries_of) for other in subset.in_all),
        not subset.in_any or any(is_found(other, entry, entries_of) for other in subset.in_any),
        not any(is_found(other, entry, entries_of) for other in subset.in_none),
    ]
    return all(conditions)


def entries_kept(cohort, person, day_zero, whole_entries_of):
    """The person's entries of a cohort. `whole_entries_of` gives those of any cohort before its subsets."""

    def entries_of(other):
        return entries_kept(other, person, day_zero, whole_entries_of)

    entries = whole_entries_of(cohort)
    for subset in cohort.subset:
        entries = [entry for entry in entries if meets(subset, entry, person, day_zero, entries_of)]
        if entries and subset.entry != "all":
            chosen = (min if subset.entry == "first" else max)(start for start, _ in entries)
            entries = [entry for entry in entries if entry[0] == chosen]
    return entries
