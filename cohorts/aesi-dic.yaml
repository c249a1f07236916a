# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Disseminated intravascular coagulation
concepts: [436093]
clean_days: 365
risk: [1, 28]
