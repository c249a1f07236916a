# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Anaphylaxis
concepts: [441202, 442038]
exact: [441202]
clean_days: 30
risk: [0, 1]
