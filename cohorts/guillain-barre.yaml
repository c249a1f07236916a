# Concepts as in the OHDSI EUMAEUS and BETTER studies (Schuemie et al. 2022; Bu et al. 2024).
name: Guillain-Barre syndrome
domain: condition
concepts: [374925, 4070552, 4164770]
inpatient: true
occurrence: episodes
clean_days: 365
