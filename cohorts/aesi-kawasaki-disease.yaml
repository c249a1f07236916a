# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Kawasaki disease
concepts: [314381, 35615119]
clean_days: 365
risk: [1, 28]
