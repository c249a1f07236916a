# A weekly rapid-cycle study of Guillain-Barre syndrome after RSV vaccine in older adults, with no planned end.
# `cdm-surveil simulate --era rsv` writes a database for it.
name: rsv-gbs
period: {start: 2023-08-01}
looks: {every: 1 week}
washout_days: 365
age_from: birth_date
population: {age: [60, 120]}
exposures:
  # One dose is given, so a later record is taken for a repeat of it.
  - {id: rsv, cohort: rsv-vaccine, doses: first, number_from: ever, min_gap_days: 30}
outcomes:
  - {id: gbs, cohort: guillain-barre}
negative_controls: eumaeus-controls
analyses:
  # The start, the ages and days 1 to 42 are those of the Vaccine Safety Datalink's rapid cycle analysis of these
  # vaccines. The comparison is the next 42 days, among people of the same age, sex, race and state.
  - {id: concurrent, design: concurrent_comparator, risk: [1, 42], control: [43, 84], strata: [race, state]}
  # The windows of the FDA's self-controlled study of these vaccines in Medicare. Influenza vaccine is often given
  # on the same day, so it is fitted too. But this illness is a reason to withhold influenza vaccine, which can then take
  # a harm of theirs. The diagnostic `co_doses_withheld` looks for that, and the analysis above does not rest on it.
  - id: scri
    design: scri
    risk: [1, 42]
    control: [43, 90]
    co_exposures: [{id: flu, cohort: flu-vaccine, risk: [1, 42]}]
testing: {spending: open, horizon: 12 months}
