# Concepts as in the OHDSI EUMAEUS and BETTER studies (Schuemie et al. 2022; Bu et al. 2024).
name: Seasonal flu vaccine (Fluzone)
domain: drug
concepts: [1593354]
