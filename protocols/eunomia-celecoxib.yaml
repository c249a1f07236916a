# Gastrointestinal bleeding in new users of celecoxib. It runs on Eunomia, OHDSI's synthetic sample database.
name: eunomia-celecoxib
period: {start: 1970-01-01, end: 2018-12-31}
looks: {every: 7 years}
washout_days: 365
population: {age: [18, 120]}
exposures:
  - id: celecoxib
    name: Celecoxib
    concepts: [1118084]
    series: &either {id: nsaid, name: celecoxib or diclofenac, concepts: [1118084, 1124300]}
    new_user_days: 365
    era_gap_days: 30
outcomes:
  - {id: bleed, name: Gastrointestinal bleeding, concepts: [192671]}
negative_controls: [40481087, 4112343, 81151, 80180, 28060, 4283893, 378001, 4294548, 4310024, 78272,
                    4027663, 4218389, 4116491, 30753, 257012, 81893, 4155034, 4266809, 4113008, 4285898]
analyses:
  - id: cox
    design: cox
    risk: [1, end+90]
    adjust: age_sex
    comparator: {id: diclofenac, name: diclofenac, concepts: [1124300], series: *either, new_user_days: 365, era_gap_days: 30}
  - {id: sccs, design: sccs, risk: [1, end+90], adjust: age}
