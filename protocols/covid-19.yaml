# Adverse events of special interest after the first two COVID-19 doses, by brand, over the US rollout.
name: covid-19
period: {start: 2020-12-14, end: 2021-06-27}
looks: {every: 1 week}
washout_days: 365
age_from: birth_date
population: {age: [12, 120]}
exposures:
  # Every brand numbers the doses, so a first Moderna dose after a Pfizer one is dose 2.
  # Without until_next_dose, a 42-day window after dose 1 would take in the effect of dose 2.
  - &dose {id: pfizer-1, name: "Pfizer-BioNTech, dose 1", cohort: covid-19-pfizer, doses: [1],
           series: covid-19-vaccine, number_from: ever, min_gap_days: 14, until_next_dose: true}
  - {<<: *dose, id: pfizer-2, name: "Pfizer-BioNTech, dose 2", doses: [2]}
  - {<<: *dose, id: moderna-1, name: "Moderna, dose 1", cohort: covid-19-moderna}
  - {<<: *dose, id: moderna-2, name: "Moderna, dose 2", cohort: covid-19-moderna, doses: [2]}
  - {<<: *dose, id: janssen, name: Janssen, cohort: covid-19-janssen}
outcomes:
  - li2021
  - {id: myocarditis, subgroups: [{id: young_men, sex: male, age: [12, 29]}]}
negative_controls: eumaeus-controls
analyses:
  # The pandemic changed how often anything was recorded, so no earlier year is a fair background.
  - {id: unvaccinated, design: historical_comparator, background: concurrent, risk: [1, 28]}
testing: {alpha: 0.05, family: study}
