# Guillain-Barre syndrome after either dose of the zoster vaccine, as in Bu et al. 2024, section 5.
name: zoster-gbs
period: {start: 2018-01-01, end: 2018-12-31}
looks: {every: 1 month}
washout_days: 365
exposures:
  - {id: zoster, cohort: shingrix, doses: first_two}
outcomes:
  - {id: gbs, cohort: guillain-barre}
negative_controls: eumaeus-controls
analyses:
  - {id: scri, design: scri, risk: [1, 42], control: [43, 183]}
testing: {calibration: fitted}
