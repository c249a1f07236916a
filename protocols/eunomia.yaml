# A small study that runs on Eunomia, OHDSI's synthetic sample database.
name: eunomia-td
period: {start: 2000-01-01, end: 2017-12-31}
history: {start: 1990-01-01, end: 1999-12-31}
looks: {every: 12 months}
washout_days: 365
exposures:
  - {id: td, name: Td vaccine, domain: drug, concepts: [40213227], doses: all}
outcomes:
  - {id: "260139", name: Acute bronchitis, concepts: [260139], occurrence: first}
negative_controls: [40481087, 4112343, 81151, 80180, 28060, 4283893, 378001, 4294548, 4310024, 78272,
                    4027663, 4218389, 4116491, 30753, 257012, 81893, 4155034, 4266809, 4113008, 4285898]
analyses:
  - {id: hc, design: historical_comparator, risk: [1, 90]}
  - {id: hc_age_sex, design: historical_comparator, risk: [1, 90], adjust: age_sex}
  - {id: sccs, design: sccs, risk: [1, 90], exclude: [-30, -1]}
  - {id: scri, design: scri, risk: [1, 90], control: [91, 270]}
testing: {alpha: 0.05, min_events: 1, calibration: predictive, prior_sd: 2, threshold: 0.95}
