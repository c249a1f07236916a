# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Transverse myelitis
concepts: [443904]
clean_days: 365
risk: [1, 90]
