# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Acute myocardial infarction
concepts: [438172, 4108678, 4108680, 4124687, 4329847, 37109910, 37109911, 37109912, 45766212]
exclude_concepts: [314666]
visits: [inpatient]
clean_days: 365
risk: [1, 28]
