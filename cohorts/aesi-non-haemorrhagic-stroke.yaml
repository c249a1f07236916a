# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Non-haemorrhagic stroke
concepts: [443454]
exclude_concepts: [4046360, 40479572]
visits: [inpatient]
clean_days: 365
risk: [1, 28]
