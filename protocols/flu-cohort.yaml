# An example of the designs that compare people at the same calendar time. It is not a published study.
name: flu-cohort
period: {start: 2017-09-01, end: 2018-05-31}
exposures:
  - {id: fluzone, cohort: fluzone, doses: first}
outcomes:
  - {id: gbs, cohort: guillain-barre}
  - {id: myocarditis, cohort: myocarditis}
negative_controls: eumaeus-controls
analyses:
  - {id: concurrent, design: concurrent_comparator, risk: [1, 21], control: [22, 42]}
  - {id: cox_visit, design: cox, risk: [1, 28], comparator: visit}
  - id: cox_fluvirin
    design: cox
    risk: [1, 28]
    comparator: {id: fluvirin, cohort: fluvirin, doses: first}
    adjust: propensity
    propensity: {method: stratification}
