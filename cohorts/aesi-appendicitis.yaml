# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Appendicitis
concepts: [440448]
clean_days: 365
risk: [1, 42]
