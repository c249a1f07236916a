# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Haemorrhagic stroke
concepts: [432923, 439847, 4111709, 4144154, 4148906, 42535426, 43530727, 43530728]
exclude_concepts: [376713, 4174299, 4345688, 36716544]
exact: [376713, 432923, 439847, 4111709, 4144154, 4148906, 42535426, 43530727, 43530728]
visits: [inpatient]
clean_days: 365
risk: [1, 28]
