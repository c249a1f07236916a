# What each simulated site runs in the example of docs/network.md.
name: network-demo
period: {start: 2009-09-01, end: 2010-05-31}
history: {start: 2008-09-01, end: 2009-05-31}
looks: {every: 3 months}
exposures:
  - {id: vaccine, name: Simulated vaccine, cohort: h1n1-vaccine, doses: first}
outcomes:
  - {id: planted, name: Outcome with a planted effect, cohort: myocarditis}
  - {id: unaffected, name: Outcome with no effect, cohort: guillain-barre}
negative_controls: eumaeus-controls
analyses:
  - {id: hc, design: historical_comparator, risk: [1, 28]}
