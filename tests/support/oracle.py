"""The definitions of docs/methods.md, one person and one day at a time. Slow, and meant to be obviously right."""

from collections import Counter
from datetime import timedelta

from .cdm import FEMALE, MALE

SELECTED = {"all": range(1, 10_000), "first": [1], "second": [2], "first_two": [1, 2]}


def days(first, last):
    return set(range(first, last + 1))


def draw(seed, salt, person, day):
    p = 2**31 - 1
    a = (person % p * 1103515245 + (day + 1_000_000) * 48271 + (seed * 69621 + salt * 16807) % p) % p
    b = (a * a + 12345) % p
    return b * (b + 40692) % p


class Life:
    """One person as a database cut off on day `end` knows them."""

    def __init__(self, person, protocol, exposure, outcome, subgroup, end, planned=False):
        self.person, self.protocol, self.end = person, protocol, end
        observed = sorted(set().union(*(days(first, min(last, end)) for first, last in person.periods)))
        runs = []
        for day in observed:
            if not runs or day > runs[-1][-1] + 1:
                runs.append([])
            runs[-1].append(day)
        alive = end if person.died is None else person.died
        self.periods = [{day for day in run[protocol.washout_days :] if day <= alive} for run in runs]
        self.eligible = {day for period in self.periods for day in period if self.belongs(subgroup, day)}
        self.earlier, self.doses, self.counted = self.doses_of(exposure)
        records = sorted({d for kind, c, d in person.all_records() if c in outcome.concepts and d <= end})
        if outcome.occurrence == "first":
            self.at_risk = lambda day: not any(record < day for record in records)
        else:
            self.at_risk = lambda day: not any(day - outcome.clean_days <= record < day for record in records)
        self.events = [day for day in records if self.at_risk(day)]
        last = max((period for period in self.periods if period), key=max, default=None)
        if planned and last and person.died is not None and person.died <= min(end, max(last) + 30):
            # The added days are time alone: a record on one of them was not made under observation.
            self.events = [day for day in self.events if day <= max(last)]
            last |= days(max(last), end)
            self.eligible |= {day for day in last if self.belongs(subgroup, day)}

    def doses_of(self, exposure):
        dates = sorted({d for _, c, d in self.person.all_records() if c in exposure.concepts and d <= self.end})
        known = [d for i, d in enumerate(dates) if i == 0 or d - dates[i - 1] >= exposure.min_gap_days]
        earlier, doses = [d for d in known if d < 0], [d for d in known if d >= 0]
        return (
            earlier,
            doses,
            [d for n, d in enumerate(doses, 1) if n in SELECTED[exposure.doses] and self.period_of(d)],
        )

    def age(self, day):
        return (self.protocol.period.start + timedelta(day)).year - self.person.born

    def belongs(self, subgroup, day):
        if subgroup and subgroup.sex and self.person.sex != {"female": FEMALE, "male": MALE}[subgroup.sex]:
            return False
        return not (subgroup and subgroup.age) or subgroup.age[0] <= self.age(day) <= subgroup.age[1]

    def stratum(self, day):
        return self.person.sex, self.age(day) // 10

    def period_of(self, day):
        return next((period for period in self.periods if day in period), set())

    def window(self, window, doses=None):
        parts = (
            days(d + window[0], d + window[1]) & self.period_of(d) for d in (self.counted if doses is None else doses)
        )
        return {day for day in set().union(*parts) & self.eligible if day >= 0}

    def around_every_dose(self, window):
        doses = self.earlier + self.doses
        return set().union(*(days(d + window[0], d + window[1]) for d in doses)) if window else set()


def historical(lives, spec, risk):
    protocol = lives[0].protocol
    history = days(*((day - protocol.period.start).days for day in (protocol.history.start, protocol.history.end)))
    epoch = protocol.period.start.toordinal() - 719163
    time, events, exposed, observed = Counter(), Counter(), Counter(), 0
    for life in lives:
        background = history & life.eligible
        if spec.anchor == "visit":
            visits = [
                first for c, first, _ in life.person.visits if c == 9202 and first in history and life.period_of(first)
            ]
            chosen = sorted(visits, key=lambda day: (draw(protocol.seed, 1, life.person.id, day + epoch), day))[:1]
            background &= {d for v in chosen for d in days(v + risk[0], v + risk[1]) & life.period_of(v)}
        if spec.background == "unexposed":
            background -= life.around_every_dose(risk)
        for day in filter(life.at_risk, background):
            time[life.stratum(day)] += 1
            events[life.stratum(day)] += day in life.events
        for day in filter(life.at_risk, life.window(risk)):
            exposed[life.stratum(day)] += 1
            observed += day in life.events
    crude = events.total() / max(time.total(), 1)
    rates = {s: events[s] / time[s] if spec.adjust == "age_sex" and time[s] else crude for s in exposed}
    return observed, sum(exposed[s] * rates[s] for s in exposed)


def tally(pairs):
    """(observed, expected) from each event's (exposed, null chance)."""
    informative = [(exposed, chance) for exposed, chance in pairs if 0 < chance < 1]
    return sum(exposed for exposed, _ in informative), sum(chance for _, chance in informative)


def self_controlled(lives, spec, risk):
    pairs = []
    for life in lives:
        doses, control = life.counted, {day for day in life.eligible if day >= 0}
        if spec.design == "scri":
            doses = [d for d in doses if not spec.complete_windows or d + max(risk[1], spec.control[1]) <= life.end]
            control = life.window(spec.control, doses)
        elif spec.post_exposure_only:
            control = {day for day in control if doses and day >= doses[0]}
        exposed = life.window(risk, doses)
        control -= life.around_every_dose(risk) | life.around_every_dose(spec.exclude)
        pairs += [
            (day in exposed, len(exposed) / len(exposed | control)) for day in life.events if day in exposed | control
        ]
    return tally(pairs)


def concurrent(lives, spec, risk):
    people, events = Counter(), []
    for life in lives:
        later = {
            day
            for dose in life.counted
            for day in life.window(spec.control, [dose])
            if dose == max(d for d in life.doses if d <= day)
        }
        for exposed, window in ((True, life.window(risk)), (False, later)):
            for day in filter(life.at_risk, window):
                people[day, life.stratum(day), exposed] += 1
                events += [(day, life.stratum(day), exposed)] * (day in life.events)
    return tally((x, people[d, s, True] / (people[d, s, True] + people[d, s, False])) for d, s, x in events)


def crossover(lives, spec, risk):
    length, pairs = risk[1] - risk[0] + 1, []
    for life in lives:
        for day in life.events:
            if day in life.eligible and day - spec.control[1] >= 0 and day - spec.control[1] in life.period_of(day):
                firsts = [risk[0], *range(spec.control[0], spec.control[1] + 1, length)]
                dosed = [any(first <= day - dose < first + length for dose in life.counted) for first in firsts]
                pairs.append((dosed[0], sum(dosed) / len(dosed)))
    return tally(pairs)


def cox(lives, spec, risk, subgroup):
    """With an active comparator. A subgroup is of people at entry, so these lives are made without one."""
    people, events = Counter(), []
    for life in lives:
        arms = {True: (life.earlier, life.doses, life.counted), False: life.doses_of(spec.comparator)}
        for exposed, (_, _, counted) in arms.items():
            earlier, other, _ = arms[not exposed]
            switch, barred = min(other, default=10**9), max(earlier, default=-(10**9)) + risk[1]
            if counted and barred < counted[0] < switch and life.belongs(subgroup, counted[0]):
                stratum = life.stratum(counted[0]) if spec.adjust == "age_sex" else None
                for day in life.window(risk, counted[:1]):
                    if day < switch and life.at_risk(day):
                        people[day - counted[0], stratum, exposed] += 1
                        events += [(day - counted[0], stratum, exposed)] * (day in life.events)
    return tally((x, people[t, s, True] / (people[t, s, True] + people[t, s, False])) for t, s, x in events)


def count(people, protocol, exposure, variant, outcome, end):
    spec = variant.spec
    subgroup = None if spec.design == "cox" else variant.subgroup
    planned = getattr(spec, "follow_up", None) == "planned"
    lives = [Life(person, protocol, exposure, outcome, subgroup, end, planned) for person in people]
    if spec.design == "cox":
        return cox(lives, spec, variant.risk, variant.subgroup)
    design = {"historical_comparator": historical, "concurrent_comparator": concurrent, "case_crossover": crossover}
    return design.get(spec.design, self_controlled)(lives, spec, variant.risk)
