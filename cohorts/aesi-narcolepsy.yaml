# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Narcolepsy
concepts: [436100, 437854]
clean_days: 365
risk: [1, 42]
