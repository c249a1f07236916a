# Concepts as in the OHDSI EUMAEUS and BETTER studies (Schuemie et al. 2022; Bu et al. 2024).
name: HPV vaccine (Gardasil 9)
domain: drug
concepts: [36248866, 40213322, 45892510, 45892513, 45892514]
