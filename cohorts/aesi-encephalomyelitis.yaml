# Concepts, clean window and risk window as in the OHDSI study of Li et al. (2021).
name: Encephalomyelitis
concepts: [138965, 372615, 373189, 378143, 379792, 4147498, 4190307, 4330496]
exact: [138965, 378143, 4190307]
visits: [inpatient]
clean_days: 183
risk: [1, 42]
