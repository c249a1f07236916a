# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Immune thrombocytopenia
concepts: [4103532, 4119134, 4159749]
clean_days: 365
risk: [1, 42]
