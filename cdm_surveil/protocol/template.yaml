# Edit this, then: cdm-surveil check THIS_FILE --db YOUR_DATABASE
# As it stands it runs on a database from `cdm-surveil simulate`. Every key is in docs/protocol.md.
name: my-study

# Dates are YYYY-MM-DD. Every period and window includes both its ends.
period: {start: 2017-09-01, end: 2018-05-31}
history: {start: 2016-09-01, end: 2017-05-31}   # background rates, for historical comparators
looks: {every: 1 month}                         # or weeks, or {dates: [2017-12-31, 2018-05-31]}
washout_days: 365                               # observation needed before a person's time counts

exposures:
  - id: fluzone
    name: Fluzone
    domain: drug                # or condition, procedure, device, observation, measurement, visit, death; or a list
    concepts: [1593354]         # standard concepts, with their descendants; `cdm-surveil concepts` finds them
    doses: first                # or all, second, first_two, or a list; for drugs and brands see docs/studies.md
    min_gap_days: 14            # a vaccination is often recorded twice, days apart
    min_gap_from: dose

outcomes:
  - id: myocarditis
    name: Myocarditis or pericarditis
    concepts: [314383, 318072, 4138837, 4149913, 4231274, 4289908, 44782774]
    occurrence: episodes        # or first
    clean_days: 365
    # codes: {ICD10CM: ["I40.*"]}                        # source codes, beside or in place of concepts
    # visits: [inpatient, emergency]
    # without: [{concepts: [37311061], days: [-30, 0]}]  # no COVID-19 in the 30 days before; `with` is the opposite
  - {id: gbs, cohort: guillain-barre}           # a shipped cohort; or atlas: FILE.json, or cohort_table

# Outcomes that the exposure does not cause. They measure the database's bias: use 50 or more.
negative_controls: eumaeus-controls             # or a list of concept ids, or a CSV or xlsx file

analyses:
  # Alerts come from the primary analysis. The others are supporting evidence.
  - {id: sccs, design: sccs, risk: [1, 28], exclude: [-30, -1], primary: true}
  - id: historical
    design: historical_comparator
    risk: [1, 28]
    adjust: age_sex
    baseline: estimated         # allows for a history with few events, or none
    background: unexposed       # leaves out the risk days of last season's doses
  - {id: concurrent, design: concurrent_comparator, risk: [1, 21], control: [22, 42]}

# Alpha is the chance of a false alert for each outcome. With `family: study`, it is for all of them together.
testing: {alpha: 0.05, family: outcome, min_events: 1, calibration: predictive, prior_sd: 2, threshold: 0.95}
