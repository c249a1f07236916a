# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Bell's palsy
concepts: [4091559]
exclude_concepts: [4048018, 36716396]
clean_days: 183
risk: [1, 42]
