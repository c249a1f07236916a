# What `cdm-surveil demo` runs. The simulator triples the rate of myocarditis on days 1 to 28 after this vaccine.
name: demo
period: {start: 2009-09-01, end: 2010-05-31}
history: {start: 2008-09-01, end: 2009-05-31}
exposures:
  - {id: vaccine, name: Simulated vaccine, cohort: h1n1-vaccine, doses: first}
outcomes:
  - {id: planted, name: Outcome with a planted effect, cohort: myocarditis}
  - {id: unaffected, name: Outcome with no effect, cohort: guillain-barre}
negative_controls: eumaeus-controls
analyses:
  - {id: hc, design: historical_comparator, risk: [1, 28]}
  - {id: hc_age_sex, design: historical_comparator, risk: [1, 28], adjust: age_sex}
  - {id: sccs, design: sccs, risk: [1, 28], exclude: [-30, -1]}
  - {id: scri, design: scri, risk: [1, 28], control: [43, 71]}
