# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Febrile seizures
concepts: [444413]
clean_days: 42
risk: [0, 1]
