# CVX codes as in the Vaccine Ontology (CC BY 4.0): Arexvy, Abrysvo, and two for an unspecified product.
# 304 may also be an infant's antibody, so this cohort is for adults.
# Codes match a record's source concept. Add `concepts` where your database's doses come with other codes.
name: RSV vaccine (any)
domain: drug
codes: {CVX: ["303", "304", "305", "314"]}
