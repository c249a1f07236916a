"""The definitions of docs/methods.md, one person and one day at a time. Slow, and meant to be obviously right."""

from collections import Counter
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
from scipy import optimize

from .cdm import FEMALE, MALE
from .strata import DANGLING
from .subsets import entries_kept

SELECTED = {"all": range(1, 10_000), "first": [1], "second": [2], "first_two": [1, 2]}
END = 1_000_000


class Dose(NamedTuple):
    """`own` is false for a dose of the series alone, or outside the subset. `era_end` is known now, and
    `era_end_before` before the study."""

    day: int
    number: int
    own: bool
    counted: bool
    era_end: int
    era_end_before: int

    def last_of(self, window, before=False):
        if window[1] < END:
            return self.day + window[1]
        return (self.era_end_before if before else self.era_end) + window[1] - END


def days(first, last):
    return set(range(first, last + 1))


def draw(seed, salt, person, day):
    p = 2**31 - 1
    a = (person % p * 1103515245 + (day + 1_000_000) * 48271 + (seed * 69621 + salt * 16807) % p) % p
    b = (a * a + 12345) % p
    return b * (b + 40692) % p


def runs_of(some_days):
    runs = []
    for day in sorted(some_days):
        if not runs or day > runs[-1][-1] + 1:
            runs.append([])
        runs[-1].append(day)
    return runs


def earliest_birth(person, start):
    month, day = person.birthday
    return (date(person.born, month or 1, 1) - start).days + (day - 1 if month and day else 0)


def last_day_of(day, length, supply, ends_by):
    """`length` is the days from the record's start to its end date."""
    by_end_date = day + length if length is not None and length >= 0 else None
    by_supply = day + supply - 1 if supply is not None and 1 <= supply <= 3653 else None
    choices = (by_supply, by_end_date) if ends_by == "supply" else (by_end_date, by_supply)
    return next((last for last in choices if last is not None), day)


def folded(dates, exposure):
    """The dates, in a list for each dose."""
    doses = []
    for day in dates:
        if doses and day - doses[-1][0 if exposure.min_gap_from == "dose" else -1] < exposure.min_gap_days:
            doses[-1].append(day)
        else:
            doses.append([day])
    return doses


class Life:
    """One person as a database cut off on day `end` knows them."""

    def __init__(self, person, protocol, exposure, outcome, subgroup, end, planned=False, bands=()):
        self.person, self.protocol, self.end, self.exposure = person, protocol, end, exposure
        self.bands = bands or protocol.age_bands or range(10, 160, 10)
        observed = set().union(*(days(first, min(last, end)) for first, last in person.periods))
        alive = end if person.died is None else person.died
        born = earliest_birth(person, protocol.period.start)
        counting = {day for run in runs_of(observed) for day in run[protocol.washout_days :] if born <= day <= alive}
        self.periods = list(map(set, runs_of(self.in_population(counting))))
        self.eligible = {day for period in self.periods for day in period if self.belongs(subgroup, day)}
        self.known = self.doses_of(exposure)
        self.counted = [dose for dose in self.known if dose.counted]
        records = sorted(self.records_of(outcome))
        if outcome.occurrence == "first":
            self.at_risk = lambda day: not any(record < day for record in records)
        else:
            self.at_risk = lambda day: not any(day - outcome.clean_days <= record < day for record in records)
        self.events = [day for day in records if self.at_risk(day)]
        last = max(self.periods, key=max, default=None)
        if planned and last and person.died is not None and person.died <= min(end, max(last) + 30):
            # The added days are time alone: a record on one of them was not made under observation.
            self.events = [day for day in self.events if day <= max(last)]
            last |= self.in_population(days(max(last), end))
            self.eligible |= {day for day in last if self.belongs(subgroup, day)}

    def records_of(self, cohort, end=None):
        """The last day that each record covers, by its day."""

        def before_subsets(of):
            entries = []
            for _, concept, day in self.person.all_records():
                length, supply = self.person.lengths.get((concept, day)), self.person.supplies.get((concept, day))
                if concept in of.concepts and day <= (end or self.end) and (supply or 0) >= 0:
                    entries.append((day, last_day_of(day, length, supply, getattr(of, "ends_by", None))))
            return entries

        found = {}
        for day, last in entries_kept(cohort, self.person, self.protocol.period.start, before_subsets):
            last = min(last, day + (getattr(cohort, "max_record_days", None) or END) - 1)
            found[day] = max(found.get(day, day), last)
        return found

    def inside(self, cohort):
        return set().union(*(days(d, max(e, d + cohort.days)) for d, e in self.records_of(cohort).items()))

    def in_population(self, some_days):
        population = self.protocol.population
        kept = {day for day in some_days if self.belongs(population, day)}
        kept = kept.intersection(*map(self.inside, population.within)).difference(*map(self.inside, population.without))
        return {day for day in kept if all(day <= first for c in population.censor for first in self.records_of(c))}

    def rivals_of(self, exposure):
        if not exposure.series:
            return []
        others = [e for e in (*self.protocol.exposures, *self.protocol.comparators) if e.concepts != exposure.concepts]
        return [e for e in others if e.series == exposure.series or set(e.concepts) & set(exposure.series.concepts)]

    def doses_of(self, exposure):
        # In hindsight a dose has the brand and the end that any of its records gives it, even one after the look.
        last_cutoff = (self.protocol.period.end - self.protocol.period.start).days
        own = self.records_of(exposure.whole, last_cutoff)
        in_subset = self.records_of(exposure, last_cutoff)
        every = sorted({*own, *(self.records_of(exposure.series, last_cutoff) if exposure.series else ())})

        records, switched = {}, set()
        of_rivals = {day for rival in self.rivals_of(exposure) for day in self.records_of(rival.whole, last_cutoff)}
        for dates in folded(every, exposure):
            first_own = min(own.keys() & dates, default=dates[0])
            if any(day < first_own for day in of_rivals.intersection(dates)):
                switched.add(first_own)
                records[dates[0]] = [day for day in dates if day < first_own]
                records[first_own] = [day for day in dates if day >= first_own]
            else:
                records[dates[0]] = dates
        numbered = records.keys() - switched
        lasts = {day: max(own.get(d, day) for d in dates) for day, dates in records.items() if own.keys() & dates}

        def era_end(day, known_by):
            end = lasts[day]
            for start in sorted(lasts):
                if start <= known_by and start - end - 1 <= exposure.era_gap_days:
                    end = max(end, lasts[start])
            return end

        doses = []
        for day in records:
            number = sum(other <= day and (other >= 0 or exposure.number_from == "ever") for other in numbered)
            new = not any(day - exposure.new_user_days <= other < day for other in every)
            selected = number in SELECTED.get(exposure.doses, exposure.doses)
            is_own = day in lasts and min(own.keys() & records[day]) in in_subset
            counted = day >= 0 and is_own and new and selected and bool(self.period_of(day))
            ends = (era_end(day, self.end), era_end(day, -1)) if day in lasts else (day, day)
            doses.append(Dose(day, number, is_own, counted, *ends))
        return [dose for dose in doses if dose.day <= self.end]

    def date(self, day):
        return self.protocol.period.start + timedelta(day)

    def age(self, day):
        today, (month, of_month) = self.date(day), self.person.birthday
        birthday = (month, of_month or 15) if month else (7, 1)
        return (
            today.year
            - self.person.born
            - (self.protocol.age_from == "birth_date" and (today.month, today.day) < birthday)
        )

    def belongs(self, subgroup, day):
        if subgroup and subgroup.sex and self.person.sex != {"female": FEMALE, "male": MALE}[subgroup.sex]:
            return False
        return not (subgroup and subgroup.age) or subgroup.age[0] <= self.age(day) <= subgroup.age[1]

    def stratum(self, day):
        return self.person.sex, sum(self.age(day) >= first for first in self.bands)

    def level(self, spec, day):
        """The person's value of each of the analysis's `strata`, as they were on this day. None is unknown."""

        def value(item):
            if not isinstance(item, str):
                return any(
                    first <= day <= max(last, first + item.days) for first, last in self.records_of(item).items()
                )
            known = getattr(self.person, item)
            if item == "state" and known:
                return None if known == DANGLING else known.strip().upper() or None
            return known or None

        return tuple(map(value, spec.strata))

    def judged_on(self, spec, day, last_held):
        """The day whose membership counts on this one: the eve of a dose up to `last_held` days ago, or a lag's."""
        doses = [dose.day for exposure in self.protocol.exposures for dose in self.doses_of(exposure) if dose.counted]
        if not isinstance(getattr(spec, "anchor", "none"), str):
            doses += [earlier for earlier in self.dates_of(spec.anchor) if earlier < 0]
        holding = [dose for dose in doses if dose <= day <= dose + last_held]
        return max(holding) - 1 if holding else day - (last_held + 2) // 2

    def dates_of(self, vaccine):
        """The doses of an anchor or a co-exposure."""
        doses = [dates[0] for dates in folded(sorted(self.records_of(vaccine.whole)), vaccine)]
        return [day for day in doses if day in self.records_of(vaccine)]

    def period_of(self, day):
        return next((period for period in self.periods if day in period), set())

    def window(self, window, doses=None, exposure=None):
        chosen = self.counted if doses is None else doses
        known = self.doses_of(exposure) if exposure else self.known
        ends = [dose.day for dose in known if (exposure or self.exposure).until_next_dose]
        lasts = {d: min([d.last_of(window), *(day - 1 for day in ends if day > d.day)]) for d in chosen}
        parts = (days(d.day + window[0], lasts[d]) & self.period_of(d.day) for d in chosen)
        return {day for day in set().union(*parts) & self.eligible if day >= 0}

    def around_every_dose(self, window, before=False):
        return set().union(*(days(d.day + window[0], d.last_of(window, before)) for d in self.known if window))

    def barred_to(self, doses, exposure, risk):
        """The last day on which doses from before the study keep this person from being a comparator."""
        earlier = [dose.last_of(risk, before=True) for dose in doses if dose.day < 0]
        return END if earlier and exposure.number_from == "ever" else max(earlier, default=-END)


def historical(lives, spec, risk):
    protocol = lives[0].protocol
    periods = [days(*((day - protocol.period.start).days for day in (p.start, p.end))) for p in protocol.histories]
    history, epoch = set().union(*periods), protocol.period.start.toordinal() - 719163
    time, events, exposed, observed = Counter(), Counter(), Counter(), 0

    def stratum(life, day):
        adjusted = spec.adjust == "age_sex" and life.stratum(day), spec.match_month and life.date(day).month
        return adjusted, spec.strata and life.level(spec, life.judged_on(spec, day, max(risk[1], 0)))

    def rate(of):
        """The stratum's own; or else that of all its levels together; or else the crude one."""
        for alike in ([of], [other for other in time if other[0] == of[0]], list(time)):
            if at_risk := sum(time[each] for each in alike):
                return sum(events[each] for each in alike) / at_risk
        return 0

    for life in lives:
        background = history & life.eligible
        if spec.anchor == "visit":
            visits = [
                first for c, first, _ in life.person.visits if c == 9202 and first in history and life.period_of(first)
            ]
            chosen = sorted(visits, key=lambda day: (draw(protocol.seed, 1, life.person.id, day + epoch), day))[:1]
        elif spec.anchor != "none":
            chosen = life.dates_of(spec.anchor)
        if spec.anchor != "none":
            after = (days(v + risk[0], v + risk[1]) & life.period_of(v) & p for v in chosen for p in periods if v in p)
            background &= set().union(*after)
        if spec.background == "unexposed":
            background -= life.around_every_dose(risk, before=True)
        for day in filter(life.at_risk, background):
            time[stratum(life, day)] += 1
            events[stratum(life, day)] += day in life.events
    with_history = set(time)
    for life in lives:
        for day in filter(life.at_risk, life.window(risk)):
            exposed[stratum(life, day)] += 1
            observed += day in life.events and (spec.baseline == "known" or stratum(life, day) in with_history)
    if spec.baseline == "estimated":
        return observed, sum(exposed[s] * rate(s) for s in exposed if time[s])
    return observed, sum(exposed[s] * rate(s) for s in exposed)


def tally(pairs):
    """(observed, expected) from each event's (exposed, null chance)."""
    informative = [(exposed, chance) for exposed, chance in pairs if 0 < chance < 1]
    return sum(exposed for exposed, _ in informative), sum(chance for _, chance in informative)


def first_dose(life):
    return [dose for dose in life.known if dose.number == 1 and dose.day >= 0][:1]


def compared_doses(life, spec, risk):
    if not getattr(spec, "complete_windows", False):
        return life.counted
    anchors = {dose: [dose] if spec.anchor == "dose" else first_dose(life) for dose in life.counted}
    ended = [dose for dose in life.counted if dose.day + risk[1] <= life.end]
    return [dose for dose in ended if any(anchor.day + spec.control[1] <= life.end for anchor in anchors[dose])]


def co_exposure_terms(life, spec, day):
    """Whether the day is in each window of each co-exposure, and then whether it is one of its days to `exclude`."""
    terms = []
    for other in spec.co_exposures:
        since = [day - dose for dose in life.dates_of(other)]
        # The latest dose whose window holds the day takes it.
        holding = [window for days in sorted(since) for window in other.risk if window[0] <= days <= window[1]][:1]
        terms += [window in holding for window in other.risk]
        terms.append(bool(spec.exclude) and not holding and any(spec.exclude[0] <= n <= spec.exclude[1] for n in since))
    return terms


def with_terms_fitted(cases):
    """Each event's (exposed, null chance), from each case's rows of (exposed, events, terms...) for their days."""
    cases = [np.array(rows, dtype=float) for rows in cases]

    def shares(rows, effects):
        rates = np.exp(rows[:, 2:] @ effects)
        return rates / rates.sum()

    def score(effects):
        return sum((rows[:, 1] - rows[:, 1].sum() * shares(rows, effects)) @ rows[:, 2:] for rows in cases)

    def minus_log_likelihood(effects):
        return -sum(rows[:, 1] @ np.log(shares(rows, effects)) for rows in cases), -score(effects)

    start = np.zeros(cases[0].shape[1] - 2)
    effects = optimize.minimize(minus_log_likelihood, start, jac=True, options={"gtol": 1e-9}).x
    return [
        (bool(row[0]), 1.0 if rows[:, 0].all() else shares(rows, effects) @ rows[:, 0])
        for rows in cases
        for row in rows[rows[:, 1] > 0]
    ]


def self_controlled(lives, spec, risk):
    pairs, cases = [], []
    for life in lives:
        doses, control = compared_doses(life, spec, risk), {day for day in life.eligible if day >= 0}
        if spec.design == "scri":
            firsts = first_dose(life)
            around_first = set().union(*(days(d.day + spec.control[0], d.day + spec.control[1]) for d in firsts))
            control = life.window(spec.control, doses) if spec.anchor == "dose" else control & around_first
        elif spec.post_exposure_only:
            control = {day for day in control if doses and day >= doses[0].day}
        exposed = life.window(risk, doses)
        control -= life.around_every_dose(risk) | life.around_every_dose(spec.exclude)
        pairs += [
            (day in exposed, len(exposed) / len(exposed | control)) for day in life.events if day in exposed | control
        ]
        if spec.co_exposures and (exposed | control).intersection(life.events):
            cases.append(
                [(d in exposed, d in life.events, *co_exposure_terms(life, spec, d)) for d in exposed | control]
            )
    return tally(with_terms_fitted(cases) if cases else pairs)


def concurrent(lives, spec, risk):
    people, events = Counter(), []
    last_held = max((spec.control if spec.design == "concurrent_comparator" else risk)[1], 0)
    for life in lives:
        if spec.design == "concurrent_comparator":
            later = {
                day
                for dose in life.counted
                for day in life.window(spec.control, [dose])
                if dose == max(d for d in life.known if d.day <= day)
            }
        else:
            first = min((dose.day for dose in life.known if dose.day >= 0), default=END)
            barred = life.barred_to(life.known, life.exposure, risk)
            later = {day for day in life.eligible if max(barred, -1) < day < first}
        for exposed, window in ((True, life.window(risk)), (False, later)):
            for day in filter(life.at_risk, window):
                stratum = life.stratum(day), spec.strata and life.level(spec, life.judged_on(spec, day, last_held))
                people[day, stratum, exposed] += 1
                events += [(day, stratum, exposed)] * (day in life.events)
    return tally((x, people[d, s, True] / (people[d, s, True] + people[d, s, False])) for d, s, x in events)


def crossover(lives, spec, risk):
    length, pairs = risk[1] - risk[0] + 1, []
    for life in lives:
        for day in life.events:
            if day in life.eligible and day - spec.control[1] >= 0 and day - spec.control[1] in life.period_of(day):
                firsts = [risk[0], *range(spec.control[0], spec.control[1] + 1, length)]
                dosed = [any(first <= day - dose.day < first + length for dose in life.counted) for first in firsts]
                by_any = [any(first <= day - dose.day < first + length for dose in life.known) for first in firsts]
                if dosed[0] or not by_any[0]:
                    pairs.append((dosed[0], sum(dosed) / (sum(dosed) + by_any.count(False))))
    return tally(pairs)


def common_period(entries, life):
    """The first and last day of entry that count. The last is known only at the study's end."""
    by_arm = [[entry for _, exposed, entry, _ in entries if exposed == arm] for arm in (True, False)]
    period = life.protocol.period
    has_ended = life.end >= (period.end - period.start).days
    first = max(min(arm, default=END) for arm in by_arm)
    return first, min(max(arm, default=END) for arm in by_arm) if has_ended else END


def cox(lives, spec, risk, subgroup):
    """With an active comparator. A subgroup is of people at entry, so these lives are made without one."""
    people, events, entries = Counter(), [], []
    for life in lives:
        arms = {True: life.exposure, False: life.exposure.comparator or spec.comparator}
        for exposed, exposure in arms.items():
            counted = [dose for dose in life.doses_of(exposure) if dose.counted][:1]
            other = [dose for dose in life.doses_of(arms[not exposed]) if dose.own]
            for entry in (dose.day for dose in counted):
                since = entry if spec.in_both_arms == "keep_all" else 0
                switch = min((dose.day for dose in other if dose.day >= since), default=END)
                barred_to = {
                    "keep_first": life.barred_to(other, arms[not exposed], risk),
                    "keep_all": -END,
                    # A later dose leaves the entry among those that set the common period.
                    "remove_all": END if any(dose.day < entry for dose in other) else -END,
                }[spec.in_both_arms]
                if barred_to < entry < switch:
                    at_risk = life.window(risk, counted, exposure)
                    at_risk = {day for day in at_risk if day < switch or not spec.end_at_switch}
                    is_removed = spec.in_both_arms == "remove_all" and bool(other)
                    entries.append((life, exposed, entry, set() if is_removed else at_risk))
    first, last = common_period(entries, lives[0]) if spec.common_period else (-END, END)
    for life, exposed, entry, at_risk in entries:
        if first <= entry <= last and life.belongs(subgroup, entry):
            stratum = spec.adjust == "age_sex" and life.stratum(entry), life.level(spec, entry - 1)
            for day in filter(life.at_risk, at_risk):
                people[day - entry, stratum, exposed] += 1
                events += [(day - entry, stratum, exposed)] * (day in life.events)
    return tally((x, people[t, s, True] / (people[t, s, True] + people[t, s, False])) for t, s, x in events)


def mostly_fatal(lives, spec, risk):
    """Whether most events on risk days were followed by a known death within 30 days, and the end of observation."""
    fatal = []
    for life in lives:
        died = life.person.died
        ended = died is not None and life.periods and died <= min(life.end, max(map(max, life.periods)) + 30)
        on_risk_days = life.window(risk, compared_doses(life, spec, risk))
        fatal += [bool(ended) and died - day <= 30 for day in life.events if day in on_risk_days]
    return 2 * sum(fatal) > len(fatal)


def count(people, protocol, exposure, variant, outcome, end):
    spec = variant.spec
    subgroup = None if spec.design == "cox" else variant.subgroup

    def lived(planned):
        bands = getattr(spec, "age_bands", ())
        return [Life(person, protocol, exposure, outcome, subgroup, end, planned, bands) for person in people]

    lives = lived(getattr(spec, "follow_up", None) == "planned")
    if getattr(spec, "control_after_dose", False) and mostly_fatal(lives, spec, variant.risk):
        lives = lived(planned=True)
    if spec.design == "cox":
        return cox(lives, spec, variant.risk, variant.subgroup)
    if getattr(spec, "background", None) == "concurrent":
        return concurrent(lives, spec, variant.risk)
    design = {"historical_comparator": historical, "concurrent_comparator": concurrent, "case_crossover": crossover}
    return design.get(spec.design, self_controlled)(lives, spec, variant.risk)
