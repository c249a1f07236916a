# The OHDSI EUMAEUS and BETTER studies of the 2009 pandemic influenza vaccine (Schuemie et al. 2022; Bu et al. 2024).
name: h1n1
period: {start: 2009-09-01, end: 2010-05-31}
history: {start: 2008-09-01, end: 2009-05-31}
looks: {every: 1 month}
washout_days: 365
exposures:
  - {id: h1n1, cohort: h1n1-vaccine, doses: first}
outcomes:
  - {id: gbs, cohort: guillain-barre}
negative_controls: eumaeus-controls
analyses:
  - {id: hc, design: historical_comparator, risk: &windows [[1, 28], [1, 42]]}
  - {id: hc_age_sex, design: historical_comparator, risk: *windows, adjust: age_sex}
  - {id: hc_visit, design: historical_comparator, risk: *windows, anchor: visit}
  - {id: hc_visit_age_sex, design: historical_comparator, risk: *windows, anchor: visit, adjust: age_sex}
  - {id: sccs, design: sccs, risk: *windows, exclude: [-30, -1]}
  - {id: sccs_age_season, design: sccs, risk: *windows, exclude: [-30, -1], adjust: age_season}
  - {id: sccs_post, design: sccs, risk: *windows, post_exposure_only: true}
  - {id: scri_prior, design: scri, risk: *windows, control: [-43, -15]}
  - {id: scri_post, design: scri, risk: *windows, control: [43, 71]}
testing: {calibration: fitted}
