# Concepts as in the OHDSI EUMAEUS and BETTER studies (Schuemie et al. 2022; Bu et al. 2024).
name: Zoster vaccine (Shingrix)
domain: drug
concepts: [706103, 792783, 792784, 792785, 792788, 36421491]
