# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Guillain-Barre syndrome
concepts: [374925, 4070552, 4164770]
visits: [inpatient]
clean_days: 365
risk: [1, 42]
